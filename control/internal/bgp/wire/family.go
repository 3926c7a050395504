// Package wire reads and writes BGP's messages (RFC 4271), for IPv4 and IPv6
// unicast and FlowSpec. No input makes it panic.
package wire

import "net/netip"

// Family is a kind of route.
type Family uint8

// The families, and their number.
const (
	IPv4 Family = iota
	IPv6
	Flow4
	Flow6
	Families
)

const safiUnicast, safiFlow = 1, 133

// FamilyOf returns the family that has these numbers, if it is one of ours.
func FamilyOf(afi uint16, safi uint8) (Family, bool) {
	for f := range Families {
		if f.AFI() == afi && f.SAFI() == safi {
			return f, true
		}
	}
	return 0, false
}

// Unicast returns the family of a prefix.
func Unicast(prefix netip.Prefix) Family {
	if prefix.Addr().Is4() {
		return IPv4
	}
	return IPv6
}

// AFI is the address family's number.
func (f Family) AFI() uint16 { return 1 + uint16(f&1) }

// SAFI is the subsequent address family's number.
func (f Family) SAFI() uint8 {
	if f.IsFlow() {
		return safiFlow
	}
	return safiUnicast
}

// IsFlow reports whether its routes are FlowSpec rules.
func (f Family) IsFlow() bool { return f == Flow4 || f == Flow6 }

// Is6 reports whether its addresses are IPv6.
func (f Family) Is6() bool { return f&1 == 1 }

// String returns the name that GoBGP's files use.
func (f Family) String() string {
	return [Families]string{"ipv4-unicast", "ipv6-unicast", "ipv4-flowspec", "ipv6-flowspec"}[f]
}

// NLRI names a route within a family.
type NLRI struct {
	// Prefix is set for unicast, and has no bits beyond its length.
	Prefix netip.Prefix
	// Flow is set for FlowSpec. It is the components as on the wire, without their length.
	Flow string
	// ID is the path identifier of RFC 7911, or 0.
	ID uint32
}
