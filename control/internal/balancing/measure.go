package balancing

import (
	"maps"
	"slices"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/fabric/advertise"
	"carom/control/internal/kernel"
	"carom/control/internal/ospf"
	"carom/control/internal/problem"
	"carom/internal/api"
)

const (
	// A router floods its loads at most every minFloodPause, and less often in a
	// large area, so that all together send at most one LSA every floodPausePerRouter.
	minFloodPause, floodPausePerRouter = 5 * time.Second, 100 * time.Millisecond
	// An edge is above its demand from overDemand on, which allows for the meter's error.
	// No link can show more than its real capacity, so it counts as above that from overCapacity on.
	overDemand, overCapacity = 1.02, 0.99
	// An overload stands for overloadHold after it ends, and traffic that was not balanced for bypassHold.
	overloadHold, bypassHold = 10 * time.Second, 30 * time.Second
	// idleShare is the part of its slowest port that a router with measured demands always counts on.
	idleShare = 100
)

// measurement is what the router knows of its own traffic.
type measurement struct {
	meter
	ingress, egress peak
	// bypassed counts the packets that could not be balanced.
	bypassed uint64
	// standing has the problems that the traffic has shown, by name.
	standing map[string]sighting
}

type sighting struct {
	problem.Problem
	until time.Time
}

// measure runs at each tick of the meter, while some router of an area balances.
func (b *Subsystem) measure() {
	b.mu.Lock()
	idle := len(b.areas) == 0
	if idle {
		b.measured = measurement{}
	}
	b.mu.Unlock()
	if idle {
		return
	}
	c, host := b.env.Config(), b.env.Host()
	ports, now := b.Plane.Ports(), time.Now()
	bypassed := b.Plane.Bypassed() + b.Plane.Counters().Events["balance_fallback"]
	routes := b.currentRoutes(c, host)

	b.mu.Lock()
	defer b.mu.Unlock()
	m := &b.measured
	m.add(now, ports)
	if c.Balancing() {
		peaks := m.peaks(c)
		m.followEdges(c, now)
		m.findOverloads(c, now)
		m.findBypass(bypassed, now)
		if !samePeaks(peaks, m.peaks(c)) {
			kernel.Signal(b.wake)
		}
	}
	for id, a := range b.areas {
		a.loads = b.loadsIn(c, id)
		pause := max(minFloodPause, time.Duration(len(a.model.Nodes))*floodPausePerRouter)
		if m.full() && now.Sub(a.floodedAt) >= pause && (a.flooded == nil || !a.flooded.Near(*a.loads)) {
			a.flooded, a.floodedAt = a.loads, now
		}
	}
	b.routes = routes
	b.advertiseMeasured()
}

// currentRoutes returns the list of this router's routes, or nil if it does not balance. Only measure calls it.
func (b *Subsystem) currentRoutes(c *config.Config, host *kernel.Host) []byte {
	if !c.Balancing() {
		return nil
	}
	if from := (listedFrom{c, host, b.RIB.Version()}); from != b.listedFrom {
		b.listedFrom, b.listed = from, b.listRoutes(c, host)
	}
	return b.listed
}

type listedFrom struct {
	config  *config.Config
	host    *kernel.Host
	version uint64
}

// advertiseMeasured originates the LSAs that measure makes, and withdraws those of areas that no longer balance.
func (b *Subsystem) advertiseMeasured() {
	loads, routes := map[ospf.ID][]byte{}, map[ospf.ID][]byte{}
	for id, a := range b.areas {
		if a.flooded != nil {
			loads[id] = a.flooded.Encode()
		}
		if b.routes != nil {
			routes[id] = b.routes
		}
	}
	b.advertiser.Set(fabric.TypeLoads, loads)
	b.advertiser.Set(fabric.TypeRoutes, routes)
}

func (b *Subsystem) loadsIn(c *config.Config, area ospf.ID) *fabric.Loads {
	edges := b.measured.edges(c)
	loads := &fabric.Loads{Ingress: edges.Ingress, Egress: edges.Egress}
	for _, port := range c.Interfaces {
		if advertise.IsFabricPort(port) && port.OSPF.Area == area {
			in, out := b.measured.rates(port.Name, framing)
			loads.Links = append(loads.Links, fabric.LinkRates{Data: b.OSPF.Speaker().LinkData(port.Name), In: in, Out: out})
		}
	}
	return loads
}

// edges returns what passes all edge ports. What a policer drops does not enter.
func (m *measurement) edges(c *config.Config) (all advertise.Rates) {
	for _, port := range c.Interfaces {
		if port.Edge == nil {
			continue
		}
		in, out := m.rates(port.Name, -ethernetHeader)
		if c.Balance != nil && c.Balance.Police {
			in = min(in, advertise.IngressOf(port))
		}
		all.Ingress, all.Egress = all.Ingress+in, all.Egress+out
	}
	return all
}

func (m *measurement) followEdges(c *config.Config, now time.Time) {
	if m.full() {
		edges := m.edges(c)
		m.ingress.add(now, edges.Ingress, c.Balance.PeakWindow.Duration)
		m.egress.add(now, edges.Egress, c.Balance.PeakWindow.Duration)
	}
}

// peaks returns the demands to advertise in place of the declared ones, or nil.
// They are never zero, so that traffic which starts suddenly finds weights.
func (m *measurement) peaks(c *config.Config) *advertise.Rates {
	if !c.Balancing() || !c.Balance.Measures() || !m.full() {
		return nil
	}
	least := advertise.Declared(c)
	for _, port := range c.Interfaces {
		if advertise.IsFabricPort(port) {
			capacity := advertise.CapacityOf(port)
			least = advertise.Rates{Ingress: min(least.Ingress, capacity), Egress: min(least.Egress, capacity)}
		}
	}
	return &advertise.Rates{Ingress: max(m.ingress.demand, least.Ingress/idleShare), Egress: max(m.egress.demand, least.Egress/idleShare)}
}

func samePeaks(a, b *advertise.Rates) bool { return a == b || a != nil && b != nil && *a == *b }

func (m *measurement) findOverloads(c *config.Config, now time.Time) {
	for _, port := range c.Interfaces {
		if port.Edge != nil {
			m.checkEdge(c, port, now)
		} else if advertise.IsFabricPort(port) {
			_, out := m.rates(port.Name, framing)
			if capacity := advertise.CapacityOf(port); float64(out) > overCapacity*float64(capacity) {
				m.note(now.Add(overloadHold), problem.LinkOverload.Of(port.Name,
					"balancing: %s sends %.0f%% of its capacity: add capacity, or send less; "+
						"`carom show balance --links` shows whether an edge is above its demand",
					port.Name, percent(out, capacity)))
			}
		}
	}
}

func (m *measurement) checkEdge(c *config.Config, port config.Interface, now time.Time) {
	in, out := m.rates(port.Name, -ethernetHeader)
	demand := advertise.DemandOf(port)
	note := func(format string, rate, demand uint64) {
		m.note(now.Add(overloadHold), problem.EdgeOverload.Of(port.Name, format, port.Name, api.BitRate(float64(rate)), api.BitRate(float64(demand))))
	}
	switch above := func(rate, demand uint64) bool { return float64(rate) > overDemand*float64(demand) }; {
	case above(in, demand.Ingress) && !c.Balance.Police:
		note("balancing: the edge on %s takes in %s, above its ingress of %s: raise that, or send less; "+
			"meanwhile balance.police would spare the other edges", in, demand.Ingress)
	case above(out, demand.Egress):
		note("balancing: the edge on %s sends out %s, above its egress of %s: raise that", out, demand.Egress)
	case above(in, demand.Ingress):
		note("balancing: the edge on %s is offered %s, and drops what is above its ingress of %s: raise that", in, demand.Ingress)
	}
}

func percent(part, whole uint64) float64 { return 100 * float64(part) / float64(whole) }

func (m *measurement) findBypass(bypassed uint64, now time.Time) {
	if bypassed > m.bypassed && len(m.samples) > 1 {
		m.note(now.Add(bypassHold), problem.BalanceBypassed.Of("",
			"balancing: some traffic from the edges cannot be balanced, and the guarantee does not cover it: "+
				"`carom trace` shows why; give every router its route, or set balance.shared_routes if all have it; "+
				"this passes %v after the last such packet", bypassHold))
	}
	m.bypassed = bypassed
}

func (m *measurement) note(until time.Time, p problem.Problem) {
	if m.standing == nil {
		m.standing = map[string]sighting{}
	}
	m.standing[p.Name()] = sighting{p, until}
}

// problems forgets those that have passed, and returns the others.
func (m *measurement) problems() (problems []problem.Problem) {
	maps.DeleteFunc(m.standing, func(_ string, s sighting) bool { return time.Now().After(s.until) })
	for _, name := range slices.Sorted(maps.Keys(m.standing)) {
		problems = append(problems, m.standing[name].Problem)
	}
	return problems
}
