package packet

import "carom/internal/traffic/checksum"

// A bounce is a loose source route with one address, as in Maksić's thesis: the
// packet is addressed to the intermediate, and its first option, after a NOP,
// holds the real destination.
const (
	BounceLen = 8
	// bounceOption is a NOP, and the type, length and pointer of the option.
	bounceOption  = optionNOP<<24 | optionLSRR<<16 | 7<<8 | 4
	bounceAddress = IPv4Len + 4
)

// CanBounce reports whether a packet has room for a source route.
func (ip IP) CanBounce() bool {
	const maxHeader = 60
	if !ip.Is4() || ip.HeaderLen4()+BounceLen > maxHeader {
		return false
	}
	o, _ := parseOptions(ip[:ip.HeaderLen4()])
	return o.sourceRoute == 0
}

// AddBounce takes bytes that hold a packet after BounceLen spare ones. It
// addresses that to an intermediate, and takes one from its TTL.
func (ip IP) AddBounce(via uint32) {
	copy(ip, ip[BounceLen:BounceLen+IPv4Len])
	be.PutUint32(ip[IPv4Len:], bounceOption)
	copy(ip[bounceAddress:], ip[ip4Destination:IPv4Len])
	be.PutUint32(ip[ip4Destination:], via)
	ip[0] += BounceLen / 4
	ip[ip4TTL]--
	ip.resize4()
}

// HasBounce reports whether any bytes are IPv4 whose options start with a bounce.
func (ip IP) HasBounce() bool {
	return len(ip) >= IPv4Len+BounceLen && ip.Is4() && ip.HeaderLen4() >= IPv4Len+BounceLen &&
		ip.HeaderLen4() <= len(ip) && be.Uint32(ip[IPv4Len:]) == bounceOption
}

// RemoveBounce restores the packet as its source sent it, BounceLen bytes on.
func (ip IP) RemoveBounce() IP {
	copy(ip[ip4Destination:IPv4Len], ip[bounceAddress:])
	copy(ip[BounceLen:], ip[:IPv4Len])
	ip = ip[BounceLen:]
	ip[0] -= BounceLen / 4
	be.PutUint16(ip[ip4Length:], uint16(ip.Length()-BounceLen))
	checksum.SetIPv4(ip)
	return ip
}

// RemoveQuotedBounce does so for the packet that a valid Error4 quotes, and returns the new length.
func (ip IP) RemoveQuotedBounce() int {
	m := ip.Error4()
	m = m[:ICMPLen+copy(m.Quoted(), m.Quoted().RemoveBounce())]
	if e, mtu := m.Kind(); e == TooBig && mtu > BounceLen {
		be.PutUint16(m[icmpMTU4:], uint16(mtu-BounceLen))
	}
	checksum.Set(m, icmpChecksum, 0)
	ip = ip[:ip.HeaderLen4()+len(m)]
	ip.resize4()
	return len(ip)
}
