package ospf

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/control/internal/ospf/wire"
)

// TestOSPFv3 runs the tests that hold for both versions again. Its name makes them speak OSPFv3.
func TestOSPFv3(t *testing.T) {
	for _, test := range []func(*testing.T){
		TestChaosConverges, TestRunsReplayExactly, TestStuckAdjacencySaysWhy, TestSequenceNumberWraps,
		TestOutnumbersAFlushThatANeighborKeeps, TestLateCopyDoesNotReviveAFlushedLSA, TestLostFlushIsRetransmitted,
		TestRestartWithOnePrefixFewer, TestKeyRollover, TestLastKeyOutlivesItsExpiry, TestRefreshAndAgeing,
		TestDatabaseLimit, TestSteeringTraffic, TestAreasAndSnapshot, TestForwardingAddress,
		TestReconfigureKeepsUntouchedAdjacencies, TestTheSameExternalsCauseNoSPF, TestSPFIsThrottled,
		TestReloadAppliesToRunningTimers, TestChangingHelloAndDeadKeepsTheAdjacency, TestNeighborWithASmallerMTU,
		TestADrainedRouterIsAStubUntilThatEnds, TestGracefulRestartDisturbsNobody, TestGracefulRestartGivesWay,
		TestRestartEndsWithoutANeighborThatHasGone, TestRestartWaitsForWhatIsRedistributed,
		TestRanges, TestNSSA, TestNSSATranslatorHandsOver, TestNSSARanges, TestNSSAWithoutSummaries,
		TestAreaTypesMustAgree, TestBorderRouterRestartsGracefully, TestAreaReloadsEndWhereAColdStartWould,
	} {
		_, name, _ := strings.Cut(runtime.FuncForPC(reflect.ValueOf(test).Pointer()).Name(), ".Test")
		t.Run(name, test)
	}
}

func (p *port) keepOnlyLinkLocal() { p.link.Addrs = p.link.Addrs[1:] }

func TestOSPFv3OnLinkLocalAddresses(t *testing.T) {
	s := newSim(t, 3, 20)
	s.mesh(6, 4)
	for _, seg := range s.segments {
		for _, p := range seg.ports {
			p.keepOnlyLinkLocal()
		}
	}
	s.run(2 * settle)
	s.verify()
	if rib := s.nodes[0].rib; len(rib) != 19 {
		t.Fatalf("routes %v", rib)
	}
}

func TestOSPFv3WaitsForItsLinkLocalAddress(t *testing.T) {
	s, a, _ := chain(t, 2, p2p)
	link := &a.ports["e0"].link
	link.Addrs[1].Tentative = true
	s.run(settle)
	if i := a.Interfaces(s.time())[0]; i.Problem != "no IPv6 link-local address" || len(a.counters.Sent) > 0 {
		t.Fatalf("%+v", i)
	}
	link.Addrs[1].Tentative = false
	a.SetLink(s.time(), *link)
	s.run(settle)
	s.verify()
}

// The DR advertises the prefixes that only another router of the link has an address in.
func TestOSPFv3GathersTheLinksPrefixes(t *testing.T) {
	s := newSim(t, 1, 4)
	lan := s.join(InterfaceConfig{Cost: new(2)}, 0, 1, 2)
	s.join(InterfaceConfig{Network: PointToPoint, Cost: new(1)}, 1, 3)
	s.run(2 * settle)
	link, extra := lan.ports[0].link, netip.MustParsePrefix("2001:db8:7::/64")
	link.Addrs = append(slices.Clone(link.Addrs), address("2001:db8:7::1/64"))
	s.nodes[0].SetLink(s.time(), link)
	s.run(settle)
	far, near := s.nodes[3].rib[extra], s.nodes[1].rib[extra]
	if _, own := s.nodes[0].rib[extra]; own || far.Cost != 3 || len(near.NextHops) != 1 ||
		near.NextHops[0].Addr.IsValid() {
		t.Fatalf("far %+v, near %+v, its own %v", far, near, own)
	}
	s.nodes[0].SetLink(s.time(), lan.ports[0].link)
	s.run(settle)
	if !s.nodes[3].rib[extra].Withdrawn() || !s.nodes[1].rib[extra].Withdrawn() {
		t.Fatal("the prefix outlives its address")
	}
}

func TestOSPFv3SpreadsManyLinksOverLSAs(t *testing.T) {
	const spokes = linksPerLSA + 5
	s := newSim(t, 1, spokes+1)
	for n := range spokes {
		s.join(p2p, 0, n+1)
	}
	s.tamper = func(_ *node, d wire.Datagram) []byte {
		p, _ := wire.V3.Decode(d)
		if slices.ContainsFunc(p.LSAs, func(l wire.LSA) bool {
			return int(l.Length)+wire.UpdateLen+wire.V3.Overhead(wire.AuthKey{Algorithm: wire.HMACSHA512}) > 1280
		}) {
			t.Fatal("an LSA would need fragments")
		}
		return d.Data
	}
	s.run(settle)
	s.verify()
	hub, db := s.nodes[0], s.nodes[1].areas[0].db
	second := db.routerLSAs[hub.id][1]
	hub.SetLink(s.time(), Link{Name: "e1"})
	s.run(settle)
	if got, _ := s.nodes[1].Snapshot(0); db.routerLSAs[hub.id][1] != second || len(got.Routers[0].Links) != spokes-1 {
		t.Fatalf("after the loss of a link: %+v", got.Routers[0])
	}
}

func TestOSPFv3HonoursTheOptionsOfARouter(t *testing.T) {
	for cleared, reached := range map[wire.Options]int{0: 2, wire.OptionR: 1, wire.OptionV6: 0} {
		s, a, c := chain(t, 3, p2p)
		s.run(settle)
		b, db := s.nodes[1], a.areas[0].db
		body := db.routerLSA(b.id).router
		body.Options &^= cleared
		db.install(&entry{LSA: wire.NewLSA(b.routerKey(), 1, wire.V3.EncodeRouter(body))})
		s.run(5 * time.Second)
		if got := len(a.rib[b.loopback()].NextHops) + len(a.rib[c.loopback()].NextHops); got != reached {
			t.Errorf("without the options %#x, %d routers are reached", cleared, got)
		}
	}
}

func TestOSPFv3FloodsUnknownLSAsByTheirScope(t *testing.T) {
	for code, holders := range map[uint16]int{0x2020: 1, 0xa020: 2, 0xc020: 2, 0xe020: 0} {
		s, a, _ := chain(t, 3, p2p)
		s.run(settle)
		request := a.datagram(&wire.Packet{Type: wire.TypeRequest, Requests: []wire.Key{a.routerKey()}})
		request.Data[18], request.Data[19] = byte(code>>8), byte(code)
		p, _ := wire.V3.Decode(request)
		l := wire.NewLSA(p.Requests[0], 1, wire.Content{Body: []byte("data")})
		s.nodes[1].Receive(s.time(), "e0", a.datagram(&wire.Packet{Type: wire.TypeUpdate, Router: a.id,
			LSAs: []wire.LSA{l}}))
		s.run(time.Second)
		got := 0
		for _, n := range s.nodes[1:] {
			got += strings.Count(fmt.Sprint(n.Database(s.time())), fmt.Sprintf(" %#04x 0.0.0.0", code))
		}
		if malformed := s.nodes[1].counters.Malformed["bad_lsa_type"]; got != holders ||
			(malformed == 1) != (holders == 0) {
			t.Errorf("type %#x is held by %d routers, and %d were malformed", code, got, malformed)
		}
	}
}

func TestOSPFv3RefusesRepeatsAndOtherInstances(t *testing.T) {
	s, a, b := chain(t, 2, keyed(KeyConfig{ID: 1000, Secret: "sesame"}))
	var last wire.Datagram
	s.tamper = func(from *node, d wire.Datagram) []byte {
		if from == b {
			last = d
		}
		return d.Data
	}
	s.run(settle)
	s.verify()
	a.Receive(s.time(), "e0", last)
	a.Receive(s.time(), "e0", b.datagram(&wire.Packet{Type: wire.TypeHello, Instance: 64, Router: 9}))
	if c := a.counters; !maps.Equal(c.Refused, map[string]uint64{"replay": 1}) || c.Ignored["other_instance"] != 1 {
		t.Fatalf("%+v", c)
	}
}

// A path inside another area beats a cheaper one through the backbone (RFC 2328 16.4.1).
func TestOSPFv3SparesTheBackbone(t *testing.T) {
	s := newSim(t, 1, 3)
	s.join(inArea(0, 1), 0, 1)
	s.join(inArea(1, 9), 0, 2)
	for _, n := range s.nodes[1:] {
		n.config.Global.Redistribute.Default = &ExternalConfig{Always: true}
	}
	s.run(settle)
	s.wantRoute(s.nodes[0], "0.0.0.0/0", "external-2 9/20 e1")
}
