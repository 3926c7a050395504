package fabric

import (
	"encoding/hex"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"carom/control/internal/ospf"
	"carom/internal/lab/labtest"
)

var prefix = netip.MustParsePrefix

// The formats are a promise to other versions.
func TestWireFormatsOfPairsAndLoads(t *testing.T) {
	demand := Demand{true, 1, 2, 3, &Wishes{Pairs: true, Advises: true, Headroom: 1250, Behind: []LinkRates{{4, 5, 6}}}}
	loads := Loads{1, 2, []LinkRates{{4, 5, 6}}}
	routes := []Route{{prefix("10.1.128.0/17"), Gateway}, {prefix("2001:db8::/32"), Onward}, {prefix("::/0"), Attached}}
	const rates = "0000000400000000000000050000000000000006"
	for want, got := range map[string][]byte{
		"0101010000000000000000020000000000000003" + "01050000000004e2" + rates: demand.Encode(),
		"0100000000000000000000010000000000000002" + rates:                      loads.Encode(),
		"01000000" + "03110a0180" + "812020010db8" + "8200":                     EncodeRoutes(routes),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
	if !reflect.DeepEqual(*decodeDemand(demand.Encode()), demand) || !reflect.DeepEqual(*decodeLoads(loads.Encode()), loads) ||
		!slices.Equal(decodeRoutes(append(EncodeRoutes(routes), 0, 0, 0)), routes) {
		t.Error("an LSA does not read back")
	}
}

// wishing returns a ring of routers that send 1,000 each and have the same wishes, on links of a capacity.
func wishing(n int, capacity uint64, w Wishes) ospf.Snapshot {
	s := ring(n)
	for i, r := range s.Routers {
		s.Routers[i].Stubs = []ospf.AreaStub{{Prefix: netip.PrefixFrom(r.ID.Addr(), 32)}}
		s.Opaques = append(s.Opaques, ospf.Opaque{Router: r.ID, Type: TypeCapacity,
			Data: EncodeCapacities([]Capacity{{r.Links[0].Data, capacity}, {r.Links[1].Data, capacity}})})
		s = withDemand(s, r.ID, Demand{true, 1, 1000, 1000, &w}.Encode())
	}
	return s
}

// withDemand replaces a router's LSA.
func withDemand(s ospf.Snapshot, id ospf.ID, body []byte) ospf.Snapshot {
	s.Opaques = append(slices.Clone(s.Opaques), ospf.Opaque{Router: id, Type: TypeDemand, Data: body})
	return s
}

func complete(t *testing.T, s ospf.Snapshot, scheme string) *Solution {
	common, err := Solve(t.Context(), Build(s), scheme)
	labtest.Check(t, err)
	solution, err := common.Completed(t.Context())
	labtest.Check(t, err)
	return solution
}

func TestAnOlderRouterKeepsAllAtItsWeights(t *testing.T) {
	s := wishing(5, 2000, Wishes{Pairs: true, Headroom: 1250})
	alone := complete(t, s, "lb-pair")
	if alone.Utilisation > 0.8+1e-9 || alone.Weights[1] < 0.3 || len(alone.Pairs) != 4 {
		t.Errorf("among its like: %+v", alone)
	}
	if ample := complete(t, wishing(5, 9000, Wishes{Pairs: true, Headroom: 1250}), "lb-pair"); len(ample.Weights)+len(ample.Pairs) > 0 {
		t.Errorf("where ECMP is enough: %+v", ample)
	}
	s = withDemand(s, 2, Demand{true, 1, 1000, 1000, &Wishes{Pairs: true, NoIntermediate: true}}.Encode())
	if got := complete(t, s, "lb-pair"); got.Weights[2] != 0 {
		t.Errorf("router 2 is an intermediate: %+v", got)
	}
	// An older router reads only the first 20 bytes of each LSA.
	s = withDemand(s, 3, Demand{true, 1, 1000, 1000, nil}.Encode())
	seen := s
	for _, r := range s.Routers {
		seen = withDemand(seen, r.ID, Demand{true, 1, 1000, 1000, nil}.Encode())
	}
	older, beside := complete(t, seen, "lb-ecr"), complete(t, s, "lb-pair")
	if older.Digest != beside.Digest || !maps.Equal(older.Weights, beside.Weights) ||
		math.Abs(older.Utilisation-beside.Utilisation) > 1e-9 || beside.Pairs[2][1] < 0.5 {
		t.Errorf("the older router has\n%+v, and the others\n%+v", older, beside)
	}
}

func TestDemandsBehindAnotherMakeTakeShortestPaths(t *testing.T) {
	// Router 2 declares nothing. Its neighbour says that it sends three times what the others do.
	s := withDemand(wishing(5, 2000, Wishes{}), 2, nil)
	unaware := complete(t, s, "lb-ecr")
	s = withDemand(s, 1, Demand{true, 1, 1000, 1000, &Wishes{Behind: []LinkRates{{0x102, 3000, 500}}}}.Encode())
	got := complete(t, s, "lb-ecr")
	// All that it can send to routers 3 and 4 crosses its link to 3.
	link := got.Model.Find(End{Router: 2, Data: 0x203})
	if r := got.Model.Routers[1]; r.Ingress != 3000 || r.Egress != 500 || got.Loads[link] < 2000 || got.Utilisation < 1 || unaware.Utilisation >= 1 {
		t.Errorf("%+v has a link with %v, and the utilisation goes from %v to %v", r, got.Loads[link], unaware.Utilisation, got.Utilisation)
	}
}

func TestOnlyRoutesThatAllHaveAreShared(t *testing.T) {
	s := wishing(3, 1000, Wishes{})
	lists := make([][]Route, 3)
	for text, ways := range map[string][3]Way{
		"10.1.0.0/16": {Onward, Onward, Attached}, "10.2.0.0/16": {Onward, Gateway, Onward}, "10.3.0.0/16": {Onward, Attached, Attached},
		"10.4.0.0/16": {Onward, Onward, Onward}, "10.5.0.0/16": {Onward, 0, Attached}, "0.0.0.0/0": {Onward, Gateway, Gateway},
	} {
		for i, way := range ways {
			if way != 0 { // a router that repeats itself counts once
				lists[i] = append(lists[i], Route{prefix(text), way}, Route{prefix(text), way})
			}
		}
	}
	for i, list := range lists {
		s.Opaques = append(s.Opaques, ospf.Opaque{Router: ospf.ID(i + 1), Type: TypeRoutes, Data: EncodeRoutes(list)})
	}
	want := map[netip.Prefix]ospf.ID{prefix("10.1.0.0/16"): 3, prefix("10.2.0.0/16"): 2, prefix("10.3.0.0/16"): 0, prefix("10.4.0.0/16"): 0}
	if got := Build(s).SharedRoutes(); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAPrefixWithASecondExitHasNoEgress(t *testing.T) {
	s := ring(4)
	own, anycast, external, twice := prefix("10.1.0.0/16"), prefix("10.2.0.0/16"), prefix("10.3.0.0/16"), prefix("0.0.0.0/0")
	s.Routers[1].Stubs = []ospf.AreaStub{{Prefix: own}, {Prefix: anycast}}
	s.Routers[2].Stubs = []ospf.AreaStub{{Prefix: anycast}}
	for p, kind := range map[netip.Prefix]ospf.PathType{own: ospf.IntraArea, anycast: ospf.IntraArea, external: ospf.External2, twice: ospf.External2} {
		s.Routes = append(s.Routes, ospf.AreaRoute{Prefix: p, Type: kind, Exits: []ospf.ID{2}})
	}
	got := Egresses(s, func() map[netip.Prefix][]ospf.ID { return map[netip.Prefix][]ospf.ID{external: {2}, twice: {2, 3}} })
	if !maps.Equal(got, map[netip.Prefix]ospf.ID{own: 2, external: 2}) {
		t.Error(got)
	}
}

func FuzzPairOpaques(f *testing.F) {
	f.Add(Demand{true, 1, 5, 5, &Wishes{Pairs: true, Behind: []LinkRates{{0x102, 1, 1}}}}.Encode(),
		Loads{Links: []LinkRates{{0x102, 1, 1}}}.Encode(), EncodeRoutes([]Route{{prefix("2001:db8::/33"), Onward}}))
	f.Fuzz(func(t *testing.T, demand, loads, routes []byte) {
		s := withDemand(withDemand(wishing(5, 1000, Wishes{Pairs: true}), 2, nil), 1, demand)
		s.Opaques = append(s.Opaques, ospf.Opaque{Router: 1, Type: TypeLoads, Data: loads}, ospf.Opaque{Router: 1, Type: TypeRoutes, Data: routes})
		solution := complete(t, s, "lb-pair")
		for l := range solution.Model.Links {
			if rate, _ := solution.Model.Measured(l); rate > maxRate {
				t.Errorf("link %d carries %d", l, rate)
			}
		}
		listed := decodeRoutes(routes)
		if again := decodeRoutes(EncodeRoutes(listed)); !slices.Equal(again, listed) {
			t.Errorf("%v reads back as %v", listed, again)
		}
	})
}
