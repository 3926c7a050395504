package speaker

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"carom/control/internal/bgp/wire"
)

// Size counts a family's destinations that have paths, and the paths that policy has let in.
func (s *Speaker) Size(f wire.Family) (destinations, paths int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tables[f].occupied, s.tables[f].accepted
}

// Paths yields the paths of each destination that has any. The speaker is not locked while the
// caller runs, however slow that is. So a destination that comes meanwhile may be missed.
func (s *Speaker) Paths(q Query) (iter.Seq[[]Path], error) {
	if q.Family >= wire.Families {
		return nil, fmt.Errorf("there is no family %d", q.Family)
	} else if q.View == Advertised && q.Neighbor == "" {
		return nil, errors.New("name the neighbour whose routes to list")
	}
	l := lister{Speaker: s, Query: q, table: s.tables[q.Family]}
	if q.Neighbor != "" {
		if err := s.with(q.Neighbor, func(n *neighbor) { l.neighbor = n }); err != nil {
			return nil, err
		}
	}
	return func(yield func([]Path) bool) {
		for some := range l.destinations() {
			for _, paths := range l.list(some) {
				if !yield(paths) {
					return
				}
			}
		}
	}, nil
}

type lister struct {
	*Speaker
	Query
	table    *table
	neighbor *neighbor
}

func compareNLRI(a, b wire.NLRI) int {
	return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Flow, b.Flow))
}

// destinations yields what the query selects, a slice at a time.
func (l *lister) destinations() iter.Seq[[]wire.NLRI] {
	if l.Exact == nil && !l.Sorted {
		return l.scan
	}
	var all []wire.NLRI
	for _, n := range l.Exact {
		n = wire.NLRI{Prefix: n.Prefix.Masked(), Flow: n.Flow}
		if checkNLRI(l.Family, n) == nil && (l.Match == nil || l.Match(n)) {
			all = append(all, n)
		}
	}
	if l.Exact == nil {
		for some := range l.scan {
			all = append(all, some...)
		}
	}
	if l.Sorted {
		slices.SortFunc(all, compareNLRI)
	}
	return slices.Chunk(all, slice)
}

func (l *lister) scan(yield func([]wire.NLRI) bool) {
	var dests bitset
	l.locked(func() {
		if l.neighbor == nil || l.View == Advertised {
			dests.addAll(&l.table.live)
			return
		}
		for from := range l.neighbor.sources() {
			if from.table == l.table {
				dests.addAll(&from.dests)
			}
		}
	})
	for some := make([]wire.NLRI, 0, slice); dests.n > 0; some = some[:0] {
		l.mu.Lock()
		for i := 0; i < slice && dests.n > 0; i++ {
			if dest := dests.pop(); l.table.live.has(dest) {
				some = append(some, l.table.nlri(dest))
			}
		}
		l.mu.Unlock()
		if l.Match != nil {
			some = slices.DeleteFunc(some, func(n wire.NLRI) bool { return !l.Match(n) })
		}
		if !yield(some) {
			return
		}
	}
}

func (l *lister) list(some []wire.NLRI) (lists [][]Path) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, n := range some {
		var paths []Path
		if dest := l.table.find(n); dest != 0 && l.View == Advertised {
			paths = l.advertised(dest)
		} else if dest != 0 {
			paths = l.held(dest)
		}
		if len(paths) > 0 {
			lists = append(lists, paths)
		}
	}
	return lists
}

// describe returns a path with one of its sets.
func (s *Speaker) describe(t *table, dest, id uint32, asReceived bool) Path {
	p := s.paths.at(id)
	from, attrs := s.sourceOf(p), p.accepted
	if asReceived || attrs == 0 {
		attrs = p.received
	}
	d := t.dests.at(dest)
	it := Path{
		Family: t.family, NLRI: t.nlri(dest), LocalID: id, Attrs: s.sets.at(attrs).attrs, From: from.peer,
		Learned: time.Unix(int64(p.learned), 0), Best: d.hasBest && d.head == id, Filtered: p.accepted == 0,
		Stale: from.state == stale || from.state == longLived, Exempt: from.exempt,
	}
	it.NLRI.ID, it.Multipath = p.id, it.Best
	if p.accepted != 0 {
		c := s.candidate(t, id)
		it.Unusable = !s.usable(&c)
	}
	return it
}

// maxRanked is how many of a destination's paths are listed in their exact order.
const maxRanked = 64

// held lists the usable paths in their order, then those that are not usable, and then the filtered.
func (l *lister) held(dest uint32) (paths []Path) {
	wanted := func(from *source) bool {
		return from.state != dead && (l.neighbor == nil || from.neighbor == l.neighbor)
	}
	all := l.candidates(l.table, dest)
	for i := range min(len(all), maxRanked) {
		l.bringForward(all, i)
	}
	for i := range all {
		if c := &all[i]; wanted(c.from) {
			it := l.describe(l.table, dest, c.id, l.View == Received)
			it.Best, it.Multipath = i == 0, i == 0 || l.shares(c, &all[0])
			if l.Explain {
				it.Reason = l.explainChoice(all, i)
			}
			paths = append(paths, it)
		}
	}
	for _, filtered := range [...]bool{false, true} {
		for id, p := range l.pathsTo(l.table, dest) {
			if (p.accepted == 0) != filtered || filtered && l.View == Accepted || !wanted(l.sourceOf(p)) {
				continue
			}
			if it := l.describe(l.table, dest, id, l.View == Received); filtered || it.Unusable {
				if it.Best, it.Multipath = false, false; l.Explain {
					it.Reason = l.explainExclusion(p, &it)
				}
				paths = append(paths, it)
			}
		}
	}
	return paths
}

func (s *Speaker) explainChoice(all []candidate, i int) string {
	switch {
	case len(all) == 1:
		return "it is the only usable path"
	case i == 0:
		return "it " + s.whyLoses(&all[1], &all[0], all).String()
	}
	by := s.whyLoses(&all[i], &all[0], all)
	if by == byMED && !s.beatsOnMED(&all[0], &all[i]) {
		return "another path from its AS " + by.String()
	}
	return "the best path " + by.String()
}

func (s *Speaker) explainExclusion(p *path, it *Path) string {
	from := s.sourceOf(p)
	switch {
	case it.Filtered:
		return cmp.Or(s.admit(from, it.NLRI, it.Attrs).By, "the import policy")
	case it.Family.IsFlow():
		return "it has not passed validation"
	case p.hop != 0:
		return fmt.Sprintf("its next hop %s is unreachable", s.hops.at(p.hop).address())
	}
	id, err := s.hopFor(from, s.sets.at(p.accepted).attrs.NextHop())
	s.releaseHop(id)
	return cmp.Or(err, errors.New("its next hop was of no use when it came")).Error()
}

func (l *lister) advertised(dest uint32) (paths []Path) {
	c := l.neighbor.established
	if c == nil || c.outputs[l.Family] == nil {
		return nil
	}
	o, d := c.outputs[l.Family], l.table.dests.at(dest)
	add := func(id uint32, verdict Verdict) {
		it := Path{Family: l.Family, NLRI: l.table.nlri(dest), Best: true, Learned: o.peer.Since}
		for known := range l.pathsTo(l.table, dest) {
			if known == id && !o.sendsOwnDefault(dest) {
				it = l.describe(l.table, dest, id, false)
			}
		}
		it.Attrs, it.Filtered, it.NLRI.ID = verdict.Attrs, !verdict.Accept, 0
		if o.sendMax > 0 {
			it.NLRI.ID = id
		}
		if l.Explain {
			it.Reason = verdict.By
		}
		paths = append(paths, it)
	}
	for _, sent := range o.sent[dest] {
		add(sent.id, Verdict{Accept: true, Attrs: l.sets.at(sent.attrs).attrs})
	}
	if paths != nil || !o.told.has(dest) && !l.WithFiltered {
		return paths
	}
	e := exporter{output: o, policy: o.neighbor.config.Export}
	if verdict := e.best(dest); verdict.Accept && o.told.has(dest) ||
		!verdict.Accept && l.WithFiltered && (verdict.Attrs != "" || l.Explain && d.hasBest) {
		add(d.head, verdict)
	}
	return paths
}
