package direct

import "math/bits"

// A trie is an array of 32-bit words whose first 65,536 are the root. An
// entry up to maxLeaf is a group; a greater one is the offset of a node that
// the next address byte indexes. There are four kinds of node:
//
//	wide    below the root: 256 entries
//	narrow  below the root, IPv4 only: 256 16-bit groups, so no children
//	tiny    the same with 8-bit groups
//	packed  deeper: 16 header words, then one entry for each run of slots.
//	        Header word i covers slots 16i to 16i+15. Its low half has a bit
//	        for each slot that starts a run, the first slot highest. Its high
//	        half is the offset in the node of the last run that starts before
//	        these slots
//
// The first three are flat, and the low bits of their parent's entry give their
// width. A run never spans two prefixes, even with equal groups. So only an
// insert has to reshape a packed node; a replacement or a delete overwrites in place.
const (
	rootBits    = 16
	rootWords   = 1 << rootBits
	maxLeaf     = 0xffff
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
		store(t.words, t.copied, node+uint32(i), last<<16|starts)
		last += uint32(bits.OnesCount32(starts))
	}
	t.writes += headerWords
	return node
}

// lengthOf returns the place in bits of a word's length. Below the root, a word
// has four, for the four slots that it may hold.
func lengthOf(at uint32) uint32 {
	if at < rootWords {
		return at
	}
	return 4 * at
}

func (t *trie) slot(at uint32) slot { return slot{t.words[at], t.bits[lengthOf(at)]} }

func (t *trie) setSlot(at uint32, s slot) {
	store(t.words, t.copied, at, s.entry)
	t.bits[lengthOf(at)] = s.bits
	t.writes++
}

// child returns the offset of the entry for a byte in a wide or packed node.
func (t *trie) child(node uint32, depth int, b uint32) uint32 {
	if depth < packedDepth {
		return node + b
	}
	return runAt(t.words, node, b)
}
