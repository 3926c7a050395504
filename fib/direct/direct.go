// Package direct is Carom's default forwarding table, built for CPUs: a
// leaf-pushed multibit trie in one flat array per family, read a batch at
// a time.
//
// The first 16 bits of an address index the root directly, the next 8 a flat
// node, and each further byte a packed node that holds only the runs of equal
// slots. An IPv4 lookup of up to /24 therefore takes two reads, and a full
// IPv6 table fits in the processor's cache. See node.go for the formats.
package direct

import (
	"fmt"
	"net/netip"
	"sync"

	"carom/fib"
	"carom/internal/linux/hugemem"
)

type table struct {
	v4, v6 trie
	// The prefixes as inserted, which the tries do not keep. Neither map
	// holds pointers.
	routes4 map[uint64]fib.Group
	routes6 map[prefix]fib.Group
	limit   int
	kernel  *kernel
	// writing keeps KeepCopies out of an update.
	writing sync.Mutex
}

// prefix is a masked prefix of either family, left-aligned in 128 bits.
type prefix struct {
	hi, lo uint64
	bits   uint64
}

// New returns an empty table.
func New(opts fib.Options) (fib.Table, error) {
	const wordBytes = 4 + 4 // with its lengths
	return newTable(opts, hugemem.Fit(arenaWords, wordBytes))
}

func newTable(opts fib.Options, words int) (*table, error) {
	t := &table{
		routes4: map[uint64]fib.Group{}, routes6: map[prefix]fib.Group{},
		limit: opts.Limit(), kernel: bestKernel(),
	}
	t.v4.narrowNodes = true
	for _, tr := range []*trie{&t.v4, &t.v6} {
		if err := tr.open(words, opts.Readers); err != nil {
			t.Close()
			return nil, err
		}
	}
	return t, nil
}

func (t *table) Close() {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.v4.close()
	t.v6.close()
}

func (t *table) family(p netip.Prefix) (*trie, prefix) {
	if p.Addr().Is4() {
		return &t.v4, prefix{hi: uint64(fib.From4(p.Addr())) << 32}.truncate(p.Bits())
	}
	a := fib.From6(p.Addr())
	return &t.v6, prefix{hi: a.Hi, lo: a.Lo}.truncate(p.Bits())
}

func (p prefix) truncate(bits int) prefix {
	const ones = ^uint64(0)
	return prefix{p.hi &^ (ones >> bits), p.lo &^ (ones >> max(bits-64, 0)), uint64(bits)}
}

// byteAt returns the address byte that starts at a bit position.
func (p prefix) byteAt(depth int) uint32 {
	if depth < 64 {
		return uint32(p.hi>>(56-depth)) & 0xff
	}
	return uint32(p.lo>>(120-depth)) & 0xff
}

func (t *table) stored(tr *trie, p prefix) fib.Group {
	if tr == &t.v4 {
		return t.routes4[p.hi|p.bits]
	}
	return t.routes6[p]
}

func (t *table) store(tr *trie, p prefix, group fib.Group) {
	switch {
	case tr == &t.v4 && group == fib.NoRoute:
		delete(t.routes4, p.hi|p.bits)
	case tr == &t.v4:
		t.routes4[p.hi|p.bits] = group
	case group == fib.NoRoute:
		delete(t.routes6, p)
	default:
		t.routes6[p] = group
	}
}

func (t *table) Get(p netip.Prefix) fib.Group {
	if !p.IsValid() {
		return fib.NoRoute
	}
	return t.stored(t.family(p))
}

func (t *table) Insert(np netip.Prefix, group fib.Group) error {
	if err := fib.CheckInsert(np, group); err != nil {
		return err
	}
	t.writing.Lock()
	defer t.writing.Unlock()
	tr, p := t.family(np)
	switch t.stored(tr, p) {
	case group:
		return nil
	case fib.NoRoute:
		if len(t.routes4)+len(t.routes6) >= t.limit {
			return fmt.Errorf("%s: %w: the limit is %d prefixes", np, fib.ErrFull, t.limit)
		}
		if !tr.prepare(p) {
			tr.tidy(uint32(p.hi>>48), rootBits, p)
			return fmt.Errorf("%s: %w: its nodes fill the limit of %d MiB", np, fib.ErrFull, len(tr.words)>>18)
		}
		tr.lengths[p.bits]++
	}
	t.store(tr, p, group)
	tr.paint(p, slot{uint32(group), uint8(p.bits)})
	return nil
}

func (t *table) Delete(np netip.Prefix) bool {
	if t.Get(np) == fib.NoRoute {
		return false
	}
	t.writing.Lock()
	defer t.writing.Unlock()
	tr, p := t.family(np)
	t.store(tr, p, fib.NoRoute)
	tr.lengths[p.bits]--
	var cover slot
	for bits := int(p.bits) - 1; bits >= 0 && cover.entry == 0; bits-- {
		if tr.lengths[bits] > 0 {
			if group := t.stored(tr, p.truncate(bits)); group != fib.NoRoute {
				cover = slot{uint32(group), uint8(bits)}
			}
		}
	}
	tr.paint(p, cover)
	tr.tidy(uint32(p.hi>>48), rootBits, p)
	return true
}

func (t *table) Stats() fib.Stats {
	// A map entry is its key, its padded value and a control byte, at a load
	// between 7/16 and 7/8.
	return fib.Stats{
		IPv4: t.v4.stats(len(t.routes4), len(t.routes4)*17*3/2),
		IPv6: t.v6.stats(len(t.routes6), len(t.routes6)*33*3/2),
	}
}
