package packet

import (
	"math/bits"

	"carom/internal/traffic/abi"
)

// Mix is a fast hash of two words and a key.
func Mix(a, b, key uint64) uint64 {
	hi, lo := bits.Mul64(a^key^abi.MixFirst, b^bits.RotateLeft64(key, 29)^abi.MixSecond)
	hi, lo = bits.Mul64(hi^lo, abi.MixFinal)
	return hi ^ lo
}

// portMask keeps the first four bytes of a transport header if they are ports.
var portMask = [256]uint32{ProtoTCP: 0xffffffff, ProtoUDP: 0xffffffff, ProtoSCTP: 0xffffffff}

func hasPorts(protocol uint8) bool { return portMask[protocol] != 0 }

// Flow4 returns the words that identify the flow of a frame of a size. A
// fragment has no ports, so that all parts of a datagram agree.
func (f *Frame) Flow4(size uint32) (addrs, rest uint64) {
	const wireFragment = (flagMF|fragmentMask)>>8 | fragmentMask&0xff<<8
	protocol := f[EthLen+ip4Protocol]
	if f.le16(EthLen+ip4Fragment)&wireFragment == 0 && size >= transport4+4 {
		rest = uint64(f.le32(transport4)&portMask[protocol]) << 8
	}
	return f.le64(EthLen + ip4Source), rest | uint64(protocol)
}

// Hash6 hashes an IPv6 flow, by its flow label where no ports follow the header.
func (f *Frame) Hash6(size uint32, salt uint64) uint64 {
	const source, destination = EthLen + ip6Source, EthLen + ip6Destination
	rest := uint64(f.be32(EthLen) & 0xfffff)
	if next := f[EthLen+ip6Next]; hasPorts(next) && size >= transport6+4 {
		rest = uint64(f.le32(transport6))<<8 | uint64(next)
	}
	return Mix(Mix(f.le64(source), f.le64(source+8), salt)^Mix(f.le64(destination), f.le64(destination+8), ^salt), rest, salt)
}

// Hash hashes the flow of a packet without IPv4 options. The salt keeps the
// routers of a network from all making the same choice.
func (f *Frame) Hash(size uint32, salt uint64) uint64 {
	if f.Is4() {
		addrs, rest := f.Flow4(size)
		return Mix(addrs, rest, salt)
	}
	return f.Hash6(size, salt)
}

// HashWithOptions is Hash for a valid IPv4 packet, as if it had none and no bounce.
func (ip IP) HashWithOptions(salt uint64) uint64 {
	var plain Frame
	copy(plain[EthLen:], ip[:IPv4Len])
	n := copy(plain[transport4:][:4], ip[ip.HeaderLen4():])
	if ip.HasBounce() {
		copy(plain[EthLen+ip4Destination:][:4], ip[bounceAddress:])
	}
	addrs, rest := plain.Flow4(uint32(transport4 + n))
	return Mix(addrs, rest, salt)
}
