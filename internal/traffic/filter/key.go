package filter

import (
	"encoding/binary"
	"slices"

	"carom/internal/traffic/abi"
)

// Key is all of a packet that rules can match.
type Key struct {
	// Addresses are the source and the destination as on the wire, read as
	// little-endian words. Both of IPv4 are in the first.
	Addresses [4]uint64
	// Numbers and Bits are laid out in package abi. ICMP's type and code stand in for the ports.
	Numbers uint64
	Bits    uint32
	Is6     bool
}

// Length returns that of the IP packet.
func (k *Key) Length() int { return int(uint16(k.Numbers >> abi.KeyLength)) }

const (
	protoICMP, protoTCP, protoUDP, protoDCCP, protoICMPv6, protoSCTP, protoUDPLite = 1, 6, 17, 33, 58, 132, 136
	protoHopByHop, protoRouting, protoFragment, protoAH, protoOptions              = 0, 43, 44, 51, 60

	fragmentShift = 20
	tcpFlags      = 1<<abi.KeyDscp - 1
)

var extensionHeaders = []uint16{protoHopByHop, protoRouting, protoFragment, protoAH, protoOptions}

// portHeaders has the least size of each protocol's header that starts with ports.
var portHeaders = [256]uint8{protoTCP: 20, protoUDP: 8, protoDCCP: 12, protoSCTP: 12, protoUDPLite: 8}

// HasPorts reports whether rules can match the ports of a protocol.
func HasPorts(protocol uint8) bool { return portHeaders[protocol] != 0 }

var be, le = binary.BigEndian, binary.LittleEndian

// Read takes the key from a well-formed IP packet without padding. It fails if
// the packet hides from the rules what its receiver would see: if its headers
// are cut short, or it is a fragment that could overwrite TCP's flags (RFC 1858, RFC 7112).
func (k *Key) Read(ip []byte) bool {
	var protocol, icmp uint8
	var rest []byte
	var offset uint16
	if *k = (Key{Is6: ip[0]>>4 == 6}); k.Is6 {
		for i := range k.Addresses {
			k.Addresses[i] = le.Uint64(ip[8+8*i:])
		}
		k.Bits, icmp = uint32(be.Uint16(ip)>>6&63)<<abi.KeyDscp, protoICMPv6
		var ok bool
		if protocol, offset, rest, ok = k.skipHeaders(ip[6], ip[40:]); !ok {
			return false
		}
	} else {
		fragment := be.Uint16(ip[6:])
		k.Addresses[0], k.Bits = le.Uint64(ip[12:]), uint32(ip[1]>>2)<<abi.KeyDscp
		k.Bits |= uint32(fragment>>14&1)*abi.KeyDontFragment | uint32(fragment>>13&1)*abi.KeyMore
		protocol, icmp, offset, rest = ip[9], protoICMP, fragment&0x1fff, ip[4*(ip[0]&15):]
	}
	k.Numbers = uint64(min(len(ip), 0xffff))<<abi.KeyLength | uint64(protocol)<<abi.KeyProtocol
	switch {
	case offset != 0:
		k.Bits |= abi.KeyLater
		return offset > 1 || protocol != protoTCP
	case len(rest) < int(portHeaders[protocol]) || protocol == icmp && len(rest) < 4:
		return false
	case protocol == icmp:
		k.Numbers |= uint64(rest[0])<<abi.KeySourcePort | uint64(rest[1])<<abi.KeyDestinationPort
		k.Bits |= abi.KeyIcmp
	case HasPorts(protocol):
		k.Numbers |= uint64(be.Uint16(rest))<<abi.KeySourcePort | uint64(be.Uint16(rest[2:]))<<abi.KeyDestinationPort
		if k.Bits |= abi.KeyPorts; protocol == protoTCP {
			k.Bits |= uint32(be.Uint16(rest[12:]) & tcpFlags)
		}
	}
	return true
}

// skipHeaders passes over extension headers, up to the transport header or the data of a later fragment.
func (k *Key) skipHeaders(protocol uint8, rest []byte) (_ uint8, offset uint16, _ []byte, ok bool) {
	for offset == 0 {
		kind, size := slices.Index(extensionHeaders, uint16(protocol)), 8
		switch {
		case kind < 0:
			return protocol, 0, rest, true
		case len(rest) < size:
			return 0, 0, nil, false
		case protocol == protoFragment:
			offset = be.Uint16(rest[2:]) >> 3
			k.Bits |= uint32(rest[3]&1) * abi.KeyMore
		case protocol == protoAH:
			size += 4 * int(rest[1])
		default:
			size += 8 * int(rest[1])
		}
		if len(rest) < size {
			return 0, 0, nil, false
		}
		k.Bits |= 1 << (abi.KeyHeaders + kind)
		protocol, rest = rest[0], rest[size:]
	}
	return protocol, offset, rest, true
}
