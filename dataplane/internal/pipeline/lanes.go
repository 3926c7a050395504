package pipeline

import (
	"net/netip"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/abi"
)

// The fabric as the shortcut copies it. The Snapshot must have its Bounces.

// Lane is a next hop towards an intermediate. Its MTU is what fits the tunnel now.
type Lane struct {
	Adjacency
	To netip.Addr
	// Direct means that packets need no tunnel.
	Direct bool
}

// Lanes are those of an area. Each bucket names a run of them, in the way of abi.LaneBits.
type Lanes struct {
	Buckets *[Buckets]uint32
	Lanes   []Lane
}

// Areas returns the lanes of each area.
func (s *Snapshot) Areas() (areas []Lanes) {
	if s.fabric == nil {
		return nil
	}
	for _, a := range s.fabric.areas {
		area := Lanes{Buckets: &a.ways}
		for i := range a.lanes {
			l := &a.lanes[i]
			to := Lane{l.Adjacency, fib.Addr4(l.address).Addr(), l.direct}
			to.MTU = uint16(max(lowerMTU(int(l.MTU), int(l.pathMTU.Load()))-packet.TunnelLen, 0))
			area.Lanes = append(area.Lanes, to)
		}
		areas = append(areas, area)
	}
	return areas
}

// FabricSize counts the areas, their lanes, and the routers that have statistics.
func (s *Snapshot) FabricSize() (areas, lanes, routers int) {
	if s.fabric == nil {
		return 0, 0, 0
	}
	for _, a := range s.fabric.areas {
		lanes += len(a.lanes)
	}
	return len(s.fabric.areas), lanes, max(len(s.fabric.stats), 1+len(s.Fabric.Routers))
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
	if g.area == nil || g.area.buckets == nil {
		return -1
	}
	return g.area.index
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
