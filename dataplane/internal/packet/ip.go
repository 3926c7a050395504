// Package packet reads and rewrites headers. It works on bytes alone, and knows
// nothing of routes or ports.
package packet

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"carom/internal/traffic/checksum"
)

// Sizes and numbers from the specifications.
const (
	EthLen  = 14
	IPv4Len = 20
	IPv6Len = 40
	udpLen  = 8
	tcpLen  = 20
	sctpLen = 12

	EtherIPv4 = 0x0800
	EtherIPv6 = 0x86dd

	ProtoHopByHop = 0
	ProtoICMP     = 1
	ProtoTCP      = 6
	ProtoUDP      = 17
	ProtoRouting  = 43
	ProtoFragment = 44
	ProtoAH       = 51
	ProtoICMPv6   = 58
	ProtoDestOpts = 60
	ProtoSCTP     = 132

	FlagDF       = 0x4000
	flagMF       = 0x2000
	fragmentMask = 0x1fff

	MinMTU4 = 68
	MinMTU6 = 1280

	// plain4 is the first byte of an IPv4 header without options.
	plain4 = 0x45
)

// Where the fields are, each in its own header.
const (
	ethSource, ethType = 6, 12

	ip4Class, ip4Length, ip4ID, ip4Fragment, ip4TTL     = 1, 2, 4, 6, 8
	ip4Protocol, ip4Checksum, ip4Source, ip4Destination = 9, 10, 12, 16

	ip6Length, ip6Next, ip6HopLimit, ip6Source, ip6Destination = 4, 6, 7, 8, 24

	destinationPort, udpLength, udpChecksum, tcpChecksum, sctpChecksum = 2, 4, 6, 16, 8
)

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

// IP is an IP packet. Unless a method says otherwise, HasHeader must hold.
type IP []byte

// HasHeader reports whether any bytes start with the fixed part of an IP header.
func (ip IP) HasHeader() bool {
	return len(ip) >= IPv4Len && ip.Is4() || len(ip) >= IPv6Len && ip.Is6()
}

// Is4 reads the version.
func (ip IP) Is4() bool { return ip[0]>>4 == 4 }

// Is6 reads the version.
func (ip IP) Is6() bool { return ip[0]>>4 == 6 }

// HeaderLen4 returns the length that an IPv4 header claims, with its options.
func (ip IP) HeaderLen4() int { return 4 * int(ip[0]&15) }

// HasOptions reports an IPv4 header of another length than the usual.
func (ip IP) HasOptions() bool { return ip.Is4() && ip[0] != plain4 }

// Length returns the length that the packet claims.
func (ip IP) Length() int {
	if ip.Is4() {
		return int(be.Uint16(ip[ip4Length:]))
	}
	return IPv6Len + int(be.Uint16(ip[ip6Length:]))
}

// TTL returns the TTL or the hop limit.
func (ip IP) TTL() uint8 {
	if ip.Is4() {
		return ip[ip4TTL]
	}
	return ip[ip6HopLimit]
}

// Protocol returns the protocol or the first next header.
func (ip IP) Protocol() uint8 {
	if ip.Is4() {
		return ip[ip4Protocol]
	}
	return ip[ip6Next]
}

// MayFragment reports whether a router may cut the packet up.
func (ip IP) MayFragment() bool { return ip.Is4() && ip.fragment()&FlagDF == 0 }

// IsFragment4 reports a part of an IPv4 datagram.
func (ip IP) IsFragment4() bool { return ip.fragment()&(flagMF|fragmentMask) != 0 }

func (ip IP) fragment() uint16 { return be.Uint16(ip[ip4Fragment:]) }

// Source4 returns an IPv4 source as a number.
func (ip IP) Source4() uint32 { return be.Uint32(ip[ip4Source:]) }

// Destination4 returns an IPv4 destination as a number.
func (ip IP) Destination4() uint32 { return be.Uint32(ip[ip4Destination:]) }

// Source returns the source.
func (ip IP) Source() netip.Addr {
	if ip.Is4() {
		return netip.AddrFrom4([4]byte(ip[ip4Source:]))
	}
	return netip.AddrFrom16([16]byte(ip[ip6Source:]))
}

// Destination returns the destination.
func (ip IP) Destination() netip.Addr {
	if ip.Is4() {
		return netip.AddrFrom4([4]byte(ip[ip4Destination:]))
	}
	return netip.AddrFrom16([16]byte(ip[ip6Destination:]))
}

// addresses returns the source and the destination, as a pseudo-header has them.
func (ip IP) addresses() []byte {
	if ip.Is4() {
		return ip[ip4Source:IPv4Len]
	}
	return ip[ip6Source:IPv6Len]
}

// WellFormed4 checks the version and the lengths of at least 20 bytes (RFC 1812 5.2.2).
func (ip IP) WellFormed4() bool {
	return ip.Is4() && ip.HeaderLen4() >= IPv4Len && ip.Length() >= ip.HeaderLen4() && ip.Length() <= len(ip)
}

// WellFormed6 does so for at least 40 bytes. It refuses jumbograms.
func (ip IP) WellFormed6() bool {
	return ip.Is6() && ip.Length() <= len(ip) && (ip.Length() > IPv6Len || ip[ip6Next] != ProtoHopByHop)
}

// ChecksumOK4 checks a well-formed IPv4 header.
func (ip IP) ChecksumOK4() bool { return checksum.Sum(ip[:ip.HeaderLen4()], 0) == 0xffff }

// resize4 gives an IPv4 header the length of the slice, and its checksum.
func (ip IP) resize4() {
	be.PutUint16(ip[ip4Length:], uint16(len(ip)))
	checksum.SetIPv4(ip)
}

// transport4 returns the payload of any bytes that are the start of an IPv4
// datagram of a protocol, perhaps cut short.
func (ip IP) transport4(protocol uint8) []byte {
	if len(ip) < IPv4Len || ip[ip4Protocol] != protocol || ip.fragment()&fragmentMask != 0 {
		return nil
	}
	end := min(int(be.Uint16(ip[ip4Length:])), len(ip))
	if ip.HeaderLen4() < IPv4Len || ip.HeaderLen4() > end {
		return nil
	}
	return ip[ip.HeaderLen4():end]
}

// upperLayer6 skips the extension headers of an IPv6 packet. It stops at a
// fragment header, or at a routing header for which stop returns true, and
// returns an offset beyond the packet if that is cut short.
func (ip IP) upperLayer6(stop func(routing []byte) bool) (protocol uint8, offset int) {
	protocol, offset = ip[ip6Next], IPv6Len
	for mayHideRoute[protocol] {
		if offset+8 > len(ip) {
			return protocol, len(ip) + 1
		}
		next, units := ip[offset], int(ip[offset+1])
		size := 8 * (units + 1)
		if protocol == ProtoAH {
			size = 4 * (units + 2)
		} else if protocol == ProtoRouting && stop != nil && stop(ip[offset:]) {
			break
		}
		protocol, offset = next, offset+size
	}
	return protocol, offset
}

// mayHideRoute marks the IPv6 next headers that a source route may follow.
var mayHideRoute = [256]bool{ProtoHopByHop: true, ProtoRouting: true, ProtoDestOpts: true, ProtoAH: true}

// HasSourceRoute6 reports a routing header of type 0 with segments left (RFC 5095).
func (ip IP) HasSourceRoute6() bool {
	const kind, segmentsLeft = 2, 3
	protocol, at := ip.upperLayer6(func(routing []byte) bool { return routing[kind] == 0 && routing[segmentsLeft] > 0 })
	return protocol == ProtoRouting && at <= len(ip)
}

// Flow is what identifies a connection. It has no addresses if the bytes are not IP.
type Flow struct {
	Source, Destination         netip.Addr
	Protocol                    uint8
	SourcePort, DestinationPort uint16
}

// Flow reads any bytes.
func (ip IP) Flow() (f Flow) {
	var at int
	switch {
	case !ip.HasHeader():
		return f
	case ip.Is6():
		f.Protocol, at = ip.upperLayer6(nil)
	case ip.fragment()&fragmentMask == 0:
		f.Protocol, at = ip[ip4Protocol], ip.HeaderLen4()
	default:
		f.Protocol, at = ip[ip4Protocol], len(ip)
	}
	f.Source, f.Destination = ip.Source(), ip.Destination()
	if hasPorts(f.Protocol) && at+4 <= len(ip) {
		f.SourcePort, f.DestinationPort = be.Uint16(ip[at:]), be.Uint16(ip[at+destinationPort:])
	}
	return f
}

// Describe gives a line about any bytes.
func (ip IP) Describe() string {
	f := ip.Flow()
	if !f.Source.IsValid() {
		return fmt.Sprintf("not IP, %d bytes", len(ip))
	}
	ends := fmt.Sprintf("%s > %s", f.Source, f.Destination)
	if f.SourcePort != 0 || f.DestinationPort != 0 {
		ends = fmt.Sprintf("%s > %s", netip.AddrPortFrom(f.Source, f.SourcePort), netip.AddrPortFrom(f.Destination, f.DestinationPort))
	}
	return fmt.Sprintf("%s protocol %d ttl %d, %d bytes", ends, f.Protocol, ip.TTL(), len(ip))
}
