// Package fibtest is the conformance suite that every fib.Table must pass.
package fibtest

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"

	"carom/fib"
	"carom/fib/internal/sample"
)

// Run tests the tables that newTable makes against an Oracle.
func Run(t *testing.T, newTable func(fib.Options) (fib.Table, error)) {
	for name, test := range map[string]func(*testing.T, maker){
		"EveryLength": everyLength, "RandomUpdates": randomUpdates, "DenseSiblings": denseSiblings,
		"Arguments": arguments, "Full": full, "EveryGroup": everyGroup, "Batches": batches, "Racing": racing,
	} {
		t.Run(name, func(t *testing.T) {
			test(t, func(opts fib.Options) *pair {
				table, err := newTable(opts)
				if err != nil {
					t.Fatal(err)
				}
				t.Cleanup(table.Close)
				return &pair{t, table, Oracle{}}
			})
		})
	}
}

type maker func(fib.Options) *pair

// pair applies every update to a table and to the oracle.
type pair struct {
	t      *testing.T
	table  fib.Table
	oracle Oracle
}

func (p *pair) insert(prefix netip.Prefix, group fib.Group) {
	p.t.Helper()
	if err := p.table.Insert(prefix, group); err != nil {
		p.t.Fatalf("Insert(%s): %v", prefix, err)
	}
	p.oracle[prefix.Masked()] = group
}

func (p *pair) delete(prefix netip.Prefix) {
	p.t.Helper()
	_, want := p.oracle[prefix.Masked()]
	if got := p.table.Delete(prefix); got != want {
		p.t.Fatalf("Delete(%s) = %v, want %v", prefix, got, want)
	}
	delete(p.oracle, prefix.Masked())
}

// check compares the answers at the edges of the prefixes.
func (p *pair) check(prefixes ...netip.Prefix) {
	p.t.Helper()
	var addrs []netip.Addr
	for _, prefix := range prefixes {
		if got, want := p.table.Get(prefix), p.oracle[prefix.Masked()]; got != want {
			p.t.Fatalf("Get(%s) = %d, want %d", prefix, got, want)
		}
		addrs = append(addrs, sample.Edges(prefix)...)
	}
	Compare(p.t, p.table, p.oracle, addrs)
}

func (p *pair) checkStats() {
	p.t.Helper()
	v4 := 0
	for prefix := range p.oracle {
		if prefix.Addr().Is4() {
			v4++
		}
	}
	s := p.table.Stats()
	if s.IPv4.Prefixes != v4 || s.IPv6.Prefixes != len(p.oracle)-v4 {
		p.t.Fatalf("Stats counts %d and %d prefixes, want %d and %d", s.IPv4.Prefixes, s.IPv6.Prefixes, v4, len(p.oracle)-v4)
	}
	for _, family := range []fib.FamilyStats{s.IPv4, s.IPv6} {
		sum := 0
		for _, level := range family.Levels {
			sum += level.Bytes
		}
		if sum != family.Bytes || family.Prefixes > 0 && (sum == 0 || family.Writes == 0) {
			p.t.Fatalf("implausible statistics: %+v", family)
		}
	}
}

// Compare fails the test unless the table's single and batch lookups give the
// oracle's answer for every address.
func Compare(t testing.TB, table fib.Table, oracle Oracle, addrs []netip.Addr) {
	t.Helper()
	for i, batch := range lookupAll(table, addrs) {
		if single, want := table.Lookup(addrs[i]), oracle.Lookup(addrs[i]); single != want || batch != want {
			t.Fatalf("%s: single lookup %d, batch lookup %d, want %d", addrs[i], single, batch, want)
		}
	}
}

// lookupAll looks up addresses of both families in one batch for each.
func lookupAll(table fib.Table, addrs []netip.Addr) []fib.Group {
	var v4 []fib.Addr4
	var v6 []fib.Addr6
	for _, a := range addrs {
		if a.Is4() {
			v4 = append(v4, fib.From4(a))
		} else {
			v6 = append(v6, fib.From6(a))
		}
	}
	got4, got6, all := make([]fib.Group, len(v4)), make([]fib.Group, len(v6)), make([]fib.Group, len(addrs))
	table.Lookup4(v4, got4)
	table.Lookup6(v6, got6)
	for i, a := range addrs {
		if a.Is4() {
			all[i], got4 = got4[0], got4[1:]
		} else {
			all[i], got6 = got6[0], got6[1:]
		}
	}
	return all
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 0xca203)) }

func randomGroup(rng *rand.Rand) fib.Group {
	if rng.IntN(2) == 0 {
		return 1 + fib.Group(rng.IntN(3)) // neighbours that agree
	}
	return 1 + fib.Group(rng.IntN(int(fib.MaxGroup)))
}

// everyLength nests all lengths of one address, and removes them in any order.
func everyLength(_ *testing.T, open maker) {
	for seed, text := range []string{
		"0.0.0.0", "255.255.255.255", "198.18.170.85",
		"::", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff", "2001:db8:aa55:1234:fedc:0:8001:7", "::ffff:198.18.0.1",
	} {
		p, rng, addr := open(fib.Options{}), seeded(seed), netip.MustParseAddr(text)
		var all []netip.Prefix
		for _, bits := range rng.Perm(addr.BitLen() + 1) {
			all = append(all, netip.PrefixFrom(addr, bits))
		}
		for i, prefix := range all {
			p.insert(prefix, fib.Group(prefix.Bits()+1))
			p.check(all[max(i-8, 0) : i+1]...)
		}
		p.check(all...)
		p.checkStats()
		for n, i := range rng.Perm(len(all)) {
			p.delete(all[i])
			if p.check(all[i]); n%16 == 0 {
				p.check(all...)
			}
		}
		p.check(all...)
		p.checkStats()
	}
}

func randomUpdates(_ *testing.T, open maker) {
	for seed := range 12 {
		p, rng := open(fib.Options{}), seeded(seed)
		pool := sample.Nested(rng, 20+40*seed)
		for step := range 4 * len(pool) {
			prefix := pool[rng.IntN(len(pool))]
			if rng.IntN(5) < 2 {
				p.delete(prefix)
			} else {
				p.insert(prefix, randomGroup(rng))
			}
			if p.check(prefix); step%len(pool) == 0 {
				p.check(pool...)
			}
		}
		p.check(pool...)
		p.checkStats()
		for _, i := range rng.Perm(len(pool)) {
			p.delete(pool[i])
			p.check(pool[i])
		}
		p.check(pool...)
		p.checkStats()
	}
}

// denseSiblings fills nine bits below a prefix completely.
func denseSiblings(_ *testing.T, open maker) {
	for seed, text := range []string{"198.18.0.0/15", "198.18.2.0/23", "2001:db8::/32", "2001:db8::/60", "2001:db8::/119"} {
		p, rng := open(fib.Options{}), seeded(seed)
		all := []netip.Prefix{netip.MustParsePrefix(text)}
		for i := 0; all[i].Bits() < all[0].Bits()+9; i++ {
			for _, edge := range sample.Edges(all[i])[:2] {
				all = append(all, netip.PrefixFrom(edge, all[i].Bits()+1).Masked())
			}
		}
		for _, i := range rng.Perm(len(all)) {
			p.insert(all[i], randomGroup(rng))
		}
		for n, i := range rng.Perm(len(all)) {
			if n%400 == 0 {
				p.check(all...)
			}
			p.delete(all[i])
			p.check(all[i])
		}
		p.checkStats()
	}
}

func arguments(t *testing.T, open maker) {
	p := open(fib.Options{})
	prefix := netip.MustParsePrefix("198.18.1.77/24")
	p.insert(prefix, 7)
	p.insert(netip.MustParsePrefix("::/0"), 8)
	if p.table.Insert(netip.Prefix{}, 1) == nil || p.table.Insert(prefix, fib.NoRoute) == nil || p.table.Insert(prefix, fib.MaxGroup+1) == nil {
		t.Error("Insert took invalid arguments")
	}
	if p.table.Delete(netip.Prefix{}) || p.table.Get(netip.Prefix{}) != fib.NoRoute || p.table.Lookup(netip.Addr{}) != fib.NoRoute {
		t.Error("the zero prefix or address has a route")
	}
	p.check(prefix, prefix.Masked(), netip.MustParsePrefix("::ffff:198.18.1.0/120"))
	p.delete(netip.MustParsePrefix("198.18.1.1/24"))
	p.check(prefix)
}

func full(t *testing.T, open maker) {
	const limit = 50
	p, pool := open(fib.Options{MaxPrefixes: limit}), sample.Nested(seeded(1), 4*limit)
	for i, prefix := range pool {
		if _, replace := p.oracle[prefix]; replace || len(p.oracle) < limit {
			p.insert(prefix, fib.Group(i+1))
		} else if err := p.table.Insert(prefix, 1); !errors.Is(err, fib.ErrFull) {
			t.Fatalf("Insert into a full table: %v", err)
		}
	}
	p.insert(pool[0], 999)
	p.check(pool...)
	p.checkStats()
	p.delete(pool[0])
	p.insert(netip.MustParsePrefix("2001:db8::1/128"), 5)
}

func everyGroup(t *testing.T, open maker) {
	p := open(fib.Options{})
	var addrs []netip.Addr
	for g := fib.Group(1); g <= fib.MaxGroup; g++ {
		v4, v6 := (10<<24 | fib.Addr4(g)<<8).Addr(), fib.Addr6{Hi: 0x20010db8<<32 | uint64(g)<<16}.Addr()
		p.insert(netip.PrefixFrom(v4, 24), g)
		p.insert(netip.PrefixFrom(v6, 48), g)
		addrs = append(addrs, v4, v6)
	}
	for i, got := range lookupAll(p.table, addrs) {
		if want := fib.Group(i/2 + 1); got != want {
			t.Fatalf("%s: got %d, want %d", addrs[i], got, want)
		}
	}
}

// batches tries every size, and checks that nothing is written past the end.
func batches(t *testing.T, open maker) {
	p, rng := open(fib.Options{}), seeded(1)
	var v4 []fib.Addr4
	var v6 []fib.Addr6
	for _, prefix := range sample.Nested(rng, 3000) {
		p.insert(prefix, randomGroup(rng))
		if a := sample.Inside(rng, prefix); a.Is4() {
			v4 = append(v4, fib.From4(a))
		} else {
			v6 = append(v6, fib.From6(a))
		}
	}
	const guard = fib.MaxGroup + 1
	for n := range 140 {
		got4, got6 := make([]fib.Group, n+1), make([]fib.Group, n+1)
		got4[n], got6[n] = guard, guard
		p.table.Lookup4(v4[:n], got4)
		p.table.Lookup6(v6[:n], got6)
		for i := range n {
			if got4[i] != p.table.Lookup(v4[i].Addr()) || got6[i] != p.table.Lookup(v6[i].Addr()) {
				t.Fatalf("batch of %d: answer %d differs from the single lookup", n, i)
			}
		}
		if got4[n] != guard || got6[n] != guard {
			t.Fatalf("batch of %d wrote past its end", n)
		}
	}
	groups := make([]fib.Group, 100)
	if n := testing.AllocsPerRun(10, func() {
		p.table.Lookup4(v4[:100], groups)
		p.table.Lookup6(v6[:100], groups)
		p.table.Lookup(v6[0].Addr())
	}); n != 0 {
		t.Errorf("lookups allocate %v times", n)
	}
}
