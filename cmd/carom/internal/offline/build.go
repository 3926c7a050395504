package offline

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"carom/fib"
	"carom/internal/tables/algorithms"
)

// Build is the time that a table took to reach a size.
type Build struct {
	Prefixes int     `json:"prefixes"`
	Seconds  float64 `json:"seconds"`
}

// MeasureBuild inserts prefixes one by one in random order, and reads the clock at so many evenly spaced sizes.
func MeasureBuild(ctx context.Context, algorithm string, prefixes []netip.Prefix, steps int) ([]Build, error) {
	const nextHops = 255
	table, err := algorithms.New(algorithm, fib.Options{})
	if err != nil {
		return nil, err
	}
	defer table.Close()
	prefixes = slices.Clone(prefixes)
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(prefixes), func(i, j int) { prefixes[i], prefixes[j] = prefixes[j], prefixes[i] })
	builds, began, size := []Build{}, time.Now(), 0
	steps = min(steps, len(prefixes))
	for step := 1; step <= steps && ctx.Err() == nil; step++ {
		for ; size < len(prefixes)*step/steps; size++ {
			if err := table.Insert(prefixes[size], fib.Group(1+size%nextHops)); err != nil {
				return nil, err
			}
		}
		builds = append(builds, Build{size, time.Since(began).Seconds()})
	}
	return builds, ctx.Err()
}
