package exercise

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"carom/fib"
)

// Writes holds a table's count of writes against its memory, through inserts,
// replacements and deletes of a pool of prefixes. changed returns how many words
// of lookup memory differ from its last call. No update may count fewer. A word
// can be stored twice, or with the value that it had, so all together may count
// up to excess times as many. That leaves room for a small miscount, so the
// total must be the one given as well.
func Writes(t *testing.T, table fib.Table, pool []netip.Prefix, changed func() uint64, excess float64, total uint64) {
	t.Helper()
	rng := rand.New(rand.NewPCG(1, 2))
	count := func() uint64 { s := table.Stats(); return s.IPv4.Writes + s.IPv6.Writes }
	start, seen := count(), uint64(0)
	changed()
	for round := range 3 {
		for _, i := range rng.Perm(len(pool)) {
			before := count()
			if round == 2 {
				table.Delete(pool[i])
			} else if err := table.Insert(pool[i], fib.Group(1+1000*round+i)); err != nil {
				t.Fatal(err)
			}
			words := changed()
			if seen += words; count()-before < words {
				t.Fatalf("an update of %v changed %d words, and counted %d", pool[i], words, count()-before)
			}
		}
	}
	if counted := count() - start; counted != total || float64(counted) > excess*float64(seen) {
		t.Errorf("counted %d writes, want %d; %d words changed", counted, total, seen)
	}
}

// Watch returns a changed function for memory that is handed out from the start
// on. It fills what is unused with a pattern, so that a store of zero shows too,
// and stalls a reader, so that nothing is used twice.
func Watch(t *testing.T, readers *fib.Readers, words []uint32, used func() int) func() uint64 {
	const pattern, room = 0xa5a5a5a5, 1 << 20
	reader := readers.NewReader()
	reader.Enter()
	t.Cleanup(func() { reader.Leave(); reader.Close() })
	for i := used(); i < room; i++ {
		words[i] = pattern
	}
	last := slices.Clone(words[:room])
	return func() (n uint64) {
		for i, word := range words[:used()] {
			if word != last[i] {
				last[i] = word
				n++
			}
		}
		return n
	}
}
