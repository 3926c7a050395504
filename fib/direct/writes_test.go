package direct

import (
	"math/rand/v2"
	"slices"
	"testing"

	"carom/fib"
	"carom/fib/internal/exercise"
)

func TestWritesAreCounted(t *testing.T) {
	readers, rng := &fib.Readers{}, rand.New(rand.NewPCG(1, 1))
	both := exercise.Open(t, New, readers).(*table)
	watch := func(tr *trie) func() uint64 {
		return exercise.Watch(t, readers, tr.words, func() int { return int(tr.used) })
	}
	v6 := slices.Concat(exercise.Cluster(rng, "2001:db8::/32", 46, 200), exercise.Cluster(rng, "2000::/12", 20, 20), exercise.Cluster(rng, "::/0", 12, 5))
	exercise.Writes(t, both, v6, watch(&both.v6), 1.02, 40926)
	// Up to four IPv4 entries share a word.
	v4 := slices.Concat(exercise.Cluster(rng, "10.0.0.0/12", 22, 200), exercise.Cluster(rng, "10.0.0.0/14", 29, 20))
	exercise.Writes(t, both, v4, watch(&both.v4), 2.5, 14649)
}
