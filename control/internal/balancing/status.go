package balancing

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"

	"carom/balancer/plan"
	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/mgmt"
	"carom/control/internal/ospf"
	"carom/control/internal/subsystem"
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
	status := api.Balance{
		Scheme: c.Balance.Scheme, Encap: c.Balance.Encap, Split: c.Balance.Split,
		Demands: c.Balance.Demands, Headroom: c.Balance.HeadroomOrDefault(), Areas: []api.BalancedArea{},
	}
	packets := b.Plane.Bounces()
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(b.areas)) {
		a := b.areas[id]
		area, measured := a.status(c, id, packets), a.asMeasured()
		area.Links, area.Edges = a.links(measured), edgesOf(measured)
		area.Warnings = append(a.warnings(c, b.published != nil), overloads(area)...)
		status.Areas = append(status.Areas, area)
	}
	status.Solves, status.Bypassed = b.solves, b.measured.bypassed
	return status, nil
}

func (a *balancedArea) status(c *config.Config, id ospf.ID, packets map[netip.Addr]uint64) api.BalancedArea {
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
	switch {
	case !a.solved():
	case c.Balance.Advise:
		status.State = "advising"
	case a.detours(c) && a.tables.common != nil:
		status.State = "balancing"
	default:
		status.State = "shortest-paths"
	}
	if status.Digest, status.Problem = s.Digest, s.Problem; s.Plan == nil {
		return status
	}
	status.Scheme, status.Throughput, status.ECMPThroughput, status.Utilisation = string(s.Scheme), s.Throughput, s.ECMP.Throughput, s.Utilisation
	critical := s.Model.Links[s.CriticalLink]
	status.CriticalLink = []string{s.Model.Routers[critical.From].Name, s.Model.Routers[critical.To].Name}
	var shares map[ospf.ID]float64
	if a.detours(c) {
		shares = a.tables.shares()
	}
	for _, router := range intermediatesOf(s) {
		addr := router.Addr()
		status.Intermediates = append(status.Intermediates,
			api.Intermediate{Router: addr, Weight: s.Weights[router], Share: shares[router], Packets: packets[addr]})
	}
	status.Pairs = map[netip.Addr]map[netip.Addr]float64{}
	for egress, weights := range s.Pairs {
		status.Pairs[egress.Addr()] = map[netip.Addr]float64{}
		for via, weight := range weights {
			status.Pairs[egress.Addr()][via.Addr()] = weight
		}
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
		case n.Demand != nil && n.Demand.Scheme != fabric.SchemeCode(a.scheme):
			warnings = append(warnings, fmt.Sprintf("router %s uses another scheme, so the guarantee does not hold", n.ID))
		case n.Demand != nil && n.Demand.Wishes != nil && n.Demand.Wishes.Advises && !c.Balance.Advise:
			warnings = append(warnings, fmt.Sprintf("router %s only advises, so the guarantee does not hold", n.ID))
		case n.Demand == nil && !a.model.Routers[i].Segment && a.scheme == "lb-spr":
			warnings = append(warnings, fmt.Sprintf("router %s does not balance, and may not take the single paths that lb-spr assumes", n.ID))
		}
	}
	if shortfall := a.shortfall(); shortfall != "" {
		warnings = append(warnings, shortfall)
	}
	return append(warnings, a.unheeded(c)...)
}

// shortfall says how much of the demands is guaranteed, unless all of them are.
func (a *balancedArea) shortfall() string {
	if s := a.solution; s != nil && s.Utilisation > 1+1e-9 {
		return fmt.Sprintf("the links can guarantee only %.0f%% of the declared demands", 100/s.Utilisation)
	}
	return ""
}

// unheeded names what this router's settings ask for, and the area cannot do.
func (a *balancedArea) unheeded(c *config.Config) (warnings []string) {
	add := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	m, older := a.model, a.model.Older()
	if older != 0 && !c.Balance.IsIntermediate() {
		add("this router is still an intermediate, because router %s runs an older release: upgrade that", older)
	}
	for _, edge := range m.Edges {
		if edge.Local == nil || c.Interface(edge.Local.Interface) == nil || c.Interface(edge.Local.Interface).Behind == nil {
			continue
		}
		if _, ok := m.ForeignNeighbor(m.Self, edge.Data); !ok {
			add("the demands behind %s do not count, because it needs exactly one neighbour "+
				"that declares none itself: take behind off the port", edge.Local.Interface)
		} else if older != 0 {
			add("the demands behind %s do not count, because router %s runs an older release: upgrade that", edge.Local.Interface, older)
		}
	}
	if s := a.solution; s != nil && s.Plan != nil && a.scheme == "lb-pair" && s.Scheme != "lb-pair" {
		add(`the area uses lb-ecr, because %v: set balance.scheme = "lb-ecr"`, plan.ErrTooLarge)
	}
	if a.ipv6.lacking != 0 && !c.Balance.SharedRoutes {
		add("router %s does not run OSPFv3, so its routes take shortest paths: run it there", a.ipv6.lacking)
	} else if a.ipv6.differing != 0 {
		add("router %s has other links or costs in OSPFv3 than in OSPFv2, "+
			"so the guarantee does not cover IPv6: make them the same", a.ipv6.differing)
	}
	return warnings
}

func (b *Subsystem) Collect(m *subsystem.Metrics) {
	status, err := b.status()
	if err != nil {
		return
	}
	m.Counter("balance_solves", "Times that weights were worked out.", status.Solves)
	m.Counter("balance_bypassed_packets", "Packets from an edge into the fabric that could not be balanced.", status.Bypassed)
	for _, a := range status.Areas {
		collectLoads(m, a)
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

func collectLoads(m *subsystem.Metrics, a api.BalancedArea) {
	var labels []string
	gauge := func(name, help string, value *float64) {
		if value != nil {
			m.Gauge("balance_"+name+"_bytes_per_second", help, *value/8, labels...)
		}
	}
	// A router of another make may give two links the same name, which a scrape must not repeat.
	seen := map[api.BalancedLink]bool{}
	for _, l := range a.Links {
		name := api.BalancedLink{From: l.From, To: l.To, Address: l.Address}
		if seen[name] {
			continue
		}
		seen[name] = true
		labels = []string{"area", a.Area, "from", l.From, "to", l.To, "address", l.Address.String()}
		gauge("link_capacity", "A link's capacity.", &l.Capacity)
		gauge("link_guaranteed", "The most that traffic within the demands puts on a link.", l.Guaranteed)
		gauge("link_measured", "A link's measured load.", l.Measured)
	}
	for _, e := range a.Edges {
		for _, side := range []struct {
			name             string
			demand, measured *float64
		}{{"ingress", &e.Ingress, e.MeasuredIngress}, {"egress", &e.Egress, e.MeasuredEgress}} {
			labels = []string{"area", a.Area, "router", e.Router.String(), "direction", side.name}
			gauge("edge_demand", "What a router's edges are planned to carry.", side.demand)
			gauge("edge_measured", "What a router's edges carry.", side.measured)
		}
	}
}
