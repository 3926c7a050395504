package prioritytrie

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"carom/fib"
	"carom/fib/fibtest"
	"carom/fib/internal/exercise"
	"carom/fib/internal/family"
	"carom/fib/internal/sample"
)

func TestConformance(t *testing.T) { fibtest.Run(t, New) }

func open(t *testing.T) *family.Table { return exercise.Open(t, New, &fib.Readers{}).(*family.Table) }

// check verifies that each node is on its prefix's path, and that nothing below
// a priority node is more specific. It returns the lifted ordinary nodes.
func check(t *testing.T, tr *trie, prefixes int) (lifted int) {
	nodes := 0
	var walk func(at uint32, path []uint32, priorities []family.Prefix)
	walk = func(at uint32, path []uint32, priorities []family.Prefix) {
		if at == 0 {
			return
		}
		n := tr.read(at)
		nodes++
		for depth, side := range path {
			if n.Bits <= depth || family.Bit(n.Addr, depth) != side {
				t.Fatalf("%x is at %v", n.Prefix, path)
			}
		}
		for _, above := range priorities {
			if n.Bits >= above.Bits && above.Contains(n.Addr) {
				t.Fatalf("%x is below the priority node %x", n.Prefix, above)
			}
		}
		if n.priority {
			priorities = append(priorities, n.Prefix)
		} else if n.Bits > len(path) {
			lifted++
		}
		walk(n.child[0], append(path, 0), priorities)
		walk(n.child[1], append(path, 1), priorities)
	}
	walk(tr.root.Load(), nil, nil)
	if nodes != prefixes || tr.Live() != nodes*tr.nodeWords || lifted != tr.lifted || lifted > rebuildFloor+nodes/rebuildShare {
		t.Fatalf("%d prefixes: %d nodes in %d words, %d lifted, counted as %d", prefixes, nodes, tr.Live(), lifted, tr.lifted)
	}
	return lifted
}

func TestInvariants(t *testing.T) {
	restored := 0
	for seed := range uint64(10) {
		rng, both := rand.New(rand.NewPCG(seed, 1)), open(t)
		exercise.Churn(t, rng, both, sample.Nested(rng, 600), 53, func() {
			stats := both.Stats()
			for tr, prefixes := range map[*trie]int{both.IPv4.(*trie): stats.IPv4.Prefixes, both.IPv6.(*trie): stats.IPv6.Prefixes} {
				if lifted := check(t, tr, prefixes); seed%2 == 0 {
					if tr.rebuild(); check(t, tr, prefixes) != 0 {
						t.Fatal("the rebuild left ordinary nodes above their depth")
					}
					restored += lifted
				}
			}
		})
	}
	if restored == 0 {
		t.Error("no rebuild had anything to restore")
	}
}

func TestLookupStopsAtAPriorityNode(t *testing.T) {
	both, addr := open(t), netip.MustParseAddr("10.0.0.1")
	tr, p := both.IPv4.(*trie), family.PrefixOf(netip.PrefixFrom(addr, 32))
	// Only a lookup that went on past the root would find the longer prefix.
	below := tr.write(&node{route: route{p, 2, true}}, 1)
	tr.publish(tr.write(&node{route{family.Truncate(p.Addr, 8), 1, true}, [2]uint32{below, 0}}, 0))
	fibtest.Compare(t, both, fibtest.Oracle{netip.PrefixFrom(addr, 8).Masked(): 1}, []netip.Addr{addr})
}

func TestWritesAreCounted(t *testing.T) {
	readers, rng := &fib.Readers{}, rand.New(rand.NewPCG(1, 1))
	both := exercise.Open(t, New, readers).(*family.Table)
	var halves []func() uint64
	for _, tr := range []*trie{both.IPv4.(*trie), both.IPv6.(*trie)} {
		nodes, root := exercise.Watch(t, readers, tr.Words, func() int { return tr.Touched() / 4 }), uint32(0)
		halves = append(halves, func() uint64 {
			if old := root; old != tr.root.Load() {
				root = tr.root.Load()
				return nodes() + 1
			}
			return nodes()
		})
	}
	exercise.Writes(t, both, sample.Nested(rng, 300), func() uint64 { return halves[0]() + halves[1]() }, 1, 49308)
}
