package polp

import (
	"math/bits"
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

// batch is the lookups in flight: the node that each has reached, and the
// address bits that it has yet to use.
type batch struct {
	nodes [family.Lanes]uint32
	bits  [family.Lanes]uint64
}

// enter reads the DIT for one lane, and returns its bit if it needs a pipeline.
func (b *batch) enter(t *trie, lane int, addr fib.Addr6) uint64 {
	node := atomic.LoadUint32(t.root(addr))
	b.nodes[lane], b.bits[lane] = node, addr.Hi<<(t.split&63)
	return uint64(node/inner) << (lane & 63)
}

// advance moves each active lane on to its next stage, and returns those that
// have not reached a leaf. No branch and no store's address depends on a node
// just read, so the cache misses of all lanes overlap.
func (b *batch) advance(pairs []pair, active uint64) (still uint64) {
	for active != 0 {
		bit := active & -active
		lane := uint(bits.OnesCount64(bit-1)) % family.Lanes
		node := atomic.LoadUint32(&pairs[b.nodes[lane]-inner][b.bits[lane]>>63])
		b.nodes[lane] = node
		b.bits[lane] <<= 1
		still |= bit & -uint64(node/inner)
		active ^= bit
	}
	return still
}

func (b *batch) leave(groups []fib.Group) {
	for i, node := range b.nodes[:len(groups)] {
		groups[i] = fib.Group(node)
	}
}

func (t *trie) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	var b batch
	var active uint64
	for i, addr := range addrs {
		active |= b.enter(t, i, family.Widen(addr))
	}
	for active != 0 {
		active = b.advance(t.pairs, active)
	}
	b.leave(groups)
}

func (t *trie) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	var b batch
	var active uint64
	for i, addr := range addrs {
		active |= b.enter(t, i, addr)
	}
	for depth := t.split; active != 0; depth++ {
		if depth == 64 {
			for i, addr := range addrs {
				b.bits[i] = addr.Lo
			}
		}
		active = b.advance(t.pairs, active)
	}
	b.leave(groups)
}
