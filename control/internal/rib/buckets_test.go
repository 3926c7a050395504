package rib

import (
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"

	"carom/dataplane"
)

func TestBucketsStayWithTheNeighborsThatStay(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		weights, total := map[dataplane.NextHop]int{}, 0
		var last dataplane.NextHop
		for i := range 3 + rng.IntN(6) {
			last = dataplane.NextHop{Ifindex: 1 + rng.IntN(3), Addr: netip.AddrFrom4([4]byte{198, 18, byte(rng.Uint32()), byte(i)})}
			weights[last] = 1 + rng.IntN(3)
			total += weights[last]
		}
		fewer := maps.Clone(weights)
		delete(fewer, last)
		before, after, share := intoBuckets(weights), intoBuckets(fewer), 0.0
		for i, n := range before {
			if n == last {
				share += 1.0 / resilientBuckets
			} else if after[i] != n {
				t.Fatalf("bucket %d has moved from %v to %v", i, n, after[i])
			}
		}
		if want := float64(weights[last]) / float64(total); math.Abs(share-want) > 0.08 {
			t.Errorf("%v has %.2f of the buckets of %v, want about %.2f", last, share, weights, want)
		}
	}
}
