package lab

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"carom/internal/api"
)

// Router is `carom run` in a node.
type Router struct {
	*Process
	API api.Client
	// ConfigPath is its configuration file, in the lab's folder.
	ConfigPath string
}

// LaunchRouter writes a configuration and starts a carom binary with it.
func (n *Node) LaunchRouter(binary, config string) (*Router, error) {
	base := filepath.Join(n.lab.Dir, n.Name)
	r := &Router{API: api.Client(base + ".sock"), ConfigPath: base + ".toml"}
	err := os.WriteFile(r.ConfigPath, []byte(config), 0o600)
	if err == nil {
		r.Process, err = n.Start(binary, "run", "-c", r.ConfigPath, "--socket", string(r.API))
	}
	return r, err
}

// StartRouter is LaunchRouter, and waits until the router forwards.
func (n *Node) StartRouter(ctx context.Context, binary, config string) (*Router, error) {
	r, err := n.LaunchRouter(binary, config)
	if err != nil {
		return nil, err
	}
	return r, r.AwaitReady(ctx)
}

// AwaitReady waits until the router forwards.
func (r *Router) AwaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute) // a full table on an emulated machine takes minutes
	defer cancel()
	for {
		if status, _ := api.Get[api.Status](ctx, r.API, "/status"); status.Ready && status.PID == r.PID() {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("the router is not ready: %w", ctx.Err())
		case <-r.Done():
			return fmt.Errorf("the router stopped (%w):\n%s", r.Wait(), r.Output())
		case <-time.After(10 * time.Millisecond):
		}
	}
}
