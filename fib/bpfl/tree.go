package bpfl

import (
	"cmp"
	"math/bits"
	"sort"
	"sync/atomic"
	"unsafe"

	"carom/fib"
)

// A balanced tree is complete: its n nodes fill slots 1 to n, where slot i has
// the children 2i and 2i+1. In memory it is arrays by slot: the subtree references,
// the top 16 or 64 bits of each key, and at deep levels the low 64. Slot 0 has n
// for its key. It and the empty slots have the reference 0.
const (
	treeDepth    = 6
	treeSlots    = 1 << treeDepth
	treeCapacity = treeSlots - 1
	keysOffset   = treeSlots
	narrowBits   = 16
	// filler is the key of an empty slot. Only at narrow and deep levels can a real key look the same.
	filler = ^uint64(0)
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

func (l *level) narrowKeys(tree uint32) *[treeSlots]uint16 {
	return (*[treeSlots]uint16)(unsafe.Pointer(&l.Words[tree+keysOffset]))
}

// high returns the top 64 bits of a slot's key.
func (l *level) high(tree uint32, slot int) uint64 {
	if l.narrow() {
		return uint64(l.narrowKeys(tree)[slot%treeSlots]) << (64 - narrowBits)
	}
	return l.Wide[int(tree+keysOffset)/2+slot]
}

func (l *level) size(tree uint32) int { return int(l.high(tree, 0) >> (64 - narrowBits)) }

func (l *level) keyAt(tree uint32, slot int) fib.Addr6 {
	key := fib.Addr6{Hi: l.high(tree, slot)}
	if l.deep() {
		key.Lo = l.Wide[int(tree+keysOffset)/2+treeSlots+slot]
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
			return &l.Words[int(tree)+slot]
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
		list = append(list, treeNode{l.keyAt(tree, slot), l.Words[int(tree)+slot]})
	}
	return list
}

func (l *level) treeWords() int { return treeSlots * l.nodeBytes() / 4 }

// takeTree appends the nodes of a tree that the current update replaces.
func (l *level) takeTree(tree uint32, list []treeNode) []treeNode {
	l.Retire(tree, l.treeWords())
	return l.nodes(tree, list)
}

// writeTree stores sorted nodes as a new complete tree.
func (l *level) writeTree(list []treeNode) uint32 {
	var slots [treeSlots]treeNode
	slots[0].key.Hi = uint64(len(list)) << (64 - narrowBits)
	for i, slot := range inOrder[len(list)] {
		slots[slot] = list[i]
	}
	for slot := len(list) + 1; slot < treeSlots; slot++ {
		slots[slot].key.Hi = filler
	}
	tree := l.Alloc(l.treeWords())
	keys := l.Wide[(tree+keysOffset)/2:]
	for slot, n := range slots {
		l.Words[int(tree)+slot] = n.ref
		switch {
		case l.narrow():
			l.narrowKeys(tree)[slot] = uint16(n.key.Hi >> (64 - narrowBits))
		case l.deep():
			keys[slot], keys[treeSlots+slot] = n.key.Hi, n.key.Lo
		default:
			keys[slot] = n.key.Hi
		}
	}
	l.writes += uint64(l.treeWords())
	return tree
}
