// Package split turns weights into a table of equal buckets, which a flow's
// hash or a packet's turn then indexes.
package split

import (
	"cmp"
	"slices"
)

// quotas divides n buckets by the weights, by largest remainder. The weights
// must not be negative, and one must be positive.
func quotas(weights []float64, n int) []int {
	total := 0.0
	for _, w := range weights {
		total += w
	}
	counts, remainders, order := make([]int, len(weights)), make([]float64, len(weights)), make([]int, len(weights))
	left := n
	for i, w := range weights {
		exact := w / total * float64(n)
		counts[i], order[i] = int(exact), i
		remainders[i], left = exact-float64(counts[i]), left-counts[i]
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(remainders[b], remainders[a]) })
	for _, i := range order[:left] {
		counts[i]++
	}
	return counts
}

// ByFlow gives each bucket to an index of weights, moving as few as possible.
// buckets holds each one's owner so far, or -1, and is updated in place.
func ByFlow(buckets []int, weights []float64) {
	room := quotas(weights, len(buckets))
	for i, owner := range buckets {
		if owner >= 0 && room[owner] > 0 {
			room[owner]--
		} else {
			buckets[i] = -1
		}
	}
	next := 0
	for i, owner := range buckets {
		if owner < 0 {
			for room[next] == 0 {
				next++
			}
			buckets[i] = next
			room[next]--
		}
	}
}

// ByPacket fills the buckets with a weighted round robin, in which each owner's
// turns are spread evenly.
func ByPacket(buckets []int, weights []float64) {
	type turn struct {
		at    float64
		owner int
	}
	var turns []turn
	for owner, n := range quotas(weights, len(buckets)) {
		for k := range n {
			turns = append(turns, turn{(float64(k) + 0.5) / float64(n), owner})
		}
	}
	slices.SortStableFunc(turns, func(a, b turn) int { return cmp.Compare(a.at, b.at) })
	for i, t := range turns {
		buckets[i] = t.owner
	}
}
