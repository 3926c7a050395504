// Package prioritytrie is a binary trie without empty nodes: each place that
// would be empty holds a longer prefix from below. Such a priority node has no
// more specific prefix under it, so a lookup that matches it stops there.
//
// The structure and its updates follow section 3.1.2.8 of Maksić's thesis
// (Belgrade, 2014). An update copies its path and publishes the new root, so
// each lookup sees one state of the table.
package prioritytrie

import (
	"fmt"
	"sync/atomic"

	"carom/fib"
	"carom/fib/internal/arena"
	"carom/fib/internal/family"
)

// New returns an empty table.
func New(opts fib.Options) (fib.Table, error) {
	return family.New(opts, func(width int) (family.Structure, error) {
		t := &trie{nodeWords: 4}
		if width > 32 {
			t.nodeWords = 8
		}
		return t, t.Open(t.nodeWords, opts.Readers)
	})
}

// A node is its two children (0 for none), a word with the group, the length
// and the priority flag, and then the prefix: one word for IPv4, or a word of
// padding and two 64-bit words for IPv6.
const (
	metaWord     = 2
	lengthShift  = 16
	priorityFlag = 1 << 24
)

type trie struct {
	root      atomic.Uint32
	nodeWords int
	arena.Arena

	byDepth [129]int
	nodes   int
	lifted  int // ordinary nodes above their own depth
	writes  uint64
}

type route struct {
	family.Prefix
	group    fib.Group
	priority bool
}

type node struct {
	route
	child [2]uint32
}

func (t *trie) read(at uint32) node {
	w := t.Words[at : at+4]
	addr := family.Widen(fib.Addr4(w[3]))
	if t.nodeWords > 4 {
		addr = fib.Addr6{Hi: t.Wide[at/2+2], Lo: t.Wide[at/2+3]}
	}
	prefix := family.Prefix{Addr: addr, Bits: int(uint8(w[metaWord] >> lengthShift))}
	return node{route{prefix, fib.Group(w[metaWord]), w[metaWord]&priorityFlag != 0}, [2]uint32{w[0], w[1]}}
}

// write stores a new node, which no lookup can reach yet.
func (t *trie) write(n *node, depth int) uint32 {
	at, meta := t.Alloc(t.nodeWords), uint32(n.Bits)<<lengthShift|uint32(n.group)
	if n.priority {
		meta |= priorityFlag
	}
	*(*[4]uint32)(t.Words[at:]) = [4]uint32{n.child[0], n.child[1], meta, uint32(n.Addr.Hi >> 32)}
	if t.nodeWords > 4 {
		t.Wide[at/2+2], t.Wide[at/2+3] = n.Addr.Hi, n.Addr.Lo
	}
	t.writes += uint64(t.nodeWords)
	t.count(n, depth, 1)
	return at
}

// take reads a node that the current update replaces.
func (t *trie) take(at uint32, depth int) node {
	n := t.read(at)
	t.Retire(at, t.nodeWords)
	t.count(&n, depth, -1)
	return n
}

func (t *trie) count(n *node, depth, change int) {
	t.nodes += change
	t.byDepth[depth] += change
	if !n.priority && n.Bits > depth {
		t.lifted += change
	}
}

func (t *trie) Writes() uint64 { return t.writes }

func (t *trie) Stats() fib.FamilyStats {
	s := fib.FamilyStats{WriterBytes: t.Touched() - 4*t.Live()}
	for depth, n := range t.byDepth {
		if n > 0 {
			s.Levels = append(s.Levels, fib.Level{Name: fmt.Sprint("depth ", depth), Nodes: n, Bytes: 4 * t.nodeWords * n})
		}
	}
	s.Depth = len(s.Levels)
	return s
}

// WorstCase is also the best case: one node for each prefix.
func (t *trie) WorstCase(lengths *family.Lengths) (bytes int) {
	for _, n := range lengths {
		bytes += 4 * t.nodeWords * n
	}
	return bytes
}
