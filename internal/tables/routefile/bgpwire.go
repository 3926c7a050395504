package routefile

import (
	"cmp"
	"fmt"
	"net/netip"
)

const (
	afiIPv4, afiIPv6 = 1, 2
	safiUnicast      = 1
)

// cursor reads BGP's fields. After the first error it is empty and gives zeros.
type cursor struct {
	b   []byte
	err error
}

func (c *cursor) fail(format string, args ...any) {
	if c.b = nil; c.err == nil {
		c.err = fmt.Errorf(format, args...)
	}
}

func (c *cursor) take(n int) (field []byte) {
	if n > len(c.b) {
		c.fail("a field of %d bytes has only %d left for it", n, len(c.b))
		return nil
	}
	field, c.b = c.b[:n], c.b[n:]
	return field
}

func (c *cursor) uint(size int) (n uint32) {
	for _, b := range c.take(size) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (c *cursor) addr(afi uint32) (addr netip.Addr) {
	switch afi {
	case afiIPv4:
		addr, _ = netip.AddrFromSlice(c.take(4))
	case afiIPv6:
		addr, _ = netip.AddrFromSlice(c.take(16))
	default:
		c.fail("%d is not an address family", afi)
	}
	return addr
}

func (c *cursor) checked(addr netip.Addr, bits int) netip.Prefix {
	if bits > addr.BitLen() {
		c.fail("a prefix length of %d is over %d", bits, addr.BitLen())
	}
	return netip.PrefixFrom(addr, bits).Masked()
}

func (c *cursor) prefix(afi uint32) netip.Prefix {
	var b [16]byte
	bits := int(c.uint(1))
	if copy(b[:], c.take((bits+7)/8)); afi == afiIPv4 {
		return c.checked(netip.AddrFrom4([4]byte(b[:4])), bits)
	}
	return c.checked(netip.AddrFrom16(b), bits)
}

// nlri is a run of unicast prefixes.
type nlri struct {
	afi      uint32
	prefixes []byte
}

type pathAttributes struct {
	pathLength        uint32
	nextHop, reachHop netip.Addr
	reach, unreach    nlri
}

func (a *pathAttributes) nextHopOf(prefix netip.Prefix) netip.Addr {
	if prefix.Addr().Is4() {
		return cmp.Or(a.nextHop, a.reachHop)
	}
	return a.reachHop
}

// attributes reads path attributes with their total length before them.
func (c *cursor) attributes(asSize int, inTable bool) (a pathAttributes) {
	const extendedLength = 0x10
	const asPath, nextHop, mpReach, mpUnreach = 2, 3, 14, 15
	list := cursor{b: c.take(int(c.uint(2)))}
	for len(list.b) > 0 {
		flags, kind := list.uint(1), list.uint(1)
		value := cursor{b: list.take(int(list.uint(1 + int(flags&extendedLength)>>4)))}
		switch {
		case kind == asPath:
			a.pathLength = value.pathLength(asSize)
		case kind == nextHop:
			a.nextHop = value.addr(afiIPv4)
		// A table should abbreviate it to the next hop (RFC 6396, section 4.3.4), but not all do.
		case kind == mpReach && inTable && len(value.b) > 0 && int(value.b[0]) == len(value.b)-1:
			a.reachHop = reachNextHop(value.b[1:])
		case kind == mpReach: // RFC 4760, section 3
			if afi, unicast := value.family(); unicast {
				if a.reachHop = reachNextHop(value.take(int(value.uint(1)))); !inTable {
					value.take(1)
					a.reach = nlri{afi, value.b}
				}
			}
		case kind == mpUnreach && !inTable:
			if afi, unicast := value.family(); unicast {
				a.unreach = nlri{afi, value.b}
			}
		}
		if err := cmp.Or(list.err, value.err); err != nil {
			c.fail("path attribute %d: %w", kind, err)
			break
		}
	}
	return a
}

func (c *cursor) family() (afi uint32, unicast bool) {
	afi = c.uint(2)
	return afi, c.uint(1) == safiUnicast && (afi == afiIPv4 || afi == afiIPv6)
}

// reachNextHop takes the global address of a pair (RFC 2545, section 3).
func reachNextHop(b []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(b[:min(len(b), 16)])
	return addr
}

// pathLength counts as RFC 4271, section 9.1.2.2, and RFC 5065, section 5.3, do.
func (c *cursor) pathLength(asSize int) (length uint32) {
	const set, sequence = 1, 2
	for len(c.b) > 0 {
		kind, n := c.uint(1), c.uint(1)
		switch c.take(int(n) * asSize); kind {
		case set:
			length++
		case sequence:
			length += n
		}
	}
	return length
}
