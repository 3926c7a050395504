package direct

import "carom/internal/tables/triecopy"

// A copy gets every store that the trie does, in the same order, so a lookup in
// it also gives the old answer or the new.

// KeepCopies implements triecopy.Source.
func (t *table) KeepCopies(v4, v6 triecopy.Copy) {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.v4.keepCopy(v4)
	t.v6.keepCopy(v6)
}

func (t *trie) keepCopy(c triecopy.Copy) {
	if t.copier, t.copied = nil, nil; c == nil || t.words == nil {
		return
	}
	if t.copied = c.Grow(t.words[:t.used]); t.copied != nil {
		t.copier = c
	}
}

// store writes to a trie, and to its copy if it has one.
func store[T uint8 | uint16 | uint32](own, copied []T, at uint32, value T) {
	if own[at] = value; len(copied) > 0 {
		copied[at] = value
	}
}
