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

// Route is a route that is new or changed, or withdrawn.
type Route struct {
	Prefix netip.Prefix
	Type   PathType
	// Cost is that of the whole path or, for External2, of the part inside OSPF.
	Cost uint32
	// Type2Cost is the external metric of an External2 route.
	Type2Cost uint32
	NextHops  []NextHop
	// Discard marks a range that we advertise. What has no longer route inside it is dropped.
	Discard bool
}

// Withdrawn reports whether the prefix has no route any more.
func (r Route) Withdrawn() bool { return len(r.NextHops) == 0 && !r.Discard }

// NextHop is a neighbour to forward to. Without an address, the destination is on the link,
// in a prefix that only other routers have addresses in.
type NextHop struct {
	Addr      netip.Addr
	Interface string
	Index     int
	// OnLink is set when Addr is in none of the interface's subnets, as on an
	// unnumbered link. A kernel route then needs the onlink flag.
	OnLink bool
}

func (h hop) export() NextHop {
	inSubnet := slices.ContainsFunc(h.iface.subnets(), func(p netip.Prefix) bool { return p.Contains(h.addr) })
	reachable := inSubnet || h.direct() || h.addr.Is6() && h.addr.IsLinkLocalUnicast()
	return NextHop{h.addr, h.iface.name, h.iface.index, !reachable}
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
	r.table.compact()
	r.flushOrphans()
	r.adoptLastRun()
	r.followTranslation(old)
	for _, a := range r.areas {
		r.wantSummaries(a)
		a.changed = true
	}
}

// reportChanges queues the differences between the old table and the new.
func (r *Router) reportChanges(old *table) {
	var changed []*route
	sameHop := func(a, b hop) bool { return a == b && !a.iface.readdressed }
	var none route
	for at := range r.table.routes {
		p, o := &r.table.routes[at], &none
		if at < len(old.routes) {
			o = &old.routes[at]
		}
		switch {
		case !p.exported() && o.exported():
			changed = append(changed, &route{prefix: o.prefix})
		case p.exported() && (!o.exported() || p.compare(o.path) != 0 || !slices.EqualFunc(p.hops, o.hops, sameHop)):
			changed = append(changed, p)
		}
	}
	for _, i := range r.ifaces {
		i.readdressed = false
	}
	slices.SortFunc(changed, func(a, b *route) int { return a.prefix.Compare(b.prefix) })
	exported := map[hop]NextHop{}
	for _, p := range changed {
		change := Route{Prefix: p.prefix}
		if p.exported() {
			change.Type, change.Cost, change.Type2Cost, change.Discard = p.kind, p.cost, p.cost2, p.discard
			for _, h := range p.usedHops() {
				if _, ok := exported[h]; !ok {
					exported[h] = h.export()
				}
				change.NextHops = append(change.NextHops, exported[h])
			}
		}
		r.routeChanges = append(r.routeChanges, change)
	}
}
