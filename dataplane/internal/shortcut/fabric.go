package shortcut

import (
	"maps"
	"net/netip"

	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/abi"

	"github.com/cilium/ebpf"
)

// leg and area mirror bpf/route.h.
type leg struct {
	Hop
	address [4]byte
	bounce  uint32
}

type area struct {
	buckets          [abi.Buckets]uint16
	firstWay, stride uint32
	inTurn           int32
}

func fabricFits(s *pipeline.Snapshot) bool {
	areas, legs, pairs, routers := s.FabricSize()
	return areas <= abi.Areas && legs <= abi.Legs && pairs <= abi.Pairs && routers < abi.Routers/2
}

func (c *Mirror) fillFabric(b *Bank) {
	s := c.snapshot
	// The old bank counts on meanwhile, so an intermediate that has gone frees its counter only afterwards.
	defer maps.DeleteFunc(c.kernel.counters, func(addr netip.Addr, _ uint32) bool { return !s.CountsBounces(addr) })
	if b.address = [4]byte{}; s.Fabric != nil {
		b.address = s.Fabric.Address.As4()
	}
	for _, slot := range s.Slots {
		b.roles[slot] = s.BySlot[slot].Roles()
	}
	for id := range s.Routes {
		b.areasOf[id], b.pairsOf[id] = uint8(s.Routes[id].Area()+1), uint16(s.Routes[id].Pair()+1)
	}
	for i, buckets := range s.Pairs() {
		b.pairs[i] = *buckets
	}
	legs, ways := b.legs[:0], b.ways[:0]
	for i, from := range s.Areas() {
		a, first, shortest := &b.areas[i], uint32(len(legs)), int32(0xffff)
		for _, l := range from.Legs {
			to := leg{bounce: c.kernel.counter(l.To)}
			if !l.Direct {
				to.Hop, to.address, shortest = hopOf(s, l.Adjacency), l.To.As4(), min(shortest, int32(l.MTU))
			}
			legs = append(legs, to)
		}
		if from.Buckets != nil {
			a.buckets, a.firstWay, a.stride = *from.Buckets, uint32(len(ways)), from.Stride
		}
		for _, way := range from.Ways {
			ways = append(ways, way+first<<abi.LegBits)
		}
		if a.inTurn = -1; s.Fabric.PerPacket {
			a.inTurn = shortest
		}
	}
}

// counter returns the place, from 1 on, where packets by way of an intermediate are counted.
func (s *kernel) counter(addr netip.Addr) uint32 {
	if s.counters[addr] == 0 {
		var taken [abi.Routers]bool
		for _, at := range s.counters {
			taken[at] = true
		}
		at := uint32(1)
		for at < abi.Routers-1 && taken[at] {
			at++
		}
		s.counters[addr] = at
		_ = s.objects.Maps["bounces"].Put(at, make([]uint64, ebpf.MustPossibleCPU()))
	}
	return s.counters[addr]
}

// AddBounces adds the packets that the shortcut sent by way of each intermediate.
func (c *Mirror) AddBounces(total map[netip.Addr]uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for addr := range total {
		var perCPU []uint64
		if c.kernel != nil && c.kernel.counters[addr] != 0 {
			_ = c.kernel.objects.Maps["bounces"].Lookup(c.kernel.counters[addr], &perCPU) // the key exists
		}
		for _, n := range perCPU {
			total[addr] += n
		}
	}
}
