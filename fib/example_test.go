package fib_test

import (
	"fmt"
	"maps"
	"net/netip"
	"sync/atomic"
	"testing"

	"carom/fib"
	"carom/fib/bpfl"
	"carom/fib/fibtest"
)

func Example() {
	readers := &fib.Readers{}
	table, err := bpfl.New(fib.Options{Readers: readers})
	if err != nil {
		panic(err)
	}
	defer table.Close()
	if err := table.Insert(netip.MustParsePrefix("198.18.0.0/15"), 7); err != nil {
		panic(err)
	}

	reader := readers.NewReader() // one for each goroutine that looks up
	defer reader.Close()
	reader.Enter()
	fmt.Println(table.Lookup(netip.MustParseAddr("198.19.0.1")), table.Lookup(netip.MustParseAddr("203.0.113.1")))
	reader.Leave()
	// Output: 7 0
}

// hashTable shows the least that a new algorithm must do. It keeps prefixes in
// hash buckets and tries each length. Lookups read an immutable snapshot, and the
// garbage collector frees old ones, so it needs no fib.Readers.
type hashTable struct {
	snapshot atomic.Pointer[buckets]
	limit    int
	stats    fib.Stats
}

// buckets has two levels, so that an update copies little.
type buckets [64]*[64]map[netip.Prefix]fib.Group

func newHashTable(opts fib.Options) (fib.Table, error) {
	t, empty := &hashTable{limit: opts.Limit()}, &buckets{}
	for i := range empty {
		empty[i] = new([64]map[netip.Prefix]fib.Group)
	}
	t.snapshot.Store(empty)
	return t, nil
}

func hash(p netip.Prefix) (i, j uint64) {
	a := fib.From6(p.Addr())
	h := (a.Hi ^ a.Lo) * 0x9e3779b97f4a7c15
	return h >> 58, h >> 52 % 64
}

func (b *buckets) get(p netip.Prefix) fib.Group {
	i, j := hash(p)
	return b[i][j][p]
}

// set publishes a change by one store. NoRoute deletes.
func (t *hashTable) set(p netip.Prefix, group fib.Group) {
	i, j := hash(p)
	next := *t.snapshot.Load()
	row, bucket := *next[i], map[netip.Prefix]fib.Group{}
	maps.Copy(bucket, row[j])
	if bucket[p] = group; group == fib.NoRoute {
		delete(bucket, p)
	}
	s := &t.stats.IPv6
	if p.Addr().Is4() {
		s = &t.stats.IPv4
	}
	s.Prefixes += len(bucket) - len(row[j])
	s.Bytes, s.Depth, s.Writes = 40*s.Prefixes, p.Addr().BitLen()+1, s.Writes+uint64(len(bucket))
	s.Levels = []fib.Level{{Name: "buckets", Nodes: s.Prefixes, Bytes: s.Bytes}}
	row[j], next[i] = bucket, &row
	t.snapshot.Store(&next)
}

func (t *hashTable) Insert(p netip.Prefix, group fib.Group) error {
	if err := fib.CheckInsert(p, group); err != nil {
		return err
	}
	if t.Get(p) == fib.NoRoute && t.stats.IPv4.Prefixes+t.stats.IPv6.Prefixes >= t.limit {
		return fmt.Errorf("%s: %w", p, fib.ErrFull)
	}
	t.set(p.Masked(), group)
	return nil
}

func (t *hashTable) Delete(p netip.Prefix) bool {
	found := t.Get(p) != fib.NoRoute
	if found {
		t.set(p.Masked(), fib.NoRoute)
	}
	return found
}

func (t *hashTable) Get(p netip.Prefix) fib.Group { return t.snapshot.Load().get(p.Masked()) }

func (t *hashTable) Lookup(addr netip.Addr) (group fib.Group) {
	b := t.snapshot.Load()
	for bits := addr.BitLen(); bits >= 0 && group == fib.NoRoute; bits-- {
		group = b.get(netip.PrefixFrom(addr, bits).Masked())
	}
	return group
}

func (t *hashTable) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	for i, a := range addrs {
		groups[i] = t.Lookup(a.Addr())
	}
}

func (t *hashTable) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	for i, a := range addrs {
		groups[i] = t.Lookup(a.Addr())
	}
}

func (t *hashTable) Stats() fib.Stats { return t.stats }

func (t *hashTable) Close() {}

func TestHashTable(t *testing.T) { fibtest.Run(t, newHashTable) }
