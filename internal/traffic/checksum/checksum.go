// Package checksum computes the Internet checksum (RFC 1071).
package checksum

import (
	"encoding/binary"
	"math/bits"
)

// Sum returns the one's complement sum of b, as big-endian words, and initial.
func Sum(b []byte, initial uint16) uint16 {
	sum, carry := uint64(bits.ReverseBytes16(initial)), uint64(0)
	for ; len(b) >= 32; b = b[32:] {
		sum, carry = bits.Add64(sum, binary.LittleEndian.Uint64(b), 0)
		sum, carry = bits.Add64(sum, binary.LittleEndian.Uint64(b[8:]), carry)
		sum, carry = bits.Add64(sum, binary.LittleEndian.Uint64(b[16:]), carry)
		sum, carry = bits.Add64(sum, binary.LittleEndian.Uint64(b[24:]), carry)
		sum, carry = bits.Add64(sum, 0, carry)
		sum += carry
	}
	sum = sum>>32 + sum&0xffffffff
	for ; len(b) >= 2; b = b[2:] {
		sum += uint64(binary.LittleEndian.Uint16(b))
	}
	if len(b) == 1 {
		sum += uint64(b[0])
	}
	return bits.ReverseBytes16(Fold(sum))
}

// Fold reduces a sum of words to 16 bits, in one's complement.
func Fold(sum uint64) uint16 {
	half := uint32((sum + bits.RotateLeft64(sum, 32)) >> 32)
	return uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}

// Pseudo returns the sum of a pseudo-header. addrs is the source followed by
// the destination, as in both IP headers.
func Pseudo(addrs []byte, protocol uint8, length int) uint16 {
	return Sum(addrs, Fold(uint64(protocol)+uint64(length)))
}

// Set stores in b[at:] the checksum of b, starting from the sum initial.
func Set(b []byte, at int, initial uint16) {
	b[at], b[at+1] = 0, 0
	binary.BigEndian.PutUint16(b[at:], ^Sum(b, initial))
}

// SetIPv4 recomputes the checksum of the IPv4 header that starts ip.
func SetIPv4(ip []byte) { Set(ip[:ip[0]&15*4], 10, 0) }
