package tablegen

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"

	"carom/fib"
)

// DeriveIPv6 makes an IPv6 table of a sorted IPv4 one, as section 3.2.4 of Maksić's thesis does. A prefix
// is an AS number, the IPv4 address and 16 random bits, at about twice its length. Route files have no AS
// numbers, so each prefix that no other covers draws one, which the prefixes inside it share.
func DeriveIPv6(seed uint64, ipv4 []netip.Prefix) []netip.Prefix {
	const firstAS, lastAS = 0x0100, 0xfbff // the others would give reserved addresses
	rng := rand.New(rand.NewPCG(seed, 6))
	var derived []netip.Prefix
	var outermost netip.Prefix
	var as uint64
	for _, p := range ipv4 {
		if p.Bits() == 0 {
			continue
		}
		if !outermost.Contains(p.Addr()) {
			outermost, as = p, firstAS+rng.Uint64N(lastAS-firstAS+1)
		}
		length := 2 * p.Bits()
		if p.Bits() == 8 {
			length = 23
		} else if rng.IntN(4) == 0 {
			length += 2*rng.IntN(2) - 1
		}
		addr := fib.Addr6{Hi: as<<48 | uint64(fib.From4(p.Addr()))<<16 | rng.Uint64N(1<<16)}
		derived = append(derived, netip.PrefixFrom(addr.Addr(), length).Masked())
	}
	slices.SortFunc(derived, netip.Prefix.Compare)
	return slices.Compact(derived)
}

// WorstCase returns the table with a sorted one's prefix lengths that gives a binary trie the most nodes. By
// theorem 3.1 of that thesis, each prefix must part from those before it as early as it can, the longest first.
// Counting with the bits reversed does that.
func WorstCase(prefixes []netip.Prefix) (worst []netip.Prefix) {
	ipv4, ipv6 := Split(prefixes)
	for _, family := range [][]netip.Prefix{ipv4, ipv6} {
		longestFirst := slices.SortedFunc(slices.Values(family), func(a, b netip.Prefix) int { return b.Bits() - a.Bits() })
		for i, p := range longestFirst {
			addr := fib.Addr6{Hi: bits.Reverse64(uint64(i))}.Addr()
			if p.Addr().Is4() {
				addr = fib.Addr4(bits.Reverse32(uint32(i))).Addr()
			}
			worst = append(worst, netip.PrefixFrom(addr, p.Bits()).Masked())
		}
	}
	slices.SortFunc(worst, netip.Prefix.Compare)
	return worst
}
