package speaker

import (
	"context"
	"encoding/binary"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/rib"
)

const (
	// forwardBatch is how many prefixes go to the RIB at once.
	forwardBatch = 4096
	// gatherPause lets changes gather after a small batch. The first after a calm goes at once.
	gatherPause = 2 * time.Millisecond
	// crowdedRest is how many times as long as it took a batch of destinations with very many paths is followed by a rest.
	crowdedRest = 4
	// maxRoutes bounds the routes that are remembered so that prefixes can share them.
	maxRoutes = 1 << 14
)

// Forward calls apply with every prefix that has a route, and then with the changes, until ctx
// ends. It calls caughtUp whenever nothing is left. apply may change the slice, and must not keep it.
func (s *Speaker) Forward(ctx context.Context, apply func([]rib.Change), caughtUp func()) {
	wake := make(chan struct{}, 1)
	followers := [...]*follower{{table: s.tables[wire.IPv4], wake: wake}, {table: s.tables[wire.IPv6], wake: wake}}
	s.mu.Lock()
	for _, f := range followers {
		f.listen(true)
		f.markAll(&f.table.live)
	}
	s.mu.Unlock()
	defer s.locked(func() {
		for _, f := range followers {
			s.dismiss(f, nil)
		}
	})
	changes := make([]rib.Change, 0, forwardBatch)
	for ctx.Err() == nil {
		more := false
		for _, f := range followers {
			s.mu.Lock()
			began, before := time.Now(), s.effort
			changes = s.pullRoutes(f, changes[:0])
			crowded, took := s.effort-before >= sliceEffort, time.Since(began)
			more = more || f.due.n > 0
			s.mu.Unlock()
			if len(changes) > 0 {
				apply(changes)
			}
			// Each path that comes to such destinations would have all their others looked at again.
			if crowded {
				time.Sleep(crowdedRest * took)
			}
		}
		if more {
			continue
		}
		caughtUp()
		time.Sleep(gatherPause)
		select {
		case <-ctx.Done():
		case <-wake:
		}
	}
}

func (s *Speaker) pullRoutes(f *follower, changes []rib.Change) []rib.Change {
	for i, limit := 0, s.effort+sliceEffort; i < forwardBatch && s.effort < limit; i++ {
		dest := f.next()
		if dest == 0 {
			break
		}
		change := rib.Change{Prefix: f.table.nlri(dest).Prefix, Path: s.routeTo(f.table, dest)}
		if had := f.book(dest, change.Path != nil); had || change.Path != nil {
			changes = append(changes, change)
		}
	}
	return changes
}

// routeTo returns the next hops and the backups for a destination, or nil if it is not to be forwarded.
func (s *Speaker) routeTo(t *table, dest uint32) *rib.Path {
	all := s.candidates(t, dest)
	reachable := len(all) > 0
	if !reachable { // the RIB still gets a route, to say why, and to use at once if it can
		for id, p := range s.pathsTo(t, dest) {
			if p.hop != 0 && s.sourceOf(p).state != dead {
				all = append(all, s.candidate(t, id))
			}
		}
	}
	if len(all) == 0 {
		return nil
	}
	s.bringForward(all, 0)
	lead := all[0]
	if lead.hop == nil {
		return nil
	}
	used := append(s.used[:0], lead.path.hop)
	isUsed := func(c *candidate) bool {
		return c.hop == nil || slices.ContainsFunc(used, func(id uint32) bool { return s.hops.at(id).NextHop == c.hop.NextHop })
	}
	rest := all[1:]
	for i := range rest {
		if c := &rest[i]; reachable && s.shares(c, &lead) && !isUsed(c) {
			used = append(used, c.path.hop)
		}
	}
	primaries := len(used)
	if primaries > 1 {
		slices.SortFunc(used, func(a, b uint32) int { return s.hops.at(a).address().Compare(s.hops.at(b).address()) })
	}
	// The next best path, and if that leaves by the same link, the best that does not.
	sameLink := func(c *candidate) bool { return c.hop.reach.Ifindex == lead.hop.reach.Ifindex }
	rest = without(rest, func(c *candidate) bool { return isUsed(c) || reachable && !c.hop.reach.Reachable })
	for len(rest) > 0 {
		backup := &rest[s.pick(rest)]
		if used = append(used, backup.path.hop); !sameLink(backup) {
			break
		}
		rest = without(rest, sameLink)
	}
	s.used = used
	// In a full mesh, a router that preferred another exit would have told us of it. A reflector hides that.
	internal := lead.from.kind == Internal
	return s.sharedRoute(internal, internal && len(used) == 1 && lead.set.originator == 0, used, primaries)
}

// without reuses a list for the candidates that are not to be dropped.
func without(list []candidate, drop func(*candidate) bool) []candidate {
	kept := list[:0]
	for i := range list {
		if !drop(&list[i]) {
			kept = append(kept, list[i])
		}
	}
	return kept
}

func (h *hop) address() netip.Addr { return h.Addr.WithZone(h.Interface) }

// sharedRoute returns one rib.Path for all prefixes that have these hops.
func (s *Speaker) sharedRoute(internal, unanimous bool, hops []uint32, primaries int) *rib.Path {
	distance := uint8(0)
	if internal {
		distance = rib.InternalBGP
	}
	key := append(make([]byte, 0, 64), distance, byte(len(hops)-primaries))
	key = strconv.AppendBool(key, unanimous)
	for _, id := range hops {
		key = binary.NativeEndian.AppendUint32(key, id)
	}
	if route := s.routes[string(key)]; route != nil {
		return route
	}
	if s.routes == nil || len(s.routes) == maxRoutes {
		s.routes = map[string]*rib.Path{}
	}
	list := make([]rib.NextHop, len(hops))
	for i, id := range hops {
		list[i] = s.hops.at(id).NextHop
	}
	route := &rib.Path{Distance: distance, NextHops: list[:primaries], Backups: list[primaries:], Unanimous: unanimous}
	s.routes[string(key)] = route
	return route
}
