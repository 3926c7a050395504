package pipeline_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/fib"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"
)

func TestFastPathFiltersAsTheSlowPath(t *testing.T) {
	rng, plain, c := rand.New(rand.NewPCG(9, 9)), planetest.State(t), planetest.NewComparison(t)
	for range 30 {
		s := planetest.Guarded(plain, rng)
		for i, s := range []*pipeline.State{s, planetest.WithFabric(s, 0, false), planetest.WithFabric(s, 0, true)} {
			c.Fast[i].Publish(s)
			c.Slow[i].Publish(s)
		}
		for range 40 {
			frames := make([][]byte, 1+rng.IntN(30)) // fewer than a source gets errors for
			for i := range frames {
				frames[i] = planetest.GuardFrame(rng)
			}
			c.Check(t, rng.IntN(2), slices.DeleteFunc(frames, func(f []byte) bool { return len(f) < packet.EthLen })...)
		}
	}
	for i, fast := range c.Fast {
		for account := range uint32(planetest.Accounts) {
			if got, want := fast.P.RuleCount(account), c.Slow[i].P.RuleCount(account); got != want {
				t.Fatalf("state %d, account %d: %+v, want %+v", i, account, got, want)
			}
		}
		if drops := fast.Counters().Drops; drops["filtered"] < 500 || drops["reverse_path"] < 500 {
			t.Errorf("state %d: %v", i, drops)
		}
	}
}

func guard(s *pipeline.State, port string, g pipeline.Guard) *pipeline.State {
	changed := *s
	changed.Guards = map[string]pipeline.Guard{port: g}
	return &changed
}

func TestReversePath(t *testing.T) {
	s := planetest.State(t)
	s.Groups[6].NextHops = append(s.Groups[6].NextHops, planetest.Via(3, "198.18.3.2"))
	passes := func(check uint8, from string) bool {
		r, source, to := planetest.NewRig(t, guard(s, "p1", pipeline.Guard{Reverse: check})), netip.MustParseAddr(from), "10.1.0.1"
		if source.Is6() {
			to = "2001:db8:1::1"
		}
		return len(r.Pass(planetest.Core, planetest.UDP(source, netip.MustParseAddr(to), 1, 8, nil))) == 1
	}
	check := func(cases map[string][2]bool) {
		t.Helper()
		for from, want := range cases {
			if got := [2]bool{passes(abi.ReverseStrict, from), passes(abi.ReverseLoose, from)}; got != want {
				t.Errorf("from %s: strict and loose pass %v, want %v", from, got, want)
			}
		}
	}
	check(map[string][2]bool{
		"10.2.0.1": {true, true}, "2001:db8:3::1": {true, true}, "10.4.0.9": {true, true}, // a gateway, ECMP, and attached
		"10.6.0.1": {true, true},                                   // the unresolved member of a group
		"10.5.0.1": {false, true}, "2001:db8:10::1": {false, true}, // another port, and another interface
		"10.7.0.1": {}, "2001:db8:8::1": {}, "10.99.0.1": {}, // a blackhole, unreachable, and no route
	})
	for group, strict := range map[uint16]bool{2: true, 5: false} {
		if err := s.Table.Insert(netip.MustParsePrefix("0.0.0.0/0"), fib.Group(group)); err != nil {
			t.Fatal(err)
		}
		check(map[string][2]bool{"10.99.0.1": {strict, true}, "10.7.0.1": {}})
	}
}

// A rule about a packet holds where its tunnel starts, passes and ends.
func TestTunnelsHideNothing(t *testing.T) {
	from, to := netip.MustParseAddr("10.1.0.7"), netip.MustParseAddr("10.2.0.1")
	f := filter.Compile("", []filter.Rule{{Action: filter.Drop, Matches: []filter.Match{{
		Destinations: []netip.Prefix{netip.PrefixFrom(to, 32)}, SourcePorts: []filter.Range{{Last: 49}},
	}}}, {}})
	for _, sourceRoute := range []bool{false, true} {
		plain := planetest.State(t)
		if err := plain.Table.Insert(netip.MustParsePrefix("198.18.255.2/32"), 5); err != nil {
			t.Fatal(err)
		}
		start, end, between := planetest.WithFabric(plain, 0, sourceRoute), planetest.WithFabric(plain, 1, sourceRoute), *plain
		between.Passing = start.Fabric
		var frames [][]byte
		for port := range uint16(100) {
			frames = append(frames, planetest.UDP(from, to, port, 8, nil))
		}
		first := planetest.NewRig(t, start)
		carried := first.Pass(planetest.Edge, frames...)
		if n := first.Counters().Events["encapsulated"]; n < 20 {
			t.Fatalf("%d packets took the tunnel", n)
		}
		in, out := pipeline.Guard{In: []*filter.Filter{f}}, pipeline.Guard{Out: f}
		between.Guards = map[string]pipeline.Guard{"p1": out, "p2": out}
		for name, got := range map[string][][]byte{
			"out of the start":      planetest.NewRig(t, guard(start, "p1", out)).Pass(planetest.Edge, frames...),
			"into one between":      planetest.NewRig(t, guard(&between, "p1", in)).Pass(planetest.Core, carried...),
			"out of one between":    planetest.NewRig(t, &between).Pass(planetest.Core, carried...),
			"into the intermediate": planetest.NewRig(t, guard(end, "p1", in)).Pass(planetest.Core, carried...),
		} {
			if len(got) != 50 {
				t.Errorf("source routes %v, %s: %d packets passed, want 50", sourceRoute, name, len(got))
			}
		}
	}
}
