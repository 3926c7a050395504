// Package control is the router: it reads the configuration, runs the
// protocols, decides the routes and drives the dataplane.
package control

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"slices"

	"carom/control/internal/bgp/bgprouting"
	"carom/control/internal/config"
	"carom/control/internal/doctor"
	"carom/control/internal/filters"
	"carom/control/internal/nonstop"
	"carom/control/internal/routes"
	"carom/fib"
	"carom/internal/api"
)

// Options adjust Run. All are optional.
type Options struct {
	// Socket overrides the path of the management socket in the file, and
	// DefaultSocket applies if neither names one.
	Socket, DefaultSocket string
	// Log receives the log.
	Log io.Writer
	// Reload makes the router read its file again.
	Reload <-chan os.Signal
	// Leave ends Run as `carom stop --keep-forwarding` does, or without dataplane.nonstop as ctx does.
	Leave <-chan os.Signal
	// Progress is told how far the first loading of route files has come.
	Progress func(done, total int64)
	Version  string
	// NewFIB makes the forwarding table, in place of the one that dataplane.fib names. XDP cannot
	// read such a table, so the workers forward every packet, and dataplane.nonstop is refused.
	NewFIB func(fib.Options) (fib.Table, error)
}

// Run runs a router until ctx ends. It then undoes all that it changed.
func Run(ctx context.Context, configPath string, options Options) error {
	c, err := config.Load(configPath)
	if err != nil {
		return err
	}
	r := newRouter(ctx, configPath, c, options)
	defer r.stop()
	defer r.interrupt()
	go func() {
		select {
		case <-options.Leave:
			r.keep.Store(true)
			r.interrupt()
		case <-r.env.Interrupted.Done():
		}
	}()
	r.configured.Store(r.avoidUnconfirmed(c))
	err = r.start()
	if errors.Is(err, context.Canceled) {
		return nil
	}
	if err := r.settleUnconfirmed(err); err != nil {
		r.keep.Store(r.env.Resumed) // a start that fails spares what still forwards
		return err
	}
	for {
		select {
		case <-r.env.Interrupted.Done():
			return nil
		case <-options.Reload:
			_, _ = r.reload() // it logs its failure
		}
	}
}

// Check reads a configuration and the route files that it names. It needs no
// privileges, and does not look at the host's interfaces.
func Check(configPath string) (warnings []string, err error) {
	c, err := config.Load(configPath)
	if err != nil {
		return nil, err
	}
	warnings, err = routes.Check(c)
	aboutFilters, filtersErr := filters.Check(c)
	return slices.Concat(warnings, bgprouting.Check(c), aboutFilters, nonstop.Check(c)), cmp.Or(err, filtersErr)
}

// BGPSpeaker says which embedded speaker a valid configuration runs, "carom" or "gobgp", and why. Both are empty if it runs none.
func BGPSpeaker(configPath string) (speaker, reason string) {
	if c, err := config.Load(configPath); err == nil && c.BGP != nil && c.BGP.File != nil {
		speaker, reason, _ = c.BGP.File.Speaker(c.BGP.Speaker) // Load has checked it
	}
	return speaker, reason
}

// Doctor says what the host would give a configuration, and what stands in the
// way. With "" for the path, it takes every interface for a port. It changes nothing.
func Doctor(ctx context.Context, configPath string) (diagnosis api.Diagnosis, err error) {
	var c *config.Config
	if configPath != "" {
		if c, err = config.Load(configPath); err != nil {
			return diagnosis, err
		}
	}
	diagnosis, err = doctor.Examine(ctx, c)
	diagnosis.Config = configPath
	return diagnosis, err
}

// Propose returns a configuration that accelerates this host as it is. It changes nothing.
func Propose() (text string, warnings []string, err error) { return doctor.Propose() }
