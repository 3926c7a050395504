// Package sample draws prefixes and addresses for tests of forwarding tables.
package sample

import (
	"math/rand/v2"
	"net/netip"
)

// withHostBits returns the prefix's address with the other bits from next.
func withHostBits(p netip.Prefix, next func() byte) netip.Addr {
	b := p.Addr().AsSlice()
	for i := range b {
		host := byte(0xff) >> min(max(p.Bits()-8*i, 0), 8)
		b[i] = b[i]&^host | next()&host
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// Inside returns a random address of a prefix.
func Inside(rng *rand.Rand, p netip.Prefix) netip.Addr {
	return withHostBits(p, func() byte { return byte(rng.Uint32()) })
}

// Edges returns a prefix's first and last addresses, and those next to them.
func Edges(p netip.Prefix) []netip.Addr {
	first, last := p.Masked().Addr(), withHostBits(p, func() byte { return 0xff })
	addrs := []netip.Addr{first, last}
	for _, outside := range []netip.Addr{first.Prev(), last.Next()} {
		if outside.IsValid() {
			addrs = append(addrs, outside)
		}
	}
	return addrs
}

// Nested returns n prefixes of both families and every length, which often
// cover, adjoin or repeat each other.
func Nested(rng *rand.Rand, n int) []netip.Prefix {
	list := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	for len(list) < n+2 {
		parent := list[rng.IntN(len(list))]
		bits := parent.Bits() + rng.IntN(14) - 4
		if rng.IntN(6) == 0 || bits < 0 || bits > parent.Addr().BitLen() {
			bits = rng.IntN(parent.Addr().BitLen() + 1)
		}
		near := netip.PrefixFrom(parent.Addr(), max(parent.Bits()-rng.IntN(4), 0))
		list = append(list, netip.PrefixFrom(Inside(rng, near), bits).Masked())
	}
	return list[2:]
}
