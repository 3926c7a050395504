package family

import (
	"net/netip"

	"carom/fib"
)

// Prefix is a masked prefix of either family, left-aligned in 128 bits.
type Prefix struct {
	Addr fib.Addr6
	Bits int
}

// PrefixOf converts a valid prefix.
func PrefixOf(p netip.Prefix) Prefix {
	if p.Addr().Is4() {
		return Truncate(Widen(fib.From4(p.Addr())), p.Bits())
	}
	return Truncate(fib.From6(p.Addr()), p.Bits())
}

// Widen left-aligns an IPv4 address.
func Widen(a fib.Addr4) fib.Addr6 { return fib.Addr6{Hi: uint64(a) << 32} }

// Truncate returns the prefix of this length that covers an address.
func Truncate(a fib.Addr6, bits int) Prefix {
	const ones = ^uint64(0)
	return Prefix{fib.Addr6{Hi: a.Hi &^ (ones >> uint(bits)), Lo: a.Lo &^ (ones >> uint(max(bits-64, 0)))}, bits}
}

// Contains reports whether the prefix covers an address.
func (p Prefix) Contains(a fib.Addr6) bool { return Truncate(a, p.Bits).Addr == p.Addr }

// Bit returns one bit of an address. Bit 0 is the most significant.
func Bit(a fib.Addr6, i int) uint32 {
	if i < 64 {
		return uint32(a.Hi>>(^i&63)) & 1
	}
	return uint32(a.Lo>>(^i&63)) & 1
}
