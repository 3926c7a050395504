package rib

import (
	"hash/fnv"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"

	"carom/dataplane"
)

// resilientBuckets is how many members a resilient group has. More would share the flows more evenly, and crowd the shortcut.
const resilientBuckets = 512

// intoBuckets gives each bucket to the neighbour that draws the highest number for it, as in Thaler and
// Ravishankar's rendezvous hashing. A neighbour's draws depend on nothing else, so no bucket moves between two that stay.
func intoBuckets(weights map[dataplane.NextHop]int) []dataplane.NextHop {
	if len(weights) < 2 {
		return expand(weights)
	}
	buckets, best := make([]dataplane.NextHop, resilientBuckets), make([]float64, resilientBuckets)
	for _, n := range slices.SortedFunc(maps.Keys(weights), compareNeighbors) {
		seed := fnv.New64a()
		_, _ = seed.Write(strconv.AppendInt(n.Addr.AsSlice(), int64(n.Ifindex), 10))
		draws := rand.NewPCG(seed.Sum64(), seed.Sum64())
		for i := range buckets {
			uniform := (float64(draws.Uint64()>>11) + 0.5) / (1 << 53)
			if draw := float64(weights[n]) / -math.Log(uniform); draw > best[i] {
				buckets[i], best[i] = n, draw
			}
		}
	}
	return buckets
}
