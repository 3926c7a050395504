package fibtest

import (
	"net/netip"
	"runtime"
	"sort"
	"sync"
	"sync/atomic"
	"testing"

	"carom/fib"
	"carom/fib/internal/sample"
)

// answer is what an address maps to once a number of updates are complete.
type answer struct {
	from  int64
	group fib.Group
}

type update struct {
	prefix netip.Prefix
	group  fib.Group // NoRoute deletes
}

// racing looks up while a writer updates. The history of every probe is
// worked out beforehand, and each answer must have been right at some moment
// of the lookup that gave it.
func racing(t *testing.T, open maker) {
	const steps = 30000
	rng, readers := seeded(7), &fib.Readers{}
	pool := sample.Nested(rng, 200)
	probes, history := make([]netip.Addr, 128), make([][]answer, 128)
	for i := range probes {
		probes[i], history[i] = sample.Inside(rng, pool[i]), []answer{{}}
	}
	updates, oracle := make([]update, steps), Oracle{}
	for step := range updates {
		u := update{prefix: pool[rng.IntN(len(pool))]}
		if delete(oracle, u.prefix); rng.IntN(2) == 0 {
			u.group = fib.Group(step + 1)
			oracle[u.prefix] = u.group
		}
		updates[step] = u
		for i, probe := range probes {
			if u.prefix.Contains(probe) {
				history[i] = append(history[i], answer{int64(step + 1), oracle.Lookup(probe)})
			}
		}
	}

	table := open(fib.Options{Readers: readers}).table
	var done, passes atomic.Int64
	var wg sync.WaitGroup
	idle := readers.NewReader() // never enters, so must hold nothing up
	defer idle.Close()
	for range 2 {
		reader := readers.NewReader()
		wg.Go(func() {
			defer reader.Close()
			for before := int64(0); before < steps; passes.Add(1) {
				before = done.Load()
				reader.Enter()
				got := lookupAll(table, probes)
				single := int(passes.Load()) % len(probes)
				got[single] = table.Lookup(probes[single])
				reader.Leave()
				after := done.Load() + 1
				for i, group := range got {
					if !wasRight(history[i], group, before, after) && !t.Failed() {
						t.Errorf("%s gave %d during updates %d to %d", probes[i], group, before, after)
					}
				}
				runtime.Gosched()
			}
		})
	}
	for step, u := range updates {
		if u.group == fib.NoRoute {
			table.Delete(u.prefix)
		} else if err := table.Insert(u.prefix, u.group); err != nil {
			t.Error(err)
		}
		done.Add(1)
		for passes.Load() < int64(step/20) { // keeps the readers in the race
			runtime.Gosched()
		}
	}
	wg.Wait()
}

func wasRight(history []answer, group fib.Group, from, to int64) bool {
	first := sort.Search(len(history), func(i int) bool { return history[i].from > from }) - 1
	for _, a := range history[first:] {
		if a.from > to {
			break
		}
		if a.group == group {
			return true
		}
	}
	return false
}
