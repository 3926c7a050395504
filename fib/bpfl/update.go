package bpfl

import (
	"slices"
	"sync/atomic"

	"carom/fib"
	"carom/fib/internal/family"
)

func (t *table) Get(p family.Prefix) fib.Group {
	l, key, node := t.locate(p)
	if ref := l.find(key); ref != nil {
		return t.groupAt(*ref, node)
	}
	return fib.NoRoute
}

func (t *table) Add(p family.Prefix, group fib.Group) bool {
	if t.Full() {
		return false
	}
	t.set(p, group)
	t.longestAdd = p.Bits
	return true
}

func (t *table) Replace(p family.Prefix, group fib.Group) { t.set(p, group) }

func (t *table) Remove(p family.Prefix) { t.set(p, fib.NoRoute) }

func (t *table) set(p family.Prefix, group fib.Group) {
	// Lookups go from long prefixes to short ones, and one that has missed a new long
	// prefix must not go on to see a later change to a short one: that answer was never right.
	if p.Bits < t.longestAdd {
		t.restartLookups()
	}
	l, key, node := t.locate(p)
	if ref := l.find(key); ref == nil {
		l.addNode(treeNode{key, l.writeSubtree([]entry{entryOf(node, group)})})
	} else if l.edit(*ref, node, group) {
		return
	} else if fresh := l.rewrite(*ref, node, group); fresh != 0 {
		t.store(ref, fresh)
	} else {
		l.removeNode(key)
	}
	t.Collect()
}

func (t *table) restartLookups() {
	t.version.Add(1)
	t.longestAdd = 0
}

func (t *table) store(word *uint32, value uint32) {
	atomic.StoreUint32(word, value)
	t.writes++
}

func search(list []treeNode, key fib.Addr6) int {
	i, _ := slices.BinarySearchFunc(list, key, func(n treeNode, key fib.Addr6) int { return compare(n.key, key) })
	return i
}

// addNode puts a node in the tree of its range. A full tree first passes a node
// to a neighbour, and splits if neither has room.
func (l *level) addNode(n treeNode) {
	r := l.ranges.Load()
	if r == nil {
		l.setRanges([]uint64{l.writeBound(fib.Addr6{})}, []uint32{l.writeTree([]treeNode{n})})
		return
	}
	i := l.selectTree(r, n.key)
	if l.size(r.trees[i]) == treeCapacity && l.balance(r, i, 1) {
		i = l.selectTree(r, n.key)
	}
	var buffer [treeSlots]treeNode
	list := l.takeTree(r.trees[i], buffer[:0])
	if list = slices.Insert(list, search(list, n.key), n); len(list) <= treeCapacity {
		l.store(&r.trees[i], l.writeTree(list))
		l.balance(r, i, 2)
		return
	}
	low, high := list[:treeSlots/2], list[treeSlots/2:]
	l.setRanges(
		slices.Concat(r.bounds[:i+1], []uint64{l.writeBound(high[0].key)}, r.bounds[i+1:]),
		slices.Concat(r.trees[:i], []uint32{l.writeTree(low), l.writeTree(high)}, r.trees[i+1:]))
}

// removeNode takes a key out of its tree. A tree that is empty, or that with a
// neighbour would be at most half full, joins that neighbour.
func (l *level) removeNode(key fib.Addr6) {
	r := l.ranges.Load()
	i := l.selectTree(r, key)
	var buffer [treeSlots]treeNode
	list := l.takeTree(r.trees[i], buffer[:0])
	at := search(list, key)
	list = slices.Delete(list, at, at+1)
	for _, j := range [2]int{i - 1, i + 1} {
		if j < 0 || j == len(r.trees) || len(list) > 0 && len(list)+l.size(r.trees[j]) > treeCapacity/2 {
			continue
		}
		list = l.takeTree(r.trees[j], list)
		slices.SortFunc(list, func(a, b treeNode) int { return compare(a.key, b.key) })
		high := max(i, j)
		l.retireBound(r.bounds[high])
		l.setRanges(
			slices.Concat(r.bounds[:high], r.bounds[high+1:]),
			slices.Concat(r.trees[:high-1], []uint32{l.writeTree(list)}, r.trees[high+1:]))
		return
	}
	if len(list) == 0 {
		l.retireBound(r.bounds[0])
		l.ranges.Store(nil)
		l.writes++
		return
	}
	l.store(&r.trees[i], l.writeTree(list))
	l.balance(r, i, 2)
}

func (l *level) setRanges(bounds []uint64, trees []uint32) {
	l.ranges.Store(&ranges{bounds, trees})
	l.writes += uint64(3*len(trees) + 1)
}

// balance moves one node between a tree and the neighbour that differs most in
// size, if that is by at least minGap, and reports whether it did.
func (l *level) balance(r *ranges, i, minGap int) bool {
	from, to, widest := 0, 0, minGap-1
	for _, j := range [2]int{i - 1, i + 1} {
		if j < 0 || j == len(r.trees) {
			continue
		}
		if gap := l.size(r.trees[i]) - l.size(r.trees[j]); gap > widest {
			from, to, widest = i, j, gap
		} else if -gap > widest {
			from, to, widest = j, i, -gap
		}
	}
	if from != to {
		l.move(r, from, to)
	}
	return from != to
}

// move passes a tree's outermost node to a neighbour. The node is in both trees
// while the bound changes, and lookups that read the old bound start again.
func (l *level) move(r *ranges, from, to int) {
	var buffer [2 * treeSlots]treeNode
	low, high := min(from, to), max(from, to)
	cut := l.size(r.trees[low]) + from - to
	both := l.takeTree(r.trees[high], l.takeTree(r.trees[low], buffer[:0]))
	gains, loses := both[:cut], both[cut:]
	if to == high {
		gains, loses = loses, gains
	}
	l.store(&r.trees[to], l.writeTree(gains))
	l.retireBound(r.bounds[high])
	atomic.StoreUint64(&r.bounds[high], l.writeBound(both[cut].key))
	l.writes += 2
	l.version.Add(1)
	l.store(&r.trees[from], l.writeTree(loses))
}
