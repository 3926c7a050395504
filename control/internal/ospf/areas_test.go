package ospf

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/control/internal/ospf/wire"
)

func inArea(area ID, cost int) InterfaceConfig {
	return InterfaceConfig{Network: PointToPoint, Area: area, Cost: &cost}
}

// wantRoute compares a route's type, costs and interfaces. The want of no route is "".
func (s *sim) wantRoute(n *node, prefix, want string) {
	s.Helper()
	got := ""
	if r, ok := n.rib[s.prefix(prefix)]; r.Discard {
		got = "discard"
	} else if ok {
		got = fmt.Sprintf("%v %d/%d", r.Type, r.Cost, r.Type2Cost)
		for _, h := range r.NextHops {
			got += " " + h.Interface
		}
	}
	if got != want {
		s.Errorf("at %v router %v has %s as %q, want %q", s.now, n.id, prefix, got, want)
	}
}

func (s *sim) setArea(c AreaConfig) {
	for _, n := range s.nodes {
		n.config.Global.Areas = []AreaConfig{c}
		if n.Router != nil {
			s.check(n.Configure(s.time(), n.config))
		}
	}
}

// diamond has a core router in the backbone, two border routers, and behind both
// an inner router of area 1, which has a leaf behind it.
func diamond(t *testing.T, area AreaConfig) (s *sim, core, low, high, inner, leaf *node) {
	s = newSim(t, 1, 5)
	s.join(inArea(0, 1), 0, 1)
	s.join(inArea(0, 1), 0, 2)
	s.join(inArea(1, 2), 1, 3)
	s.join(inArea(1, 2), 2, 3)
	s.join(inArea(1, 4), 3, 4)
	for _, n := range s.nodes {
		n.config.Global.Redistribute.Static, n.config.Global.Helper = &ExternalConfig{Tag: 7}, new(true)
	}
	for _, n := range s.nodes[3:] {
		n.config.Interfaces["lo"] = InterfaceConfig{Area: 1}
	}
	area.ID = 1
	s.setArea(area)
	s.run(0)
	return s, s.nodes[0], s.nodes[1], s.nodes[2], s.nodes[3], s.nodes[4]
}

func TestRanges(t *testing.T) {
	s, core, low, _, _, leaf := diamond(t, AreaConfig{})
	const loopbacks, innerLoopback = "198.19.0.4/30", "198.19.0.4/32"
	with := func(ranges ...RangeConfig) {
		s.setArea(AreaConfig{ID: 1, Ranges: ranges})
		s.run(settle)
	}
	with(RangeConfig{Prefix: s.prefix(loopbacks)}, RangeConfig{Prefix: s.prefix("10.0.0.0/8")})
	s.wantRoute(core, loopbacks, "inter-area 7/0 e0 e1")
	s.wantRoute(core, innerLoopback, "")
	s.wantRoute(core, "10.0.0.0/8", "")
	s.wantRoute(low, loopbacks, "discard")
	s.wantRoute(low, innerLoopback, "intra-area 2/0 e2")
	s.wantRoute(leaf, loopbacks, "")

	s.segments[4].cut = true
	s.run(settle)
	s.wantRoute(core, loopbacks, "inter-area 3/0 e0 e1")
	s.segments[4].cut = false

	with(RangeConfig{Prefix: s.prefix(loopbacks), Advertise: new(false)},
		RangeConfig{Prefix: s.prefix(innerLoopback), Cost: new(50)})
	s.wantRoute(core, loopbacks, "")
	s.wantRoute(core, innerLoopback, "inter-area 51/0 e0 e1")
	s.wantRoute(low, loopbacks, "")
	s.wantRoute(low, innerLoopback, "intra-area 2/0 e2")

	with()
	s.wantRoute(core, "198.19.0.5/32", "inter-area 7/0 e0 e1")
}

// translators lists the routers whose AS-external-LSAs a router holds.
func (n *node) translators() (routers []ID) {
	for _, e := range n.as.sorted() {
		if e.live() && e.Router != n.id {
			routers = append(routers, e.Router)
		}
	}
	return routers
}

func (s *sim) wantTranslator(core, want *node) {
	s.Helper()
	if got := core.translators(); len(got) != 1 || got[0] != want.id {
		s.Errorf("at %v the externals are from %v, want %v", s.now, got, want.id)
	}
}

func TestNSSA(t *testing.T) {
	s, core, low, high, inner, leaf := diamond(t, AreaConfig{NSSA: true, DefaultCost: new(5)})
	core.SetExternals(statics("10.0.0.0/8"))
	leaf.SetExternals(statics("10.4.0.0/16"))
	s.run(2 * settle)
	s.wantRoute(inner, "10.4.0.0/16", "external-2 4/20 e4")
	s.wantRoute(low, "10.4.0.0/16", "external-2 6/20 e2")
	s.wantRoute(core, "10.4.0.0/16", "external-2 7/20 e0 e1") // by the forwarding address, through both
	s.wantTranslator(core, high)
	s.wantRoute(inner, "10.0.0.0/8", "")
	s.wantRoute(inner, "0.0.0.0/0", "external-2 2/5 e2 e3")
	s.wantRoute(inner, "198.19.0.1/32", "inter-area 3/0 e2 e3")
	s.wantRoute(low, "0.0.0.0/0", "")
	if shown := fmt.Sprint(core.Database(s.time())); strings.Contains(shown, "nssa") || len(core.table.boundary) != 2 {
		t.Errorf("the backbone holds %s", shown)
	}
	for _, e := range core.as.entries {
		if body := s.format().External(e.LSA); body.Tag != 7 || body.Propagate {
			t.Errorf("%+v", body)
		}
	}

	// A border router's own routes go both ways, and nobody translates them.
	leaf.config.Global.Redistribute.Static.Propagate = new(false)
	s.check(leaf.Configure(s.time(), leaf.config))
	low.SetExternals(statics("10.1.0.0/16"))
	s.run(settle)
	s.wantRoute(core, "10.4.0.0/16", "")
	s.wantRoute(low, "10.4.0.0/16", "external-2 6/20 e2")
	s.wantRoute(inner, "10.1.0.0/16", "external-2 2/20 e2")
	s.wantTranslator(core, low)

	high.Drain(true)
	s.run(settle)
	s.wantRoute(inner, "0.0.0.0/0", "external-2 2/5 e2")
}

func TestNSSATranslatorHandsOver(t *testing.T) {
	s, core, low, high, _, leaf := diamond(t, AreaConfig{NSSA: true})
	leaf.SetExternals(statics("10.4.0.0/16"))
	s.run(2 * settle)
	s.segments[3].cut = true
	s.run(2 * settle)
	s.wantTranslator(core, low)
	s.segments[3].cut = false
	always := func() {
		if core.rib[s.prefix("10.4.0.0/16")].Withdrawn() {
			t.Fatalf("at %v the route is gone", s.now)
		}
	}
	s.watch(30*time.Second, always)
	if got := core.translators(); len(got) != 2 {
		t.Errorf("the old translator has not waited: %v", got)
	}
	s.watch(30*time.Second, always)
	s.wantTranslator(core, high)
	low.config.Global.Areas[0].Translate = translateAlways
	s.check(low.Configure(s.time(), low.config))
	s.watch(settle, always)
	s.wantTranslator(core, low)
}

func TestNSSARanges(t *testing.T) {
	s, core, low, high, inner, leaf := diamond(t, AreaConfig{NSSA: true})
	s.setArea(AreaConfig{ID: 1, NSSA: true, ExternalRanges: []RangeConfig{
		{Prefix: s.prefix("10.0.0.0/8")}, {Prefix: s.prefix("10.9.0.0/16"), Advertise: new(false)},
	}})
	inner.config.Global.Redistribute.Static.Type = 1
	s.check(inner.Configure(s.time(), inner.config))
	inner.SetExternals(statics("10.3.0.0/16", "10.9.1.0/24"))
	s.run(2 * settle)
	s.wantRoute(core, "10.0.0.0/8", "external-1 23/0 e1")
	leaf.SetExternals(statics("10.4.0.0/16"))
	s.run(settle)
	s.wantExternals(core, "10.0.0.0/8")
	s.wantRoute(core, "10.0.0.0/8", "external-2 1/21 e1")
	s.wantRoute(high, "10.0.0.0/8", "discard")

	// Two translators must not send each other what neither has a route for.
	s.setArea(AreaConfig{ID: 1, NSSA: true, Translate: translateAlways,
		ExternalRanges: []RangeConfig{{Prefix: s.prefix("10.0.0.0/8")}}})
	s.run(settle)
	s.wantRoute(low, "10.0.0.0/8", "discard")
	s.wantRoute(high, "10.0.0.0/8", "discard")
	inner.SetExternals(nil)
	leaf.SetExternals(nil)
	s.run(settle)
	s.wantExternals(core)
	s.wantRoute(high, "10.0.0.0/8", "")
}

func TestNSSAWithoutSummaries(t *testing.T) {
	s, core, _, _, inner, leaf := diamond(t, AreaConfig{NSSA: true, NoSummary: true})
	leaf.SetExternals(statics("10.4.0.0/16"))
	s.run(2 * settle)
	s.wantRoute(inner, "0.0.0.0/0", "inter-area 3/0 e2 e3")
	s.wantRoute(inner, "198.19.0.1/32", "")
	s.wantRoute(core, "10.4.0.0/16", "external-2 7/20 e0 e1")
}

func TestOSPFv3SaysWhenRoutesCannotLeaveAnNSSA(t *testing.T) {
	s, core, low, _, _, leaf := diamond(t, AreaConfig{NSSA: true})
	leaf.SetExternals(statics("10.4.0.0/16"))
	leaf.SetLink(s.time(), Link{Name: "lo"})
	s.run(2 * settle)
	s.wantRoute(core, "10.4.0.0/16", "external-2 7/20 e0 e1") // by the address of its link
	leaf.ports["e4"].keepOnlyLinkLocal()
	leaf.SetLink(s.time(), leaf.ports["e4"].link)
	s.run(settle)
	s.wantRoute(core, "10.4.0.0/16", "")
	s.wantRoute(low, "10.4.0.0/16", "external-2 6/20 e2")
	if got := leaf.Stranded(); len(got) != 1 {
		t.Errorf("stranded in %v", got)
	}
}

func TestAreaTypesMustAgree(t *testing.T) {
	s, a, b := chain(t, 2, inArea(1, 1))
	a.config.Global.Areas = []AreaConfig{{ID: 1, NSSA: true}}
	b.config.Global.Areas = []AreaConfig{{ID: 1, Stub: true}}
	s.run(settle)
	if got := b.Neighbors(s.time())[0].Problem; got != "area type mismatch: theirs is an NSSA, ours is a stub area" {
		t.Error(got)
	}
	s.setArea(AreaConfig{ID: 1, NSSA: true})
	if s.run(settle); a.Counters().FullNeighbors != 1 {
		t.Errorf("%+v", a.Neighbors(s.time()))
	}
}

// The translator's summaries and externals keep their link state IDs, even one that it would not choose again.
func TestBorderRouterRestartsGracefully(t *testing.T) {
	s, core, _, high, _, leaf := diamond(t, AreaConfig{NSSA: true})
	// Both prefixes want one ID, which the first has left vacant by the time of the restart.
	first, second := netip.MustParsePrefix("10.4.0.0/16"), netip.MustParsePrefix("10.4.0.0/24")
	if s.version == V3 {
		first, second = collidingPrefixes()
	}
	one, other := External{first, SourceStatic}, External{second, SourceStatic}
	for _, externals := range [][]External{{one, other}, {other}} {
		leaf.SetExternals(externals)
		s.run(2 * settle)
	}
	before, ids := maps.Clone(core.rib), maps.Clone(high.as.stateIDs[wire.TypeExternal])
	undisturbed := func() {
		if !reflect.DeepEqual(core.rib, before) {
			t.Fatalf("at %v the routes are\n%v, and were\n%v", s.now, core.rib, before)
		}
	}
	s.away(high, 5*time.Second, undisturbed)
	s.watch(settle, undisturbed)
	if !high.Restarted() || high.counters.LSAsFlushed != 2 || len(ids) != 1 ||
		!maps.Equal(ids, high.as.stateIDs[wire.TypeExternal]) {
		t.Fatalf("it flushed %d LSAs, where it has 2 grace-LSAs: %+v", high.counters.LSAsFlushed,
			core.Database(s.time()))
	}
}

func collidingPrefixes() (first, second netip.Prefix) {
	seen := map[ID]netip.Prefix{}
	for n := uint64(1); ; n++ {
		addr := [16]byte{0x20, 1, 0xd, 0xb8}
		binary.BigEndian.PutUint64(addr[8:], n*0x9e3779b97f4a7c15)
		p := host(netip.AddrFrom16(addr))
		for id := range (version3{}).stateIDs(p) {
			if old, ok := seen[id]; ok {
				pair := slices.SortedFunc(slices.Values([]netip.Prefix{old, p}), netip.Prefix.Compare)
				return pair[0], pair[1]
			}
			seen[id] = p
			break
		}
	}
}
