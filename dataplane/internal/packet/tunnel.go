package packet

import (
	"math/bits"
	"net/netip"

	"carom/internal/traffic/abi"
	"carom/internal/traffic/checksum"
)

// GRE in UDP (RFC 8086) adds IPv4, UDP and GRE headers. The outer header takes
// the inner TTL and traffic class, and the far end copies the TTL back, so the
// tunnel's hops count and show in a traceroute.
const (
	TunnelPort = abi.TunnelPort
	TunnelLen  = IPv4Len + udpLen + 4
	// entropyPorts marks the ephemeral range, which the source port stays in.
	entropyPorts = 0xc000
)

// The ECN field's values (RFC 3168).
const (
	ecnMask = 3
	ecnECT1 = 1
	ecnECT0 = 2
	ecnCE   = 3
)

// Outer is what all packets of one tunnel share.
type Outer struct {
	addrs uint64 // the source and destination, as on the wire
	sum   uint64 // of the header's constant words, in the wire's order
}

// NewOuter prepares the tunnel between two IPv4 addresses.
func NewOuter(from, to netip.Addr) Outer {
	addrs := append(from.AsSlice(), to.AsSlice()...)
	constant := checksum.Sum([]byte{plain4, 0, FlagDF >> 8, 0, 0, ProtoUDP}, 0)
	return Outer{le.Uint64(addrs), uint64(bits.ReverseBytes16(checksum.Sum(addrs, constant)))}
}

// The next three write a tunnel's headers before a packet that lies TunnelLen
// after its usual place. They are separate so that each is small enough to be inlined.

// Inner returns the packet's traffic class, its TTL less one, and its EtherType.
func (f *Frame) Inner(is4 bool) (class, ttl uint64, kind uint32) {
	const at = EthLen + TunnelLen
	if is4 {
		return uint64(f[at+ip4Class]), uint64(f[at+ip4TTL] - 1), EtherIPv4
	}
	return uint64(uint8(f.be16(at) >> 4)), uint64(f[at+ip6HopLimit] - 1), EtherIPv6
}

// WireLength returns the IPv4 length of a frame of a size, as WriteOuter takes it.
func WireLength(size uint32) uint64 { return uint64(bits.ReverseBytes16(uint16(size - EthLen))) }

// WriteOuter writes the EtherType and the IPv4 header.
func (f *Frame) WriteOuter(o *Outer, wireLength, class, ttl uint64) {
	sum := o.sum + class<<8 + wireLength + ttl
	sum = sum&0xffff + sum>>16
	f.put64(ethType, wireIPv4|plain4<<16|class<<24|wireLength<<32)
	f.put64(EthLen+ip4Fragment, FlagDF>>8|ProtoUDP<<24|ttl<<16|^(sum+sum>>16)<<32)
	f.put64(EthLen+ip4Source, o.addrs)
}

// WriteGRE writes the UDP and GRE headers of a frame of a size.
func (f *Frame) WriteGRE(size uint32, hash uint64, kind uint32) {
	f.put64(transport4, bits.ReverseBytes64((hash<<16|entropyPorts<<48)&(0xffff<<48)|TunnelPort<<32|uint64(size-transport4)<<16))
	f.put32(transport4+udpLen, bits.ReverseBytes32(kind))
}

// IsTunnelsPort reports whether a tunnel packet can have a port, at either end.
func IsTunnelsPort(port uint16) bool { return port == TunnelPort || port >= entropyPorts }

// Template returns the headers before an IPv4 packet, and the sum of the outer
// header's constant words. The class, TTL, checksum, lengths and source port are not valid.
func (o *Outer) Template(macs0 uint64, macs1 uint32) (headers [EthLen + TunnelLen]byte, sum uint32) {
	var f Frame
	f.SetMACs(macs0, macs1)
	f.WriteOuter(o, 0, 0, 0)
	f.WriteGRE(transport4, 0, EtherIPv4)
	copy(headers[:], f[:])
	return headers, uint32(o.sum)
}

// IsTunnel reports whether any bytes start an IPv4 datagram for the tunnel port.
func (ip IP) IsTunnel() bool {
	udp := ip.transport4(ProtoUDP)
	return len(udp) >= 4 && be.Uint16(udp[destinationPort:]) == TunnelPort
}

// IsTunnelTraffic reports a tunnel packet, or an error about one.
func (ip IP) IsTunnelTraffic() bool {
	m := ip.Error4()
	return ip.IsTunnel() || m != nil && m.Quoted().IsTunnel()
}

// Unwrap checks a tunnel packet, and moves its TTL and congestion mark to the
// packet inside (RFC 6040 4.2).
func (ip IP) Unwrap() bool {
	if len(ip) < TunnelLen+IPv4Len || ip[0] != plain4 || ip[ip4Protocol] != ProtoUDP || ip.IsFragment4() {
		return false
	}
	udp, inner := ip[IPv4Len:], ip[TunnelLen:]
	if be.Uint16(udp[destinationPort:]) != TunnelPort || int(be.Uint16(udp[udpLength:])) != len(udp) ||
		be.Uint16(udp[udpChecksum:]) != 0 && checksum.Sum(udp, checksum.Pseudo(ip.addresses(), ProtoUDP, len(udp))) != 0xffff {
		return false
	}
	switch gre := be.Uint32(udp[udpLen:]); {
	case gre == EtherIPv4 && inner.Is4():
		ecn, ok := mergeECN(inner[ip4Class]&ecnMask, ip[ip4Class]&ecnMask)
		class, ttl := inner[ip4Class]&^ecnMask|ecn, min(inner[ip4TTL], ip[ip4TTL])
		// Incrementally, so that a wrong checksum stays wrong (RFC 1624).
		sum := uint64(^be.Uint16(inner[ip4Checksum:])) + uint64(^uint16(inner[ip4Class])) + uint64(class) + uint64(^(uint16(inner[ip4TTL]-ttl) << 8))
		inner[ip4Class], inner[ip4TTL] = class, ttl
		be.PutUint16(inner[ip4Checksum:], ^checksum.Fold(sum))
		return ok
	case gre == EtherIPv6 && inner.Is6() && len(inner) >= IPv6Len:
		const ecnByte = 1
		ecn, ok := mergeECN(inner[ecnByte]>>4&ecnMask, ip[ip4Class]&ecnMask)
		inner[ecnByte], inner[ip6HopLimit] = inner[ecnByte]&^(ecnMask<<4)|ecn<<4, min(inner[ip6HopLimit], ip[ip4TTL])
		return ok
	}
	return false
}

// mergeECN fails for a congestion mark that the inner packet cannot carry.
func mergeECN(inner, outer uint8) (uint8, bool) {
	switch {
	case outer == ecnCE:
		return ecnCE, inner != 0
	case outer == ecnECT1 && inner == ecnECT0:
		return ecnECT1, true
	}
	return inner, true
}
