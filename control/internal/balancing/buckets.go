package balancing

import (
	"maps"
	"net/netip"
	"slices"

	"carom/balancer/split"
	"carom/control/internal/fabric"
	"carom/control/internal/ospf"
	"carom/dataplane"
)

// tables are an area's buckets. Each holds an index of intermediates.
type tables struct {
	// They follow from these three.
	solution      *fabric.Solution
	intermediates []ospf.ID
	perPacket     bool

	common *[dataplane.Buckets]uint16
	pairs  map[netip.Addr]*[dataplane.PairBuckets]uint16
}

// fillBuckets shares the traffic among the solution's intermediates that are
// still in service and within reach.
func (b *Subsystem) fillBuckets(a *balancedArea, area *dataplane.Area, fabricPorts []int, perPacket bool) {
	// A route to an intermediate from elsewhere than OSPF may leave the fabric.
	outside := func(n dataplane.NextHop) bool { return !slices.Contains(fabricPorts, n.Ifindex) }
	var usable []ospf.ID
	for _, id := range intermediatesOf(a.solution) {
		at, present := a.model.Index(id)
		via := dataplane.Intermediate{Address: id.Addr()}
		// Under lb-pair the router itself stands for the direct path, which is always open.
		direct := at == a.model.Self && a.solution.Scheme == "lb-pair"
		if !present || a.model.Routers[at].NoIntermediate && !direct {
			continue
		}
		if at != a.model.Self {
			best, _ := b.RIB.Best(netip.PrefixFrom(via.Address, 32))
			if via.NextHops = best.NextHops; len(via.NextHops) == 0 || slices.ContainsFunc(via.NextHops, outside) {
				continue
			}
		}
		usable, area.Intermediates = append(usable, id), append(area.Intermediates, via)
	}
	if old := a.tables; old.solution != a.solution || old.perPacket != perPacket || !slices.Equal(old.intermediates, usable) {
		a.tables = old.next(a.solution, usable, perPacket)
	}
	area.Buckets, area.Pairs = a.tables.common, a.tables.pairs
}

// intermediatesOf returns all that have some weight, in order.
func intermediatesOf(s *fabric.Solution) []ospf.ID {
	all := maps.Clone(s.Weights)
	for _, weights := range s.Pairs {
		maps.Copy(all, weights)
	}
	return slices.Sorted(maps.Keys(all))
}

// next returns the tables for new weights or intermediates, with as few buckets moved as can be.
func (old tables) next(s *fabric.Solution, intermediates []ospf.ID, perPacket bool) tables {
	t := tables{solution: s, intermediates: intermediates, perPacket: perPacket, common: &[dataplane.Buckets]uint16{}}
	var before []uint16
	if old.common != nil {
		before = old.common[:]
	}
	if !t.deal(t.common[:], s.Weights, old.intermediates, before) {
		t.common = nil
		return t
	}
	t.pairs = map[netip.Addr]*[dataplane.PairBuckets]uint16{}
	// Many pairs take only the direct path. With one table for them, XDP has room for more of the others.
	alike := map[[dataplane.PairBuckets]uint16]*[dataplane.PairBuckets]uint16{}
	for egress, weights := range s.Pairs {
		buckets, had := &[dataplane.PairBuckets]uint16{}, before
		if own := old.pairs[egress.Addr()]; own != nil {
			had = own[:]
		}
		if !t.deal(buckets[:], weights, old.intermediates, had) {
			continue
		}
		if alike[*buckets] == nil {
			alike[*buckets] = buckets
		}
		t.pairs[egress.Addr()] = alike[*buckets]
	}
	return t
}

// deal fills buckets by some weights, and reports whether any of their intermediates is left.
// before has the buckets that these flows took so far, which index earlier.
func (t *tables) deal(buckets []uint16, weights map[ospf.ID]float64, earlier []ospf.ID, before []uint16) bool {
	shares := make([]float64, len(t.intermediates))
	for i, id := range t.intermediates {
		shares[i] = weights[id]
	}
	if !slices.ContainsFunc(shares, func(share float64) bool { return share > 0 }) {
		return false
	}
	owners := slices.Repeat([]int{-1}, len(buckets))
	for i := 0; i < len(owners) && before != nil && !t.perPacket; i++ {
		if owner, stays := slices.BinarySearch(t.intermediates, earlier[before[i*len(before)/len(owners)]]); stays {
			owners[i] = owner
		}
	}
	// With pairs, the dataplane spreads the turns itself, and needs each owner's buckets side by side.
	if t.perPacket && len(t.solution.Pairs) == 0 {
		split.ByPacket(owners, shares)
	} else {
		split.ByFlow(owners, shares)
	}
	for i, owner := range owners {
		buckets[i] = uint16(owner)
	}
	return true
}

// shares returns each intermediate's part of the buckets for any destination.
func (t *tables) shares() map[ospf.ID]float64 {
	shares := map[ospf.ID]float64{}
	for i := 0; t.common != nil && i < len(t.common); i++ {
		shares[t.intermediates[t.common[i]]] += 1.0 / dataplane.Buckets
	}
	return shares
}
