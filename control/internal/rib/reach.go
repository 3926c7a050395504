package rib

import (
	"net/netip"
	"slices"
)

// Reach is how a next hop stands.
type Reach struct {
	// Reachable includes one that is there to discard.
	Reachable bool
	// Metric is the IGP's cost to it, or 0.
	Metric uint32
	// Ifindex is one of the links that lead to it.
	Ifindex int
}

// Reach resolves a next hop, which no route need use.
func (r *RIB) Reach(n NextHop) Reach {
	r.mu.Lock()
	defer r.mu.Unlock()
	v := r.resolver()
	v.budget = resolveBudget
	res, _ := v.nextHop(n)
	reach := Reach{Reachable: res.reaches(), Metric: res.metric}
	if len(res.members) > 0 {
		reach.Ifindex = res.members[0].Ifindex
	}
	return reach
}

// Unreachable returns the next hops of a source's routes to the prefixes that have no usable route. It may repeat some.
func (r *RIB) Unreachable(source Source) (addrs []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.byPaths {
		if e.winner != nil || e.refs == 0 || e.candidates[source] == nil {
			continue
		}
		for _, n := range e.candidates[source].NextHops {
			addrs = append(addrs, n.Addr.WithZone(n.Interface))
		}
	}
	return addrs
}

// Version grows whenever Reach or Covering may give another answer.
func (r *RIB) Version() uint64 { return r.version.Load() }

// Cover is a route that covers a prefix.
type Cover struct {
	Best
	Prefix   netip.Prefix
	Distance uint8
}

// Covering returns the longest usable route that covers all of a prefix, as if
// some sources had none.
func (r *RIB) Covering(prefix netip.Prefix, without ...Source) (Cover, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for covering, id := range r.index.Supernets(prefix) {
		e, v := r.entries[id], r.resolver()
		for _, p := range e.ranked() {
			v.visiting, v.budget = []*entry{e}, resolveBudget
			if res := v.path(p); res.winner != nil && !slices.Contains(without, p.source) {
				return Cover{Best{Source: p.source, Action: res.action, NextHops: res.members}, covering, p.Distance}, true
			}
		}
	}
	return Cover{}, false
}

// AnyWithin reports whether some usable route inside a prefix, or to the prefix itself, passes a test, which must not call the RIB.
func (r *RIB) AnyWithin(prefix netip.Prefix, test func(Cover) bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for inner, id := range r.index.Subnets(prefix) {
		e := r.entries[id]
		if e.winner != nil &&
			test(Cover{Best{Source: e.winner.source, Action: e.action, NextHops: e.members}, inner, e.winner.Distance}) {
			return true
		}
	}
	return false
}
