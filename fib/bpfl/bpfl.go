// Package bpfl is the Balanced Parallel Frugal Lookup. Prefixes are sorted into
// levels by length, 8 bits to a level. Within a level, the address bits above
// those 8 are a key: ranges of keys select a complete balanced tree, the tree
// finds the key's node, and the node's subtree holds the last 1 to 8 bits.
//
// The structure and its updates follow section 3.1.2.10 of Maksić's thesis
// (Belgrade, 2014), except that a level gains and loses trees as it needs them,
// and that a tree is copied to gain or lose a node, and a subtree to grow.
package bpfl

import (
	"fmt"
	"sync/atomic"

	"carom/fib"
	"carom/fib/internal/arena"
	"carom/fib/internal/family"
)

// stride is the bits of one level.
const stride = 8

// New returns an empty table.
func New(opts fib.Options) (fib.Table, error) {
	return family.New(opts, func(width int) (family.Structure, error) {
		t := &table{levels: make([]level, width/stride)}
		for i := range t.levels {
			t.levels[i].table, t.levels[i].keyBits = t, i*stride
		}
		return t, t.Open(max(denseWords(pages), t.levels[len(t.levels)-1].treeWords()), opts.Readers)
	})
}

// table is one address family.
type table struct {
	levels []level
	// version makes running lookups start again. It changes only between two
	// stores of which a lookup must not see the second alone, so a stalled
	// writer holds no lookup up.
	version atomic.Uint64
	arena.Arena

	longestAdd int // the length of the longest new prefix since version changed
	writes     uint64
}

// level holds the prefixes of keyBits+1 to keyBits+8 bits. The first level also
// holds the default route.
type level struct {
	*table
	keyBits int
	ranges  atomic.Pointer[ranges] // nil while the level is empty
	_       [64]byte               // the counters stay off the line that lookups read

	sparse, dense int
	pages         int // of dense subtrees, with a prefix
}

// deep reports whether keys need their low 64 bits to be told from each other
// and from the filler of empty tree slots.
func (l *level) deep() bool { return l.keyBits >= 64 }

// narrow reports whether keys are so short that a few vectors hold those of a tree.
func (l *level) narrow() bool { return l.keyBits <= narrowBits }

// locate returns a prefix's level, its key there, and its node in the subtree.
func (t *table) locate(p family.Prefix) (*level, fib.Addr6, uint32) {
	l := &t.levels[max(p.Bits-1, 0)/stride]
	return l, l.key(p.Addr), l.leaf(p.Addr) >> (l.keyBits + stride - p.Bits)
}

func (l *level) key(addr fib.Addr6) fib.Addr6 { return family.Truncate(addr, l.keyBits).Addr }

// leaf returns the lowest subtree node on an address's path.
func (l *level) leaf(addr fib.Addr6) uint32 {
	half := addr.Hi
	if l.deep() {
		half = addr.Lo
	}
	return 1<<stride | uint32(uint8(half>>((56-l.keyBits)&63)))
}

func (t *table) Writes() uint64 { return t.writes }

// nodeBytes is the size of a key and the reference to its subtree.
func (l *level) nodeBytes() int {
	switch {
	case l.narrow():
		return 6
	case l.deep():
		return 20
	}
	return 12
}

func (l *level) bytes(sparse, dense, pages int) int {
	return (sparse+dense)*l.nodeBytes() + 4*sparseWords*sparse + 4*denseHeader*dense + 4*pageWords*pages
}

func (t *table) Stats() fib.FamilyStats {
	s, bounds := fib.FamilyStats{WriterBytes: t.Touched()}, fib.Level{Name: "ranges"}
	for i := range t.levels {
		l := &t.levels[i]
		r := l.ranges.Load()
		if r == nil {
			continue
		}
		name := fmt.Sprintf("/%d-/%d", l.keyBits+min(i, 1), l.keyBits+stride)
		bytes := l.bytes(l.sparse, l.dense, l.pages)
		s.Levels = append(s.Levels, fib.Level{Name: name, Nodes: l.sparse + l.dense, Bytes: bytes})
		s.WriterBytes -= bytes // leaves empty slots and free blocks
		s.Depth += l.depth(r)
		bounds.Nodes += len(r.trees)
		bounds.Bytes += 12 * len(r.trees)
	}
	if bounds.Nodes > 0 {
		s.Levels = append(s.Levels, bounds)
	}
	return s
}

// WorstCase is the thesis's formulas 2.4 to 2.6, which leave the ranges out.
// Each prefix takes a tree node while the level has keys left, and the rest make
// as many subtrees dense as they can, with a page for each prefix.
func (t *table) WorstCase(lengths *family.Lengths) (bytes int) {
	prefixes := make([]int, len(t.levels))
	for bits, n := range lengths[:stride*len(t.levels)+1] {
		prefixes[max(bits-1, 0)/stride] += n
	}
	for i, n := range prefixes {
		nodes := min(n, 1<<min(i*stride, 62))
		dense := min(nodes, (n-nodes)/sparseWords)
		sparse := nodes - dense
		bytes += t.levels[i].bytes(sparse, dense, min(n-sparse, dense*pages))
	}
	return bytes
}
