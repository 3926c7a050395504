package conntable

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"carom/internal/traffic/abi"
)

// Tuple identifies the packets of one direction of a connection. Its words are
// the packet's own bytes, read in little-endian order.
type Tuple struct {
	// Addrs is the source followed by the destination. Both of IPv4 are in the first word.
	Addrs [4]uint64
	// Rest has the protocol in its lowest byte, the two ports above that, and abi.TupleIs6.
	Rest uint64
}

// TupleOf returns the tuple of packets between two ends of one family.
func TupleOf(protocol uint8, source, destination netip.AddrPort) Tuple {
	var addrs [32]byte
	length := copy(addrs[:], source.Addr().AsSlice())
	copy(addrs[length:], destination.Addr().AsSlice())
	ports := uint32(source.Port())<<16 | uint32(destination.Port())
	t := Tuple{Rest: uint64(bits.ReverseBytes32(ports))<<8 | uint64(protocol)}
	for i := range t.Addrs {
		t.Addrs[i] = binary.LittleEndian.Uint64(addrs[8*i:])
	}
	if source.Addr().Is6() {
		t.Rest |= abi.TupleIs6
	}
	return t
}

// Is6 tells the family.
func (t Tuple) Is6() bool { return t.Rest&abi.TupleIs6 != 0 }

// Protocol is TCP's number or UDP's.
func (t Tuple) Protocol() uint8 { return uint8(t.Rest) }

// Ports returns the first four bytes of the transport header.
func (t Tuple) Ports() uint32 { return uint32(t.Rest >> 8) }

// Source returns where the packets come from.
func (t Tuple) Source() netip.AddrPort {
	var b [16]byte
	binary.LittleEndian.PutUint64(b[:], t.Addrs[0])
	binary.LittleEndian.PutUint64(b[8:], t.Addrs[1])
	port := bits.ReverseBytes16(uint16(t.Ports()))
	if t.Is6() {
		return netip.AddrPortFrom(netip.AddrFrom16(b), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[:])), port)
}

// Destination returns where they go.
func (t Tuple) Destination() netip.AddrPort { return t.Inverse().Source() }

// Inverse returns the tuple of the packets that answer.
func (t Tuple) Inverse() Tuple {
	const portBits = 0xffffffff << 8
	inverse := Tuple{Rest: t.Rest&^portBits | uint64(bits.RotateLeft32(t.Ports(), 16))<<8}
	if t.Is6() {
		inverse.Addrs = [4]uint64{t.Addrs[2], t.Addrs[3], t.Addrs[0], t.Addrs[1]}
	} else {
		inverse.Addrs[0] = bits.RotateLeft64(t.Addrs[0], 32)
	}
	return inverse
}

func stir(hash, word uint64) uint64 {
	hash = (hash ^ word) * abi.MixFirst
	return hash ^ hash>>32
}

// Hash4 is the hash of an IPv4 tuple, which is given by its two words.
func Hash4(salt, addrs, rest uint64) uint64 { return stir(stir(salt, addrs), rest) * abi.MixSecond }

// Hash has a twin in bpf/connections.h.
func (t *Tuple) Hash(salt uint64) uint64 {
	if t.Is6() {
		salt = stir(stir(stir(salt, t.Addrs[1]), t.Addrs[2]), t.Addrs[3])
	}
	return Hash4(salt, t.Addrs[0], t.Rest)
}
