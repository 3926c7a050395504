package direct

import "carom/internal/triecopy"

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

func (t *trie) setWord(at, word uint32) {
	if t.words[at] = word; t.copied != nil {
		t.copied[at] = word
	}
}

func (t *trie) setHalf(at uint32, group uint16) {
	if halves(t.words)[at] = group; t.copied != nil {
		halves(t.copied)[at] = group
	}
}
