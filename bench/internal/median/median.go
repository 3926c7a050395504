// Package median sums up the rounds of a benchmark.
package median

import (
	"cmp"
	"slices"
)

// Of returns the middle value, or the upper of the middle two.
func Of(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// Ratio returns the median of a over b, round by round, so that a drift of the
// machine's speed touches both alike. A round in which b is 0 counts as if it were 1.
func Ratio(a, b []float64) float64 {
	ratios := make([]float64, min(len(a), len(b)))
	for i := range ratios {
		ratios[i] = a[i] / cmp.Or(b[i], 1)
	}
	return Of(ratios)
}
