package direct

import (
	"math/bits"
	"unsafe"
)

// A trie is an array of 32-bit words whose first 65,536 are the root. An
// entry up to maxLeaf is a group; a greater one is the offset of a node that
// the next address byte indexes. There are three kinds of node:
//
//	wide    below the root: 256 entries
//	narrow  below the root, IPv4 only: 256 16-bit groups, so no children.
//	        Its parent's entry has narrowFlag set
//	packed  deeper: 16 header words, then one entry for each run of slots.
//	        Header word i covers slots 16i to 16i+15. Its low half has a bit
//	        for each slot that starts a run, the first slot highest. Its high
//	        half is the offset in the node of the last run that starts before
//	        these slots
//
// A run never spans two prefixes, even with equal groups. So only an insert
// has to reshape a node; a replacement or a delete overwrites in place.
const (
	rootBits    = 16
	rootWords   = 1 << rootBits
	maxLeaf     = 0xffff
	narrowFlag  = 1
	slots       = 256
	headerWords = 16
	packedDepth = 24 // the first address bit that packed nodes index
)

// slot is an entry with the length of the prefix that its group came from.
type slot struct {
	entry uint32
	bits  uint8
}

// runAt returns the offset of the entry for a byte in a packed node.
func runAt(words []uint32, node, b uint32) uint32 {
	header := words[node+b>>4]
	return node + header>>16 + uint32(bits.OnesCount32(header&0xffff>>(^b&15)))
}

// packedWords returns the size of a packed node.
func packedWords(words []uint32, node uint32) uint32 { return runAt(words, node, slots-1) + 1 - node }

// halves views the words as the 16-bit groups of narrow nodes.
func halves(words []uint32) []uint16 {
	return unsafe.Slice((*uint16)(unsafe.Pointer(unsafe.SliceData(words))), 2*len(words))
}

// runs is a packed node unpacked for editing.
type runs struct {
	n     int
	start [slots]uint8
	slot  [slots]slot
}

func (r *runs) add(start uint32, s slot) {
	r.start[r.n], r.slot[r.n] = uint8(start), s
	r.n++
}

// cut makes a run start at a slot, and reports whether none did.
func (r *runs) cut(at uint32) bool {
	i := r.n
	for uint32(r.start[i-1]) > at {
		i--
	}
	if at == slots || uint32(r.start[i-1]) == at {
		return false
	}
	copy(r.start[i+1:r.n+1], r.start[i:r.n])
	copy(r.slot[i+1:r.n+1], r.slot[i:r.n])
	r.start[i], r.slot[i] = uint8(at), r.slot[i-1]
	r.n++
	return true
}

// merge joins the runs that belong to one prefix, and reports whether any did.
func (r *runs) merge(depth int) bool {
	n := r.n
	r.n = 1
	for i := 1; i < n; i++ {
		s := r.slot[i]
		inherited := int(s.bits) <= depth
		if s != r.slot[r.n-1] || !inherited && uint32(r.start[i])%span(int(s.bits), depth) == 0 {
			r.add(uint32(r.start[i]), s)
		}
	}
	return r.n < n
}

// span returns how many slots of a node at this depth a prefix touches.
func span(prefixBits, depth int) uint32 { return 1 << min(max(depth+8-prefixBits, 0), 8) }

func (t *trie) unpack(node uint32) *runs {
	r := &t.scratch
	r.n = 0
	for i := range uint32(headerWords) {
		for starts := uint16(t.words[node+i]); starts != 0; {
			lead := bits.LeadingZeros16(starts)
			starts &^= 0x8000 >> lead
			r.add(16*i+uint32(lead), t.slot(node+headerWords+uint32(r.n)))
		}
	}
	return r
}

// pack writes runs to a new node, which no lookup can reach yet. It returns 0
// if there is no room.
func (t *trie) pack(r *runs, depth int) uint32 {
	node := t.alloc(headerWords+uint32(r.n), depth)
	if node == 0 {
		return 0
	}
	var header [headerWords]uint32
	for i, start := range r.start[:r.n] {
		header[start>>4] |= 0x8000 >> (start & 15)
		t.setSlot(node+headerWords+uint32(i), r.slot[i])
	}
	last := uint32(headerWords - 1)
	for i, starts := range header {
		t.setWord(node+uint32(i), last<<16|starts)
		last += uint32(bits.OnesCount32(starts))
	}
	t.writes += headerWords
	return node
}

// Each word has two length bytes, one for each of its halves.

func (t *trie) slot(at uint32) slot { return slot{t.words[at], t.bits[2*at]} }

func (t *trie) setSlot(at uint32, s slot) {
	t.setWord(at, s.entry)
	t.bits[2*at] = s.bits
	t.writes++
}

// flatSlot reads a slot of a wide or narrow node.
func (t *trie) flatSlot(entry, b uint32) slot {
	if entry&narrowFlag == 0 {
		return t.slot(entry + b)
	}
	at := 2*(entry-narrowFlag) + b
	return slot{uint32(halves(t.words)[at]), t.bits[at]}
}

// copyFlat returns the entry of a new wide or narrow node with the slots of
// old, which is a flat node or a leaf. It returns 0 if there is no room.
func (t *trie) copyFlat(old slot, narrow bool) uint32 {
	flag := uint32(0)
	if narrow {
		flag = narrowFlag
	}
	node := t.alloc(slots>>flag, rootBits)
	if node == 0 {
		return 0
	}
	for b := range uint32(slots) {
		s := old
		if old.entry > maxLeaf {
			s = t.flatSlot(old.entry, b)
		}
		if narrow {
			t.setHalf(2*node+b, uint16(s.entry))
			t.bits[2*node+b] = s.bits
			t.writes++
		} else {
			t.setSlot(node+b, s)
		}
	}
	return node | flag
}

// child returns the offset of the entry for a byte in a wide or packed node.
func (t *trie) child(node uint32, depth int, b uint32) uint32 {
	if depth < packedDepth {
		return node + b
	}
	return runAt(t.words, node, b)
}
