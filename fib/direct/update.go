package direct

import "sync/atomic"

// An update takes up to three steps, of which only paint changes any answer:
// prepare makes the slots for a new prefix, paint writes groups, and tidy
// removes the slots that a deleted prefix left behind. Each answer changes by
// one aligned store, and nodes that change shape are copied.

// prepare builds the nodes down to a prefix, with runs cut at both its ends.
// It reports whether there was room.
func (t *trie) prepare(p prefix) bool {
	at := uint32(p.hi >> 48)
	for depth := rootBits; depth < int(p.bits); depth += 8 {
		old, b := t.slot(at), p.byteAt(depth)
		if depth < packedDepth {
			w := wide
			if t.narrowNodes && p.bits <= packedDepth {
				w = widthFor(old.entry)
			}
			if old.entry <= maxLeaf || old.entry&widthMask != wide && p.bits > packedDepth {
				if !t.reshape(at, depth, t.copyFlat(old, w)) {
					return false
				}
			}
		} else {
			r := &t.scratch
			if old.entry > maxLeaf {
				r = t.unpack(old.entry)
			} else {
				r.n = 0
				r.add(0, old)
			}
			first, last := r.cut(b), r.cut(b+span(int(p.bits), depth))
			if (first || last) && !t.reshape(at, depth, t.pack(r, depth)) {
				return false
			}
		}
		at = t.child(t.words[at], depth, b)
	}
	return true
}

// reshape publishes a new node, unless there was no room for it.
func (t *trie) reshape(at uint32, depth int, node uint32) bool {
	if node != 0 {
		t.replace(at, depth, slot{entry: node})
	}
	return node != 0
}

// replace publishes a new entry at an offset and retires the node that was there.
func (t *trie) replace(at uint32, depth int, s slot) {
	old := t.words[at]
	t.bits[lengthOf(at)] = s.bits
	if atomic.StoreUint32(&t.words[at], s.entry); t.copied != nil {
		atomic.StoreUint32(&t.copied[at], s.entry)
	}
	t.writes++
	switch {
	case old <= maxLeaf:
	case depth >= packedDepth:
		t.retire(old, packedWords(t.words, old), depth)
	default:
		t.retireFlat(old)
	}
}

// paint writes s to every slot under p that no longer prefix owns.
func (t *trie) paint(p prefix, s slot) {
	at := uint32(p.hi >> 48)
	if p.bits <= rootBits {
		t.paintEntries(at, at+1<<(rootBits-p.bits), rootBits, uint8(p.bits), s)
		return
	}
	depth := rootBits
	for ; depth+8 < int(p.bits); depth += 8 {
		at = t.child(t.words[at], depth, p.byteAt(depth))
	}
	t.paintNode(at, depth, p.byteAt(depth), span(int(p.bits), depth), uint8(p.bits), s)
}

// paintNode paints some slots of the node whose entry is at an offset.
func (t *trie) paintNode(at uint32, depth int, first, count uint32, upTo uint8, s slot) {
	if node := t.words[at]; node&widthMask == wide {
		t.paintEntries(t.child(node, depth, first), t.child(node, depth, first+count-1)+1, depth+8, upTo, s)
	} else {
		t.paintGroups(at, first, count, upTo, s)
	}
}

// paintEntries paints a range of entries, whose children index bit depth on.
func (t *trie) paintEntries(from, to uint32, depth int, upTo uint8, s slot) {
	for at := from; at < to; at++ {
		if old := t.slot(at); old.entry > maxLeaf {
			t.paintNode(at, depth, 0, slots, upTo, s)
		} else if old.bits <= upTo {
			t.setSlot(at, s)
		}
	}
}

// tidy shrinks the nodes on the path to a deleted prefix, from the entry at an
// offset down. Without room for a smaller copy, a node stays as it is.
func (t *trie) tidy(at uint32, depth int, p prefix) {
	node := t.words[at]
	if depth >= int(p.bits) || node <= maxLeaf {
		return
	}
	if depth+8 < int(p.bits) && node&widthMask == wide {
		below := t.child(node, depth, p.byteAt(depth))
		if t.tidy(below, depth+8, p); t.words[below] > maxLeaf {
			return
		}
	}
	if depth < packedDepth {
		t.tidyFlat(at)
		return
	}
	r := t.unpack(node)
	if merged := r.merge(depth); r.n == 1 {
		t.replace(at, depth, r.slot[0])
	} else if merged {
		t.reshape(at, depth, t.pack(r, depth))
	}
}
