// Package family makes a fib.Table out of two lookup structures that each hold
// one address family. It checks arguments, counts prefixes and cuts batches.
package family

import (
	"fmt"
	"net/netip"

	"carom/fib"
)

// Lanes is the most addresses that a Structure gets in one batch.
const Lanes = 64

// Lengths counts prefixes by length.
type Lengths [129]int

// Structure holds the prefixes of one family.
type Structure interface {
	Get(p Prefix) fib.Group
	// Add inserts an absent prefix, unless it reports that there is no room.
	Add(p Prefix, group fib.Group) bool
	// Replace and Remove are given only prefixes that are present.
	Replace(p Prefix, group fib.Group)
	Remove(p Prefix)

	Lookup(addr fib.Addr6) fib.Group
	Lookup4(addrs []fib.Addr4, groups []fib.Group)
	Lookup6(addrs []fib.Addr6, groups []fib.Group)

	// Stats fills in Levels, WriterBytes and Depth.
	Stats() fib.FamilyStats
	// Writes counts the 32-bit words stored to lookup memory.
	Writes() uint64
	// WorstCase returns the most Bytes that prefixes of these lengths can need.
	WorstCase(lengths *Lengths) int
	Close()
}

// Table implements fib.Table.
type Table struct {
	IPv4, IPv6 Structure
	_          [64]byte // the writer's counters stay off the line that lookups read

	lengths4, lengths6 Lengths
	prefixes, limit    int
}

// New opens a structure for addresses of 32 bits and one for those of 128.
func New(opts fib.Options, open func(width int) (Structure, error)) (fib.Table, error) {
	v4, err := open(32)
	if err != nil {
		return nil, err
	}
	v6, err := open(128)
	if err != nil {
		v4.Close()
		return nil, err
	}
	return &Table{IPv4: v4, IPv6: v6, limit: opts.Limit()}, nil
}

func (t *Table) half(p netip.Prefix) (Structure, *Lengths) {
	if p.Addr().Is4() {
		return t.IPv4, &t.lengths4
	}
	return t.IPv6, &t.lengths6
}

// Get implements fib.Table.
func (t *Table) Get(prefix netip.Prefix) fib.Group {
	if !prefix.IsValid() {
		return fib.NoRoute
	}
	s, _ := t.half(prefix)
	return s.Get(PrefixOf(prefix))
}

// Insert implements fib.Table.
func (t *Table) Insert(prefix netip.Prefix, group fib.Group) error {
	if err := fib.CheckInsert(prefix, group); err != nil {
		return err
	}
	s, lengths := t.half(prefix)
	p := PrefixOf(prefix)
	switch old := s.Get(p); {
	case old == group:
	case old != fib.NoRoute:
		s.Replace(p, group)
	case t.prefixes >= t.limit:
		return fmt.Errorf("%s: %w: the limit is %d prefixes", prefix, fib.ErrFull, t.limit)
	case !s.Add(p, group):
		return fmt.Errorf("%s: %w: the nodes of this address family fill its memory", prefix, fib.ErrFull)
	default:
		t.prefixes++
		lengths[p.Bits]++
	}
	return nil
}

// Delete implements fib.Table.
func (t *Table) Delete(prefix netip.Prefix) bool {
	if t.Get(prefix) == fib.NoRoute {
		return false
	}
	s, lengths := t.half(prefix)
	s.Remove(PrefixOf(prefix))
	t.prefixes--
	lengths[prefix.Bits()]--
	return true
}

// Lookup implements fib.Table.
func (t *Table) Lookup(addr netip.Addr) fib.Group {
	switch {
	case addr.Is4():
		return t.IPv4.Lookup(Widen(fib.From4(addr)))
	case addr.Is6():
		return t.IPv6.Lookup(fib.From6(addr))
	}
	return fib.NoRoute
}

// Lookup4 implements fib.Table.
func (t *Table) Lookup4(addrs []fib.Addr4, groups []fib.Group) {
	for i := 0; i < len(addrs); i += Lanes {
		end := min(i+Lanes, len(addrs))
		t.IPv4.Lookup4(addrs[i:end], groups[i:end])
	}
}

// Lookup6 implements fib.Table.
func (t *Table) Lookup6(addrs []fib.Addr6, groups []fib.Group) {
	for i := 0; i < len(addrs); i += Lanes {
		end := min(i+Lanes, len(addrs))
		t.IPv6.Lookup6(addrs[i:end], groups[i:end])
	}
}

// Stats implements fib.Table.
func (t *Table) Stats() fib.Stats {
	return fib.Stats{IPv4: stats(t.IPv4, &t.lengths4), IPv6: stats(t.IPv6, &t.lengths6)}
}

func stats(structure Structure, lengths *Lengths) fib.FamilyStats {
	s := structure.Stats()
	s.Writes = structure.Writes()
	for _, n := range lengths {
		s.Prefixes += n
	}
	for _, level := range s.Levels {
		s.Bytes += level.Bytes
	}
	return s
}

// Writes is the sum of the Writes in Stats, cheap enough to read at each update.
func (t *Table) Writes() uint64 { return t.IPv4.Writes() + t.IPv6.Writes() }

// WorstCase returns the memory of the costliest table with the same number of
// prefixes of each length.
func (t *Table) WorstCase() (ipv4, ipv6 int) {
	return t.IPv4.WorstCase(&t.lengths4), t.IPv6.WorstCase(&t.lengths6)
}

// Close implements fib.Table.
func (t *Table) Close() {
	t.IPv4.Close()
	t.IPv6.Close()
}
