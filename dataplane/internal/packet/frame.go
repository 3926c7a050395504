package packet

import "math/bits"

// Frame is the start of an Ethernet frame, for the loops that every packet runs
// through. Its methods inline, and their constant offsets need no bounds checks.
// It may reach past a short frame's end, so its users check lengths themselves.
// Methods whose names end in 4 assume an IPv4 header without options.
type Frame [96]byte

// The EtherTypes, as a little-endian word has them.
const (
	wireIPv4 = EtherIPv4 >> 8
	wireIPv6 = EtherIPv6>>8 | EtherIPv6&0xff<<8
)

// Where the transport headers are, without options or extension headers.
const transport4, transport6 = EthLen + IPv4Len, EthLen + IPv6Len

// Is4 reads the EtherType.
func (f *Frame) Is4() bool { return f.le16(ethType) == wireIPv4 }

// Is6 reads the EtherType.
func (f *Frame) Is6() bool { return f.le16(ethType) == wireIPv6 }

// IsPlain4 reports IPv4 without options.
func (f *Frame) IsPlain4() bool { return f.le32(ethType)&0xffffff == wireIPv4|plain4<<16 }

// IsPlain6 reports, of an IPv6 frame, the right version and no header that could hide a source route.
func (f *Frame) IsPlain6() bool { return f[EthLen]>>4 == 6 && !mayHideRoute[f[EthLen+ip6Next]] }

// WireEtherType returns the EtherType in the wire's byte order, as packet sockets take it.
func (f *Frame) WireEtherType() uint16 { return f.le16(ethType) }

// SetEtherType makes the Ethernet header match the IP version.
func (f *Frame) SetEtherType() {
	if be.PutUint16(f[ethType:], EtherIPv6); f[EthLen]>>4 == 4 {
		be.PutUint16(f[ethType:], EtherIPv4)
	}
}

// SourceMAC returns the sender's address.
func (f *Frame) SourceMAC() [6]byte { return [6]byte(f[ethSource:]) }

// DestinationMAC returns the receiver's address.
func (f *Frame) DestinationMAC() [6]byte { return [6]byte(f[:]) }

// SetAddresses writes both MAC addresses.
func (f *Frame) SetAddresses(to, from [6]byte) {
	*(*[6]byte)(f[:]), *(*[6]byte)(f[ethSource:]) = to, from
}

// MACWords returns a frame's first twelve bytes as SetMACs takes them.
func MACWords(to, from [6]byte) (uint64, uint32) {
	macs := append(to[:], from[:]...)
	return le.Uint64(macs), le.Uint32(macs[8:])
}

// SetMACs writes both addresses.
func (f *Frame) SetMACs(first uint64, rest uint32) {
	f.put64(0, first)
	f.put32(8, rest)
}

// Size4 returns the frame's length without padding.
func (f *Frame) Size4() uint32 { return uint32(f.be16(EthLen+ip4Length)) + EthLen }

// Size6 returns the frame's length without padding.
func (f *Frame) Size6() uint32 { return uint32(f.be16(EthLen+ip6Length)) + EthLen + IPv6Len }

// TTL4 returns the time to live.
func (f *Frame) TTL4() uint8 { return f[EthLen+ip4TTL] }

// HopLimit6 returns the hop limit.
func (f *Frame) HopLimit6() uint8 { return f[EthLen+ip6HopLimit] }

// Protocol4 returns the protocol.
func (f *Frame) Protocol4() uint8 { return f[EthLen+ip4Protocol] }

// DestinationPort4 returns what is the port if the packet has one.
func (f *Frame) DestinationPort4() uint16 { return f.be16(transport4 + destinationPort) }

// Destination4 returns the destination as a number.
func (f *Frame) Destination4() uint32 { return f.be32(EthLen + ip4Destination) }

// Destination6 returns the destination as two numbers.
func (f *Frame) Destination6() (hi, lo uint64) {
	return f.be64(EthLen + ip6Destination), f.be64(EthLen + ip6Destination + 8)
}

// Destination is Destination6, and gives an IPv4 destination in its IPv4-mapped form.
func (f *Frame) Destination() (hi, lo uint64) {
	if f.Is4() {
		return 0, 0xffff<<32 | uint64(f.Destination4())
	}
	return f.Destination6()
}

// ChecksumOK4 checks the header.
func (f *Frame) ChecksumOK4() bool {
	sum, carry := bits.Add64(f.le64(EthLen), f.le64(EthLen+8), 0)
	sum, carry = bits.Add64(sum, uint64(f.le32(EthLen+16)), carry)
	return (sum+carry)%0xffff == 0
}

// DecrementTTL4 updates the checksum incrementally (RFC 1624). It allows options.
func (f *Frame) DecrementTTL4() {
	// The TTL, the protocol and the checksum, all in the wire's byte order.
	word := f.le32(EthLen+ip4TTL) - 1
	sum := word>>16 + 1
	f.put32(EthLen+ip4TTL, word&0xffff|(sum+(sum+1)>>16)<<16)
}

// DecrementHopLimit6 takes one from the hop limit.
func (f *Frame) DecrementHopLimit6() { f[EthLen+ip6HopLimit]-- }
