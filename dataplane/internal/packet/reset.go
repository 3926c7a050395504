package packet

import "carom/internal/traffic/checksum"

// TCP's fields and flags (RFC 9293 3.1).
const (
	tcpSeq, tcpAck, tcpOffset, tcpFlags = 4, 8, 12, 13

	tcpSYN, tcpRST, tcpACK = 0x02, 0x04, 0x10
)

// MidStream returns the TCP segment of any bytes that are an intact packet of
// an open connection, or nil.
func (ip IP) MidStream() (segment []byte) {
	switch {
	case !ip.HasHeader():
	case ip.Is4() && ip.WellFormed4() && ip.ChecksumOK4() && !ip.IsFragment4():
		segment = ip.transport4(ProtoTCP)
	case ip.Is6() && ip.WellFormed6():
		if protocol, at := ip.upperLayer6(nil); protocol == ProtoTCP && at <= ip.Length() {
			segment = ip[at:ip.Length()]
		}
	}
	if len(segment) < tcpLen || segment[tcpFlags]&(tcpSYN|tcpRST|tcpACK) != tcpACK ||
		checksum.Sum(segment, checksum.Pseudo(ip.addresses(), ProtoTCP, len(segment))) != 0xffff {
		return nil
	}
	return segment
}

// ResetSize returns the length of a reset that answers the packet.
func (ip IP) ResetSize() int {
	if ip.Is4() {
		return IPv4Len + tcpLen
	}
	return IPv6Len + tcpLen
}

// WriteReset fills ResetSize bytes with the answer to a packet's MidStream
// segment, for a connection that does not exist (RFC 9293 3.10.7.1).
func (ip IP) WriteReset(about IP, segment []byte) {
	clear(ip)
	if about.Is4() {
		ip[0], ip[ip4TTL], ip[ip4Protocol] = plain4, ErrorTTL, ProtoTCP
		be.PutUint16(ip[ip4Fragment:], FlagDF)
	} else {
		ip[0], ip[ip6HopLimit], ip[ip6Next] = 6<<4, ErrorTTL, ProtoTCP
		be.PutUint16(ip[ip6Length:], tcpLen)
	}
	swap := func(to, pair []byte) { copy(to[copy(to, pair[len(pair)/2:]):], pair[:len(pair)/2]) }
	if swap(ip.addresses(), about.addresses()); ip.Is4() {
		ip.resize4()
	}
	reset := ip[len(ip)-tcpLen:]
	swap(reset, segment[:tcpSeq])
	copy(reset[tcpSeq:tcpAck], segment[tcpAck:])
	reset[tcpOffset], reset[tcpFlags] = tcpLen/4<<4, tcpRST
	checksum.Set(reset, tcpChecksum, checksum.Pseudo(ip.addresses(), ProtoTCP, tcpLen))
}
