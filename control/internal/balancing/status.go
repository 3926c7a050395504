package balancing

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"

	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/mgmt"
	"carom/control/internal/ospf"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
)

func (b *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /balance", func(*http.Request) (api.Balance, error) { return b.status() })
}

func (b *Subsystem) status() (api.Balance, error) {
	c := b.env.Config()
	if !c.Balancing() {
		return api.Balance{}, errors.New("balancing is off: add a [balance] table")
	}
	status := api.Balance{Scheme: c.Balance.Scheme, Encap: c.Balance.Encap, Split: c.Balance.Split, Areas: []api.BalancedArea{}}
	packets := b.Plane.Bounces()
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(b.areas)) {
		area := b.areas[id].status(id, packets)
		area.Warnings = b.areas[id].warnings(c, b.published != nil)
		status.Areas = append(status.Areas, area)
	}
	status.Solves = b.solves
	return status, nil
}

func (a *balancedArea) status(id ospf.ID, packets map[netip.Addr]uint64) api.BalancedArea {
	status := api.BalancedArea{Area: id.String(), State: "solving", Intermediates: []api.Intermediate{}, SolveSeconds: a.solveTime.Seconds()}
	for _, r := range a.model.Routers {
		if !r.Segment {
			status.Routers++
		}
	}
	s := a.solution
	if s == nil {
		return status
	}
	if a.solved() && a.owners != nil && a.suspect == 0 {
		status.State = "balancing"
	} else if a.solved() {
		status.State = "shortest-paths"
	}
	if status.Digest, status.Problem = s.Digest, s.Problem; s.Plan == nil {
		return status
	}
	status.Scheme, status.Throughput, status.ECMPThroughput, status.Utilisation = string(s.Plan.Scheme), s.Plan.Throughput, s.ECMP, s.Plan.Utilisation
	critical := s.Model.Links[s.Plan.CriticalLink]
	status.CriticalLink = []string{s.Model.Routers[critical.From].Name, s.Model.Routers[critical.To].Name}
	shares := map[netip.Addr]float64{}
	for _, addr := range a.owners {
		if a.suspect == 0 {
			shares[addr] += 1.0 / dataplane.Buckets
		}
	}
	for _, router := range slices.Sorted(maps.Keys(s.Weights)) {
		addr := router.Addr()
		status.Intermediates = append(status.Intermediates, api.Intermediate{Router: addr, Weight: s.Weights[router], Share: shares[addr], Packets: packets[addr]})
	}
	return status
}

// warnings name what keeps the guarantee from holding.
func (a *balancedArea) warnings(c *config.Config, tunnels bool) []string {
	warnings := append([]string{}, a.hazards.warnings(c)...)
	if !tunnels {
		warnings = append(warnings, fmt.Sprintf("router_id %s is not a local address, so this router balances nothing: add it to lo", c.RouterID))
	}
	for i, n := range a.model.Nodes {
		switch {
		case n.Demand != nil && int(n.Demand.Scheme) != slices.Index(fabric.Schemes, a.scheme):
			warnings = append(warnings, fmt.Sprintf("router %s uses another scheme, so the guarantee does not hold", n.ID))
		case n.Demand == nil && !a.model.Routers[i].Segment && a.scheme == "lb-spr":
			warnings = append(warnings, fmt.Sprintf("router %s does not balance, and may not take the single paths that lb-spr assumes", n.ID))
		}
	}
	if s := a.solution; s != nil && s.Plan != nil && s.Plan.Utilisation > 1+1e-9 {
		warnings = append(warnings, fmt.Sprintf("the links can guarantee only %.0f%% of the declared demands", 100/s.Plan.Utilisation))
	}
	return warnings
}

func (b *Subsystem) Collect(m *subsystem.Metrics) {
	status, err := b.status()
	if err != nil {
		return
	}
	m.Counter("balance_solves", "Times that weights were worked out.", status.Solves)
	for _, a := range status.Areas {
		m.Gauge("balance_info", "An area's state, and the digest of its weights.", 1, "area", a.Area, "state", a.State, "digest", a.Digest)
		m.Gauge("balance_worst_utilisation_ratio", "The busiest link under the worst pattern within the demands.", a.Utilisation, "area", a.Area)
		m.Gauge("balance_solve_seconds", "How long the last solve took.", a.SolveSeconds, "area", a.Area)
		for _, via := range a.Intermediates {
			m.Gauge("balance_weight_ratio", "An intermediate's share of the traffic.", via.Weight, "area", a.Area, "intermediate", via.Router.String())
		}
	}
	for addr, n := range b.Plane.Bounces() {
		m.Counter("balance_packets", "Packets sent by way of an intermediate.", n, "intermediate", addr.String())
	}
}
