package prioritytrie

import (
	"math/bits"

	"carom/fib"
	"carom/fib/internal/family"
)

// Deletes lift ordinary nodes above their own depth, so a lookup keeps the
// longest match, not the last. Without the priority flag, the greater of two
// meta words is the longer match.

func (t *trie) Lookup(addr fib.Addr6) fib.Group {
	var best uint32
	for at, depth := t.root.Load(), 0; at != 0; depth++ {
		n := t.read(at)
		if n.Contains(addr) {
			if best = max(best, t.Words[at+metaWord]&^priorityFlag); n.priority {
				break
			}
		}
		at = n.child[family.Bit(addr, depth)]
	}
	return fib.Group(best)
}

// batch is the lookups in flight. They descend a level at a time, and without
// branches, so that their cache misses overlap.
type batch struct{ at, best [family.Lanes]uint32 }

// enter puts n lanes at the root, and returns a bit for each that has work.
func (b *batch) enter(root uint32, n int) (active uint64) {
	if root == 0 {
		return 0
	}
	for i := range n {
		b.at[i] = root
	}
	return 1<<n - 1
}

// step passes a node whose prefix shares this many bits with the address. It
// returns all ones if the lane goes on.
func (b *batch) step(lane uint, meta, child uint32, shared int) uint64 {
	meta &^= uint32((shared - int(uint8(meta>>lengthShift))) >> 31)
	child &= meta/priorityFlag - 1
	b.at[lane], b.best[lane] = child, max(b.best[lane], meta&^priorityFlag)
	return uint64(-int64(child) >> 63)
}

func (b *batch) leave(groups []fib.Group) {
	for i, meta := range b.best[:len(groups)] {
		groups[i] = fib.Group(meta)
	}
}

func firstLane(active uint64) uint { return uint(bits.OnesCount64(active&-active-1)) % family.Lanes }

func (t *trie) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	var b batch
	words := t.Words
	for active, depth := b.enter(t.root.Load(), len(addrs)), 0; active != 0; depth++ {
		pending := active
		for active = 0; pending != 0; pending &= pending - 1 {
			lane := firstLane(pending)
			w, addr := (*[4]uint32)(words[b.at[lane]:]), uint32(addrs[lane])
			active |= pending & -pending & b.step(lane, w[metaWord], w[addr>>(^depth&31)&1], bits.LeadingZeros32(addr^w[3]))
		}
	}
	b.leave(groups)
}

func (t *trie) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	var b batch
	words, wide := t.Words, t.Wide
	for active, depth := b.enter(t.root.Load(), len(addrs)), 0; active != 0; depth++ {
		pending := active
		for active = 0; pending != 0; pending &= pending - 1 {
			lane := firstLane(pending)
			at, addr := b.at[lane], addrs[lane]
			w, shared := (*[4]uint32)(words[at:]), bits.LeadingZeros64(addr.Hi^wide[at/2+2])
			if shared == 64 {
				shared += bits.LeadingZeros64(addr.Lo ^ wide[at/2+3])
			}
			active |= pending & -pending & b.step(lane, w[metaWord], w[family.Bit(addr, depth)&1], shared)
		}
	}
	b.leave(groups)
}
