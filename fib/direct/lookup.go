package direct

import (
	"math/bits"
	"net/netip"
	"sync"

	"carom/fib"
)

// kernel is a batch lookup in assembly. It takes a multiple of lanes
// addresses, at least one lane's worth and at most chunk, or for IPv4 chunk4.
type kernel struct {
	name          string
	lanes, chunk4 int
}

// chunk is how many lookups go through the levels together. It is enough to
// keep every miss buffer of a core busy.
const chunk = 64

// portable is the kernel that leaves everything to the Go loops.
var portable = &kernel{name: "portable"}

var bestKernel = sync.OnceValue(func() *kernel { return kernels()[0] })

// Kernel names the batch lookup that this processor runs.
func Kernel() string { return bestKernel().name }

func (t *table) Lookup(addr netip.Addr) fib.Group {
	switch {
	case addr.Is4():
		return lookup4(t.v4.words, fib.From4(addr))
	case addr.Is6():
		return lookup6(t.v6.words, fib.From6(addr))
	}
	return fib.NoRoute
}

func (t *table) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	words, k := t.v4.words, t.kernel
	groups = groups[:len(addrs)]
	for k.lanes > 0 && len(addrs) >= k.lanes {
		n := min(len(addrs), k.chunk4) &^ (k.lanes - 1)
		k.lookup4(&words[0], &addrs[0], &groups[0], n)
		addrs, groups = addrs[n:], groups[n:]
	}
	for i, a := range addrs {
		groups[i] = lookup4(words, a)
	}
}

func (t *table) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	words, k := t.v6.words, t.kernel
	groups = groups[:len(addrs)]
	for k.lanes > 0 && len(addrs) >= k.lanes {
		n := min(len(addrs), chunk) &^ (k.lanes - 1)
		// The kernels stop after 64 bits, which few routes pass.
		for deep := k.lookup6(&words[0], &addrs[0], &groups[0], n); deep != 0; deep &= deep - 1 {
			i := bits.TrailingZeros64(deep)
			groups[i] = lookup6(words, addrs[i])
		}
		addrs, groups = addrs[n:], groups[n:]
	}
	for i, a := range addrs {
		groups[i] = lookup6(words, a)
	}
}

// Each read below takes its address from the one before, which orders them
// after the writer's publishing store on every supported processor.

func lookup4(words []uint32, a fib.Addr4) fib.Group {
	e := words[a>>16]
	if e <= maxLeaf {
		return fib.Group(e)
	}
	if e = flatEntry(words, e, uint32(a>>8)&0xff); e > maxLeaf {
		e = words[runAt(words, e, uint32(a)&0xff)]
	}
	return fib.Group(e)
}

func lookup6(words []uint32, a fib.Addr6) fib.Group {
	e := words[a.Hi>>48]
	if e > maxLeaf {
		e = words[e+uint32(a.Hi>>40)&0xff]
	}
	for hi, lo := a.Hi<<24|a.Lo>>40, a.Lo<<24; e > maxLeaf; hi, lo = hi<<8|lo>>56, lo<<8 {
		e = words[runAt(words, e, uint32(hi>>56))]
	}
	return fib.Group(e)
}
