package bpfl

import (
	"math/bits"
	"sync/atomic"

	"carom/fib"
	"carom/fib/internal/family"
)

// Hardware searches all levels at once. A processor does better to start at the
// longest prefixes and stop at the first level that matches.

func (t *table) Lookup(addr fib.Addr6) fib.Group {
	for {
		version, group := t.version.Load(), fib.NoRoute
		for i := len(t.levels) - 1; i >= 0 && group == fib.NoRoute; i-- {
			if l := &t.levels[i]; l.ranges.Load() != nil {
				group = l.lookup(addr)
			}
		}
		if t.version.Load() == version {
			return group
		}
	}
}

func (l *level) lookup(addr fib.Addr6) fib.Group {
	if ref := l.find(l.key(addr)); ref != nil {
		return l.match(atomic.LoadUint32(ref), l.leaf(addr))
	}
	return fib.NoRoute
}

func (t *table) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	var b batch
	for range batchTries {
		for i, a := range addrs[:min(len(addrs), family.Lanes)] {
			b.addrs[i], b.index[i] = family.Widen(a).Hi, uint8(i)
		}
		if t.lookupBatch(&b, nil, groups[:len(addrs)]) {
			return
		}
	}
	for i, a := range addrs {
		groups[i] = t.Lookup(family.Widen(a))
	}
}

func (t *table) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	var b batch
	for range batchTries {
		for i, a := range addrs[:min(len(addrs), family.Lanes)] {
			b.addrs[i], b.index[i] = a.Hi, uint8(i)
		}
		if t.lookupBatch(&b, addrs, groups[:len(addrs)]) {
			return
		}
	}
	for i, a := range addrs {
		groups[i] = t.Lookup(a)
	}
}

// After batchTries a batch goes one address at a time, which is short enough
// to fit between a busy writer's updates.
const batchTries = 2

// batch has a lane for each lookup that still lacks an answer.
type batch struct {
	addrs  [family.Lanes]uint64 // the high half
	index  [family.Lanes]uint8  // in the caller's batch
	groups [family.Lanes]fib.Group
}

// lookupBatch reports whether its answers hold. Only deep levels read whole.
func (t *table) lookupBatch(b *batch, whole []fib.Addr6, groups []fib.Group) bool {
	version := t.version.Load()
	clear(groups)
	for i, n := len(t.levels)-1, len(groups); i >= 0 && n > 0; i-- {
		l := &t.levels[i]
		switch r := l.ranges.Load(); {
		case r == nil:
			continue
		case l.deep():
			for lane, index := range b.index[:n] {
				b.groups[lane] = l.lookup(whole[index])
			}
		default:
			l.search(r, b, n)
		}
		n = b.settle(n, groups)
	}
	return t.version.Load() == version
}

// settle hands out the answers of n lanes, and returns how many lanes go on.
func (b *batch) settle(n int, groups []fib.Group) (open int) {
	for lane, group := range b.groups[:n] {
		index := b.index[lane]
		groups[index] = group
		b.addrs[uint(open)%family.Lanes], b.index[uint(open)%family.Lanes] = b.addrs[lane], index
		open += int((uint32(group) - 1) >> 31)
	}
	return open
}

// below is 1 if a < b, else 0, without a branch to mispredict.
func below(a, b uint64) uint32 {
	_, borrow := bits.Sub64(a, b, 0)
	return uint32(borrow)
}

// lane is one lookup within a level. at is in turn its range, its tree and its subtree.
type lane struct {
	key      uint64
	at, slot uint32
}

// searchPortable finds the groups of n lanes in one level. The lanes take each
// step together, so that no read waits for the one before it.
func (l *level) searchPortable(r *ranges, b *batch, n int) {
	var all [family.Lanes]lane
	lanes, mask := all[:n], ^(^uint64(0) >> l.keyBits)
	for i := range lanes {
		lanes[i].key = b.addrs[i] & mask
	}
	selectTrees(r, lanes)
	l.searchTrees(lanes)
	for _, ln := range lanes { // overlaps the misses that match would take in turn
		atomic.LoadUint32(&l.Words[ln.at])
		atomic.LoadUint32(&l.Words[ln.at+ln.at&denseFlag*uint32(denseHeader-2)])
	}
	for i, ln := range lanes {
		b.groups[i] = l.match(ln.at, l.leaf(fib.Addr6{Hi: b.addrs[i]}))
	}
}

func selectTrees(r *ranges, lanes []lane) {
	bounds := r.bounds
	for n := uint32(len(bounds)); n > 1; n -= n / 2 {
		step := n / 2
		for i := range lanes {
			ln := &lanes[i]
			ln.at += step &^ -below(ln.key, atomic.LoadUint64(&bounds[ln.at+step]))
		}
	}
	for i := range lanes {
		lanes[i].at, lanes[i].slot = atomic.LoadUint32(&r.trees[lanes[i].at]), 1
	}
}

// searchTrees gives each lane its subtree, or 0. A lane stays at the first slot
// that has its key, and otherwise falls off the tree.
func (l *level) searchTrees(lanes []lane) {
	for range treeDepth {
		for i := range lanes {
			ln := &lanes[i]
			key := l.high(ln.at, int(ln.slot))
			right := below(key, ln.key)
			ln.slot += (ln.slot + right) & -(right | below(ln.key, key))
		}
	}
	for i := range lanes {
		ln := &lanes[i]
		ln.at = atomic.LoadUint32(&l.Words[ln.at+ln.slot&(ln.slot/treeSlots-1)])
	}
}
