package polp

import (
	"errors"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"carom/fib"
	"carom/fib/fibtest"
	"carom/fib/internal/exercise"
	"carom/fib/internal/family"
	"carom/fib/internal/sample"
)

func splitAt(depth int) func(fib.Options) (fib.Table, error) {
	return func(opts fib.Options) (fib.Table, error) { return NewSplit(opts, depth, depth) }
}

func open(t *testing.T, split int) *family.Table {
	return exercise.Open(t, splitAt(split), &fib.Readers{}).(*family.Table)
}

func TestConformance(t *testing.T) { fibtest.Run(t, New) }

func TestPortableConformance(t *testing.T) {
	defer func(was bool) { vector = was }(vector)
	vector = false
	fibtest.Run(t, New)
}

func TestSplittingDepthIsChecked(t *testing.T) {
	for _, depth := range []int{-1, 0, maxSplit + 1} {
		if _, err := NewSplit(fib.Options{}, 16, depth); err == nil {
			t.Errorf("depth %d was accepted", depth)
		}
	}
}

// check verifies that each subtrie keeps to one pipeline and to rising stages,
// that no pair is shared, needless or lost, and that each leaf is the longest
// prefix above it.
func check(t *testing.T, tr *trie) {
	seen, used := map[uint32]bool{}, map[*stage]int{}
	var walk func(node uint32, p family.Prefix, pipe *pipeline, after int, cover uint32) (hasPrefix bool)
	walk = func(node uint32, p family.Prefix, pipe *pipeline, after int, cover uint32) bool {
		group := tr.routes[p]
		if group != fib.NoRoute {
			cover = leaf(p.Bits, group)
		}
		if p.Bits == tr.split {
			if node = *tr.root(p.Addr); node >= inner {
				pipe = tr.pipelineOf(node)
			}
		}
		if p.Bits >= tr.split {
			if node < inner {
				if node != cover {
					t.Fatalf("%x has the leaf %#x, want %#x", p, node, cover)
				}
				return group != fib.NoRoute
			}
			i := pipe.stageOf(node)
			if tr.pipelineOf(node) != pipe || i <= after || seen[node] || slices.Contains(pipe.stages[i].free, node) {
				t.Fatalf("%x has its children in stage %d, and is itself in %d", p, i, after)
			}
			seen[node], after = true, i
			used[&pipe.stages[i]]++
		}
		var children pair
		if p.Bits >= tr.split {
			children = tr.pairs[node-inner]
		}
		p.Bits++
		left := walk(children[0], p, pipe, after, cover)
		if p.Bits <= 64 {
			p.Addr.Hi |= 1 << (64 - p.Bits)
		} else {
			p.Addr.Lo |= 1 << (128 - p.Bits)
		}
		if right := walk(children[1], p, pipe, after, cover); !left && !right && p.Bits > tr.split {
			t.Fatalf("the pair of %x leads to no prefix", p)
		}
		return true
	}
	walk(0, family.Prefix{}, nil, -1, 0)
	for p := range tr.pipelines {
		for i := range tr.stages {
			if s := &tr.pipelines[p].stages[i]; s.used != used[s] || s.next > s.end {
				t.Fatalf("stage %d has %d pairs, but is %+v", i, used[s], s)
			}
		}
	}
}

func TestInvariants(t *testing.T) {
	var shifts, pipelineRemaps, fullRemaps int
	for _, split := range []int{1, 5, 8, 11} {
		rng, both := rand.New(rand.NewPCG(uint64(split), 1)), open(t, split)
		pool := slices.Concat(sample.Nested(rng, 300), exercise.Cluster(rng, "0.0.0.0/0", 24, 700), exercise.Cluster(rng, "10.0.0.0/12", 32, 300))
		exercise.Churn(t, rng, both, pool, 211, func() {
			check(t, both.IPv4.(*trie))
			check(t, both.IPv6.(*trie))
		})
		r := both.IPv4.(*trie).remedy // the first full remapping made the empty table
		shifts, pipelineRemaps, fullRemaps = shifts+r.shifts, pipelineRemaps+r.pipelineRemaps, fullRemaps+r.fullRemaps-1
	}
	if shifts == 0 || pipelineRemaps == 0 || fullRemaps == 0 {
		t.Errorf("%d shifts, %d remappings of a pipeline and %d of all: each should be exercised", shifts, pipelineRemaps, fullRemaps)
	}
}

func TestLookupsSurviveShiftsAndRemapping(t *testing.T) {
	pool := exercise.Cluster(rand.New(rand.NewPCG(1, 2)), "2001::/14", 48, 3000)
	exercise.Steady(t, New, pool[:128], pool[128:])
}

func TestFullPipelinesChangeNothing(t *testing.T) {
	both, oracle, refused := open(t, 16), fibtest.Oracle{}, 0
	both.IPv6.(*trie).maxPairs = 500
	var probes []netip.Addr
	for _, p := range exercise.Scattered(0, 50, 128, false) {
		if err := both.Insert(p, 1); errors.Is(err, fib.ErrFull) {
			refused++
		} else {
			oracle[p] = 1
		}
		probes = append(probes, p.Addr())
	}
	if fibtest.Compare(t, both, oracle, probes); refused == 0 || len(oracle) == 0 {
		t.Errorf("%d of 50 prefixes were refused", refused)
	}
	check(t, both.IPv6.(*trie))
}

func TestWorstCase(t *testing.T) {
	const split = 8
	both, p, nodes := open(t, split), 0, 0
	for _, c := range []struct{ length, n int }{{64, 100}, {48, 900}, {32, 300}, {13, 2500}} {
		exercise.Fill(t, both, exercise.Scattered(p, c.n, c.length, false))
		for range c.n { // formulas 2.2 and 2.3, as the thesis writes them
			if p++; p <= 1<<split {
				nodes += 1 + 2*(c.length-split)
			} else {
				nodes += 2 + 2*(c.length-(int(math.Log2(float64(p-1)))+2))
			}
		}
	}
	// The top node of each subtrie is its DIT entry.
	if _, worst := both.WorstCase(); worst != 4*nodes || both.Stats().IPv6.Bytes != 4*nodes {
		t.Errorf("worst case %d, table %d, formula %d", worst, both.Stats().IPv6.Bytes, 4*nodes)
	}
	random := open(t, split)
	exercise.Fill(t, random, sample.Nested(rand.New(rand.NewPCG(1, 3)), 3000))
	if v4, v6 := random.WorstCase(); v4 < random.Stats().IPv4.Bytes || v6 < random.Stats().IPv6.Bytes {
		t.Errorf("a random table exceeds the worst case of %d and %d", v4, v6)
	}
}

func TestWritesAreCounted(t *testing.T) {
	rng, both := rand.New(rand.NewPCG(1, 1)), open(t, 4)
	tr, last := both.IPv4.(*trie), map[*uint32]uint32{}
	changed := func() (n uint64) {
		now := make(map[*uint32]uint32, len(last))
		var walk func(at *uint32)
		walk = func(at *uint32) {
			if was, ok := last[at]; !ok || was != *at {
				n++
			}
			if now[at] = *at; *at >= inner {
				walk(&tr.pairs[*at-inner][0])
				walk(&tr.pairs[*at-inner][1])
			}
		}
		for i := range tr.dit {
			walk(&tr.dit[i])
		}
		last = now
		return n
	}
	pool := slices.Concat(exercise.Cluster(rng, "0.0.0.0/0", 24, 200), exercise.Cluster(rng, "0.0.0.0/0", 8, 20), exercise.Cluster(rng, "0.0.0.0/0", 2, 2))
	exercise.Writes(t, both, pool, changed, 1.4, 23729)
	if r := tr.remedy; r.shifts == 0 || r.pipelineRemaps == 0 || r.fullRemaps < 2 {
		t.Errorf("the count must cover each remedy: %+v", r)
	}
}
