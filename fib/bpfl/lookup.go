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
		return match(l.Words, atomic.LoadUint32(ref), l.leaf(addr))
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

// lane is one lookup within a level. at is first its range, then its tree, then
// its subtree.
type lane struct {
	key       uint64
	at, index uint32
}

func (t *table) lookupBatch(addrs []fib.Addr6, groups []fib.Group) {
	var all [family.Lanes]lane
	lanes := all[:len(addrs)]
	for i := range lanes {
		lanes[i].index, groups[i] = uint32(i), fib.NoRoute
	}
	for i := len(t.levels) - 1; i >= 0 && len(lanes) > 0; i-- {
		l := &t.levels[i]
		r := l.ranges.Load()
		if r == nil {
			continue
		}
		if !l.deep() {
			l.findAll(r, addrs, lanes)
		}
		unanswered := 0
		for _, ln := range lanes {
			group := fib.NoRoute
			if l.deep() {
				group = l.lookup(addrs[ln.index])
			} else if ln.at != 0 {
				group = match(t.Words, ln.at, l.leaf(addrs[ln.index]))
			}
			groups[ln.index], lanes[unanswered].index = group, ln.index
			unanswered += int((uint32(group) - 1) >> 31)
		}
		lanes = lanes[:unanswered]
	}
}

// below is 1 if a < b, else 0, without a branch to mispredict.
func below(a, b uint64) uint64 {
	_, borrow := bits.Sub64(a, b, 0)
	return borrow
}

// findAll gives each lane its subtree, or 0. The lanes take each step of the two
// searches together, so that no step waits for the one before it.
func (l *level) findAll(r *ranges, addrs []fib.Addr6, lanes []lane) {
	words, wide, bounds, mask := l.Words, l.Wide, r.bounds, ^(^uint64(0) >> l.keyBits)
	for i := range lanes {
		lanes[i].key, lanes[i].at = addrs[lanes[i].index].Hi&mask, 0
	}
	for n := uint32(len(bounds)); n > 1; n -= n / 2 {
		step := n / 2
		for i := range lanes {
			ln := &lanes[i]
			ln.at += step & uint32(below(ln.key, atomic.LoadUint64(&bounds[ln.at+step]))-1)
		}
	}
	var slots [family.Lanes]uint32
	for i := range lanes {
		lanes[i].at, slots[i] = atomic.LoadUint32(&r.trees[lanes[i].at])/2, 1
	}
	// A search stays on a slot that has its key. Filler keeps the others going.
	for range treeDepth - 1 {
		for i := range lanes {
			ln, slot := &lanes[i], slots[i%family.Lanes]
			key := wide[ln.at+slot]
			right, left := uint32(below(key, ln.key)), uint32(below(ln.key, key))
			slots[i%family.Lanes] = slot<<((left|right)&1) + right
		}
	}
	for i := range lanes {
		ln, slot := &lanes[i], slots[i%family.Lanes]
		found := uint32(below(wide[ln.at+slot]^ln.key, 1))
		ln.at = atomic.LoadUint32(&words[2*ln.at+refsOffset+slot]) & -found
	}
	// Reading each subtree now overlaps the misses that match would take in turn.
	for _, ln := range lanes {
		atomic.LoadUint32(&words[ln.at])
		atomic.LoadUint32(&words[ln.at+ln.at&denseFlag*denseHeader])
	}
}
