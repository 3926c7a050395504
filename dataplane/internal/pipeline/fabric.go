package pipeline

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/abi"
)

// fabric is a Fabric compiled for the workers.
type fabric struct {
	*Fabric
	address   uint32
	routers   []uint32 // an open-addressed hash set
	areas     []*area
	addresses *addresses
	stats     map[netip.Addr]*bounceStats // set by attach; they outlive the snapshot
	// pairs are the tables that some route uses, and pairIndex their places.
	pairs     []*[PairBuckets]uint16
	pairIndex map[*[PairBuckets]uint16]int
	draws     []draw // by group
}

// Bypass stands for the intermediate of the packets that cannot be balanced, so that every path counts them.
var Bypass = netip.IPv4Unspecified()

// mix is the buckets that a route's packets draw their intermediate from.
type mix struct {
	buckets []uint16
	shift   uint8 // turns one of the Buckets into one of these
	pair    int   // one more than its place in the fabric's pairs, or 0
}

// draw is all that the assembly needs of a Route. It is small, so that those of all groups stay in the first cache.
type draw struct {
	area     *area
	buckets  *uint16
	maxFrame uint32
	shift    uint32
}

// pairStride spreads the turns over the buckets by the golden ratio. All
// destinations share the turns, and each must still meet its own weights.
const pairStride = 2531

type area struct {
	index         int
	intermediates []intermediate
	buckets       *[Buckets]uint16
	pairs         map[netip.Addr]*[PairBuckets]uint16
	// bypass gives every bucket to the last intermediate, which is Bypass.
	bypass       *[PairBuckets]uint16
	interiorOnly bool
	// stride leads from one turn's bucket to the next, or is 0 if flows choose.
	stride uint64
	// firstDirect and lastDirect are the first and the last intermediate that need no tunnel.
	firstDirect, lastDirect uint16

	// The same for the fast path. The way of an intermediate is the index of
	// its first leg, and in the low legBits how many it has.
	ways []uint32
	legs []leg
}

const legBits = abi.LegBits

// leg is one next hop towards an intermediate.
type leg struct {
	Adjacency
	outer packet.Outer
	// headers are outer's template, and sum is what goes with it.
	headers [packet.EthLen + packet.TunnelLen]byte
	sum     uint32
	// maxFrame is the longest frame that the fast path may tunnel here.
	maxFrame uint32
	// direct means that packets need no tunnel to the intermediate.
	direct  bool
	address uint32 // the intermediate's
	*bounceStats
}

type intermediate struct {
	Hops    []Hop // empty if packets need no tunnel to it
	outer   packet.Outer
	address uint32
	*bounceStats
}

// Bounces is what the workers record about intermediates.
type Bounces struct {
	Workers int
	byAddr  map[netip.Addr]*bounceStats
}

type bounceStats struct {
	packets []paddedCounter // by worker
	// pathMTU is the least MTU that an ICMP error reported for the tunnel, or 0.
	pathMTU atomic.Uint32
	learned atomic.Int64 // when, in Unix seconds
}

type paddedCounter struct {
	Counter
	_ [56]byte
}

// pathMTUAge is how long a reported MTU is believed (RFC 1191 6.3).
const pathMTUAge = 10 * time.Minute

func (s *Snapshot) compileFabric() {
	f := &fabric{Fabric: cmp.Or(s.Fabric, s.Passing), pairIndex: map[*[PairBuckets]uint16]int{}}
	if f.Fabric == nil {
		return
	}
	s.passing = f
	if s.Fabric != nil {
		s.fabric, f.address = f, uint32(fib.From4(f.Address))
		f.addresses = s.addresses()
	}
	f.routers = make([]uint32, 4<<bits.Len(uint(len(f.Routers)+1)))
	*f.routerSlot(f.address) = f.address
	for _, r := range f.Routers {
		*f.routerSlot(uint32(fib.From4(r))) = uint32(fib.From4(r))
	}
	for _, index := range f.Edges {
		if p := s.ByIndex[index]; p != nil {
			p.edge = true
		}
	}
	for _, from := range f.Areas {
		a := &area{index: len(f.areas), buckets: from.Buckets, pairs: from.Pairs, interiorOnly: from.InteriorOnly}
		if f.PerPacket && len(from.Pairs) > 0 {
			a.stride = pairStride
		} else if f.PerPacket {
			a.stride = 1
		}
		for _, index := range from.Ports {
			if p := s.ByIndex[index]; p != nil {
				p.area = a
			}
		}
		for _, via := range from.Intermediates {
			a.intermediates = append(a.intermediates, intermediate{
				Hops: s.compileHops(via.NextHops), address: uint32(fib.From4(via.Address)), outer: packet.NewOuter(f.Address, via.Address),
			})
		}
		if a.buckets != nil {
			a.bypass = (*[PairBuckets]uint16)(slices.Repeat([]uint16{uint16(len(a.intermediates))}, PairBuckets))
			a.lastDirect = uint16(len(a.intermediates))
			a.intermediates = append(a.intermediates, intermediate{})
			a.firstDirect = uint16(slices.IndexFunc(a.intermediates, func(via intermediate) bool { return len(via.Hops) == 0 }))
		}
		f.areas = append(f.areas, a)
	}
}

// compileMix says how a route is balanced, if it leads into an area that balances.
func (s *Snapshot) compileMix(g *Route, from *Group) {
	intoFabric := func(h Hop) bool { return h.Out != nil && h.Out.area != nil }
	first := slices.IndexFunc(g.Hops, intoFabric)
	if first < 0 || g.Hops[first].Out.area.buckets == nil {
		return
	}
	a := g.Hops[first].Out.area
	leaves := slices.ContainsFunc(g.Hops, func(h Hop) bool { return !intoFabric(h) })
	switch {
	case from.Transit && g.mtu == 0 && !leaves && (from.Interior || !a.interiorOnly):
		g.area, g.mix = a, mix{buckets: a.buckets[:]}
		if own := a.pairs[from.Egress]; own != nil {
			g.mix = s.passing.pairMix(own)
		}
	case g.Hops[first].Via.IsValid(): // a link's own subnet is one hop away, and needs no balancing
		g.area, g.mix = a, s.passing.pairMix(a.bypass)
	}
	if g.Slow { // the slow path will count its packets
		g.maxFrame = 0
	}
}

// compileDraws follows compileMix.
func (s *Snapshot) compileDraws() {
	if s.fabric == nil {
		return
	}
	s.fabric.draws = make([]draw, len(s.Routes))
	for id := range s.Routes {
		if g := &s.Routes[id]; g.area != nil {
			s.fabric.draws[id] = draw{g.area, &g.buckets[0], g.maxFrame, uint32(g.shift)}
		}
	}
}

func (f *fabric) pairMix(buckets *[PairBuckets]uint16) mix {
	if f.pairIndex[buckets] == 0 {
		f.pairs = append(f.pairs, buckets)
		f.pairIndex[buckets] = len(f.pairs)
	}
	return mix{buckets[:], abi.PairShift, f.pairIndex[buckets]}
}

// ownerOf returns the index of a packet's intermediate.
func (g *Route) ownerOf(hash, turn uint64) uint16 {
	at := hash >> bucketShift
	if g.area.stride != 0 {
		at = turn * g.area.stride % Buckets
	}
	return g.buckets[at>>g.shift]
}

// Packets returns how many were sent by way of each intermediate.
func (stats *Bounces) Packets() map[netip.Addr]uint64 {
	packets := map[netip.Addr]uint64{}
	for addr, b := range stats.byAddr {
		for i := range b.packets {
			packets[addr] += b.packets[i].Load()
		}
	}
	return packets
}

// Attach gives each intermediate its statistics, and forgets those of routers
// that have left the fabric.
func (stats *Bounces) Attach(s *Snapshot) {
	f, old := s.fabric, stats.byAddr
	stats.byAddr = map[netip.Addr]*bounceStats{}
	if f == nil {
		return
	}
	get := func(addr netip.Addr) *bounceStats {
		if stats.byAddr[addr] == nil {
			if stats.byAddr[addr] = old[addr]; old[addr] == nil {
				stats.byAddr[addr] = &bounceStats{packets: make([]paddedCounter, stats.Workers)}
			}
		}
		return stats.byAddr[addr]
	}
	for _, addr := range f.Routers {
		get(addr)
	}
	for _, a := range f.areas {
		for i := range a.intermediates {
			a.intermediates[i].bounceStats = get(fib.Addr4(a.intermediates[i].address).Addr())
		}
		a.layLanes(f.Fabric)
	}
	f.stats = stats.byAddr
}

func (a *area) layLanes(f *Fabric) {
	if a.buckets == nil {
		return
	}
	a.ways = make([]uint32, len(a.intermediates))
	for i, via := range a.intermediates {
		first, l := len(a.legs), leg{outer: via.outer, address: via.address, direct: len(via.Hops) == 0, bounceStats: via.bounceStats}
		// The slow path writes source routes, and takes a group of any size.
		if l.direct || f.SourceRoute || len(via.Hops) >= 1<<legBits || first >= 1<<(31-legBits) {
			a.legs = append(a.legs, l)
		} else {
			for _, h := range via.Hops {
				l.Adjacency, l.maxFrame = h.Adjacency, uint32(max(int(h.MTU)+packet.EthLen-packet.TunnelLen, 0))
				l.headers, l.sum = l.outer.Template(h.MACs0, h.MACs1)
				a.legs = append(a.legs, l)
			}
		}
		a.ways[i] = uint32(first<<legBits | (len(a.legs) - first))
	}
}

// AgePathMTUs forgets the MTUs that were reported long ago, and reports whether there were any.
func (stats *Bounces) AgePathMTUs() (changed bool) {
	for _, b := range stats.byAddr {
		if b.pathMTU.Load() != 0 && time.Since(time.Unix(b.learned.Load(), 0)) > pathMTUAge {
			b.pathMTU.Store(0)
			changed = true
		}
	}
	return changed
}

func (f *fabric) routerSlot(addr uint32) *uint32 {
	for i := uint64(addr) * 0x9e3779b97f4a7c15 >> 32; ; i++ {
		if slot := &f.routers[i&uint64(len(f.routers)-1)]; *slot == addr || *slot == 0 {
			return slot
		}
	}
}

func (f *fabric) isRouter(addr uint32) bool { return *f.routerSlot(addr) != 0 }
