package rib

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"carom/dataplane"
)

const (
	// maxDepth is how many routes one next hop may be resolved through.
	maxDepth = 8
	// resolveBudget bounds the entries visited to resolve one.
	resolveBudget = 4096
	// maxMembers bounds a group, in which a weighted hop is repeated.
	maxMembers = 256
)

// resolution is an entry's best candidate that can be used, and how.
type resolution struct {
	winner  *path // nil if none
	members []dataplane.NextHop
	action  dataplane.Action
	// These three are passed on to dataplane.Group.
	transit, interior bool
	egress            netip.Addr
	// lost marks a discard that only means that a next hop's own route has gone,
	// and left it to an aggregate.
	lost   bool
	metric uint32
}

func (a resolution) equal(b resolution) bool {
	return a.winner == b.winner && a.action == b.action && a.transit == b.transit &&
		a.interior == b.interior && a.egress == b.egress && slices.Equal(a.members, b.members)
}

// ranked returns the candidates, the preferred first.
func (e *entry) ranked() []*path {
	list := slices.DeleteFunc(slices.Clone(e.candidates[:]), func(p *path) bool { return p == nil })
	slices.SortStableFunc(list, func(a, b *path) int { return cmp.Compare(a.Distance, b.Distance) })
	return list
}

// resolver resolves entries against the routes as they are at one moment.
type resolver struct {
	*RIB
	done     map[*entry]resolution
	visiting []*entry
	// loops counts the times that a route was passed over to avoid a loop.
	loops int
	// budget bounds the work on routes that all resolve through each other.
	budget int
}

func (r *RIB) resolver() *resolver { return &resolver{RIB: r, done: map[*entry]resolution{}} }

func (v *resolver) entry(e *entry) resolution {
	if res, ok := v.done[e]; ok {
		return res
	}
	if len(v.visiting) == 0 {
		v.budget = resolveBudget
	}
	v.budget--
	loops := v.loops
	v.visiting = append(v.visiting, e)
	var best resolution
	for _, p := range e.ranked() {
		res := v.path(p)
		// A route that neither we nor Linux can forward by yields to any other.
		if res.winner != nil && (best.winner == nil || v.usable(res)) {
			if best = res; v.usable(res) {
				break
			}
		}
	}
	best = v.marked(e, best)
	v.visiting = v.visiting[:len(v.visiting)-1]
	if v.loops == loops { // otherwise it depends on where the search began
		v.done[e] = best
	}
	return best
}

func (v *resolver) usable(res resolution) bool {
	return res.action != dataplane.Forward || res.winner.source == Connected ||
		slices.ContainsFunc(res.members, func(n dataplane.NextHop) bool {
			return v.links[n.Ifindex].Port || v.links[n.Ifindex].ByLinux && !res.winner.LastResort
		})
}

// reaches reports whether a next hop forwards, or discards on purpose.
func (res resolution) reaches() bool {
	return len(res.members) > 0 || res.winner != nil && res.action != dataplane.Punt && !res.lost
}

func (v *resolver) path(p *path) resolution {
	res := v.by(p, p.NextHops)
	for i := 0; i < len(p.Backups) && !res.reaches(); i++ {
		if backup := v.by(p, p.Backups[i:i+1]); backup.reaches() {
			res = backup
		}
	}
	return res
}

func (v *resolver) by(p *path, hops []NextHop) resolution {
	res := resolution{metric: p.Metric, winner: p, action: p.Action, transit: v.fabric.isShared(p)}
	if p.Action != dataplane.Forward {
		return res
	}
	weights := map[dataplane.NextHop]int{}
	var discard dataplane.Action
	for _, n := range hops {
		through, _ := v.nextHop(n)
		res.lost, res.metric = res.lost || through.lost, max(res.metric, through.metric)
		res.transit, discard = res.transit || through.transit, max(discard, through.action)
		if p.Unanimous {
			res.egress = through.egress
		}
		for _, m := range through.members {
			if v.allows(p, m) {
				weights[m] = max(weights[m], int(n.Weight), 1)
			}
		}
	}
	res.members = expand(weights)
	if p.Resilient {
		res.members = intoBuckets(weights)
	}
	if len(res.members) == 0 {
		// A next hop that is itself discarded discards, as remote-triggered
		// blackholing expects.
		if res.action = discard; discard == dataplane.Forward || discard == dataplane.Punt {
			return resolution{}
		}
	}
	return res
}

// discardNetworks hold the customary next hops for blackholing (RFC 5635, RFC 6666).
var discardNetworks = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("100::/64")}

// nextHop returns the neighbours that a next hop leads to, and the prefix of
// the route that says so. A default route resolves nothing: it would hide
// every next hop that has gone.
func (v *resolver) nextHop(n NextHop) (resolution, netip.Prefix) {
	if !n.recursive() {
		index := cmp.Or(n.Ifindex, v.indexOf(n.Interface))
		if !v.links[index].Running {
			return resolution{}, netip.Prefix{}
		}
		return resolution{members: []dataplane.NextHop{{Ifindex: index, Addr: n.Addr}}}, netip.Prefix{}
	}
	for prefix, id := range v.index.Supernets(netip.PrefixFrom(n.Addr, n.Addr.BitLen())) {
		e := v.entries[id]
		if prefix.Bits() == 0 {
			break
		}
		if slices.Contains(v.visiting, e) || len(v.visiting) > maxDepth || v.budget <= 0 {
			v.loops++
			continue
		}
		if res := v.entry(e); res.winner != nil && res.winner.source != Announced && (!n.Adjacent || res.winner.source != BGP) {
			if res.winner.Action != dataplane.Forward {
				res.lost = !prefix.IsSingleIP() && !slices.ContainsFunc(discardNetworks, func(d netip.Prefix) bool { return d.Contains(n.Addr) })
			}
			res.members = slices.Clone(res.members)
			for i := range res.members {
				res.members[i].Addr = cmp.Or(res.members[i].Addr, n.Addr)
			}
			return res, prefix
		}
	}
	return resolution{}, netip.Prefix{}
}

func (r *RIB) indexOf(name string) int {
	for index, link := range r.links {
		if link.Name == name {
			return index
		}
	}
	return 0
}

func compareNeighbors(a, b dataplane.NextHop) int {
	return cmp.Or(a.Addr.Compare(b.Addr), a.Ifindex-b.Ifindex)
}

// expand lists neighbours in a fixed order, each in proportion to its weight.
func expand(weights map[dataplane.NextHop]int) (members []dataplane.NextHop) {
	divisor, total := 0, 0
	for _, w := range weights {
		for total += w; w != 0; {
			divisor, w = w, divisor%w
		}
	}
	for _, n := range slices.SortedFunc(maps.Keys(weights), compareNeighbors) {
		count := weights[n] / divisor
		if total/divisor > maxMembers {
			count = max(weights[n]*maxMembers/total, 1)
		}
		members = append(members, slices.Repeat([]dataplane.NextHop{n}, count)...)
	}
	return members
}

// resolveOnly resolves new entries that no other depends on.
func (r *RIB) resolveOnly(fresh []*entry) {
	v := r.resolver()
	for _, e := range fresh {
		e.resolution = v.entry(e)
	}
	r.publish()
}

// resolveAll resolves every entry again. Forwarding is repaired by the one
// publication; the prefixes are visited afterwards, and only where needed.
func (r *RIB) resolveAll(fresh []*entry) {
	type transition struct {
		*entry
		old resolution
	}
	var changed []transition
	isFresh := make(map[*entry]bool, len(fresh))
	for _, e := range fresh {
		isFresh[e] = true
	}
	v := r.resolver()
	for _, e := range r.entries {
		if e == nil {
			continue
		}
		old := e.resolution
		if e.resolution = v.entry(e); !isFresh[e] && !old.equal(e.resolution) {
			changed = append(changed, transition{e, old})
		}
	}
	if len(changed)+len(fresh) == 0 {
		return
	}
	r.publish()
	for _, t := range changed {
		notify := r.notifies(t.entry) || r.notable(t.old)
		if (t.old.winner == nil) == (t.winner == nil) && !notify {
			continue
		}
		if t.prefixes == nil {
			t.owed = t.owed || notify
			r.sweepLater(t.entry)
		}
		for prefix := range t.prefixes {
			r.refresh(prefix, notify)
		}
	}
}

// refresh brings the table up to date with one prefix.
func (r *RIB) refresh(prefix netip.Prefix, notify bool) {
	if err := r.install(prefix, r.entryAt(prefix)); err != nil {
		r.Log.Error("cannot install a route", "error", err)
	}
	if notify {
		r.Changed(prefix)
	}
}

func (r *RIB) publish() {
	groups := make([]dataplane.Group, len(r.entries))
	for id, e := range r.entries {
		if e != nil && e.winner != nil {
			groups[id] = dataplane.Group{
				Action: e.action, NextHops: e.members, Transit: e.transit, Interior: e.interior, Egress: e.egress,
				Watched: e.winner.Watched, MTU: e.winner.MTU, Linux: e.winner.Linux, Resilient: e.winner.Resilient,
				Source: e.winner.Source,
			}
		}
	}
	r.freed = false
	r.Publish(r.Table, groups)
}

// Tidy takes the groups that no prefix uses any longer out of the dataplane, where they count against XDP's limits.
// A withdrawal does not do that itself, because publishing takes as long as there are groups.
func (r *RIB) Tidy() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.freed && !r.closed {
		r.publish()
	}
}

// SetLinks replaces what is known of the interfaces, by index.
func (r *RIB) SetLinks(links map[int]Link) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.closed && !maps.Equal(r.links, links) {
		r.links = links
		r.version.Add(1)
		r.resolveAll(nil)
	}
}
