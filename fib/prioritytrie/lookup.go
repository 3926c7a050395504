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

// lane is one lookup of a batch. The batch descends a level at a time, and
// without branches, so that the cache misses of its lanes overlap.
type lane struct{ at, best, index uint32 }

func (t *trie) start(lanes *[family.Lanes]lane, groups []fib.Group) []lane {
	root := t.root.Load()
	if root == 0 {
		clear(groups)
		return nil
	}
	for i := range groups {
		lanes[i] = lane{at: root, index: uint32(i)}
	}
	return lanes[:len(groups)]
}

// step passes a node whose prefix shares this many bits with the address.
func (l lane) step(meta, child uint32, shared int) lane {
	meta &= ^uint32((shared - int(uint8(meta>>lengthShift))) >> 31)
	return lane{child & (meta/priorityFlag - 1), max(l.best, meta&^priorityFlag), l.index}
}

func (t *trie) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	var all [family.Lanes]lane
	words := t.Words
	for lanes, depth := t.start(&all, groups), 0; len(lanes) > 0; depth++ {
		n := 0
		for _, l := range lanes {
			w, addr := (*[4]uint32)(words[l.at:]), uint32(addrs[l.index])
			l = l.step(w[metaWord], w[addr>>(^depth&31)&1], bits.LeadingZeros32(addr^w[3]))
			lanes[n], groups[l.index] = l, fib.Group(l.best)
			n += int(-l.at >> 31)
		}
		lanes = lanes[:n]
	}
}

func (t *trie) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	var all [family.Lanes]lane
	words, wide := t.Words, t.Wide
	for lanes, depth := t.start(&all, groups), 0; len(lanes) > 0; depth++ {
		n := 0
		for _, l := range lanes {
			w, addr := (*[4]uint32)(words[l.at:]), addrs[l.index]
			shared := bits.LeadingZeros64(addr.Hi ^ wide[l.at/2+2])
			if shared == 64 {
				shared += bits.LeadingZeros64(addr.Lo ^ wide[l.at/2+3])
			}
			l = l.step(w[metaWord], w[family.Bit(addr, depth)&1], shared)
			lanes[n], groups[l.index] = l, fib.Group(l.best)
			n += int(-l.at >> 31)
		}
		lanes = lanes[:n]
	}
}
