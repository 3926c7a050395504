package rib

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/fib"
	"carom/fib/direct"
	"carom/fib/prioritytrie"
)

// testRIB keeps what a RIB publishes, and checks that the table never names an unpublished group.
type testRIB struct {
	*RIB
	t      *testing.T
	table  fib.Table
	groups []dataplane.Group
	told   map[netip.Prefix]bool
}

func newTestRIB(t *testing.T, limit int) *testRIB {
	table, err := direct.New(fib.Options{})
	if err != nil {
		t.Fatal(err)
	}
	r := &testRIB{t: t, table: table, told: map[netip.Prefix]bool{}}
	r.RIB = New(Options{
		Table: table, MaxPrefixes: limit, Log: slog.Default(), Notify: func(s Source) bool { return s == Static },
		Changed: func(p netip.Prefix) { r.told[p] = true },
		Publish: func(table fib.Table, groups []dataplane.Group) { r.table, r.groups = table, groups },
	})
	t.Cleanup(func() { r.Close().Close() })
	r.running(1, 2, 3)
	return r
}

func (r *testRIB) running(indices ...int) {
	links := map[int]Link{}
	for _, i := range indices {
		links[i] = Link{Name: fmt.Sprint("eth", i), Running: true, Port: true}
	}
	r.SetLinks(links)
}

func (r *testRIB) set(source Source, prefix string, hops ...NextHop) {
	r.t.Helper()
	if err := r.Apply(source, One(netip.MustParsePrefix(prefix), &Path{NextHops: hops})); err != nil {
		r.t.Fatal(err)
	}
}

func gateway(text string) NextHop { return NextHop{Addr: netip.MustParseAddr(text)} }

// forwards returns what the dataplane would do with an address.
func (r *testRIB) forwards(addr netip.Addr) string {
	r.Settle()
	r.mu.Lock()
	defer r.mu.Unlock()
	if id := r.table.Lookup(addr); id != fib.NoRoute {
		return fmt.Sprint(r.groups[id].NextHops)
	}
	return "none"
}

func (r *testRIB) want(addr, want string) {
	r.t.Helper()
	if got := r.forwards(netip.MustParseAddr(addr)); got != want {
		r.t.Errorf("%s goes to %s, want %s", addr, got, want)
	}
}

// The model has two layers: IGP routes in 10/8 lead out of interfaces, and the
// others, in 20/8, have next hops in 10/8.
type model struct {
	routes [sources]map[netip.Prefix]NextHop
	up     []int
}

func (m *model) forwards(addr netip.Addr, shortest int) (dataplane.NextHop, bool) {
	for bits := 32; bits >= shortest; bits-- {
		for source := range sources { // their order is that of their distances
			n, ok := m.routes[source][netip.PrefixFrom(addr, bits).Masked()]
			if ok && n.Ifindex == 0 {
				if through, ok := m.forwards(n.Addr, 1); ok {
					return through, true
				}
			} else if ok && slices.Contains(m.up, n.Ifindex) {
				return dataplane.NextHop{Ifindex: n.Ifindex, Addr: n.Addr}, true
			}
		}
	}
	return dataplane.NextHop{}, false
}

func TestAgreesWithAModel(t *testing.T) {
	for seed := range uint64(6) {
		const limit = 900
		rng, r, m := rand.New(rand.NewPCG(seed, 1)), newTestRIB(t, limit), &model{up: []int{1, 2, 3}}
		address := func(first byte, spread int) netip.Addr {
			return netip.AddrFrom4([4]byte{first, byte(rng.IntN(spread)), byte(rng.IntN(spread)), 1})
		}
		for range 150 {
			source, changes, replace := []Source{Static, File, BGP, OSPF}[rng.IntN(4)], map[netip.Prefix]*Path{}, rng.IntN(8) == 0
			shared := &Path{NextHops: []NextHop{{Addr: address(10, 2)}}}
			for range []int{1, 5, 600}[rng.IntN(3)] {
				prefix, path := netip.PrefixFrom(address(20, 40), 8+8*min(rng.IntN(20), 2)).Masked(), shared
				if source == OSPF || source == Static && rng.IntN(2) == 0 {
					prefix = netip.PrefixFrom(address(10, 2), 8+8*rng.IntN(3)).Masked()
					path = &Path{NextHops: []NextHop{{Addr: address(30, 1), Ifindex: 1 + rng.IntN(3)}}}
				}
				if changes[prefix] = path; rng.IntN(4) == 0 {
					changes[prefix] = nil
				}
			}
			next, apply := map[netip.Prefix]NextHop{}, r.Replace
			if !replace {
				maps.Copy(next, m.routes[source])
				apply = r.Apply
			}
			for prefix, path := range changes {
				if delete(next, prefix); path != nil {
					next[prefix] = path.NextHops[0]
				}
			}
			if err := apply(source, maps.All(changes)); err == nil {
				m.routes[source] = next
			} else if !errors.Is(err, fib.ErrFull) {
				t.Fatal(err)
			}
			switch rng.IntN(10) {
			case 0, 1:
				m.up = rng.Perm(4)[:2]
				r.running(m.up...)
			case 2:
				table, _ := prioritytrie.New(fib.Options{})
				commit, _, err := r.PrepareTable(table)
				if err != nil {
					t.Fatal(err)
				}
				commit()
			}
			for range 60 {
				addr, want := address([]byte{10, 20, 20}[rng.IntN(3)], []int{2, 40}[rng.IntN(2)]), "none"
				if n, ok := m.forwards(addr, 0); ok {
					want = fmt.Sprint([]dataplane.NextHop{n})
				}
				if got := r.forwards(addr); got != want || r.Counts()[source] != len(m.routes[source]) {
					t.Fatalf("seed %d: %s goes to %s, want %s; counts %v", seed, addr, got, want, r.Counts())
				}
			}
		}
		if v := r.Verify(); v.Mismatches > 0 || v.Checked != len(slices.Collect(r.Routes())) {
			t.Fatalf("seed %d: %+v", seed, v)
		}
		for source := range sources {
			if err := r.Replace(source, maps.All(map[netip.Prefix]*Path{})); err != nil {
				t.Fatal(err)
			}
		}
		if len(r.byPaths)+len(r.paths)+r.tracked.Size()+r.listed+r.index.Size() != 0 {
			t.Errorf("seed %d: an empty RIB keeps %d entries and %d paths", seed, len(r.byPaths), len(r.paths))
		}
	}
}

func TestResolution(t *testing.T) {
	r := newTestRIB(t, 100)
	r.set(Connected, "198.18.1.0/24", NextHop{Ifindex: 1})
	r.set(Static, "0.0.0.0/0", gateway("198.18.1.9"))
	r.set(Static, "10.1.0.0/16", gateway("10.2.0.1"))
	r.set(Static, "10.2.0.0/16", gateway("10.1.0.1"))
	r.want("10.1.0.5", "[{1 198.18.1.9}]") // by the default route, since the two only lead to each other
	if problem := r.Explain(netip.MustParseAddr("10.1.0.5")).Candidates[0].Gateways[0].Problem; !strings.Contains(problem, "loop") {
		t.Errorf("the loop is explained as %q", problem)
	}
	clear(r.told)
	r.set(OSPF, "10.2.0.1/32", NextHop{Addr: netip.MustParseAddr("198.18.1.2"), Ifindex: 1})
	r.want("10.2.0.5", "[{1 198.18.1.2}]")
	if len(r.told) != 2 {
		t.Errorf("changes were reported for %v", r.told)
	}
	heavy := gateway("198.18.1.4")
	heavy.Weight = 2
	r.set(Static, "10.3.0.0/16", heavy, gateway("198.18.1.3"), gateway("10.9.9.9"))
	r.want("10.3.0.1", "[{1 198.18.1.3} {1 198.18.1.4} {1 198.18.1.4}]")

	if err := r.Apply(Static, One(netip.MustParsePrefix("192.0.2.1/32"), &Path{Action: dataplane.Blackhole})); err != nil {
		t.Fatal(err)
	}
	r.set(BGP, "10.4.0.0/16", gateway("192.0.2.1"))
	if best, _ := r.Best(netip.MustParsePrefix("10.4.0.0/16")); best.Action != dataplane.Blackhole {
		t.Errorf("a route through a blackhole gives %+v", best)
	}
}

func TestTooManyGroupsChangeNothing(t *testing.T) {
	r := newTestRIB(t, 100_000)
	routes := func(n int) Changes {
		return func(yield func(netip.Prefix, *Path) bool) {
			for i := range n {
				addr := fib.Addr4(10<<24 + i).Addr()
				if !yield(netip.PrefixFrom(addr, 32), &Path{NextHops: []NextHop{{Addr: addr, Ifindex: 1}}}) {
					return
				}
			}
		}
	}
	if err := r.Apply(File, routes(65_000)); err != nil {
		t.Fatal(err)
	}
	err := r.Apply(File, routes(66_000))
	if s := r.Status(); !errors.Is(err, fib.ErrFull) || s.Groups != 65_000 || s.IPv4Prefixes != 65_000 {
		t.Errorf("%v: %d groups, %d prefixes", err, s.Groups, s.IPv4Prefixes)
	}
	r.want("10.0.253.231", "[{1 10.0.253.231}]")
}

func TestTidyTakesUnusedGroupsOutOfTheDataplane(t *testing.T) {
	r := newTestRIB(t, 10)
	r.set(Connected, "198.18.1.0/24", NextHop{Interface: "eth1"})
	r.set(Static, "198.19.0.0/16", gateway("198.18.1.2"))
	group := r.table.Lookup(netip.MustParseAddr("198.19.0.1"))
	r.Tidy()
	if len(r.groups[group].NextHops) != 1 {
		t.Fatalf("a group in use is %+v", r.groups[group])
	}
	if err := r.Apply(Static, One(netip.MustParsePrefix("198.19.0.0/16"), nil)); err != nil {
		t.Fatal(err)
	}
	r.Tidy()
	if left := r.groups[group].NextHops; left != nil {
		t.Errorf("the dataplane still has %v", left)
	}
}

func TestVerifyFindsDamage(t *testing.T) {
	r := newTestRIB(t, 100)
	r.set(Static, "10.0.0.0/8", NextHop{Ifindex: 1})
	r.table.Delete(netip.MustParsePrefix("10.0.0.0/8"))
	if v := r.Verify(); v.Mismatches != 3 {
		t.Errorf("%+v", v)
	}
}
