package packet

import (
	"math/bits"

	"carom/internal/traffic/abi"
)

// Tags are up to two VLAN tags as a little-endian word, the outer one first,
// without their priorities. 0 is none.
type Tags uint64

// TagLen is the size of one tag.
const TagLen = 4

// The EtherTypes of 802.1Q and 802.1ad, as a little-endian word has them.
const wireVLAN, wireQinQ = 0x0081, 0xa888

// With returns the tags with one more inside.
func (t Tags) With(etherType, id uint16) Tags {
	return t | Tags(bits.ReverseBytes32(uint32(etherType)<<16|uint32(id)))<<(8*t.Len())
}

// Len returns their size in a frame.
func (t Tags) Len() uint32 {
	if t>>32 != 0 {
		return 2 * TagLen
	} else if t != 0 {
		return TagLen
	}
	return 0
}

func isTag(etherType uint16) bool { return etherType == wireVLAN || etherType == wireQinQ }

// VLAN returns the ID, if the tags are a single one of 802.1Q.
func (t Tags) VLAN() (id uint16, ok bool) {
	return bits.ReverseBytes16(uint16(t >> 16)), t.Len() == TagLen && uint16(t) == wireVLAN
}

// HasOneVLANTag reports a frame with an 802.1Q tag and no other.
func (f *Frame) HasOneVLANTag() bool {
	word := f.le64(ethType)
	return uint16(word) == wireVLAN && !isTag(uint16(word>>32))
}

// VLAN returns the ID in a frame's first tag.
func (f *Frame) VLAN() uint16 { return f.be16(ethType+2) & 0xfff }

// Tags reads a frame's tags.
func (f *Frame) Tags() Tags {
	word := f.le64(ethType) & (abi.TagMask<<32 | abi.TagMask)
	if !isTag(uint16(word)) {
		return 0
	} else if !isTag(uint16(word >> 32)) {
		word &= 1<<32 - 1
	}
	return Tags(word)
}

// SetTags writes tags, of which there must be one, after the MAC addresses.
func (f *Frame) SetTags(t Tags) {
	if f.put32(ethType, uint32(t)); t>>32 != 0 {
		f.put32(ethType+TagLen, uint32(t>>32))
	}
}

// MACs returns the frame's first twelve bytes as SetMACs takes them.
func (f *Frame) MACs() (first uint64, rest uint32) { return f.le64(0), f.le32(8) }
