package direct

import (
	"math"
	"unsafe"
)

// width is the kind of a flat node: a word holds 1<<width slots. An IPv4 node is
// as small as its content allows, because the cache lines and pages that a table
// covers decide its speed.
type width = uint32

const (
	wide width = iota
	narrow
	tiny

	widthMask = 3
)

func widthFor(entry uint32) width {
	switch {
	case entry <= math.MaxUint8:
		return tiny
	case entry <= maxLeaf:
		return narrow
	}
	return wide
}

// view shows words as the groups of narrow or tiny nodes.
func view[T uint8 | uint16](words []uint32) []T {
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(words))), 4/int(unsafe.Sizeof(T(0)))*len(words))
}

// flatEntry reads a slot of the flat node that an entry names.
func flatEntry(words []uint32, node, b uint32) uint32 {
	w := node & widthMask
	return words[node-w+b>>w] >> (b << (5 - w) & 31) & (math.MaxUint32 >> (32 - 32>>w))
}

// lengthAt returns the place in bits of a flat node's slot.
func lengthAt(node, b uint32) uint32 {
	if node&widthMask == wide {
		return 4 * (node + b)
	}
	return 4*(node&^widthMask) + b
}

func (t *trie) flatSlot(node, b uint32) slot {
	return slot{flatEntry(t.words, node, b), t.bits[lengthAt(node, b)]}
}

func (t *trie) setFlatSlot(node, b uint32, s slot) {
	switch node & widthMask {
	case wide:
		store(t.words, t.copied, node+b, s.entry)
	case narrow:
		store(view[uint16](t.words), view[uint16](t.copied), 2*(node-narrow)+b, uint16(s.entry))
	default:
		store(view[uint8](t.words), view[uint8](t.copied), 4*(node-tiny)+b, uint8(s.entry))
	}
	t.bits[lengthAt(node, b)] = s.bits
	t.writes++
}

// copyFlat returns the entry of a new flat node with the slots of old, which is
// a flat node or a leaf. It returns 0 if there is no room.
func (t *trie) copyFlat(old slot, w width) uint32 {
	spare := uint32(0)
	if w == tiny {
		spare = slots >> narrow
	}
	t.reserved += spare
	node := t.alloc(slots>>w, rootBits)
	if node == 0 {
		t.reserved -= spare
		return 0
	}
	for b := range uint32(slots) {
		s := old
		if old.entry > maxLeaf {
			s = t.flatSlot(old.entry, b)
		}
		t.setFlatSlot(node|w, b, s)
	}
	return node | w
}

func (t *trie) retireFlat(node uint32) {
	if node&widthMask == tiny {
		t.reserved -= slots >> narrow
	}
	t.retire(node&^widthMask, slots>>(node&widthMask), rootBits)
}

// widen makes the tiny node at an offset narrow, in the room reserved for that.
func (t *trie) widen(at uint32) {
	t.reserved -= slots >> narrow
	node := t.copyFlat(t.slot(at), narrow)
	t.reserved += slots >> narrow
	t.replace(at, rootBits, slot{entry: node})
}

// shrink makes the flat node at an offset as small as it can be, if there is room.
func (t *trie) shrink(at uint32) {
	node, least := t.words[at], tiny
	for b := uint32(0); b < slots && least > node&widthMask; b++ {
		least = min(least, widthFor(flatEntry(t.words, node, b)))
	}
	if t.narrowNodes && least > node&widthMask {
		t.reshape(at, rootBits, t.copyFlat(t.slot(at), least))
	}
}

// paintGroups is paintNode for a narrow or tiny node.
func (t *trie) paintGroups(at, first, count uint32, upTo uint8, s slot) {
	node, freed := t.words[at], false
	for b := first; b < first+count; b++ {
		if t.bits[4*(node&^widthMask)+b] > upTo {
			continue
		}
		if node&widthMask > widthFor(s.entry) {
			t.widen(at)
			node = t.words[at]
		}
		freed = freed || node&widthMask == narrow && flatEntry(t.words, node, b) > math.MaxUint8
		t.setFlatSlot(node, b, s)
	}
	if freed && s.entry <= math.MaxUint8 {
		t.shrink(at)
	}
}

// tidyFlat replaces the flat node at an offset with a leaf if no prefix is left
// in it, and else shrinks it.
func (t *trie) tidyFlat(at uint32) {
	node := t.words[at]
	for b := range uint32(slots) {
		if s := t.flatSlot(node, b); s.entry > maxLeaf {
			return
		} else if s.bits > rootBits {
			t.shrink(at)
			return
		}
	}
	t.replace(at, rootBits, t.flatSlot(node, 0))
}
