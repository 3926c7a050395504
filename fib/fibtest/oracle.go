package fibtest

import (
	"net/netip"

	"carom/fib"
)

// Oracle is a forwarding table that is slow and obviously right: a map of
// masked prefixes, tried at every length.
type Oracle map[netip.Prefix]fib.Group

// Lookup returns the group of the longest prefix that covers addr.
func (o Oracle) Lookup(addr netip.Addr) fib.Group {
	for bits := addr.BitLen(); bits >= 0; bits-- {
		if group, ok := o[netip.PrefixFrom(addr, bits).Masked()]; ok {
			return group
		}
	}
	return fib.NoRoute
}
