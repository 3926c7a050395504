// Package polp is the Parallel Optimized Linear Pipeline: a leaf-pushed binary
// trie, cut into subtries at a fixed depth. The destination index table (DIT)
// maps the first bits of an address to a subtrie. Each subtrie lives in one
// pipeline, a series of stage memories, with every node in a later stage than
// its parent.
//
// The structure and its updates follow section 3.1.2.9 of Maksić's thesis
// (Belgrade, 2014), except that the memories grow.
package polp

import (
	"fmt"

	"carom/fib"
	"carom/fib/internal/family"
	"carom/internal/linux/hugemem"
)

const (
	defaultSplit = 16
	maxSplit     = 24
	pipelines    = 4
	// spareStages gives even the longest path a choice of stages.
	spareStages = 2
)

// New returns an empty table that splits both families at depth 16.
func New(opts fib.Options) (fib.Table, error) { return NewSplit(opts, defaultSplit, defaultSplit) }

// NewSplit returns an empty table with a splitting depth of 1 to 24 for each
// family. Each further bit doubles the DIT and saves a lookup one read.
func NewSplit(opts fib.Options, ipv4, ipv6 int) (fib.Table, error) {
	if min(ipv4, ipv6) < 1 || max(ipv4, ipv6) > maxSplit {
		return nil, fmt.Errorf("splitting depths %d and %d: each must be 1 to %d", ipv4, ipv6, maxSplit)
	}
	return family.New(opts, func(width int) (family.Structure, error) {
		if width == 32 {
			return newTrie(width, ipv4, opts.Readers)
		}
		return newTrie(width, ipv6, opts.Readers)
	})
}

// A node is one word. With the inner flag, the rest is the address of its two
// children, which lie side by side as a pair. Without, it is a leaf: the length
// of the prefix that was pushed there, and below that its group.
const (
	inner       = 1 << 31
	lengthShift = 16
	pairBytes   = 8
)

type pair [2]uint32

func leaf(bits int, group fib.Group) uint32 { return uint32(bits)<<lengthShift | uint32(group) }

func leafBits(node uint32) int { return int(node >> lengthShift) }

// trie is one address family.
type trie struct {
	dit   []uint32
	pairs []pair
	split int
	_     [64]byte // the writer's stores stay off the line that lookups read

	memory    *hugemem.Array[pair]
	ditMemory *hugemem.Array[uint32]
	readers   *fib.Readers
	pipelines [pipelines]pipeline
	stages    int // of each pipeline
	capacity  int // of each pipeline, in pairs
	maxPairs  int // the most that inserts put in one pipeline

	routes  map[family.Prefix]fib.Group // leaf pushing loses covered prefixes
	lengths family.Lengths
	byDepth [128]int // pairs, by the depth of their parent
	writes  uint64
	remedy  struct{ shifts, pipelineRemaps, fullRemaps int }
}

func newTrie(width, split int, readers *fib.Readers) (*trie, error) {
	memory, err := hugemem.New[pair](2 * pipelines * int(bankPairs))
	if err != nil {
		return nil, err
	}
	dit, err := hugemem.New[uint32](1 << split)
	if err != nil {
		memory.Free()
		return nil, err
	}
	t := &trie{
		dit: dit.Items, pairs: memory.Items, split: split, memory: memory, ditMemory: dit, readers: readers,
		stages: width - split + spareStages, maxPairs: int(bankPairs) / 4, routes: map[family.Prefix]fib.Group{},
	}
	for i := range t.pipelines {
		t.pipelines[i].bank = uint32(2 * i)
	}
	t.remapAll()
	return t, nil
}

func (t *trie) Close() {
	t.memory.Free()
	t.ditMemory.Free()
	t.pairs, t.dit = nil, nil
}

func (t *trie) Writes() uint64 { return t.writes }

func (t *trie) Stats() fib.FamilyStats {
	// A map entry is its key, its padded value and a control byte, at a load
	// between 7/16 and 7/8.
	s := fib.FamilyStats{Depth: 1, WriterBytes: len(t.routes) * 33 * 3 / 2}
	s.Levels = []fib.Level{{Name: "DIT", Nodes: len(t.dit), Bytes: 4 * len(t.dit)}}
	for i := range t.stages {
		used := 0
		for p := range t.pipelines {
			st := &t.pipelines[p].stages[i]
			used += st.used
			s.WriterBytes += pairBytes * (int(st.end-st.base) - st.used)
		}
		if used > 0 {
			s.Levels = append(s.Levels, fib.Level{Name: fmt.Sprint("stage ", i+1), Nodes: 2 * used, Bytes: pairBytes * used})
		}
	}
	for _, n := range t.byDepth {
		s.Depth += min(n, 1)
	}
	return s
}

// WorstCase is the thesis's formulas 2.2 and 2.3, summed by depth: prefixes
// part as early as they can, so each one that is longer than a depth has an
// inner node of its own there, until that depth is full.
func (t *trie) WorstCase(lengths *family.Lengths) int {
	pairs, longer := 0, 0
	for depth := 127; depth >= t.split; depth-- {
		longer += lengths[depth+1]
		pairs += min(longer, 1<<min(depth, 62))
	}
	return 4*len(t.dit) + pairBytes*pairs
}
