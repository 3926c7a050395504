package polp

import (
	"sync/atomic"

	"carom/fib"
	"carom/fib/internal/family"
)

func (t *trie) root(addr fib.Addr6) *uint32 { return &t.dit[addr.Hi>>((64-t.split)&63)] }

func (t *trie) Lookup(addr fib.Addr6) fib.Group {
	node := atomic.LoadUint32(t.root(addr))
	for depth := t.split; node >= inner; depth++ {
		node = atomic.LoadUint32(&t.pairs[node-inner][family.Bit(addr, depth)])
	}
	return fib.Group(node)
}

// lane is a lookup in flight, with the address bits that it has yet to use.
type lane struct {
	bits        uint64
	node, index uint32
}

// advance moves every lane on to its next stage, and drops those that reach a
// leaf. No branch depends on a node, so the reads of all lanes overlap.
func advance(pairs []pair, lanes []lane, groups *[family.Lanes]fib.Group) []lane {
	n := 0
	for _, l := range lanes {
		node := atomic.LoadUint32(&pairs[l.node-inner][l.bits>>63])
		lanes[n], groups[l.index%family.Lanes] = lane{l.bits << 1, node, l.index}, fib.Group(node)
		n += int(node / inner)
	}
	return lanes[:n]
}

func (t *trie) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	var all [family.Lanes]lane
	var answers [family.Lanes]fib.Group
	n := 0
	for i, a := range addrs {
		addr := family.Widen(a)
		node := atomic.LoadUint32(t.root(addr))
		all[n], answers[i] = lane{addr.Hi << (t.split & 63), node, uint32(i)}, fib.Group(node)
		n += int(node / inner)
	}
	for lanes := all[:n]; len(lanes) > 0; {
		lanes = advance(t.pairs, lanes, &answers)
	}
	copy(groups, answers[:])
}

func (t *trie) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	var all [family.Lanes]lane
	var answers [family.Lanes]fib.Group
	n := 0
	for i, addr := range addrs {
		node := atomic.LoadUint32(t.root(addr))
		all[n], answers[i] = lane{addr.Hi << (t.split & 63), node, uint32(i)}, fib.Group(node)
		n += int(node / inner)
	}
	for lanes, depth := all[:n], t.split; len(lanes) > 0; depth++ {
		if depth == 64 {
			for i := range lanes {
				lanes[i].bits = addrs[lanes[i].index].Lo
			}
		}
		lanes = advance(t.pairs, lanes, &answers)
	}
	copy(groups, answers[:])
}
