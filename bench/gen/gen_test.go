package gen

import (
	"hash/maphash"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"carom/bench/internal/packets"
)

func TestQueuesShareTheFlowsAndNoFlowIsSplit(t *testing.T) {
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 0))
		queues := 1 + rng.IntN(9)
		load := Load{Source: netip.MustParseAddr("198.18.1.2"), Sizes: []int{64}, Flows: queues + rng.IntN(300)}
		distinct := 1 + rng.IntN(40)
		for i := range distinct * (1 + int(seed%2)) { // odd seeds list each destination twice
			load.Destinations = append(load.Destinations, netip.AddrFrom4([4]byte{198, 19, 0, byte(i % distinct)}))
		}
		owners, destinations, frame := map[packets.Packet]int{}, map[[16]byte]bool{}, make([]byte, 64)
		for queue := range queues {
			write := load.writer([6]byte{}, queue, queues)
			for own := range uint64(load.Flows) {
				write(frame, 0, own, time.Unix(0, 0))
				flow := packets.Read(frame)
				if owner, seen := owners[flow]; seen && owner != queue {
					t.Fatalf("seed %d: queues %d and %d both send %v", seed, owner, queue, flow)
				}
				owners[flow], destinations[flow.Destination] = queue, true
			}
		}
		if seed%2 == 0 && len(owners) != load.Flows || len(destinations) != min(distinct, load.Flows) {
			t.Fatalf("seed %d: %d flows to %d destinations, want %d to %d",
				seed, len(owners), len(destinations), load.Flows, distinct)
		}
	}
}

func TestSequenceNumbersWrapAround(t *testing.T) {
	s := &Sink{seed: maphash.MakeSeed(), highest: -1}
	for _, sequence := range []uint32{1<<32 - 2, 1, 1<<32 - 1, 2} {
		s.record(packets.Packet{Sequence: sequence})
	}
	if s.highest != 1<<32+2 || s.reordered != 1 {
		t.Errorf("the highest is %d, and %d are reordered", s.highest, s.reordered)
	}
}
