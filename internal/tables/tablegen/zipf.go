package tablegen

import (
	"math/rand/v2"
	"net/netip"
	"slices"
)

// ZipfProbes is Probes with the locality of real traffic. The prefixes are ranked at
// random, and the one of rank k gets a share in proportion to 1/k.
func ZipfProbes(seed uint64, prefixes []netip.Prefix, n int) []netip.Addr {
	if len(prefixes) == 0 {
		return nil
	}
	rng := rand.New(rand.NewPCG(seed, 6))
	ranked, sums, total := rng.Perm(len(prefixes)), make([]float64, len(prefixes)), 0.0
	for i := range sums {
		total += 1 / float64(i+1)
		sums[i] = total
	}
	addrs := make([]netip.Addr, n)
	for i := range addrs {
		rank, _ := slices.BinarySearch(sums, rng.Float64()*total)
		addrs[i] = withHostBits(prefixes[ranked[rank]], rng.Uint64(), rng.Uint64())
	}
	return addrs
}

// Draw is Probes or ZipfProbes.
type Draw = func(seed uint64, prefixes []netip.Prefix, n int) []netip.Addr

// DrawFor returns the one that a flag chooses.
func DrawFor(zipf bool) Draw {
	if zipf {
		return ZipfProbes
	}
	return Probes
}

// ZipfUsage describes that flag.
const ZipfUsage = "give the traffic locality: the kth busiest prefix gets 1/k of the busiest one's packets"
