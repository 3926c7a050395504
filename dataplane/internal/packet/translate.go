package packet

import (
	"math/bits"

	"carom/internal/traffic/abi"
	"carom/internal/traffic/checksum"
)

// Reading and changing the addresses and ports of TCP and UDP. The words are those of a conntable.Tuple.

// Tuple4 returns the two words of an IPv4 packet's tuple.
func (f *Frame) Tuple4() (addrs, rest uint64) {
	return f.le64(EthLen + ip4Source), uint64(f.le32(transport4))<<8 | uint64(f[EthLen+ip4Protocol])
}

// Tuple6 returns the words of an IPv6 packet's tuple.
func (f *Frame) Tuple6() (addrs [4]uint64, rest uint64) {
	for i := range addrs {
		addrs[i] = f.le64(EthLen + ip6Source + 8*i)
	}
	return addrs, abi.TupleIs6 | uint64(f.le32(transport6))<<8 | uint64(f[EthLen+ip6Next])
}

// TCP's flags, and where they are.
const (
	flagsAt                            = 13
	flagFIN, flagSYN, flagRST, flagACK = 1, 2, 4, 16
)

// isMidStream reports whether a segment of some length is UDP, or TCP that neither opens nor closes its connection.
func isMidStream(protocol, flags uint8, length uint32) bool {
	return protocol == ProtoUDP && length >= udpLen ||
		protocol == ProtoTCP && length >= tcpLen && flags&(flagFIN|flagSYN|flagRST|flagACK) == flagACK
}

// IsMidStream4 reports whether a valid packet is whole, and is UDP or TCP that neither opens nor closes its connection.
func (f *Frame) IsMidStream4(size uint32) bool {
	return f.be16(EthLen+ip4Fragment)&(flagMF|fragmentMask) == 0 &&
		isMidStream(f[EthLen+ip4Protocol], f[transport4+flagsAt], size-transport4)
}

// IsMidStream6 is IsMidStream4 for IPv6.
func (f *Frame) IsMidStream6(size uint32) bool {
	return isMidStream(f[EthLen+ip6Next], f[transport6+flagsAt], size-transport6)
}

// OpensOrCloses reports whether a frame of any size is TCP with SYN, FIN or RST, directly after a plain IP header.
func (f *Frame) OpensOrCloses(size uint32) bool {
	const flags = flagFIN | flagSYN | flagRST
	if f.IsPlain4() {
		return size >= transport4+tcpLen && f[EthLen+ip4Protocol] == ProtoTCP && f[transport4+flagsAt]&flags != 0
	}
	return f.Is6() && size >= transport6+tcpLen && f[EthLen+ip6Next] == ProtoTCP && f[transport6+flagsAt]&flags != 0
}

// replace writes a word, and returns what that adds to a sum (RFC 1624).
func (f *Frame) replace(at int, value uint64) uint64 {
	old := ^f.le64(at)
	f.put64(at, value)
	return old>>32 + old&0xffffffff + value>>32 + value&0xffffffff
}

func adjusted(sum uint16, change uint64) uint16 { return ^checksum.Fold(uint64(^sum) + change) }

// Translate4 makes a mid-stream packet the inverse of a tuple, with one hop less.
func (f *Frame) Translate4(addrs, rest uint64) {
	change := f.replace(EthLen+ip4Source, bits.RotateLeft64(addrs, 32))
	f[EthLen+ip4TTL]--
	f.put16(EthLen+ip4Checksum, adjusted(f.le16(EthLen+ip4Checksum), change+oneHopLess))
	f.translatePorts(transport4, rest, change)
}

// oneHopLess is -1 in the TTL's byte, in the checksum's arithmetic.
const oneHopLess = 0xfffe

// Translate6 is Translate4 for IPv6, but leaves the hop limit alone.
func (f *Frame) Translate6(addrs [4]uint64, rest uint64) {
	var change uint64
	for i := range addrs {
		change += f.replace(EthLen+ip6Source+8*i, addrs[i^2])
	}
	f.translatePorts(transport6, rest, change)
}

func (f *Frame) translatePorts(at int, rest, change uint64) {
	ports := uint32(rest >> 8)
	change += uint64(^f.le32(at)) + uint64(ports)
	f.put32(at, bits.RotateLeft32(ports, 16))
	if uint8(rest) == ProtoTCP {
		f.put16(at+tcpChecksum, adjusted(f.le16(at+tcpChecksum), change))
		return
	}
	// In UDP, 0 means that there is no checksum.
	if sum := f.le16(at + udpChecksum); sum != 0 {
		sum = adjusted(sum, change)
		if sum == 0 {
			sum = 0xffff
		}
		f.put16(at+udpChecksum, sum)
	}
}
