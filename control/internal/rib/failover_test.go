package rib_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"testing"

	"carom/control/internal/rib"
	"carom/dataplane"
	"carom/fib"
	"carom/fib/direct"
	"carom/internal/tables/tablegen"
)

// failover is a table of BGP routes whose one next hop the IGP reaches by
// link 1, and failing that by link 2.
type failover struct {
	*rib.RIB
	prefixes []netip.Prefix
	groups   []dataplane.Group
}

var egress = netip.MustParsePrefix("198.18.255.9/32")

func byLink(index int) *rib.Path {
	return &rib.Path{NextHops: []rib.NextHop{{Addr: netip.AddrFrom4([4]byte{198, 18, byte(index), 2}), Ifindex: index}}}
}

func newFailover(t testing.TB, size int) *failover {
	table, err := direct.New(fib.Options{})
	if err != nil {
		t.Fatal(err)
	}
	f := &failover{prefixes: tablegen.Generate(1, size, 0)}
	f.RIB = rib.New(rib.Options{
		Table: table, MaxPrefixes: fib.DefaultMaxPrefixes, Log: slog.New(slog.DiscardHandler),
		Publish: func(_ fib.Table, groups []dataplane.Group) { f.groups = groups }, Notify: func(rib.Source) bool { return false },
	})
	t.Cleanup(func() { f.Close().Close() })
	f.setLink(1)
	path := &rib.Path{NextHops: []rib.NextHop{{Addr: egress.Addr()}}}
	err = errors.Join(f.Apply(rib.OSPF, rib.One(egress, byLink(1))), f.Apply(rib.AODV, rib.One(egress, byLink(2))),
		f.Apply(rib.BGP, func(yield func(netip.Prefix, *rib.Path) bool) {
			for i := 0; i < len(f.prefixes) && yield(f.prefixes[i], path); i++ {
			}
		}))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func (f *failover) setLink(best int) {
	f.SetLinks(map[int]rib.Link{1: {Name: "a", Running: best == 1, Port: true}, 2: {Name: "b", Running: true, Port: true}})
}

func (f *failover) setIGP(best int) { _ = f.Apply(rib.OSPF, rib.One(egress, byLink(best))) }

func (f *failover) leavesBy(prefix netip.Prefix) int {
	return f.groups[f.Table.Lookup(prefix.Addr())].NextHops[0].Ifindex
}

var failures = map[string]func(*failover, int){"link": (*failover).setLink, "igp": (*failover).setIGP}

func TestFailoverWritesNoPrefix(t *testing.T) {
	f := newFailover(t, 5000)
	for name, fail := range failures {
		for _, best := range []int{2, 1} {
			before := f.Status().Updates
			fail(f, best)
			for _, prefix := range f.prefixes {
				if got := f.leavesBy(prefix); got != best {
					t.Fatalf("%s: %s leaves by link %d, want %d", name, prefix, got, best)
				}
			}
			if f.Settle(); f.Status().Updates-before > 1 {
				t.Errorf("%s: %d writes to the table", name, f.Status().Updates-before)
			}
		}
	}
}

// BenchmarkFailover times a change until the groups that forward by it are published.
func BenchmarkFailover(b *testing.B) {
	for _, size := range []int{1000, 1_000_000} {
		f := newFailover(b, size)
		for name, fail := range failures {
			b.Run(fmt.Sprintf("%s/%d", name, size), func(b *testing.B) {
				for i := 0; b.Loop(); i++ {
					if fail(f, 2-i%2); f.leavesBy(f.prefixes[i%size]) != 2-i%2 {
						b.Fatal("the prefix did not move")
					}
				}
				fail(f, 1)
			})
		}
	}
}
