package bpfl

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"carom/fib"
	"carom/fib/fibtest"
	"carom/fib/internal/exercise"
	"carom/fib/internal/family"
	"carom/fib/internal/sample"
)

func TestConformance(t *testing.T) { fibtest.Run(t, New) }

func TestPortableConformance(t *testing.T) {
	defer func(was bool) { vector = was }(vector)
	vector = false
	fibtest.Run(t, New)
}

func open(t *testing.T) *family.Table { return exercise.Open(t, New, &fib.Readers{}).(*family.Table) }

// checkLevel checks a level's ranges, trees and subtrees, and returns how many
// prefixes and arena words it has.
func checkLevel(t *testing.T, l *level) (prefixes, words int) {
	var sparse, dense, pages int
	r := l.ranges.Load()
	for i := 0; r != nil && i < len(r.trees); i++ {
		tree, keys := r.trees[i], []fib.Addr6{}
		n := l.size(tree)
		var walk func(slot int)
		walk = func(slot int) {
			if slot > n {
				if slot < treeSlots && (l.high(tree, slot)>>48 != filler>>48 || l.Words[int(tree)+slot] != 0) {
					t.Fatalf("slot %d of a tree of %d nodes is not empty", slot, n)
				}
				return
			}
			walk(2 * slot)
			keys = append(keys, l.keyAt(tree, slot))
			walk(2*slot + 1)
			ref := l.Words[int(tree)+slot]
			list := l.entries(ref, nil)
			if len(list) == 0 || (ref&denseFlag != 0) != (len(list) > 8) {
				t.Fatalf("subtree %#x has the entries %x", ref, list)
			}
			if prefixes += len(list); len(list) > 8 {
				dense, words = dense+1, words+(denseWords(ones(l.denseAt(ref).present[:]))+3)&^3
				pages += len(slices.CompactFunc(list, func(a, b entry) bool { return a.node()/pageNodes == b.node()/pageNodes }))
			} else {
				sparse, words = sparse+1, words+sparseWords
			}
		}
		walk(1)
		if n < 1 || n > treeCapacity || !slices.IsSortedFunc(keys, compare) || len(slices.Compact(slices.Clone(keys))) != n {
			t.Fatalf("not a search tree: %x", keys)
		}
		if compare(keys[0], l.bound(r, i)) < 0 || i+1 < len(r.trees) && compare(keys[n-1], l.bound(r, i+1)) >= 0 {
			t.Fatalf("tree %d has keys outside its range", i)
		}
		if words += l.treeWords(); l.deep() {
			words += 4
		}
	}
	if sparse != l.sparse || dense != l.dense || pages != l.pages {
		t.Fatalf("%d sparse and %d dense subtrees with %d pages, counted as %d, %d and %d", sparse, dense, pages, l.sparse, l.dense, l.pages)
	}
	return prefixes, words
}

func TestInvariants(t *testing.T) {
	for seed := range uint64(4) {
		rng, both := rand.New(rand.NewPCG(seed, 1)), open(t)
		pool := slices.Concat(sample.Nested(rng, 300), exercise.Cluster(rng, "10.0.0.0/8", 24, 2000),
			exercise.Cluster(rng, "2001:db8::/32", 64, 500), exercise.Cluster(rng, "ffff:ffff:ffff:ffff::/64", 128, 500))
		exercise.Churn(t, rng, both, pool, 97, func() {
			stats := both.Stats()
			for half, want := range map[*table]int{both.IPv4.(*table): stats.IPv4.Prefixes, both.IPv6.(*table): stats.IPv6.Prefixes} {
				prefixes, words := 0, 0
				for i := range half.levels {
					p, w := checkLevel(t, &half.levels[i])
					prefixes, words = prefixes+p, words+w
				}
				if prefixes != want || words != half.Live() {
					t.Fatalf("reached %d prefixes in %d words, want %d in %d", prefixes, words, want, half.Live())
				}
			}
		})
	}
}

func TestNodesMoveToNeighbouringTrees(t *testing.T) {
	both := open(t)
	for i := range 2 * treeCapacity { // all of them fall in the last range
		exercise.Fill(t, both, []netip.Prefix{netip.PrefixFrom(fib.Addr4(i<<16).Addr(), 24)})
	}
	l := &both.IPv4.(*table).levels[2]
	if r := l.ranges.Load(); len(r.trees) != 2 || l.size(r.trees[0]) != treeCapacity {
		t.Errorf("%d trees, the first with %d nodes; want two full ones", len(r.trees), l.size(r.trees[0]))
	}
}

// A narrow key can equal the filler, and the size that slot 0 holds.
func TestNarrowKeysAreToldFromEmptySlots(t *testing.T) {
	defer func(was bool) { vector = was }(vector)
	table, oracle := open(t), fibtest.Oracle{}
	probes := []netip.Addr{netip.MustParseAddr("255.255.0.1")}
	for i := range treeSlots {
		probes = append(probes, fib.Addr4(i<<16).Addr())
	}
	kernels := []bool{false, vector}
	for i := range treeCapacity {
		p := netip.PrefixFrom(fib.Addr4((treeCapacity-i)<<16).Addr(), 24)
		if i == 5 {
			p = netip.MustParsePrefix("255.255.0.0/24")
		}
		oracle[p] = 1
		exercise.Fill(t, table, []netip.Prefix{p})
		for _, vector = range kernels {
			fibtest.Compare(t, table, oracle, probes)
		}
	}
}

func TestLookupsSurviveMovesSplitsAndMerges(t *testing.T) {
	for _, length := range []int{64, 128} {
		pool := exercise.Cluster(rand.New(rand.NewPCG(1, 2)), "2000::/3", length, 1500)
		exercise.Steady(t, New, pool[:128], pool[128:])
	}
}

func TestSubtreesChangeInPlace(t *testing.T) {
	for _, c := range []struct {
		form     string
		prefixes int
		writes   [3]uint64 // to insert, replace and delete
	}{{"sparse", 3, [3]uint64{1, 1, 1}}, {"dense", 101, [3]uint64{2, 1, 1}}} {
		both := open(t)
		nth := func(i int) netip.Prefix { return netip.PrefixFrom(fib.Addr4(10<<24|i<<8).Addr(), 24) }
		for i := range c.prefixes {
			exercise.Fill(t, both, []netip.Prefix{nth(i)})
		}
		for step, group := range []fib.Group{7, 8, fib.NoRoute} {
			p, before := nth(c.prefixes), both.Writes()
			if group == fib.NoRoute {
				both.Delete(p)
			} else if err := both.Insert(p, group); err != nil {
				t.Fatal(err)
			}
			if got, n := both.Lookup(p.Addr()), both.Writes()-before; got != group || n != c.writes[step] {
				t.Errorf("%s, step %d: group %d after %d writes, want %d after %d", c.form, step, got, n, group, c.writes[step])
			}
		}
	}
}

// The writer keeps one of two nested prefixes in the subtree at all times, and
// gives the shorter a wrong group only while the longer hides it.
func TestLookupsSurviveEditsInPlace(t *testing.T) {
	for _, others := range []int{2, 20} {
		readers := &fib.Readers{}
		table := exercise.Open(t, New, readers)
		long, short := netip.MustParsePrefix("10.0.0.0/24"), netip.MustParsePrefix("10.0.0.0/17")
		exercise.Fill(t, table, append([]netip.Prefix{short}, exercise.Cluster(rand.New(rand.NewPCG(1, 1)), "10.0.128.0/17", 24, others)...))
		var done atomic.Bool
		var wg sync.WaitGroup
		wg.Go(func() {
			reader, addrs, got := readers.NewReader(), slices.Repeat([]fib.Addr4{fib.From4(long.Addr())}, 16), make([]fib.Group, 16)
			defer reader.Close()
			for !done.Load() && !t.Failed() {
				reader.Enter()
				table.Lookup4(addrs, got)
				got[0] = table.Lookup(long.Addr())
				if reader.Leave(); slices.Min(got) != 1 || slices.Max(got) != 1 {
					t.Errorf("beside %d other prefixes, the answers were %d", others, got)
				}
			}
		})
		for range 100_000 {
			err := errors.Join(table.Insert(long, 1), table.Insert(short, 2))
			table.Delete(short)
			if err := errors.Join(err, table.Insert(short, 1)); err != nil || !table.Delete(long) {
				t.Errorf("an update failed: %v", err)
				break
			}
		}
		done.Store(true)
		wg.Wait()
	}
}

func TestWorstCase(t *testing.T) {
	// Sixteen-bit prefixes have 256 keys. The first 256 take a node each; the
	// rest fill one subtree after another.
	const node, sparse, bitmap, page = 6, 32, 80, 8
	for _, c := range []struct {
		formula           string
		extra, each, want int
	}{
		{"2.4", 0, 8, 256 * (node + sparse)},
		{"2.5", 10 * 8, 8, 256*node + 10*(bitmap+page*9) + 246*sparse},
		{"2.6", 256 * 20, 20, 256 * (node + bitmap + page*21)},
	} {
		list := exercise.Scattered(0, 256, 16, true)
		for i := range c.extra {
			list = append(list, netip.PrefixFrom(fib.Addr4(i/c.each<<24|(1+i%c.each)*pageNodes<<16).Addr(), 16))
		}
		both := open(t)
		exercise.Fill(t, both, list)
		if worst, _ := both.WorstCase(); worst != c.want || both.Stats().IPv4.Levels[0].Bytes != c.want {
			t.Errorf("formula %s: worst case %d, levels %+v, want %d", c.formula, worst, both.Stats().IPv4.Levels, c.want)
		}
	}
	withoutRanges := func(s fib.FamilyStats) int { return s.Bytes - s.Levels[len(s.Levels)-1].Bytes }
	scattered, random := open(t), open(t)
	for _, length := range []int{29, 48, 64, 127} {
		exercise.Fill(t, scattered, exercise.Scattered(0, 700, length, false))
	}
	if _, worst := scattered.WorstCase(); worst != withoutRanges(scattered.Stats().IPv6) {
		t.Errorf("worst case %d, but the worst table takes %d", worst, withoutRanges(scattered.Stats().IPv6))
	}
	exercise.Fill(t, random, sample.Nested(rand.New(rand.NewPCG(1, 3)), 5000))
	if v4, v6 := random.WorstCase(); v4 < withoutRanges(random.Stats().IPv4) || v6 < withoutRanges(random.Stats().IPv6) {
		t.Errorf("a random table exceeds the worst case of %d and %d", v4, v6)
	}
}

func TestWritesAreCounted(t *testing.T) {
	readers, rng := &fib.Readers{}, rand.New(rand.NewPCG(1, 1))
	both := exercise.Open(t, New, readers).(*family.Table)
	half := both.IPv6.(*table)
	nodes := exercise.Watch(t, readers, half.Words, func() int { return half.Touched() / 4 })
	current, copies := make([]*ranges, len(half.levels)), make([]ranges, len(half.levels))
	changed := func() uint64 {
		n := nodes()
		for i := range half.levels {
			r := half.levels[i].ranges.Load()
			if r != current[i] {
				n++
			}
			for j := 0; r != nil && j < len(r.trees); j++ {
				if r != current[i] || r.bounds[j] != copies[i].bounds[j] {
					n += 2
				}
				if r != current[i] || r.trees[j] != copies[i].trees[j] {
					n++
				}
			}
			if current[i] = r; r != nil {
				copies[i] = ranges{slices.Clone(r.bounds), slices.Clone(r.trees)}
			}
		}
		return n
	}
	pool := slices.Concat(exercise.Cluster(rng, "2000::/3", 48, 150), exercise.Cluster(rng, "2000::/3", 128, 150), exercise.Cluster(rng, "2001:db8::/32", 40, 40))
	exercise.Writes(t, both, pool, changed, 1.002, 246610)
}
