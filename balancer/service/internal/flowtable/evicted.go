package flowtable

import "sync/atomic"

// An evicted TCP connection leaves a note of one word, an eighth of an entry:
// a fingerprint of the client's address and port, and the two endpoints. A new
// note replaces the oldest of its set.

const (
	noteWays = 8 // a cache line
	minNotes = 1 << 14
)

func (t *Table) noteSet(hi, lo uint64, port uint16) (set []atomic.Uint64, fingerprint uint64) {
	h := t.Hash(t.Hash(hi, lo), uint64(port))
	return t.notes[uint64(uint32(h))*uint64(len(t.notes)/noteWays)>>32*noteWays:][:noteWays], h>>32 | 1
}

// note is called by the sweeper alone.
func (t *Table) note(k *Key) {
	t.Forget(k.Hi, k.Lo, FromClient, k.Tags[FromClient])
	set, fingerprint := t.noteSet(k.Hi, k.Lo, k.Tags[FromClient].Port())
	word := fingerprint<<32 | uint64(k.Tags[FromBackend].Endpoint())<<16 | uint64(k.Tags[FromClient].Endpoint())
	for i := 0; i < len(set) && word != 0; i++ {
		word = set[i].Swap(word)
	}
}

func matches(word, fingerprint uint64, d Direction, tag Tag) bool {
	return word>>32 == fingerprint && uint16(word>>(16*d)) == tag.Endpoint()
}

// Recall returns the key of an evicted connection.
func (t *Table) Recall(hi, lo uint64, d Direction, tag Tag) (Key, bool) {
	set, fingerprint := t.noteSet(hi, lo, tag.Port())
	for i := range set {
		if word := set[i].Load(); matches(word, fingerprint, d, tag) {
			return Key{hi, lo, [2]Tag{TagOf(tag.Port(), uint16(word)), TagOf(tag.Port(), uint16(word>>16))}}, true
		}
	}
	return Key{}, false
}

// Forget removes the note of an evicted connection, if there is one.
func (t *Table) Forget(hi, lo uint64, d Direction, tag Tag) {
	set, fingerprint := t.noteSet(hi, lo, tag.Port())
	for i := range set {
		if word := set[i].Load(); matches(word, fingerprint, d, tag) {
			set[i].CompareAndSwap(word, 0)
		}
	}
}
