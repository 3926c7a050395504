package rib

import (
	"errors"
	"log/slog"
	"net/netip"
	"testing"

	"carom/dataplane"
	"carom/fib"
	"carom/internal/lab/labtest"
	"carom/internal/tables/algorithms"
)

func TestOfferKeepsRoutesForwardingWhenGroupsRunOut(t *testing.T) {
	table, err := algorithms.New("direct", fib.Options{})
	labtest.Check(t, err)
	r := New(Options{
		Table: table, MaxPrefixes: 1 << 20, Log: slog.New(slog.DiscardHandler),
		Publish: func(fib.Table, []dataplane.Group) {}, Changed: func(netip.Prefix) {}, Notify: func(Source) bool { return false },
	})
	defer func() { r.Close().Close() }()
	r.SetLinks(map[int]Link{1: {Name: "p1", Running: true, Port: true}})
	numbered := func(first byte, i int) netip.Addr { return netip.AddrFrom4([4]byte{first, byte(i >> 8), byte(i), 0}) }
	hop := func(i int) []NextHop { return []NextHop{{Addr: numbered(100, i), Ifindex: 1}} }
	route := func(i int, p *Path) Change { return Change{netip.PrefixFrom(numbered(20, i), 24), p} }
	fill := func(from, to int) {
		var changes []Change
		for i := from; i < to; i++ {
			changes = append(changes, route(i, &Path{NextHops: hop(i)}))
		}
		if short, _ := r.Offer(BGP, changes); short != nil {
			t.Fatalf("%d routes were refused: %v", len(short), short[0].Err)
		}
	}
	// offer expects the next hop that a prefix then has, or -1 for none.
	offer := func(c Change, want int, whole bool) {
		t.Helper()
		short, _ := r.Offer(BGP, []Change{c})
		best, ok := r.Best(c.Prefix)
		if ok != (want >= 0) || ok && best.NextHops[0].Addr != hop(want)[0].Addr || (short == nil) != whole {
			t.Fatalf("%s has %+v, with the shortfalls %+v", c.Prefix, best, short)
		} else if !whole && (short[0].Simplified != ok || !errors.Is(short[0].Err, ErrGroups)) {
			t.Fatalf("the shortfall is %+v", short[0])
		}
	}
	const all = int(fib.MaxGroup)
	fill(0, all-reservedGroups)
	offer(route(1, &Path{NextHops: hop(1), Backups: hop(2)}), 1, false)
	fill(all-reservedGroups, all)
	offer(route(all, &Path{NextHops: hop(all), Backups: hop(7)}), 7, false)
	offer(route(all, &Path{NextHops: hop(all)}), -1, false)
	offer(route(3, nil), -1, true)
	offer(route(all, &Path{NextHops: hop(all)}), all, true)
}
