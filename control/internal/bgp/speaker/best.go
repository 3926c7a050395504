package speaker

import (
	"cmp"
	"net/netip"
	"slices"

	"carom/control/internal/bgp/wire"
)

// candidate is an accepted path, with what it refers to.
type candidate struct {
	id   uint32
	path *path
	set  *set
	from *source
	// hop is nil if it has none to forward to.
	hop *hop
}

func (s *Speaker) candidate(t *table, id uint32) candidate {
	p := s.paths.at(id)
	c := candidate{id: id, path: p, set: s.sets.at(p.accepted), from: s.sourceOf(p)}
	if p.hop != 0 && !t.family.IsFlow() {
		c.hop = s.hops.at(p.hop)
	}
	return c
}

// usable paths may be chosen. What is added here is announced whatever its next hop.
func (s *Speaker) usable(c *candidate) bool {
	switch {
	case c.from.state == dead:
		return false
	case c.from.kind == Local:
		return true
	case c.from.table.family.IsFlow():
		return c.path.hop == validFlow || !s.validatesFlows
	}
	return c.hop != nil && c.hop.reach.Reachable
}

// candidates returns a destination's usable paths, in a slice that the next call reuses.
func (s *Speaker) candidates(t *table, dest uint32) []candidate {
	all := s.scratch[:0]
	for id, p := range s.pathsTo(t, dest) {
		if p.accepted == 0 {
			continue
		}
		if c := s.candidate(t, id); s.usable(&c) {
			all = append(all, c)
		}
	}
	s.scratch = all
	s.effort += len(all)
	return all
}

func (c *candidate) metric() uint32 {
	if c.hop == nil {
		return 0
	}
	return c.hop.reach.Metric
}

func (c *candidate) interior() bool { return c.from.kind == Internal || c.from.kind == Member }

// routerID is that of the router which brought the path into our AS (RFC 4456, 9).
func (c *candidate) routerID() uint32 { return cmp.Or(c.set.originator, c.from.routerID) }

func (c *candidate) clusters() int {
	list, _ := c.set.attrs.Get(wire.ClusterList)
	return len(list)
}

func (c *candidate) address() netip.Addr {
	if c.from.peer == nil {
		return netip.Addr{}
	}
	return c.from.peer.Address
}

// step is a rule of the decision process (RFC 4271 9.1.2, RFC 4456 9, RFC 5004, RFC 9494 4.4).
type step uint8

const (
	byFreshness step = iota
	byPreference
	byLocal
	byLength
	byOrigin
	byMED
	byExternal
	byMetric
	byAge
	byRouterID
	byClusters
	byAddress
	byPathID
)

// String says what the better path has.
func (s step) String() string {
	return [...]string{
		"is not long-lived stale", "has a higher local preference", "was originated here", "has a shorter AS path",
		"has a lower origin", "has a lower MED", "is from eBGP", "has a lower IGP cost", "is older",
		"has a lower router ID", "has a shorter cluster list", "has a lower neighbour address", "has a lower path identifier",
	}[s]
}

// falseFirst orders two conditions.
func falseFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}

// beforeMED is negative if a is better by the rules that come before the MED.
func (s *Speaker) beforeMED(a, b *candidate) (int, step) {
	x, y := a.set, b.set
	switch {
	case x.longLivedStale != y.longLivedStale:
		return falseFirst(x.longLivedStale, y.longLivedStale), byFreshness
	case x.preference != y.preference:
		return cmp.Compare(y.preference, x.preference), byPreference
	case (a.from.kind == Local) != (b.from.kind == Local):
		return cmp.Compare(a.from.kind, b.from.kind), byLocal
	case x.length != y.length && !s.config.IgnoreASPathLength:
		return cmp.Compare(x.length, y.length), byLength
	}
	return cmp.Compare(x.origin, y.origin), byOrigin
}

// afterMED is negative if a is better by the rules that come after it.
func (s *Speaker) afterMED(a, b *candidate) (int, step) {
	switch {
	case a.interior() != b.interior():
		return falseFirst(a.interior(), b.interior()), byExternal
	case a.metric() != b.metric():
		return cmp.Compare(a.metric(), b.metric()), byMetric
	case a.path.learned != b.path.learned && !a.interior() && !s.config.CompareRouterID:
		return cmp.Compare(a.path.learned, b.path.learned), byAge
	}
	if order := cmp.Compare(a.routerID(), b.routerID()); order != 0 {
		return order, byRouterID
	} else if order := cmp.Compare(a.clusters(), b.clusters()); order != 0 {
		return order, byClusters
	} else if order := a.address().Compare(b.address()); order != 0 {
		return order, byAddress
	}
	return cmp.Or(cmp.Compare(a.path.id, b.path.id), cmp.Compare(a.from.id, b.from.id)), byPathID
}

// beatsOnMED reports whether a removes b from consideration.
func (s *Speaker) beatsOnMED(a, b *candidate) bool {
	if a.set.med >= b.set.med || a.set.firstAS != b.set.firstAS && !s.config.AlwaysCompareMED {
		return false
	}
	order, _ := s.beforeMED(a, b)
	return order == 0
}

func (s *Speaker) losesOnMED(c *candidate, all []candidate) bool {
	for i := 0; i < len(all) && c.set.med > 0; i++ {
		if s.beatsOnMED(&all[i], c) {
			return true
		}
	}
	return false
}

// pick returns the index of the best of some paths. It does not depend on their order.
func (s *Speaker) pick(all []candidate) int {
	if len(all) == 1 {
		return 0
	}
	best := -1
	for i := range all {
		c, order := &all[i], -1
		if best >= 0 {
			if order, _ = s.beforeMED(c, &all[best]); order == 0 {
				order, _ = s.afterMED(c, &all[best])
			}
		}
		if order < 0 && !s.losesOnMED(c, all) {
			best = i
		}
	}
	return best
}

// cannotMatter reports whether a new path surely leaves the best one in place.
func (s *Speaker) cannotMatter(t *table, id, best uint32) bool {
	added, lead := s.candidate(t, id), s.candidate(t, best)
	if !s.usable(&lead) {
		return false
	}
	order, _ := s.beforeMED(&added, &lead)
	if order == 0 && !s.beatsOnMED(&added, &lead) {
		order, _ = s.afterMED(&added, &lead)
	}
	return order > 0
}

// mayShield reports whether the best path may owe its place to another, which beats a rival on the MED.
func (s *Speaker) mayShield(t *table, id, best uint32) bool {
	other, lead := s.candidate(t, id), s.candidate(t, best)
	order, _ := s.beforeMED(&other, &lead)
	return order <= 0 && t.withMED > 0
}

// bringForward moves the best of the paths from an index onwards to that index.
func (s *Speaker) bringForward(all []candidate, i int) {
	best := i + s.pick(all[i:])
	all[i], all[best] = all[best], all[i]
}

// shares reports whether a path takes a part of the best one's traffic.
func (s *Speaker) shares(c, best *candidate) bool {
	if !s.config.Multipath {
		return false
	}
	order, _ := s.beforeMED(c, best)
	return order == 0 && c.set.med == best.set.med && c.interior() == best.interior() && c.metric() == best.metric()
}

// whyLoses names the rule by which one of some paths is not the best.
func (s *Speaker) whyLoses(c, best *candidate, all []candidate) step {
	if order, by := s.beforeMED(best, c); order != 0 {
		return by
	} else if slices.ContainsFunc(all, func(other candidate) bool { return s.beatsOnMED(&other, c) }) {
		return byMED
	}
	_, by := s.afterMED(best, c)
	return by
}
