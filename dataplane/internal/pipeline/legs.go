package pipeline

import (
	"net/netip"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/abi"
)

// The fabric as the shortcut copies it. The Snapshot must have its Bounces.

// Leg is a next hop towards an intermediate. Its MTU is what fits the tunnel now.
type Leg struct {
	Adjacency
	To netip.Addr
	// Direct means that packets need no tunnel.
	Direct bool
}

// Legs are those of an area. Each bucket names one of the Ways, and that a run of legs, in the way of abi.LegBits.
type Legs struct {
	Buckets *[Buckets]uint16 // nil if the area does not balance
	Stride  uint32
	Ways    []uint32
	Legs    []Leg
}

// Areas returns the legs of each area.
func (s *Snapshot) Areas() (areas []Legs) {
	if s.fabric == nil {
		return nil
	}
	for _, a := range s.fabric.areas {
		area := Legs{Buckets: a.buckets, Stride: uint32(a.stride), Ways: a.ways}
		for i := range a.legs {
			l := &a.legs[i]
			to := Leg{l.Adjacency, fib.Addr4(l.address).Addr(), l.direct}
			to.MTU = uint16(max(lowerMTU(int(l.MTU), int(l.pathMTU.Load()))-packet.TunnelLen, 0))
			area.Legs = append(area.Legs, to)
		}
		areas = append(areas, area)
	}
	return areas
}

// FabricSize counts the areas, their legs and pairs, and the routers that have statistics.
func (s *Snapshot) FabricSize() (areas, legs, pairs, routers int) {
	if s.fabric == nil {
		return 0, 0, 0, 0
	}
	for _, a := range s.fabric.areas {
		legs += len(a.legs)
	}
	return len(s.fabric.areas), legs, len(s.fabric.pairs), max(len(s.fabric.stats), 1+len(s.Fabric.Routers))
}

// Routers returns the fabric's, if this router is one.
func (s *Snapshot) Routers() []netip.Addr {
	if s.Fabric == nil {
		return nil
	}
	return append([]netip.Addr{s.Fabric.Address}, s.Fabric.Routers...)
}

// CountsBounces reports whether an intermediate has statistics.
func (s *Snapshot) CountsBounces(addr netip.Addr) bool {
	return s.fabric != nil && s.fabric.stats[addr] != nil
}

// Area returns the index of the area in which a group's packets are balanced, or -1.
func (g *Route) Area() int {
	if g.area == nil {
		return -1
	}
	return g.area.index
}

// Pair returns the index of a group's own buckets in Pairs, or -1 if it takes its area's.
func (g *Route) Pair() int { return g.pair - 1 }

// Pairs returns the buckets that some groups have in place of their area's.
func (s *Snapshot) Pairs() []*[PairBuckets]uint16 {
	if s.fabric == nil {
		return nil
	}
	return s.fabric.pairs
}

// Roles returns abi.RoleEdge and abi.RoleCore, as they apply.
func (p *Interface) Roles() (roles uint8) {
	if p.edge {
		roles |= abi.RoleEdge
	}
	if p.area != nil {
		roles |= abi.RoleCore
	}
	return roles
}
