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
			narrow := t.narrowNodes && p.bits <= packedDepth
			if old.entry <= maxLeaf || old.entry&narrowFlag != 0 && !narrow {
				if !t.reshape(at, depth, t.copyFlat(old, narrow)) {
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
	t.bits[2*at] = s.bits
	if atomic.StoreUint32(&t.words[at], s.entry); t.copied != nil {
		atomic.StoreUint32(&t.copied[at], s.entry)
	}
	t.writes++
	switch {
	case old <= maxLeaf:
	case depth >= packedDepth:
		t.retire(old, packedWords(t.words, old), depth)
	default:
		t.retire(old&^narrowFlag, slots>>(old&narrowFlag), depth)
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
	t.paintNode(t.words[at], depth, p.byteAt(depth), span(int(p.bits), depth), uint8(p.bits), s)
}

func (t *trie) paintNode(node uint32, depth int, first, count uint32, upTo uint8, s slot) {
	if node&narrowFlag == 0 {
		t.paintEntries(t.child(node, depth, first), t.child(node, depth, first+count-1)+1, depth+8, upTo, s)
		return
	}
	from := 2*(node-narrowFlag) + first
	lengths := t.bits[from : from+count]
	for i := range lengths {
		if lengths[i] <= upTo {
			t.setHalf(from+uint32(i), uint16(s.entry))
			lengths[i] = s.bits
			t.writes++
		}
	}
}

// paintEntries paints a range of entries, whose children index bit depth on.
func (t *trie) paintEntries(from, to uint32, depth int, upTo uint8, s slot) {
	for at := from; at < to; at++ {
		if old := t.slot(at); old.entry > maxLeaf {
			t.paintNode(old.entry, depth, 0, slots, upTo, s)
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
	if depth+8 < int(p.bits) && node&narrowFlag == 0 {
		below := t.child(node, depth, p.byteAt(depth))
		if t.tidy(below, depth+8, p); t.words[below] > maxLeaf {
			return
		}
	}
	if depth < packedDepth {
		t.tidyFlat(at, node)
		return
	}
	r := t.unpack(node)
	if merged := r.merge(depth); r.n == 1 {
		t.replace(at, depth, r.slot[0])
	} else if merged {
		t.reshape(at, depth, t.pack(r, depth))
	}
}

func (t *trie) tidyFlat(at, node uint32) {
	empty, narrow := true, node&narrowFlag != 0
	for b := range uint32(slots) {
		s := t.flatSlot(node, b)
		empty = empty && s.bits <= rootBits
		if s.entry > maxLeaf || !empty && (narrow || !t.narrowNodes) {
			return
		}
	}
	if empty {
		t.replace(at, rootBits, t.flatSlot(node, 0))
	} else {
		t.reshape(at, rootBits, t.copyFlat(slot{entry: node}, true))
	}
}
