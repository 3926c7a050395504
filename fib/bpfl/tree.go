package bpfl

import (
	"cmp"
	"math/bits"
	"sort"
	"sync/atomic"

	"carom/fib"
)

// A balanced tree is complete: its n nodes fill slots 1 to n, where slot i has
// the children 2i and 2i+1. In memory it is three arrays by slot: the high half
// of each key, the subtree references, and at deep levels the low halves. Slot 0
// of the first holds n, and its empty slots hold filler.
const (
	treeDepth     = 6
	treeSlots     = 1 << treeDepth
	treeCapacity  = treeSlots - 1
	refsOffset    = 2 * treeSlots
	treeWords     = 3 * treeSlots
	deepTreeWords = 5 * treeSlots
	filler        = ^uint64(0)
)

type treeNode struct {
	key fib.Addr6
	ref uint32
}

// ranges selects a tree: tree i has the keys from bound i up to bound i+1. A
// bound must change by one store, so at deep levels it is the offset of the key.
type ranges struct {
	bounds []uint64
	trees  []uint32
}

func compare(a, b fib.Addr6) int {
	if a.Hi != b.Hi {
		return cmp.Compare(a.Hi, b.Hi)
	}
	return cmp.Compare(a.Lo, b.Lo)
}

func (l *level) bound(r *ranges, i int) fib.Addr6 {
	b := atomic.LoadUint64(&r.bounds[i])
	if l.deep() {
		return fib.Addr6{Hi: l.Wide[b/2], Lo: l.Wide[b/2+1]}
	}
	return fib.Addr6{Hi: b}
}

func (l *level) writeBound(key fib.Addr6) uint64 {
	if !l.deep() {
		return key.Hi
	}
	at := l.Alloc(4)
	l.Wide[at/2], l.Wide[at/2+1] = key.Hi, key.Lo
	l.writes += 4
	return uint64(at)
}

func (l *level) retireBound(bound uint64) {
	if l.deep() {
		l.Retire(uint32(bound), 4)
	}
}

// selectTree returns the index of the range that a key is in.
func (l *level) selectTree(r *ranges, key fib.Addr6) int {
	return sort.Search(len(r.bounds)-1, func(i int) bool { return compare(l.bound(r, i+1), key) > 0 })
}

func (l *level) size(tree uint32) int { return int(l.Wide[tree/2]) }

func (l *level) keyAt(tree uint32, slot int) fib.Addr6 {
	key := fib.Addr6{Hi: l.Wide[int(tree/2)+slot]}
	if l.deep() {
		key.Lo = l.Wide[int(tree+treeWords)/2+slot]
	}
	return key
}

// find returns the word that refers to a key's subtree, or nil.
func (l *level) find(key fib.Addr6) *uint32 {
	r := l.ranges.Load()
	if r == nil {
		return nil
	}
	tree := atomic.LoadUint32(&r.trees[l.selectTree(r, key)])
	for slot, n := 1, l.size(tree); slot <= n; {
		order := compare(key, l.keyAt(tree, slot))
		if order == 0 {
			return &l.Words[int(tree)+refsOffset+slot]
		}
		slot = 2*slot + (order+1)/2
	}
	return nil
}

// depth counts the bounds, tree nodes and subtree of the longest search.
func (l *level) depth(r *ranges) int {
	largest := 0
	for _, tree := range r.trees {
		largest = max(largest, l.size(tree))
	}
	return bits.Len(uint(len(r.trees)-1)) + bits.Len(uint(largest)) + 1
}

// inOrder lists the slots of a complete tree of each size, by rising key.
var inOrder = func() (orders [treeSlots][]int) {
	for n := range orders {
		var visit func(slot int)
		visit = func(slot int) {
			if slot <= n {
				visit(2 * slot)
				orders[n] = append(orders[n], slot)
				visit(2*slot + 1)
			}
		}
		visit(1)
	}
	return orders
}()

// nodes appends a tree's nodes by rising key.
func (l *level) nodes(tree uint32, list []treeNode) []treeNode {
	for _, slot := range inOrder[l.size(tree)] {
		list = append(list, treeNode{l.keyAt(tree, slot), l.Words[int(tree)+refsOffset+slot]})
	}
	return list
}

func (l *level) treeWords() int {
	if l.deep() {
		return deepTreeWords
	}
	return treeWords
}

// takeTree appends the nodes of a tree that the current update replaces.
func (l *level) takeTree(tree uint32, list []treeNode) []treeNode {
	l.Retire(tree, l.treeWords())
	return l.nodes(tree, list)
}

// writeTree stores sorted nodes as a new complete tree.
func (l *level) writeTree(list []treeNode) uint32 {
	tree := l.Alloc(l.treeWords())
	keys := l.Wide[tree/2:]
	keys[0] = uint64(len(list))
	for i, slot := range inOrder[len(list)] {
		keys[slot], l.Words[int(tree)+refsOffset+slot] = list[i].key.Hi, list[i].ref
		if l.deep() {
			keys[treeWords/2+slot] = list[i].key.Lo
		}
	}
	for slot := len(list) + 1; slot < treeSlots; slot++ {
		keys[slot] = filler
	}
	l.writes += uint64(2*treeSlots + len(list)*(l.nodeBytes()/4-2))
	return tree
}
