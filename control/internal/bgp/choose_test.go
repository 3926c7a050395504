package bgp

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	gobgp "github.com/osrg/gobgp/v3/api"
	"pgregory.net/rapid"

	"carom/control/internal/kernel"
	"carom/control/internal/rib"
)

func TestNextHops(t *testing.T) {
	peers := []*gobgp.Peer{
		{State: &gobgp.PeerState{NeighborAddress: "fe80::2%eth2"}},
		{State: &gobgp.PeerState{NeighborAddress: "fe80::3%eth3"}}, {State: &gobgp.PeerState{NeighborAddress: "fe80::3%eth4"}},
	}
	r := &remote{Options: Options{Host: func() *kernel.Host {
		return &kernel.Host{Links: []kernel.Link{{Name: "eth2"}, {Name: "eth3"}, {Name: "eth4"}}}
	}}}
	r.known.Store(&peers)
	for _, c := range []struct{ hop, peer, want string }{
		{"198.18.1.2", "198.18.1.2", "198.18.1.2%"},
		{"2001:db8::2", "fe80::2", "2001:db8::2%"},
		{"::", "fe80::2", "fe80::2%eth2"},
		{"fe80::9", "fe80::2", "fe80::9%eth2"},
		{"0.0.0.0", "<nil>", "withdrawn"},
		{"::", "2001:db8::2", "next hop :: is not a neighbour's address withdrawn"},
		{"127.0.0.1", "198.18.1.2", "is not a neighbour's address withdrawn"},
		{"::", "fe80::3", "give it a different address on each withdrawn"},
		{"fe80::9", "2001:db8::7", "none of this host's links withdrawn"},
		{"fe80::9", "<nil>", "is not a neighbour's address withdrawn"},
	} {
		got := ""
		m := &mirror{remote: r, origins: map[source]*origin{}, chooser: chooser{reach: new(igp).Reach}, Feed: &Feed{Reject: func(err error) { got = err.Error() + " " }}}
		m.Set = func(_ netip.Prefix, p *rib.Path) {
			if p == nil {
				got += "withdrawn"
			} else {
				got += fmt.Sprint(p.NextHops[0].Addr, "%", p.NextHops[0].Interface)
			}
		}
		if m.decide(nth(1), []*gobgp.Path{path(t, nth(1), c.hop, c.peer)}); !strings.HasSuffix(got, c.want) || !strings.Contains(c.want, " ") && got != c.want {
			t.Errorf("%s from %s: %q, want %q", c.hop, c.peer, got, c.want)
		}
	}
}

// The oracle removes paths step by step, as RFC 4271 words it.
func TestChoiceFollowsTheRFC(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		small := func(name string) uint32 { return rapid.Uint32Range(0, 1).Draw(t, name) }
		var all []candidate
		for i := range rapid.IntRange(1, 6).Draw(t, "paths") {
			h := &hop{NextHop: rib.NextHop{Addr: nth(i).Addr()}, id: uint32(i), Reach: rib.Reach{Reachable: small("a")+small("b") > 0, Metric: small("cost"), Ifindex: int(small("link"))}}
			all = append(all, candidate{hop: h, rank: rank{length: int(small("length"))}, med: small("med"), firstAS: small("as")})
		}
		slices.SortStableFunc(all, func(a, b candidate) int {
			return cmp.Or(a.rank.length-b.rank.length, cmp.Compare(a.firstAS, b.firstAS), cmp.Compare(a.med, b.med))
		})
		left := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return !c.hop.Reachable })
		reachable := slices.Clone(left)
		for _, beats := range []func(a, b candidate) bool{
			func(a, b candidate) bool { return a.rank.length < b.rank.length },
			func(a, b candidate) bool { return a.firstAS == b.firstAS && a.med < b.med },
			func(a, b candidate) bool { return a.hop.Metric < b.hop.Metric },
		} {
			before := slices.Clone(left)
			left = slices.DeleteFunc(left, func(b candidate) bool {
				return slices.ContainsFunc(before, func(a candidate) bool { return beats(a, b) })
			})
		}
		best, route := new(chooser).choose(all)
		if len(left) == 0 && best == -1 {
			return
		}
		if best < 0 || len(left) == 0 || all[best] != left[0] || route.NextHops[0] != left[0].hop.NextHop {
			t.Fatalf("chose %d, want one of %v", best, left)
		}
		survives := func(c candidate) bool { return c.hop.Reach.Ifindex != left[0].hop.Reach.Ifindex }
		if got := slices.ContainsFunc(reachable, func(c candidate) bool { return survives(c) && slices.Contains(route.Backups, c.hop.NextHop) }); got != slices.ContainsFunc(reachable, survives) {
			t.Fatalf("no backup of %v leaves by another link", route)
		}
	})
}
