package packet

import (
	"net/netip"

	"carom/internal/traffic/checksum"
)

// ICMPError is an error message's type and code in each family.
type ICMPError struct{ Type4, Code4, Type6, Code6 uint8 }

// The errors.
var (
	NoRoute      = ICMPError{3, 0, 1, 0}
	Unreachable  = ICMPError{3, 1, 1, 0}
	NoNeighbor   = ICMPError{3, 1, 1, 3}
	Prohibited   = ICMPError{3, 13, 1, 1}
	BeyondScope  = ICMPError{3, 0, 1, 2}
	TooBig       = ICMPError{3, 4, 2, 0}
	TimeExceeded = ICMPError{11, 0, 3, 0}
	Parameter    = ICMPError{12, 0, 4, 0}
)

const (
	// ICMPLen is the size of a message's header.
	ICMPLen = 8
	// ErrorTTL is the TTL that errors start with.
	ErrorTTL = 64

	icmpType, icmpCode, icmpChecksum, icmpDetail, icmpMTU4 = 0, 1, 2, 4, 6
	// maxError4 is the size of the longest ICMP error (RFC 1812 4.3.2.3).
	maxError4 = 576
	// errorTOS is the precedence "internetwork control" (RFC 1812 4.3.2.5).
	errorTOS = 0xc0
)

// DeservesError excludes later fragments, errors and redirects (RFC 1812
// 4.3.2.7, RFC 4443 2.4).
func (ip IP) DeservesError() bool {
	if ip.Is4() {
		at := ip.HeaderLen4()
		return ip.fragment()&fragmentMask == 0 && (ip[ip4Protocol] != ProtoICMP || at < len(ip) && !isError4(ip[at]))
	}
	const fragmentLen, fragmentOffset = 8, 2
	protocol, at := ip.upperLayer6(nil)
	if protocol == ProtoFragment && at+fragmentLen <= len(ip) && be.Uint16(ip[at+fragmentOffset:])>>3 == 0 {
		protocol, at = ip[at], at+fragmentLen
	}
	const firstInformational, redirect = 128, 137
	return protocol != ProtoICMPv6 || at < len(ip) && ip[at] >= firstInformational && ip[at] != redirect
}

func isError4(kind uint8) bool {
	return kind == 3 || kind == 4 || kind == 5 || kind == 11 || kind == 12
}

// ErrorSize returns the size of an error about the packet.
func (ip IP) ErrorSize() int {
	if ip.Is4() {
		return min(IPv4Len+ICMPLen+len(ip), maxError4)
	}
	return min(IPv6Len+ICMPLen+len(ip), MinMTU6)
}

// WriteError fills ErrorSize bytes with an error about a packet, for its source.
// detail is the MTU or the offset of the wrong byte.
func (ip IP) WriteError(about IP, from netip.Addr, e ICMPError, detail uint32, id uint16) {
	size := IPv6Len
	if about.Is4() {
		size = IPv4Len
	}
	message := ip[size:]
	clear(ip[:size+ICMPLen])
	copy(message[ICMPLen:], about)
	if e == TooBig || e == Parameter {
		be.PutUint32(message[icmpDetail:], detail)
	}
	if about.Is4() {
		ip[0], ip[ip4Class], ip[ip4TTL], ip[ip4Protocol] = plain4, errorTOS|about[ip4Class]&0x1c, ErrorTTL, ProtoICMP
		be.PutUint16(ip[ip4ID:], id)
		*(*[4]byte)(ip[ip4Source:]) = from.As4()
		copy(ip[ip4Destination:IPv4Len], about[ip4Source:])
		ip.resize4()
		if message[icmpType], message[icmpCode] = e.Type4, e.Code4; e == Parameter {
			be.PutUint32(message[icmpDetail:], detail<<24)
		}
		checksum.Set(message, icmpChecksum, 0)
		return
	}
	ip[0], ip[ip6Next], ip[ip6HopLimit] = 6<<4, ProtoICMPv6, ErrorTTL
	be.PutUint16(ip[ip6Length:], uint16(len(message)))
	*(*[16]byte)(ip[ip6Source:]) = from.As16()
	copy(ip[ip6Destination:IPv6Len], about[ip6Source:])
	message[icmpType], message[icmpCode] = e.Type6, e.Code6
	checksum.Set(message, icmpChecksum, checksum.Pseudo(ip.addresses(), ProtoICMPv6, len(message)))
}

// Error4 is an ICMP error message that quotes at least an IPv4 header.
type Error4 []byte

// Error4 returns the error that any bytes are, unless they are a fragment, or nil.
func (ip IP) Error4() Error4 {
	if m := ip.transport4(ProtoICMP); len(m) >= ICMPLen+IPv4Len && isError4(m[icmpType]) && !ip.IsFragment4() {
		return m
	}
	return nil
}

// Quoted returns the packet that the error is about.
func (m Error4) Quoted() IP { return IP(m[ICMPLen:]) }

// ChecksumOK checks the message.
func (m Error4) ChecksumOK() bool { return checksum.Sum(m, 0) == 0xffff }

// Kind returns TimeExceeded, TooBig with its MTU, or else Unreachable.
func (m Error4) Kind() (e ICMPError, mtu uint32) {
	switch {
	case m[icmpType] == TimeExceeded.Type4:
		return TimeExceeded, 0
	case m[icmpType] == TooBig.Type4 && m[icmpCode] == TooBig.Code4:
		return TooBig, uint32(be.Uint16(m[icmpMTU4:]))
	}
	return Unreachable, 0
}
