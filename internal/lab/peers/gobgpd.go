package peers

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// GoBGP is a running gobgpd.
type GoBGP struct {
	*lab.Process
	// API is the address of its Unix socket, as unix://PATH.
	API string

	t    testing.TB
	node *lab.Node
	path string
}

// StartGoBGP starts gobgpd in a node and waits until it answers.
func StartGoBGP(t testing.TB, n *lab.Node, config string) *GoBGP {
	t.Helper()
	dir := privateDir(t)
	g := &GoBGP{API: "unix://" + filepath.Join(dir, "api"), t: t, node: n, path: filepath.Join(dir, "gobgpd.toml")}
	labtest.Check(t, os.WriteFile(g.path, []byte(config), 0o600))
	g.Start()
	return g
}

// Start starts it again after it has ended.
func (g *GoBGP) Start() {
	g.t.Helper()
	_ = os.Remove(strings.TrimPrefix(g.API, "unix://"))
	var err error
	g.Process, err = g.node.Start(labtest.Program(g.t, "gobgpd"), "-f", g.path, "--api-hosts", g.API, "--pprof-disable", "--log-plain")
	labtest.Check(g.t, err)
	await(g.t, g.node.Name+" gobgpd", g.Process, func() error { _, err := QueryGoBGP(g.t, g.API, "global rib summary"); return err })
}

// Do runs a command of the gobgp program. It must succeed.
func (g *GoBGP) Do(command string) {
	g.t.Helper()
	_, err := QueryGoBGP(g.t, g.API, command)
	labtest.Check(g.t, err)
}

// QueryGoBGP runs a command of the gobgp program against a Unix socket.
func QueryGoBGP(t testing.TB, api, command string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	// The program's own wait for a socket to appear is a whole second.
	if _, err := os.Stat(strings.TrimPrefix(api, "unix://")); err != nil {
		return "", err
	}
	out, err := exec.CommandContext(ctx, labtest.Program(t, "gobgp"), append([]string{"--target", api}, strings.Fields(command)...)...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("gobgp %s: %w: %s", command, err, out)
	}
	return string(out), nil
}
