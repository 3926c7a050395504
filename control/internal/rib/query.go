package rib

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"carom/dataplane"
	"carom/fib"
	"carom/internal/api"
)

var actionNames = map[dataplane.Action]string{
	dataplane.Forward: "forward", dataplane.Blackhole: "blackhole", dataplane.Unreachable: "unreachable",
	dataplane.Prohibit: "prohibit", dataplane.Punt: "discover", dataplane.Throw: "throw",
}

// Counts returns how many routes each source has.
func (r *RIB) Counts() [sources]int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counts
}

// Has reports whether a source has a route to exactly this prefix.
func (r *RIB) Has(source Source, prefix netip.Prefix) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entryAt(prefix)
	return e != nil && e.candidates[source] != nil
}

// Best is the route that a prefix is forwarded by.
type Best struct {
	Source Source
	Action dataplane.Action
	// NextHops repeats a neighbour by its weight. It must not be changed.
	NextHops []dataplane.NextHop
	// ByLinux means that its packets are given back to Linux, which needs the route.
	ByLinux bool
}

// Best returns the winner for exactly this prefix, if it has one.
func (r *RIB) Best(prefix netip.Prefix) (Best, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if e := r.entryAt(prefix); e != nil && e.winner != nil {
		return Best{e.winner.source, e.action, e.members, r.byLinux(e.resolution)}, true
	}
	return Best{}, false
}

// Won returns the prefixes whose winner is from a source that from accepts.
func (r *RIB) Won(from func(Source) bool) []netip.Prefix {
	return r.collect(func(netip.Prefix) bool { return true }, func(e *entry) bool { return e.winner != nil && from(e.winner.source) })
}

// Status describes the table.
func (r *RIB) Status() api.FIB {
	r.mu.Lock()
	defer r.mu.Unlock()
	stats := r.Table.Stats()
	status := api.FIB{
		IPv4Prefixes: stats.IPv4.Prefixes, IPv6Prefixes: stats.IPv6.Prefixes, MaxPrefixes: r.MaxPrefixes,
		Groups: len(r.byPaths), Updates: r.updates, Routes: map[string]int{}, Stats: stats,
	}
	for source, n := range r.counts {
		status.Routes[Source(source).String()] = n
	}
	for _, e := range r.byPaths {
		if e.winner == nil {
			status.Unresolved += e.refs
		}
	}
	return status
}

func (r *RIB) describeHops(members []dataplane.NextHop) []api.NextHop {
	hops := []api.NextHop{}
	members = slices.SortedFunc(slices.Values(members), compareNeighbors) // a resilient group has them scattered
	for i, m := range members {
		if i > 0 && m == members[i-1] {
			hops[len(hops)-1].Weight++
		} else {
			hops = append(hops, api.NextHop{Address: m.Addr, Interface: r.links[m.Ifindex].Name, Weight: 1})
		}
	}
	return hops
}

func (r *RIB) describe(e *entry) api.Route {
	if e.winner == nil {
		best := e.ranked()[0]
		return api.Route{Source: best.source.String(), Distance: int(best.Distance), Action: "unresolved", NextHops: []api.NextHop{}}
	}
	return api.Route{
		Source: e.winner.source.String(), Distance: int(e.winner.Distance), Action: actionNames[e.action], NextHops: r.describeHops(e.members),
	}
}

// Routes yields the best route of each prefix, in order. The RIB is not locked
// while the caller runs, however slow that is.
func (r *RIB) Routes() iter.Seq[api.Route] {
	return func(yield func(api.Route) bool) {
		var routes []api.Route
		for _, part := range addressSpace {
			routes = routes[:0]
			described := map[*entry]api.Route{}
			r.mu.Lock()
			r.visitPart(part, func(prefix netip.Prefix, e *entry) {
				route, ok := described[e]
				if !ok {
					route = r.describe(e)
					described[e] = route
				}
				route.Prefix = prefix
				routes = append(routes, route)
			})
			r.mu.Unlock()
			for _, route := range routes {
				if !yield(route) {
					return
				}
			}
		}
	}
}

// Explain tells how an address is forwarded, with every candidate of the
// winning prefix and of the longer ones that cannot be used.
func (r *RIB) Explain(addr netip.Addr) api.Lookup {
	r.mu.Lock()
	defer r.mu.Unlock()
	answer := api.Lookup{Address: addr, Candidates: []api.Candidate{}}
	for prefix, id := range r.index.Supernets(netip.PrefixFrom(addr, addr.BitLen())) {
		e := r.entries[id]
		for _, p := range e.ranked() {
			answer.Candidates = append(answer.Candidates, r.explainPath(prefix, e, p))
		}
		if e.winner != nil {
			route := r.describe(e)
			route.Prefix, answer.Route = prefix, &route
			break
		}
	}
	return answer
}

func (r *RIB) explainPath(prefix netip.Prefix, e *entry, p *path) api.Candidate {
	c := api.Candidate{
		Prefix: prefix, Source: p.source.String(), Distance: int(p.Distance), Action: actionNames[p.Action], Selected: p == e.winner,
	}
	for i, n := range p.gateways() {
		v := r.resolver()
		v.visiting, v.budget = []*entry{e}, resolveBudget
		res, through := v.nextHop(n)
		gateway := api.Gateway{Address: n.Addr, Interface: n.Interface, Through: through, NextHops: r.describeHops(res.members), Backup: i >= len(p.NextHops)}
		if n.Ifindex != 0 {
			gateway.Interface = r.links[n.Ifindex].Name
		}
		switch {
		case through.IsValid():
			gateway.Source = res.winner.source.String()
		case len(res.members) > 0:
		case !n.recursive():
			gateway.Problem = "the interface is down or absent"
		case v.loops > 0:
			gateway.Problem = "resolution loop: it is reachable only through routes that depend on it"
		default:
			gateway.Problem = "no route leads to it (a default route does not count)"
		}
		c.Gateways = append(c.Gateways, gateway)
	}
	return c
}

// Verify compares the table with the routes: each prefix's group, the answers
// at its first address and the one before, and the number of prefixes.
func (r *RIB) Verify() api.Verification {
	r.Settle()
	r.sweepMu.Lock()
	defer r.sweepMu.Unlock()
	v := api.Verification{Examples: []string{}}
	mismatch := func(format string, args ...any) {
		if v.Mismatches++; len(v.Examples) < 10 {
			v.Examples = append(v.Examples, fmt.Sprintf(format, args...))
		}
	}
	r.walk(everyEntry, func(prefix netip.Prefix, e *entry) {
		v.Checked++
		if got, want := r.Table.Get(prefix), e.group(); got != want && !e.stale {
			mismatch("%s has group %d in the FIB and %d in the RIB", prefix, got, want)
		}
		for _, addr := range [...]netip.Addr{prefix.Addr(), prefix.Addr().Prev()} {
			if want, settled := r.lookup(addr); settled && r.Table.Lookup(addr) != want {
				mismatch("%s finds group %d in the FIB and %d in the RIB", addr, r.Table.Lookup(addr), want)
			}
		}
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	want, stats := 0, r.Table.Stats()
	for _, e := range r.byPaths {
		if e.winner != nil {
			want += e.refs
		}
	}
	settled := !slices.ContainsFunc(r.entries, func(e *entry) bool { return e != nil && e.stale })
	if got := stats.IPv4.Prefixes + stats.IPv6.Prefixes; got != want && settled {
		mismatch("the FIB has %d prefixes and the RIB %d", got, want)
	}
	return v
}

func (e *entry) group() fib.Group {
	if e.winner == nil {
		return fib.NoRoute
	}
	return e.id
}

// lookup returns the group that the table should give, unless a sweep is due.
func (r *RIB) lookup(addr netip.Addr) (_ fib.Group, settled bool) {
	for _, id := range r.index.Supernets(netip.PrefixFrom(addr, addr.BitLen())) {
		if e := r.entries[id]; e.stale || e.winner != nil {
			return id, !e.stale
		}
	}
	return fib.NoRoute, true
}
