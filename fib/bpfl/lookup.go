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
		return fib.Group(half(l.Words, 0, match(l.Words, atomic.LoadUint32(ref), l.leaf(addr))))
	}
	return fib.NoRoute
}

func (t *table) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	var wide [family.Lanes]fib.Addr6
	for i, a := range addrs {
		wide[i] = family.Widen(a)
	}
	t.Lookup6(wide[:len(addrs)], groups)
}

func (t *table) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	for range 2 {
		version := t.version.Load()
		if t.lookupBatch(addrs, groups); t.version.Load() == version {
			return
		}
	}
	for i, addr := range addrs { // short enough to fit between a busy writer's updates
		groups[i] = t.Lookup(addr)
	}
}

// lane is one lookup within a level. at is in turn its range, its tree, its
// subtree, and the half that has its group.
type lane struct {
	key      uint64
	at, slot uint32
}

func (t *table) lookupBatch(addrs []fib.Addr6, groups []fib.Group) {
	var indexes [family.Lanes]uint8
	open := indexes[:len(addrs)] // the addresses without an answer
	for i := range open {
		open[i], groups[i] = uint8(i), fib.NoRoute
	}
	for i := len(t.levels) - 1; i >= 0 && len(open) > 0; i-- {
		l := &t.levels[i]
		switch r := l.ranges.Load(); {
		case r == nil:
			continue
		case l.deep():
			for _, index := range open {
				groups[index] = l.lookup(addrs[index])
			}
		default:
			l.lookupAll(r, addrs, groups, open)
		}
		n := 0
		for _, index := range open {
			open[n] = index
			n += int((uint32(groups[index]) - 1) >> 31)
		}
		open = open[:n]
	}
}

// below is 1 if a < b, else 0, without a branch to mispredict.
func below(a, b uint64) uint64 {
	_, borrow := bits.Sub64(a, b, 0)
	return borrow
}

// lookupAll searches one level. The lanes take each step together, so that no
// read waits for the one before it.
func (l *level) lookupAll(r *ranges, addrs []fib.Addr6, groups []fib.Group, open []uint8) {
	var all [family.Lanes]lane
	lanes, words, mask := all[:len(open)], l.Words, ^(^uint64(0) >> l.keyBits)
	for i, index := range open {
		lanes[i].key = addrs[index].Hi & mask
	}
	selectTrees(r, lanes)
	searchTrees(l.Wide, words, lanes)
	for _, ln := range lanes { // overlaps the misses that match would take in turn
		atomic.LoadUint32(&words[ln.at])
		atomic.LoadUint32(&words[ln.at+ln.at&denseFlag*(denseHeader-2)])
	}
	for i, index := range open {
		if ln := &lanes[i]; ln.at != 0 {
			ln.at = match(words, ln.at, l.leaf(addrs[index]))
		}
	}
	for i, index := range open {
		groups[index] = fib.Group(half(words, 0, lanes[i].at))
	}
}

func selectTrees(r *ranges, lanes []lane) {
	bounds := r.bounds
	for n := uint32(len(bounds)); n > 1; n -= n / 2 {
		step := n / 2
		for i := range lanes {
			ln := &lanes[i]
			ln.at += step &^ -uint32(below(ln.key, atomic.LoadUint64(&bounds[ln.at+step])))
		}
	}
	for i := range lanes {
		lanes[i].at, lanes[i].slot = atomic.LoadUint32(&r.trees[lanes[i].at])/2, 1
	}
}

// searchTrees gives each lane its subtree, or 0. A search goes right at its own
// key, and from there always left, as it does at filler. So the only candidate
// is the slot of its last right turn.
func searchTrees(wide []uint64, words []uint32, lanes []lane) {
	for range treeDepth {
		for i := range lanes {
			ln := &lanes[i]
			ln.slot = 2*ln.slot + 1 - uint32(below(ln.key, wide[ln.at+ln.slot]))
		}
	}
	for i := range lanes {
		ln := &lanes[i]
		slot := ln.slot >> ((bits.TrailingZeros32(ln.slot) + 1) & 31) // slot 0 equals no key
		ln.at = atomic.LoadUint32(&words[2*ln.at+refsOffset+slot]) & -uint32(below(wide[ln.at+slot]^ln.key, 1))
	}
}
