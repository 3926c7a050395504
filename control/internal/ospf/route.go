package ospf

import (
	"net/netip"
	"slices"
	"time"
)

// PathType ranks routes: a lower type wins whatever the costs.
type PathType uint8

// The path types of RFC 2328 section 11.
const (
	IntraArea PathType = iota + 1
	InterArea
	External1
	External2
)

func (t PathType) String() string {
	return [...]string{"none", "intra-area", "inter-area", "external-1", "external-2"}[t]
}

// Route is a route that is new or changed or, without next hops, withdrawn.
type Route struct {
	Prefix netip.Prefix
	Type   PathType
	// Cost is that of the whole path or, for External2, of the part inside OSPF.
	Cost uint32
	// Type2Cost is the external metric of an External2 route.
	Type2Cost uint32
	NextHops  []NextHop
}

// NextHop is a neighbour to forward to.
type NextHop struct {
	Addr      netip.Addr
	Interface string
	Index     int
	// OnLink is set when Addr is in none of the interface's subnets, as on an
	// unnumbered link. A kernel route then needs the onlink flag.
	OnLink bool
}

func (h hop) export() NextHop {
	inSubnet := slices.ContainsFunc(h.iface.subnets(), func(p prefix) bool { return h.addr&p.mask() == p.addr() })
	return NextHop{h.addr.Addr(), h.iface.name, h.iface.index, !inSubnet}
}

// throttle spaces the route calculations.
type throttle struct {
	spfAt, lastSPF instant
	hold           time.Duration
}

func (r *Router) scheduleSPF() {
	if r.spfAt == never {
		r.spfAt = max(r.now+r.config.SPF.Delay.Duration, r.lastSPF+r.hold)
	}
}

// Calculations returns how many route calculations have run, and how many will
// have once the routes follow the database as it is now.
func (r *Router) Calculations() (done, needed uint64) {
	if done = r.counters.SPFRuns; r.spfAt == never {
		return done, done
	}
	return done, done + 1
}

func (r *Router) runSPF() {
	r.spfAt = never
	if r.phase >= flushing || r.Restarting() {
		return // the routes stay for the traffic that is still on its way, or are the last run's
	}
	if c := r.config.SPF; r.now-r.lastSPF > 2*r.hold {
		r.hold = c.hold()
	} else {
		r.hold = min(max(2*r.hold, c.hold()), c.maxHold())
	}
	r.lastSPF = r.now
	r.counters.SPFRuns++
	old := r.table
	r.table = r.calculate()
	r.reportChanges(old)
	r.flushOrphans()
	for _, a := range r.areas {
		r.wantSummaries(a)
		a.changed = true
	}
}

// reportChanges queues the differences between the old table and the new.
func (r *Router) reportChanges(old *table) {
	var changed []prefix
	sameHop := func(a, b hop) bool { return a == b && !a.iface.readdressed }
	for dest, p := range r.table.networks {
		o := old.networks[dest]
		if p.direct() && o.direct() {
			continue
		}
		if p.kind != o.kind || p.cost != o.cost || p.cost2 != o.cost2 || !slices.EqualFunc(p.hops, o.hops, sameHop) {
			changed = append(changed, dest)
		}
	}
	for dest, o := range old.networks {
		if _, ok := r.table.networks[dest]; !ok && !o.direct() {
			changed = append(changed, dest)
		}
	}
	for _, i := range r.ifaces {
		i.readdressed = false
	}
	slices.Sort(changed)
	exported := map[hop]NextHop{}
	for _, dest := range changed {
		route := Route{Prefix: dest.netip()}
		if p := r.table.networks[dest]; !p.direct() {
			route.Type, route.Cost, route.Type2Cost = p.kind, p.cost, p.cost2
			for _, h := range p.hops {
				if _, ok := exported[h]; !ok {
					exported[h] = h.export()
				}
				route.NextHops = append(route.NextHops, exported[h])
			}
		}
		r.routeChanges = append(r.routeChanges, route)
	}
}
