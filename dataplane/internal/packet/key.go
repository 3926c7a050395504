package packet

import (
	"carom/internal/traffic/abi"
	"carom/internal/traffic/checksum"
)

// These read a filter's key from the usual frames, and are separate so that each is inlined.

// keyed has, for TCP and UDP, the least length of a datagram and the mask of its flags.
var keyed = func() (all [256]struct{ length, flags uint32 }) {
	for protocol := range all {
		all[protocol].length = 1 << 16
	}
	all[ProtoUDP].length, all[ProtoTCP].length, all[ProtoTCP].flags = IPv4Len+udpLen, IPv4Len+tcpLen, 0xfff
	return all
}()

// HasKey4 reports, of a plain IPv4 frame of a size, a TCP or UDP datagram that is whole.
func (f *Frame) HasKey4(size uint32) bool {
	length := uint32(f.be16(EthLen + ip4Length))
	return f.be16(EthLen+ip4Fragment)&(flagMF|fragmentMask) == 0 && keyed[f[EthLen+ip4Protocol]].length <= length && length+EthLen <= size
}

// KeyAddresses4 returns both addresses.
func (f *Frame) KeyAddresses4() uint64 { return f.le64(EthLen + ip4Source) }

// KeyNumbers4 returns the ports, the length and the protocol.
func (f *Frame) KeyNumbers4() uint64 {
	return uint64(f.be16(transport4))<<abi.KeySourcePort | uint64(f.be16(transport4+destinationPort))<<abi.KeyDestinationPort |
		uint64(f.be16(EthLen+ip4Length))<<abi.KeyLength | uint64(f[EthLen+ip4Protocol])<<abi.KeyProtocol
}

// KeyBits4 returns the rest.
func (f *Frame) KeyBits4() uint32 {
	const tcpFlags = 12
	return uint32(f.be16(transport4+tcpFlags))&keyed[f[EthLen+ip4Protocol]].flags | uint32(f[EthLen+ip4Class]>>2)<<abi.KeyDscp |
		abi.KeyPorts | uint32(f[EthLen+ip4Fragment]&(FlagDF>>8))*(abi.KeyDontFragment/(FlagDF>>8))
}

// HasKey6 reports, of an IPv6 frame of a size, a TCP or UDP datagram that is whole and has no extension header.
func (f *Frame) HasKey6(size uint32) bool {
	length := uint32(f.be16(EthLen+ip6Length)) + IPv6Len
	return keyed[f[EthLen+ip6Next]].length+IPv6Len-IPv4Len <= length && length+EthLen <= size && length <= 0xffff
}

// HasVersion6 reports IPv6 by both the EtherType and the header.
func (f *Frame) HasVersion6() bool { return f.Is6() && f[EthLen]>>4 == 6 }

// KeyAddresses6 returns both addresses.
func (f *Frame) KeyAddresses6() *[32]byte { return (*[32]byte)(f[EthLen+ip6Source:]) }

// KeyNumbers6 is KeyNumbers4 for IPv6.
func (f *Frame) KeyNumbers6() uint64 {
	const transport = EthLen + IPv6Len
	return uint64(f.be16(transport))<<abi.KeySourcePort | uint64(f.be16(transport+destinationPort))<<abi.KeyDestinationPort |
		uint64(f.be16(EthLen+ip6Length)+IPv6Len)<<abi.KeyLength | uint64(f[EthLen+ip6Next])<<abi.KeyProtocol
}

// KeyBits6 is KeyBits4 for IPv6.
func (f *Frame) KeyBits6() uint32 {
	const tcpFlags = EthLen + IPv6Len + 12
	return uint32(f.be16(tcpFlags))&keyed[f[EthLen+ip6Next]].flags | uint32(f.be16(EthLen)>>6&63)<<abi.KeyDscp | abi.KeyPorts
}

// Source4 returns the source as a number.
func (f *Frame) Source4() uint32 { return f.be32(EthLen + ip4Source) }

// Source6 returns the source as two numbers.
func (f *Frame) Source6() (hi, lo uint64) {
	return f.be64(EthLen + ip6Source), f.be64(EthLen + ip6Source + 8)
}

// Carried returns what a well-formed tunnel packet or bounce carries, or nil.
// It changes nothing, and may use the spare bytes for a copy.
func (ip IP) Carried(spare []byte) IP {
	if ip.HasBounce() {
		return append(IP(spare[:0]), ip...).RemoveBounce()
	}
	if !ip.Is4() || ip.HasOptions() || ip.IsFragment4() || !ip.IsTunnel() || len(ip) < TunnelLen {
		return nil
	}
	return ip[TunnelLen:]
}

// SetDSCP rewrites the traffic class apart from ECN. A wrong checksum stays wrong (RFC 1624).
func (ip IP) SetDSCP(dscp uint8) {
	old := be.Uint16(ip)
	if ip.Is6() {
		be.PutUint16(ip, old&^(63<<6)|uint16(dscp)<<6)
		return
	}
	ip[ip4Class] = dscp<<2 | ip[ip4Class]&ecnMask
	be.PutUint16(ip[ip4Checksum:], ^checksum.Fold(uint64(^be.Uint16(ip[ip4Checksum:]))+uint64(^old)+uint64(be.Uint16(ip))))
}
