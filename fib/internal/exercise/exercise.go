// Package exercise drives forwarding tables for the tests of their invariants.
package exercise

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"carom/fib"
	"carom/fib/fibtest"
	"carom/fib/internal/sample"
)

// Churn fills a table from a pool of prefixes, updates it at random and empties
// it. After every so many updates, and at the end, it compares answers with the
// oracle and calls check.
func Churn(t *testing.T, rng *rand.Rand, table fib.Table, pool []netip.Prefix, every int, check func()) {
	t.Helper()
	routes, step := fibtest.Oracle{}, 0
	for _, insertPercent := range []int{100, 50, 50, 0} {
		for _, i := range rng.Perm(len(pool)) {
			if p := pool[i]; rng.IntN(100) < insertPercent {
				routes[p] = fib.Group(1 + rng.IntN(50))
				if err := table.Insert(p, routes[p]); err != nil {
					t.Fatal(err)
				}
			} else {
				table.Delete(p)
				delete(routes, p)
			}
			if step++; step%every == 0 {
				fibtest.Compare(t, table, routes, probes(rng, pool, 20))
				check()
			}
		}
	}
	fibtest.Compare(t, table, routes, probes(rng, pool, 20))
	check()
}

// Scattered returns prefixes of one length whose bits are their number, lowest
// bit first, so that they part as early as prefixes can.
func Scattered(first, n, length int, ipv4 bool) (list []netip.Prefix) {
	for i := first; i < first+n; i++ {
		addr := fib.Addr6{Hi: bits.Reverse64(uint64(i))}.Addr()
		if ipv4 {
			addr = fib.Addr4(bits.Reverse32(uint32(i))).Addr()
		}
		list = append(list, netip.PrefixFrom(addr, length).Masked())
	}
	return list
}

// Cluster returns n random prefixes of one length inside another prefix.
func Cluster(rng *rand.Rand, within string, length, n int) (list []netip.Prefix) {
	for range n {
		list = append(list, netip.PrefixFrom(sample.Inside(rng, netip.MustParsePrefix(within)), length).Masked())
	}
	return list
}

// probes returns the edges of n prefixes drawn from a pool.
func probes(rng *rand.Rand, pool []netip.Prefix, n int) (addrs []netip.Addr) {
	for range n {
		addrs = append(addrs, sample.Edges(pool[rng.IntN(len(pool))])...)
	}
	return addrs
}

// Fill inserts prefixes.
func Fill(t *testing.T, table fib.Table, prefixes []netip.Prefix) {
	t.Helper()
	for i, p := range prefixes {
		if err := table.Insert(p, fib.Group(1+i%255)); err != nil {
			t.Fatal(err)
		}
	}
}

// Open makes a table that is closed when the test ends.
func Open(t *testing.T, newTable func(fib.Options) (fib.Table, error), readers *fib.Readers) fib.Table {
	t.Helper()
	table, err := newTable(fib.Options{Readers: readers})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	return table
}

// Steady checks that prefixes which nothing updates keep their answers while a
// writer adds and removes others, which must not cover their first addresses.
func Steady(t *testing.T, newTable func(fib.Options) (fib.Table, error), steady, others []netip.Prefix) {
	readers := &fib.Readers{}
	table := Open(t, newTable, readers)
	Fill(t, table, steady)
	addrs, want := make([]fib.Addr6, len(steady)), make([]fib.Group, len(steady))
	for i, p := range steady {
		addrs[i] = fib.From6(p.Addr())
	}
	table.Lookup6(addrs, want)
	var done atomic.Bool
	var wg sync.WaitGroup
	defer wg.Wait()
	defer done.Store(true)
	wg.Go(func() {
		reader, got := readers.NewReader(), make([]fib.Group, len(addrs))
		defer reader.Close()
		for right := true; right && !done.Load(); {
			reader.Enter()
			table.Lookup6(addrs, got)
			reader.Leave()
			if right = slices.Equal(got, want); !right {
				t.Error("an answer changed while other prefixes were updated")
			}
		}
	})
	for range 10 {
		Fill(t, table, others)
		for _, p := range others {
			table.Delete(p)
		}
	}
}
