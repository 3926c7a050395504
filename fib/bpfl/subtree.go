package bpfl

import (
	"math/bits"
	"slices"
	"sync/atomic"
	"unsafe"

	"carom/fib"
)

// A subtree is a binary trie of depth 8 whose nodes are numbered as in a heap:
// 1 is the root, and n has the children 2n and 2n+1. A reference to one is its
// offset, plus denseFlag if it is dense.
const (
	subtreeNodes = 2 << stride
	denseFlag    = 1

	sparseWords = 8
	denseHeader = int(unsafe.Offsetof(dense{}.groups) / 4)
	pageNodes   = 4
	pageWords   = pageNodes / 2
	pages       = subtreeNodes / pageNodes
)

// entry is a prefix of a subtree: from the top, its node, the node's height
// above the leaves, and its group. A longer prefix has a greater entry.
type entry uint32

const nodeShift, heightShift = 20, 16

func entryOf(node uint32, group fib.Group) entry {
	return entry(node<<nodeShift | uint32(stride+1-bits.Len32(node))<<heightShift | uint32(group))
}

func (e entry) node() uint32 { return uint32(e >> nodeShift) }

func (e entry) covers(leaf uint32) bool { return leaf>>(e>>heightShift&15) == e.node() }

// sparse is a subtree of up to eight entries, in any order and with zeros between.
type sparse [sparseWords]uint32

// dense is a subtree with a bit for each node. The thesis gives every node a
// place for its next hop. Here the places come in pages, and only the pages that
// had a prefix when the subtree was written are present. They follow the header.
type dense struct {
	prefixes [subtreeNodes / 64]uint64
	present  [pages / 64]uint64
	groups   [subtreeNodes]fib.Group
}

func denseWords(pages int) int { return denseHeader + pages*pageWords }

func (t *table) sparseAt(ref uint32) *sparse { return (*sparse)(t.Words[ref:]) }

func (t *table) denseAt(ref uint32) *dense { return (*dense)(unsafe.Pointer(&t.Words[ref-denseFlag])) }

func (d *dense) has(node uint32) bool {
	return atomic.LoadUint64(&d.prefixes[node/64])>>(node%64)&1 != 0
}

func (d *dense) hasPlace(node uint32) bool {
	return d.present[node/pageNodes/64]>>(node/pageNodes%64)&1 != 0
}

// place returns where the group of a node in a present page is.
func (d *dense) place(node uint32) *fib.Group {
	page := node / pageNodes
	before := bits.OnesCount64(d.present[0]&(1<<page-1)) + bits.OnesCount64(d.present[1]&(1<<(max(page, 64)-64)-1))
	return &d.groups[uint32(before)*pageNodes+node%pageNodes]
}

// pagesInUse counts the pages that have a prefix.
func (d *dense) pagesInUse() (n int) {
	for _, set := range d.prefixes {
		n += bits.OnesCount64((set | set>>1 | set>>2 | set>>3) & 0x1111_1111_1111_1111)
	}
	return n
}

func ones(words []uint64) (n int) {
	for _, w := range words {
		n += bits.OnesCount64(w)
	}
	return n
}

// match returns the group of the longest prefix on the path to a leaf. The
// reference 0 names an empty subtree.
func (t *table) match(ref, leaf uint32) fib.Group {
	if ref&denseFlag != 0 {
		for d, node := t.denseAt(ref), leaf; node > 0; node /= 2 {
			if d.has(node) {
				return *d.place(node)
			}
		}
		return fib.NoRoute
	}
	s, best := t.sparseAt(ref), entry(0)
	for i := range s {
		if e := entry(atomic.LoadUint32(&s[i])); e.covers(leaf) {
			best = max(best, e)
		}
	}
	return fib.Group(best)
}

// find returns the word with a node's entry, or nil. Node 0 finds a free word.
func (s *sparse) find(node uint32) *uint32 {
	for i, e := range s {
		if entry(e).node() == node {
			return &s[i]
		}
	}
	return nil
}

// groupAt returns the group of exactly this node.
func (t *table) groupAt(ref, node uint32) fib.Group {
	if ref&denseFlag == 0 {
		if word := t.sparseAt(ref).find(node); word != nil {
			return fib.Group(*word)
		}
	} else if d := t.denseAt(ref); d.has(node) {
		return *d.place(node)
	}
	return fib.NoRoute
}

// entries appends a subtree's entries.
func (t *table) entries(ref uint32, list []entry) []entry {
	if ref&denseFlag == 0 {
		for _, e := range t.sparseAt(ref) {
			if e != 0 {
				list = append(list, entry(e))
			}
		}
		return list
	}
	d := t.denseAt(ref)
	for i, set := range d.prefixes {
		for ; set != 0; set &= set - 1 {
			node := uint32(64*i + bits.TrailingZeros64(set))
			list = append(list, entryOf(node, *d.place(node)))
		}
	}
	return list
}

// edit gives a node a group, or NoRoute, in place. It reports false and changes
// nothing if the subtree lacks the room, or would have to change its form or go.
func (l *level) edit(ref, node uint32, group fib.Group) bool {
	if ref&denseFlag != 0 {
		return l.editDense(l.denseAt(ref), node, group)
	}
	s, value := l.sparseAt(ref), uint32(0)
	word := s.find(node)
	if word == nil {
		word = s.find(0)
	}
	if group != fib.NoRoute {
		value = uint32(entryOf(node, group))
	} else if len(l.entries(ref, make([]entry, 0, sparseWords))) == 1 {
		return false
	}
	if word != nil {
		l.restartLookups() // they read the entries in no order of length
		l.store(word, value)
	}
	return word != nil
}

func (l *level) editDense(d *dense, node uint32, group fib.Group) bool {
	if !d.hasPlace(node) || group == fib.NoRoute && ones(d.prefixes[:]) == sparseWords+1 {
		return false
	}
	// A delete leaves the group, for the lookups that have seen its bit.
	if group != fib.NoRoute {
		*d.place(node) = group
		l.writes++
	}
	if d.has(node) != (group != fib.NoRoute) {
		l.pages -= d.pagesInUse()
		atomic.StoreUint64(&d.prefixes[node/64], d.prefixes[node/64]^1<<(node%64))
		l.pages += d.pagesInUse()
		l.writes++
	}
	return true
}

// rewrite is edit by way of a copy. It returns the new reference, or 0 if no prefix is left.
func (l *level) rewrite(ref, node uint32, group fib.Group) uint32 {
	list := l.entries(ref, make([]entry, 0, subtreeNodes))
	if group == fib.NoRoute {
		list = slices.DeleteFunc(list, func(e entry) bool { return e.node() == node })
	} else {
		list = append(list, entryOf(node, group))
	}
	if l.Retire(ref&^denseFlag, l.countSubtree(ref, -1)); len(list) == 0 {
		return 0
	}
	return l.writeSubtree(list)
}

// writeSubtree stores entries as a new subtree and returns its reference.
func (l *level) writeSubtree(list []entry) (ref uint32) {
	if len(list) <= sparseWords {
		ref = l.blank(sparseWords)
		for i, e := range list {
			l.sparseAt(ref)[i] = uint32(e)
		}
	} else {
		var present [pages / 64]uint64
		for _, e := range list {
			present[e.node()/pageNodes/64] |= 1 << (e.node() / pageNodes % 64)
		}
		ref = l.blank(denseWords(ones(present[:]))) + denseFlag
		d := l.denseAt(ref)
		d.present = present
		for _, e := range list {
			d.prefixes[e.node()/64] |= 1 << (e.node() % 64)
			*d.place(e.node()) = fib.Group(e)
		}
	}
	l.countSubtree(ref, 1)
	return ref
}

func (l *level) blank(words int) uint32 {
	at := l.Alloc(words)
	clear(l.Words[at:][:words])
	l.writes += uint64(words)
	return at
}

// countSubtree keeps the level's statistics, and returns the subtree's words.
func (l *level) countSubtree(ref uint32, change int) int {
	if ref&denseFlag == 0 {
		l.sparse += change
		return sparseWords
	}
	d := l.denseAt(ref)
	l.dense += change
	l.pages += change * d.pagesInUse()
	return denseWords(ones(d.present[:]))
}
