package split

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

const size = 4096

func randomWeights(rng *rand.Rand, n int) (weights []float64, total float64) {
	for i := range n {
		w := rng.Float64()
		if i > 0 && rng.IntN(3) == 0 {
			w = 0
		}
		weights, total = append(weights, w), total+w
	}
	return weights, total
}

func tally(buckets []int, n int) []int {
	counts := make([]int, n)
	for _, owner := range buckets {
		counts[owner]++
	}
	return counts
}

func TestByFlowIsExactAndMovesTheFewest(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		n, buckets := 1+rng.IntN(40), slices.Repeat([]int{-1}, size)
		weights, _ := randomWeights(rng, n)
		ByFlow(buckets, weights)
		old := slices.Clone(buckets)
		weights, total := randomWeights(rng, n)
		ByFlow(buckets, weights)
		needed, before := 0, tally(old, n)
		for owner, count := range tally(buckets, n) {
			if needed += max(count-before[owner], 0); math.Abs(float64(count)-weights[owner]/total*size) >= 1 {
				t.Fatalf("%d buckets for a share of %v", count, weights[owner]/total)
			}
		}
		for i := range buckets {
			if buckets[i] != old[i] {
				needed--
			}
		}
		if needed != 0 {
			t.Fatalf("%d buckets moved needlessly", -needed)
		}
	}
}

func TestByPacketIsSmooth(t *testing.T) {
	rng, buckets := rand.New(rand.NewPCG(2, 1)), make([]int, size)
	for range 20 {
		weights, total := randomWeights(rng, 6)
		ByPacket(buckets, weights)
		for window := range slices.Chunk(buckets, 64) {
			for owner, count := range tally(window, len(weights)) {
				if want := weights[owner] / total * 64; math.Abs(float64(count)-want) > 3 {
					t.Fatalf("%d turns of 64, want about %.1f", count, want)
				}
			}
		}
	}
}
