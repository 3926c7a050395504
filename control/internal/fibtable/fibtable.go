// Package fibtable swaps the FIB's algorithm, and reports on the FIB.
package fibtable

import (
	"net/http"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/fib"
	"carom/internal/api"
)

// tidyPause is how long a next-hop group may outlast its last prefix.
const tidyPause = 2 * time.Second

// Subsystem runs dataplane.fib.
type Subsystem struct {
	subsystem.Base
	env      *subsystem.Env
	rib      *rib.RIB
	newTable func(*config.Config) (fib.Table, error)
	// custom means that the program which runs the router makes the table.
	custom bool
}

// New returns the subsystem. newTable makes the empty table that a configuration asks for.
func New(env *subsystem.Env, routes *rib.RIB, newTable func(*config.Config) (fib.Table, error), custom bool) *Subsystem {
	env.Every(tidyPause, nil, routes.Tidy)
	return &Subsystem{env: env, rib: routes, newTable: newTable, custom: custom}
}

func (t *Subsystem) algorithm() string {
	if t.custom {
		return "custom"
	}
	return t.env.Config().Dataplane.FIB
}

func (t *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	if t.custom && c.Nonstop() {
		return subsystem.Change{}, c.Errorf("dataplane.nonstop", "XDP cannot read this program's own table: remove the key")
	}
	if t.custom || c.Dataplane.FIB == t.env.Config().Dataplane.FIB {
		return subsystem.Change{}, nil
	}
	next, err := t.newTable(c)
	if err != nil {
		return subsystem.Change{}, err
	}
	commit, abort, err := t.rib.PrepareTable(next)
	if err != nil {
		return subsystem.Change{}, c.Errorf("dataplane.fib", "%w", err)
	}
	return subsystem.Change{Commit: commit, Abort: abort}, nil
}

func (t *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /fib", func(*http.Request) (api.FIB, error) {
		status := t.rib.Status()
		status.Algorithm = t.algorithm()
		return status, nil
	})
	mgmt.Handle(mux, "GET /verify", func(*http.Request) (api.Verification, error) { return t.rib.Verify(), nil })
}

func (t *Subsystem) Collect(m *subsystem.Metrics) {
	status := t.rib.Status()
	m.Gauge("fib_info", "The FIB's algorithm.", 1, "algorithm", t.algorithm())
	m.Gauge("fib_prefixes", "Prefixes in the FIB.", float64(status.IPv4Prefixes), "family", "ipv4")
	m.Gauge("fib_prefixes", "Prefixes in the FIB.", float64(status.IPv6Prefixes), "family", "ipv6")
	m.Gauge("fib_memory_bytes", "Memory that lookups read.", float64(status.Stats.IPv4.Bytes), "family", "ipv4")
	m.Gauge("fib_memory_bytes", "Memory that lookups read.", float64(status.Stats.IPv6.Bytes), "family", "ipv6")
	m.Gauge("fib_groups", "Next-hop groups in use.", float64(status.Groups))
	m.Counter("fib_updates", "Changes made to the FIB.", status.Updates)
	m.Gauge("rib_unresolved_prefixes", "Prefixes whose routes all lack a reachable next hop.", float64(status.Unresolved))
	for source, n := range status.Routes {
		m.Gauge("rib_routes", "Routes in the RIB.", float64(n), "source", source)
	}
}
