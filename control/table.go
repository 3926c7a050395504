package control

import (
	"net/http"

	"carom/control/internal/config"
	"carom/internal/api"
)

func init() { registerSubsystem(stageCore, func(r *router) subsystem { return &table{router: r} }) }

// table swaps the FIB's algorithm, and reports on the FIB.
type table struct {
	baseSubsystem
	router *router
}

func (t *table) prepare(c *config.Config) (change, error) {
	r := t.router
	if c.Dataplane.FIB == r.config().Dataplane.FIB {
		return change{}, nil
	}
	next, err := r.newTable(c)
	if err != nil {
		return change{}, err
	}
	commit, abort, err := r.rib.PrepareTable(next)
	if err != nil {
		return change{}, c.Errorf("dataplane.fib", "%w", err)
	}
	return change{commit: commit, abort: abort}, nil
}

func (t *table) serve(mux *apiMux) {
	r := t.router
	handle(mux, "GET /fib", func(*http.Request) (api.FIB, error) {
		status := r.rib.Status()
		status.Algorithm = r.config().Dataplane.FIB
		return status, nil
	})
	handle(mux, "GET /verify", func(*http.Request) (api.Verification, error) { return r.rib.Verify(), nil })
}

func (t *table) collect(m *metrics) {
	status := t.router.rib.Status()
	m.gauge("fib_info", "The FIB's algorithm.", 1, "algorithm", t.router.config().Dataplane.FIB)
	m.gauge("fib_prefixes", "Prefixes in the FIB.", float64(status.IPv4Prefixes), "family", "ipv4")
	m.gauge("fib_prefixes", "Prefixes in the FIB.", float64(status.IPv6Prefixes), "family", "ipv6")
	m.gauge("fib_memory_bytes", "Memory that lookups read.", float64(status.Stats.IPv4.Bytes), "family", "ipv4")
	m.gauge("fib_memory_bytes", "Memory that lookups read.", float64(status.Stats.IPv6.Bytes), "family", "ipv6")
	m.gauge("fib_groups", "Next-hop groups in use.", float64(status.Groups))
	m.counter("fib_updates", "Changes made to the FIB.", status.Updates)
	m.gauge("rib_unresolved_prefixes", "Prefixes whose routes all lack a reachable next hop.", float64(status.Unresolved))
	for source, n := range status.Routes {
		m.gauge("rib_routes", "Routes in the RIB.", float64(n), "source", source)
	}
}
