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
	// The prefixes as inserted, which the tries do not keep.
	routes4 shards[uint64]
	routes6 shards[prefix]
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
	t := &table{limit: opts.Limit(), kernel: bestKernel()}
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

// shards is a map in parts, each for neighbouring prefixes. Tables come sorted,
// so the part in use stays in the processor's cache. No part holds pointers.
type shards[K comparable] struct {
	parts [1 << 12]map[K]fib.Group
	count int
}

func (s *shards[K]) part(region uint64) *map[K]fib.Group {
	return &s.parts[region%uint64(len(s.parts))]
}

func (s *shards[K]) set(region uint64, key K, group fib.Group) {
	part := s.part(region)
	if *part == nil {
		*part = map[K]fib.Group{}
	}
	before := len(*part)
	if group == fib.NoRoute {
		delete(*part, key)
	} else {
		(*part)[key] = group
	}
	s.count += len(*part) - before
}

// A region is a /12 of IPv4, or a /20 of IPv6.
const region4, region6 = 64 - 12, 64 - 20

func (t *table) stored(tr *trie, p prefix) fib.Group {
	if tr == &t.v4 {
		return (*t.routes4.part(p.hi >> region4))[p.hi|p.bits]
	}
	return (*t.routes6.part(p.hi >> region6))[p]
}

func (t *table) store(tr *trie, p prefix, group fib.Group) {
	if tr == &t.v4 {
		t.routes4.set(p.hi>>region4, p.hi|p.bits, group)
	} else {
		t.routes6.set(p.hi>>region6, p, group)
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
		if t.routes4.count+t.routes6.count >= t.limit {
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
		IPv4: t.v4.stats(t.routes4.count, t.routes4.count*17*3/2),
		IPv6: t.v6.stats(t.routes6.count, t.routes6.count*33*3/2),
	}
}
