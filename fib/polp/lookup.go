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
// next address bits that it will use.
type batch struct{ nodes, bits [family.Lanes]uint32 }

// windowBits is how many stages one call of advance goes through.
const windowBits = 32

// advancePortable moves the first n lanes from stage to stage together, so that
// their cache misses overlap. It reports whether any is still short of a leaf.
func (b *batch) advancePortable(pairs []pair, n int) bool {
	var active uint64
	for lane, node := range b.nodes[:n] {
		active |= uint64(node/inner) << (lane & 63)
	}
	for stage := 0; stage < windowBits && active != 0; stage++ {
		// No branch and no store's address depends on a node just read.
		for rest := active; rest != 0; rest &= rest - 1 {
			lane := uint(bits.TrailingZeros64(rest)) % family.Lanes
			node := atomic.LoadUint32(&pairs[b.nodes[lane]-inner][b.bits[lane]>>31])
			b.nodes[lane] = node
			b.bits[lane] <<= 1
			active ^= rest & -rest & (uint64(node/inner) - 1)
		}
	}
	return active != 0
}

func (b *batch) leave(groups []fib.Group) {
	for i, node := range b.nodes[:len(groups)] {
		groups[i] = fib.Group(node)
	}
}

func (t *trie) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	var b batch
	dit, split := t.dit, t.split
	for i, addr := range addrs[:min(len(addrs), family.Lanes)] {
		both := uint64(addr) << (split & 31)
		b.nodes[i], b.bits[i] = atomic.LoadUint32(&dit[both>>32]), uint32(both)
	}
	b.advance(t.pairs, len(addrs))
	b.leave(groups)
}

func (t *trie) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	var b batch
	for i, addr := range addrs {
		b.nodes[i], b.bits[i] = atomic.LoadUint32(t.root(addr)), uint32(addr.Hi>>((32-t.split)&63))
	}
	for depth := uint(t.split) + windowBits; b.advance(t.pairs, len(addrs)); depth += windowBits {
		for i, addr := range addrs { // a shift by a wrapped count gives 0
			b.bits[i] = uint32((addr.Hi<<depth | addr.Lo>>(64-depth) | addr.Lo<<(depth-64)) >> 32)
		}
	}
	b.leave(groups)
}
