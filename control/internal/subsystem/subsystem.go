// Package subsystem is the contract between the router and its parts.
package subsystem

import (
	"net/netip"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
	"carom/dataplane"
	"carom/internal/api"
)

// Subsystem is a part of the router that the configuration can turn on, change
// and turn off. Each embeds Base for the methods that it does not need.
type Subsystem interface {
	// Serve adds routes to the management API, once, before Prepare.
	Serve(mux *mgmt.Mux)
	// Foresee is called before the Prepare of a reload, and changes nothing. It adds
	// what the reload would do beside changing settings, or says why it cannot be done.
	Foresee(c *config.Config, to *api.Reload) error
	// Prepare is called at the start and on every reload, one at a time. It
	// does whatever can fail, and changes nothing that Abort cannot undo.
	// Env.Config is still the old configuration, or at the start this one.
	Prepare(c *config.Config) (Change, error)
	// Start is called once, when the router has taken the traffic over.
	Start()

	// These are called with the router's lock held, so never two at once, and
	// never during a commit. They must be quick. After each round of commits,
	// both are called with the current values.
	HostChanged(h *kernel.Host)
	// ServicesChanged gives the service addresses that should be announced.
	ServicesChanged(addrs []netip.Addr)

	// Collect, Problems and Synced may be called at any time after the start,
	// from any goroutine.
	Collect(m *Metrics)
	// Problems lists what stands wrong now, for `carom status`.
	Problems() []problem.Problem
	// Synced reports whether the subsystem has learned its routes since the
	// start. When all have, the routes of the previous run are swept.
	Synced() bool

	// Stop is called once, in reverse order, while the router still forwards.
	// It may follow a failed or missing Prepare.
	Stop()
	// Close is called once, in order, when the tasks and the dataplane have ended.
	Close()
}

// Rehearser is a subsystem whose Prepare has effects that a dry run must not have.
type Rehearser interface {
	// Rehearse returns the warnings and the error that Prepare would.
	Rehearse(c *config.Config) (warnings []string, err error)
}

// Change is a prepared change. Exactly one of its functions is called; either
// may be nil. Commit runs with the router's lock held, and must be quick.
type Change struct {
	Commit, Abort func()
	Warnings      []string
}

// Publish changes the dataplane's state. edit must replace, not modify, the
// slices and maps in it.
type Publish func(edit func(*dataplane.State))

// Base is a subsystem that does nothing.
type Base struct{}

func (Base) Serve(*mgmt.Mux)                           {}
func (Base) Prepare(*config.Config) (Change, error)    { return Change{}, nil }
func (Base) Foresee(*config.Config, *api.Reload) error { return nil }
func (Base) Start()                                    {}
func (Base) HostChanged(*kernel.Host)                  {}
func (Base) ServicesChanged([]netip.Addr)              {}
func (Base) Collect(*Metrics)                          {}
func (Base) Problems() []problem.Problem               { return nil }
func (Base) Synced() bool                              { return true }
func (Base) Stop()                                     {}
func (Base) Close()                                    {}
