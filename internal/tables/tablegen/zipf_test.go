package tablegen

import (
	"math"
	"net/netip"
	"slices"
	"testing"
)

func TestTheKthBusiestPrefixGetsAKthOfTheFirst(t *testing.T) {
	var prefixes []netip.Prefix
	for i := range 200 {
		prefixes = append(prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, byte(i)}), 24))
	}
	counts := make([]float64, len(prefixes))
	for _, addr := range ZipfProbes(1, prefixes, 1_000_000) {
		counts[addr.As4()[2]]--
	}
	slices.Sort(counts)
	for _, k := range []int{2, 3, 10, 100} {
		if ratio := counts[0] / counts[k-1]; math.Abs(ratio/float64(k)-1) > 0.05 {
			t.Errorf("the busiest prefix has %.1f times the packets of number %d", ratio, k)
		}
	}
}
