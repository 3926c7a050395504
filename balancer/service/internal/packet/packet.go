// Package packet reads and rewrites the addresses and ports of IP packets that
// nobody has validated.
//
// Addresses, ports and checksums are loaded as little-endian words and never
// swapped: a one's complement sum is the same in either byte order (RFC 1071 2).
package packet

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"carom/internal/traffic/checksum"
)

// Protocol numbers and header sizes.
const (
	ICMP   = 1
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58

	hopByHop = 0
	routing  = 43
	fragment = 44
	destOpts = 60

	ipv4Len = 20
	ipv6Len = 40
	tcpLen  = 20
	udpLen  = 8
	icmpLen = 8
)

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

// Addr is an IPv6 or IPv4-mapped address.
type Addr struct{ Hi, Lo uint64 }

// Addr4 maps the four bytes of an IPv4 address.
func Addr4(word uint32) Addr { return Addr{Lo: uint64(word)<<32 | 0xffff0000} }

func addr6(b []byte) Addr { return Addr{le.Uint64(b), le.Uint64(b[8:])} }

func (a Addr) is4() bool { return a.Hi == 0 && uint32(a.Lo) == 0xffff0000 }

// End is an address and a port.
type End struct {
	Addr
	Port uint16
}

// EndOf converts an address and a port.
func EndOf(a netip.AddrPort) End {
	b := a.Addr().As16()
	return End{addr6(b[:]), bits.ReverseBytes16(a.Port())}
}

// AddrPort is the inverse of EndOf.
func (e End) AddrPort() netip.AddrPort {
	var b [16]byte
	le.PutUint64(b[:], e.Hi)
	le.PutUint64(b[8:], e.Lo)
	return netip.AddrPortFrom(netip.AddrFrom16(b).Unmap(), bits.ReverseBytes16(e.Port))
}

// Side is the source or the destination.
type Side uint8

// The sides.
const (
	Source Side = iota
	Destination
)

// Packet is a parsed packet.
type Packet struct {
	// Header is the IP header with its options or extensions, and Payload what
	// follows it, without padding.
	Header, Payload []byte
	Protocol        uint8
	// First and Later mark the fragments of a datagram, which ID names.
	First, Later bool
	ID           uint32
}

// Parse reports whether ip starts with whole IP headers. Only a packet that an
// error quotes may be shorter than it claims.
func (p *Packet) Parse(ip []byte, quoted bool) bool {
	*p = Packet{}
	var size, length int
	switch {
	case len(ip) >= ipv4Len && ip[0]>>4 == 4 && ip[0]&15 >= ipv4Len/4:
		size, length, p.Protocol = 4*int(ip[0]&15), int(be.Uint16(ip[2:])), ip[9]
		field := be.Uint16(ip[6:]) & 0x3fff
		p.First, p.Later, p.ID = field == 0x2000, field&0x1fff != 0, uint32(be.Uint16(ip[4:]))|uint32(ip[9])<<16
	case len(ip) >= ipv6Len && ip[0]>>4 == 6 && !addr6(ip[8:]).is4() && !addr6(ip[24:]).is4():
		size, length = p.skipExtensions(ip), ipv6Len+int(be.Uint16(ip[4:]))
	default:
		return false
	}
	if quoted {
		length = min(length, len(ip))
	}
	if size > length || length > len(ip) {
		return false
	}
	p.Header, p.Payload = ip[:size], ip[size:length]
	return true
}

// skipExtensions stops at a route with segments left, for then the destination
// is not the one that the checksum covers.
func (p *Packet) skipExtensions(ip []byte) (size int) {
	for p.Protocol, size = ip[6], ipv6Len; size+8 <= len(ip) && !p.Later; {
		switch h := ip[size:]; {
		case p.Protocol == fragment:
			field := be.Uint16(h[2:]) &^ 6
			p.First, p.Later, p.ID = field == 1, field > 1, be.Uint32(h[4:])
			p.Protocol, size = h[0], size+8
		case p.Protocol == hopByHop, p.Protocol == destOpts, p.Protocol == routing && h[3] == 0:
			p.Protocol, size = h[0], size+8+8*int(h[1])
		default:
			return size
		}
	}
	return size
}

func (p *Packet) is4() bool { return p.Header[0]>>4 == 4 }

// Intact checks the header checksum, where there is one.
func (p *Packet) Intact() bool { return !p.is4() || checksum.Sum(p.Header, 0) == 0xffff }

// HasPorts reports whether the payload starts with TCP or UDP ports.
func (p *Packet) HasPorts() bool {
	return !p.Later && (p.Protocol == TCP || p.Protocol == UDP) && len(p.Payload) >= 4
}

// HasTransport reports whether the payload starts with a whole TCP or UDP header.
func (p *Packet) HasTransport() bool {
	return p.HasPorts() && (len(p.Payload) >= tcpLen || p.Protocol == UDP && len(p.Payload) >= udpLen)
}

// Quote returns the packet that an ICMP error quotes, or nil.
func (p *Packet) Quote() []byte {
	if p.First || p.Later || len(p.Payload) <= icmpLen || p.Payload[icmpLen]>>4 != p.Header[0]>>4 {
		return nil
	}
	kind := p.Payload[0]
	if p.is4() && p.Protocol == ICMP && (kind == 3 || kind == 11 || kind == 12) || !p.is4() && p.Protocol == ICMPv6 && kind >= 1 && kind <= 4 {
		return p.Payload[icmpLen:]
	}
	return nil
}

func (p *Packet) addrBytes(s Side) []byte {
	if p.is4() {
		return p.Header[12+4*s:][:4]
	}
	return p.Header[8+16*s:][:16]
}

// Addr returns one of the addresses.
func (p *Packet) Addr(s Side) Addr {
	if b := p.addrBytes(s); len(b) == 16 {
		return addr6(b)
	}
	return Addr4(le.Uint32(p.addrBytes(s)))
}

// End returns one end of a packet that has ports.
func (p *Packet) End(s Side) End { return End{p.Addr(s), le.Uint16(p.Payload[2*s:])} }
