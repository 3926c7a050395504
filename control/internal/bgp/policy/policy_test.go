package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"pgregory.net/rapid"

	"carom/control/internal/bgp/rpki"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
	"carom/internal/lab/labtest"
)

// TestBGPSpeakersAgree, in e2e/bgp, compares the conditions and actions with GoBGP's. These tests cover what it cannot.

var somePrefix = rapid.Custom(func(t *rapid.T) netip.Prefix {
	addr := netip.AddrFrom4([4]byte{10, 0, rapid.ByteRange(0, 7).Draw(t, "net"), 0})
	return netip.PrefixFrom(addr, rapid.IntRange(20, 25).Draw(t, "bits")).Masked()
})

func TestPrefixSetsAgreeWithTheirLines(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var lines []oc.Prefix
		route, want := somePrefix.Draw(t, "route"), false
		for _, p := range rapid.SliceOfN(somePrefix, 1, 8).Draw(t, "lines") {
			least, most := rapid.IntRange(20, 25).Draw(t, "least"), rapid.IntRange(20, 25).Draw(t, "most")
			lines = append(lines, oc.Prefix{IpPrefix: p.String(), MasklengthRange: fmt.Sprint(least, "..", most)})
			want = want || p.Contains(route.Addr()) && route.Bits() >= max(least, p.Bits()) && route.Bits() <= most
		}
		if set, err := newPrefixSet(lines); err != nil || set.has(route) != want {
			t.Fatalf("want %v: %v", want, err)
		}
	})
}

// oddOnes finds valid the routes from AS 7 whose third byte is odd.
type oddOnes struct{}

func (oddOnes) Validate(prefix netip.Prefix, origin uint32) rpki.State {
	if origin == 7 && prefix.Addr().As4()[2]%2 == 1 {
		return rpki.Valid
	}
	return rpki.Invalid
}

func example(prefix string) (*oc.DefinedSets, []oc.PolicyDefinition) {
	sets := &oc.DefinedSets{
		PrefixSets:   []oc.PrefixSet{{PrefixSetName: "s", PrefixList: []oc.Prefix{{IpPrefix: prefix, MasklengthRange: "22..24"}}}},
		NeighborSets: []oc.NeighborSet{{NeighborSetName: "s", NeighborInfoList: []string{"198.18.0.1"}}},
	}
	s := make([]oc.Statement, 5)
	s[0].Conditions.MatchNeighborSet.NeighborSet, s[0].Actions.BgpActions.SetMed = "s", "+1"
	s[1].Conditions.MatchPrefixSet.PrefixSet, s[1].Actions.BgpActions.SetRouteOrigin = "s", "egp"
	s[2].Conditions.BgpConditions.OriginEq, s[2].Actions.BgpActions.SetNextHop = "egp", "peer-address"
	s[3].Conditions.BgpConditions.RpkiValidationResult, s[3].Actions.RouteDisposition = "invalid", "reject-route"
	s[4].Actions.BgpActions.SetLocalPref = 7
	return sets, []oc.PolicyDefinition{{Name: "p", Statements: s[:4]}, {Name: "q", Statements: s[4:]}}
}

func TestWhatAFilterRemembersChangesNoVerdict(t *testing.T) {
	sets, policies := example("10.0.0.0/22")
	library, err := Compile(sets, policies, nil)
	labtest.Check(t, err)
	rules := Rules{Own: Chain{Policies: []string{"p", "q"}}}
	used := library.Filters(oddOnes{}, nil).For(rules)
	rapid.Check(t, func(t *rapid.T) {
		route := speaker.Route{
			NLRI: wire.NLRI{Prefix: somePrefix.Draw(t, "prefix")}, LocalAS: 7, Attrs: wire.Attrs("").WithOrigin(rapid.Uint8Range(0, 1).Draw(t, "origin")),
			Neighbor: netip.AddrFrom4([4]byte{198, 18, 0, rapid.ByteRange(1, 2).Draw(t, "neighbor")}),
		}
		if got, want := used.Judge(&route), library.Filters(oddOnes{}, nil).For(rules).Judge(&route); got != want || !got.ByPrefix {
			t.Fatalf("%+v, want %+v", got, want)
		}
	})
}

func TestOnlyChangedFiltersAreNew(t *testing.T) {
	var library *Library
	var filters *Filters
	var p, q []*Filter
	for _, prefix := range []string{"10.0.0.0/22", "10.0.0.0/22", "10.0.4.0/22"} {
		sets, policies := example(prefix)
		next, err := Compile(sets, policies, library)
		labtest.Check(t, err)
		library, filters = next, next.Filters(oddOnes{}, filters)
		p = append(p, filters.For(Rules{Own: Chain{Policies: []string{"p"}}}))
		q = append(q, filters.For(Rules{Own: Chain{Policies: []string{"q"}}}))
	}
	if p[0] != p[1] || p[1] == p[2] || len(slices.Compact(q)) != 1 {
		t.Errorf("filters %p and %p", p, q)
	}
	if q[0].Judge(&speaker.Route{}).ByPrefix {
		t.Error("a policy that tests no prefix would be run for each")
	}
}

// GoBGP looks only at the last community when it inverts, and finds no ROA for a path that ends in a set.
func TestWhereGoBGPIsWrong(t *testing.T) {
	sets, s := &oc.DefinedSets{}, oc.Statement{}
	sets.BgpDefinedSets.ExtCommunitySets = []oc.ExtCommunitySet{{ExtCommunitySetName: "s", ExtCommunityList: []string{"rt:1:1"}}}
	s.Conditions.BgpConditions.MatchExtCommunitySet = oc.MatchExtCommunitySet{ExtCommunitySet: "s", MatchSetOptions: "invert"}
	s.Actions.RouteDisposition = "reject-route"
	library, err := Compile(sets, []oc.PolicyDefinition{{Name: "p", Statements: []oc.Statement{s}}}, nil)
	labtest.Check(t, err)
	route := speaker.Route{Attrs: wire.Attrs("").WithExtended([]uint64{0x0002_0001_00000001, 0x0002_0001_00000002})}
	if v := library.Filters(nil, nil).For(Rules{Own: Chain{Policies: []string{"p"}}}).Judge(&route); !v.Accept {
		t.Errorf("rejected by %s", v.By)
	}
	for path, want := range map[wire.ASPath]uint32{
		"": 9, wire.ASPath("").Prepend(wire.Sequence, 1, 2): 2, wire.ASPath("").Prepend(wire.ConfedSequence, 3): 9,
		wire.ASPath("").Prepend(wire.Set, 4).Prepend(wire.Sequence, 1): 0,
	} {
		if got := Origin(path, 9); got != want {
			t.Errorf("the origin of %q is %d, want %d", path, got, want)
		}
	}
}
