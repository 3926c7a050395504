package tablegen

import (
	"maps"
	"net/netip"
	"slices"
	"testing"

	"carom/fib"
)

func lengthsOf(prefixes []netip.Prefix) map[[2]int]int {
	counts := map[[2]int]int{}
	for _, p := range prefixes {
		counts[[2]int{p.Addr().BitLen(), p.Bits()}]++
	}
	return counts
}

// At each depth, a trie has at most one inner node for each longer prefix, and for each value of the bits so far.
func TestWorstCaseFillsEveryDepth(t *testing.T) {
	table := Generate(1, 3000, 2000)
	worst := WorstCase(table)
	if !maps.Equal(lengthsOf(worst), lengthsOf(table)) || len(slices.Compact(slices.Clone(worst))) != len(table) {
		t.Fatal("the lengths have changed, or a prefix is repeated")
	}
	ipv4, ipv6 := Split(worst)
	for _, family := range [][]netip.Prefix{ipv4, ipv6} {
		for depth := range 48 {
			nodes, longer := map[netip.Prefix]bool{}, 0
			for _, p := range family {
				if p.Bits() > depth {
					nodes[netip.PrefixFrom(p.Addr(), depth).Masked()] = true
					longer++
				}
			}
			if want := min(longer, 1<<depth); len(nodes) != want {
				t.Errorf("depth %d has %d inner nodes, want %d", depth, len(nodes), want)
			}
		}
	}
}

func TestDerivedIPv6FollowsItsIPv4(t *testing.T) {
	ipv4 := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("11.0.0.0/8")}
	for i := range fib.Addr4(4000) {
		ipv4 = append(ipv4, netip.PrefixFrom((11<<24+i<<8).Addr(), 24))
	}
	derived := DeriveIPv6(1, ipv4)
	got := lengthsOf(derived)
	if len(got) != 4 || got[[2]int{128, 23}] != 1 || min(got[[2]int{128, 47}], got[[2]int{128, 49}]) < 430 || got[[2]int{128, 48}] < 2850 {
		t.Errorf("lengths: %v", got)
	}
	for i, p := range derived[1:] {
		hi := fib.From6(p.Addr()).Hi
		if !derived[0].Contains(p.Addr()) || fib.Addr4(hi>>16).Addr() != ipv4[2+i].Addr() {
			t.Fatalf("%s comes from %s, inside %s", p, ipv4[2+i], derived[0])
		}
	}
}
