package direct

import (
	"math/rand/v2"
	"slices"
	"testing"

	"carom/fib"
	"carom/fib/internal/sample"
)

type heapCopy struct {
	words         []uint32
	grown, reuses int
	limit         int
}

func (c *heapCopy) Grow(words []uint32) []uint32 {
	if c.grown++; len(words) > c.limit {
		return nil
	}
	c.words = append(slices.Clone(words), make([]uint32, 1000)...)
	return c.words
}

func (c *heapCopy) Reuse() { c.reuses++ }

func TestCopiesFollowEveryUpdate(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	pool, table := sample.Nested(rng, 600), open(t, arenaWords)
	tries, copies := []*trie{&table.v4, &table.v6}, []*heapCopy{{limit: arenaWords}, {limit: arenaWords}}
	table.KeepCopies(copies[0], copies[1])
	// For each node that was unlinked, the count of reuses at that time.
	retired := []map[uint32]int{{}, {}}
	for range 4000 {
		before := []int{copies[0].reuses, copies[1].reuses}
		if p := pool[rng.IntN(len(pool))]; rng.IntN(2) == 0 {
			table.Delete(p)
		} else {
			mustInsert(t, table, p, fib.Group(1+rng.IntN(int(fib.MaxGroup))>>(rng.IntN(2)*9)))
		}
		for i, tr := range tries {
			if !slices.Equal(tr.words[:tr.used], copies[i].words[:tr.used]) {
				t.Fatalf("copy %d differs", i)
			}
			held := map[uint32]int{}
			for _, b := range slices.Concat(tr.retired, tr.waiting) {
				held[b.offset] = before[i]
			}
			for offset := range retired[i] {
				if _, still := held[offset]; !still && copies[i].reuses == before[i] {
					t.Fatalf("node %d of trie %d was freed without a word to the copy", offset, i)
				}
			}
			retired[i] = held
		}
	}
	if copies[1].grown < 2 || copies[1].reuses == 0 {
		t.Errorf("the updates miss a case: %d growths, %d reuses", copies[1].grown, copies[1].reuses)
	}
}

func TestATableOutlivesItsCopies(t *testing.T) {
	table, full := open(t, arenaWords), &heapCopy{limit: rootWords}
	table.KeepCopies(nil, full)
	for _, p := range sample.Nested(rand.New(rand.NewPCG(1, 1)), 600) {
		mustInsert(t, table, p, 1)
	}
	table.Close()
	if table.KeepCopies(full, full); full.grown != 2 {
		t.Errorf("a copy was asked to grow %d times, not once more after its first", full.grown)
	}
}
