package ospf

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/control/internal/units"
)

func address(text string) Address { return Address{Prefix: netip.MustParsePrefix(text)} }

// others are the addresses that come and go on an interface besides its own.
var others = map[string]Address{
	"link-local":     address("169.254.7.7/16"),
	"link scope":     {Prefix: netip.MustParsePrefix("10.9.0.1/24"), Scoped: true},
	"secondary":      {Prefix: netip.MustParsePrefix("198.18.0.5/29"), Secondary: true},
	"single":         address("10.9.0.1/32"),
	"another subnet": address("10.9.0.1/24"),
}

func TestOrderOfAddressesDoesNotMatter(t *testing.T) {
	for name, other := range others {
		for _, c := range []InterfaceConfig{{}, p2p} {
			for who := range 2 {
				if name == "another subnet" && c.pointToPoint() {
					continue // either will do
				}
				s, _, _ := chain(t, 2, c)
				n := s.nodes[who]
				link := &n.ports["e0"].link
				own := link.Addrs[0]
				link.Addrs = []Address{other, own}
				s.run(3 * settle)
				if got := n.Interfaces(s.time())[0].Address; got != own.String() {
					t.Fatalf("%s: speaks from %s", name, got)
				}
				s.verify()
			}
		}
	}
}

func TestAdjacencyOutlivesOtherAddresses(t *testing.T) {
	for name, other := range others {
		for _, unnumbered := range []bool{false, true} {
			s, a, b := chain(t, 2, map[bool]InterfaceConfig{true: p2p}[unnumbered])
			if unnumbered {
				a.ports["e0"].link.Addrs = nil
			}
			s.run(2 * settle)
			before, link := a.counters.NeighborChanges, a.ports["e0"].link
			for _, addrs := range [][]Address{append([]Address{other}, link.Addrs...), link.Addrs} {
				link.Addrs = addrs
				a.SetLink(s.time(), link)
				s.run(settle)
				_, announced := b.rib[other.Masked()]
				if want := slices.Contains(addrs, other) && name != "link-local"; name != "secondary" && announced != want {
					t.Errorf("%s: announced is %v", name, announced)
				}
				if a.counters.NeighborChanges != before || a.Counters().FullNeighbors != 1 {
					t.Fatalf("%s, unnumbered %v: %+v", name, unnumbered, a.Neighbors(s.time()))
				}
			}
		}
	}
}

func TestLoopbackAddressesAreAnnounced(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	a.config.Interfaces["lo"] = InterfaceConfig{}
	s.run(0)
	a.SetLink(s.time(), Link{Name: "lo", Index: 99, Up: true, Loopback: true, Addrs: []Address{
		address("127.0.0.1/8"), address("10.1.0.1/32"), address("10.2.0.1/24"), {Prefix: a.loopback()},
	}})
	s.run(settle)
	for _, p := range []string{"10.1.0.1/32", "10.2.0.1/32", a.loopback().String()} {
		if r := b.rib[netip.MustParsePrefix(p)]; int(r.Cost) != b.ports["e0"].cost {
			t.Errorf("%s: %+v", p, r)
		}
	}
	if links := b.areas[0].db.entries[a.routerKey()].prefixes.Stubs; len(b.rib) != 3 || len(links) != 4 {
		t.Errorf("routes %v from links %v", b.rib, links)
	}
}

func TestReloadAppliesToRunningTimers(t *testing.T) {
	hour, second := units.Of(time.Hour), units.Of(time.Second)
	both := func(s *sim, change func(*InterfaceConfig)) {
		for _, n := range s.nodes {
			s.reconfigure(n, "e0", change)
		}
	}
	prefix := versionOf(t).inFamily(netip.MustParsePrefix("10.0.0.0/8"))
	announce := func(s *sim, a *node) { a.SetExternals(statics("10.0.0.0/8")); s.run(2 * time.Second) }
	for name, c := range map[string]struct {
		link InterfaceConfig
		// stall leaves the routers waiting for a long timer, which shorten changes.
		stall, shorten func(s *sim, a, b *node)
		done           func(a, b *node) bool
	}{
		"dead": {
			InterfaceConfig{Network: PointToPoint, Hello: second, Dead: hour},
			func(s *sim, _, _ *node) { s.run(settle); s.segments[0].cut = true },
			func(s *sim, _, _ *node) { both(s, func(c *InterfaceConfig) { c.Dead = units.Of(4 * time.Second) }) },
			func(a, _ *node) bool { return a.Counters().FullNeighbors == 0 },
		},
		"wait": {
			InterfaceConfig{Hello: second, Dead: hour},
			func(s *sim, _, _ *node) { s.run(settle) },
			func(s *sim, _, _ *node) { both(s, func(c *InterfaceConfig) { c.Dead = units.Of(4 * time.Second) }) },
			func(a, _ *node) bool { return a.Counters().FullNeighbors == 1 },
		},
		"retransmit": {
			InterfaceConfig{Network: PointToPoint, Retransmit: hour},
			func(s *sim, a, _ *node) {
				s.run(settle)
				s.segments[0].cut = true
				announce(s, a)
				s.segments[0].cut = false
			},
			func(s *sim, _, _ *node) { both(s, func(c *InterfaceConfig) { c.Retransmit = second }) },
			func(_, b *node) bool { return b.rib[prefix].Type != 0 },
		},
		"on_startup": {
			p2p,
			func(s *sim, a, _ *node) { a.config.Global.StubRouter.OnStartup = &hour; s.run(settle) },
			func(_ *sim, a, _ *node) { a.config.Global.StubRouter.OnStartup = &second },
			func(a, _ *node) bool { return !a.IsStubRouter() },
		},
		"lsa_interval": {
			p2p,
			func(s *sim, a, _ *node) { a.config.Global.LSAInterval = units.Of(time.Minute); s.run(time.Second) },
			func(_ *sim, a, _ *node) { a.config.Global.LSAInterval = second },
			func(a, b *node) bool { return b.rib[a.loopback()].Type != 0 },
		},
		"spf": {
			p2p,
			func(s *sim, a, _ *node) { a.config.Global.SPF.Delay = units.Of(time.Minute); s.run(time.Second) },
			func(_ *sim, a, _ *node) { a.config.Global.SPF = SPFConfig{} },
			func(a, b *node) bool { return a.rib[b.loopback()].Type != 0 },
		},
	} {
		s, a, b := chain(t, 2, c.link)
		c.stall(s, a, b)
		if s.run(10 * time.Second); c.done(a, b) {
			t.Errorf("%s: the long timer holds nothing up", name)
		}
		c.shorten(s, a, b)
		s.check(a.Configure(s.time(), a.config))
		if s.run(10 * time.Second); !c.done(a, b) {
			t.Errorf("%s: the old timer still runs", name)
		}
	}
}

func TestChangingHelloAndDeadKeepsTheAdjacency(t *testing.T) {
	s, a, _ := chain(t, 2, p2p)
	s.run(settle + 9*time.Second)
	before := a.counters.NeighborChanges
	for _, hello := range []time.Duration{time.Second, 30 * time.Second, 2 * time.Second} {
		for _, n := range s.nodes {
			s.reconfigure(n, "e0", func(c *InterfaceConfig) { c.Hello = units.Of(hello) })
			s.run(time.Second)
		}
		if s.run(3 * settle); a.counters.NeighborChanges != before {
			t.Fatalf("hello %v restarted the adjacency", hello)
		}
	}
}

func TestLastKeyOutlivesItsExpiry(t *testing.T) {
	end, later := epoch.Add(2*settle), epoch.Add(time.Hour)
	key := func(id int, k KeyConfig) KeyConfig {
		k.ID, k.Algorithm, k.Secret = id, wire.HMACSHA1, "sesame"
		return k
	}
	for _, c := range []struct {
		keys    []KeyConfig
		sent    int
		overdue bool
	}{
		{[]KeyConfig{key(1, KeyConfig{AcceptUntil: end})}, 1, true},
		{[]KeyConfig{key(1, KeyConfig{SendUntil: end})}, 1, true},
		{[]KeyConfig{key(1, KeyConfig{AcceptUntil: end}), key(2, KeyConfig{SendFrom: later})}, 1, true},
		{[]KeyConfig{key(1, KeyConfig{AcceptUntil: end}), key(2, KeyConfig{SendFrom: later, AcceptFrom: later})}, 1, true},
		{[]KeyConfig{key(1, KeyConfig{AcceptUntil: epoch.Add(settle)}), key(2, KeyConfig{AcceptUntil: end})}, 2, true},
		{[]KeyConfig{key(1, KeyConfig{AcceptUntil: end}), key(2, KeyConfig{})}, 2, false},
	} {
		s, a, _ := chain(t, 2, keyed(c.keys...))
		s.run(10 * settle)
		if i := a.Interfaces(s.time())[0]; len(a.counters.Refused) > 0 || *i.KeyID != c.sent || (i.Problem != "") != c.overdue {
			t.Errorf("%+v: refused %v, %+v", c.keys, a.counters.Refused, i)
		}
		s.verify()
	}
	// An expired key that has a successor is refused.
	s, a, b := chain(t, 2, keyed(key(1, KeyConfig{AcceptUntil: end}), key(2, KeyConfig{})))
	s.reconfigure(b, "e0", func(c *InterfaceConfig) { c.Keys = []KeyConfig{key(1, KeyConfig{}), key(2, KeyConfig{})} })
	if s.run(10 * settle); a.Counters().FullNeighbors != 0 {
		t.Error("an expired key was accepted beside a valid one")
	}
}

func TestNeighborWithASmallerMTU(t *testing.T) {
	var many []string
	for n := range 500 {
		many = append(many, fmt.Sprintf("10.%d.%d.0/24", n/256, n%256))
	}
	for who := range 2 { // as master and as slave
		s, _, _ := chain(t, 2, p2p)
		small, large := s.nodes[who], s.nodes[1-who]
		small.ports["e0"].link.MTU = 1000
		s.tamper = func(_ *node, d wire.Datagram) []byte {
			if len(d.Data)+map[Version]int{V2: 20, V3: 40}[s.version] > 1000 {
				return nil
			}
			return d.Data
		}
		s.run(0)
		large.SetExternals(statics(many...))
		s.run(settle)
		for _, n := range s.nodes {
			if v := n.Neighbors(s.time())[0]; v.State == "Full" || !strings.Contains(v.Problem, "1000") || !strings.Contains(v.Problem, "1500") {
				t.Errorf("without mtu_ignore: %+v", v)
			}
		}
		s.reconfigure(small, "e0", func(c *InterfaceConfig) { c.MTUIgnore = true })
		s.run(settle)
		s.verify()
		s.wantExternals(small, many...)
	}
}

func TestStaleNetworkLSAsOfOurAddressesAreFlushed(t *testing.T) {
	s, a, c := chain(t, 3, InterfaceConfig{})
	a.config.Interfaces["quiet"], a.config.Interfaces["cut"] = InterfaceConfig{Passive: true}, InterfaceConfig{}
	s.run(2 * settle)
	db := c.areas[0].db
	plant := func(text string) wire.Key {
		const former = 0x0a0a0a0a
		key := wire.V2.Key(wire.TypeNetwork, wire.IDOf(netip.MustParseAddr(text)), former)
		body := wire.V2.EncodeNetwork(wire.NetworkBody{Mask: wire.Mask(24), Routers: []ID{former, c.id}})
		e := &entry{LSA: wire.NewLSA(key, wire.InitialSeq, body)}
		db.install(e)
		db.flood(e, nil)
		s.run(settle)
		return key
	}
	before, foreign := plant("10.4.0.1"), plant("10.5.0.1")
	link := a.ports["e0"].link
	link.Addrs = append(link.Addrs, address("10.1.0.1/24"))
	a.SetLink(s.time(), link)
	a.SetLink(s.time(), Link{Name: "quiet", Index: 7, Up: true, Addrs: []Address{address("10.2.0.1/24")}})
	a.SetLink(s.time(), Link{Name: "cut", Index: 8, Addrs: []Address{address("10.3.0.1/24")}})
	// The second address is that of a live DR, whose LSA must be left alone.
	a.SetLink(s.time(), Link{Name: "other", Index: 9, Addrs: []Address{address("10.4.0.1/24"), c.ports["e1"].link.Addrs[0]}})
	for _, key := range []wire.Key{before, plant("198.18.0.1"), plant("10.1.0.1"), plant("10.2.0.1"), plant("10.3.0.1")} {
		if db.entries[key] != nil {
			t.Errorf("the network-LSA of %v remains", key.ID)
		}
	}
	if db.entries[foreign] == nil || a.counters.LSAsFlushed != 5 {
		t.Errorf("%d LSAs flushed, of which 5 were ours", a.counters.LSAsFlushed)
	}
}

func TestADrainedRouterIsAStubUntilThatEnds(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	s.run(0)
	for _, drained := range []bool{false, true, false} {
		a.Drain(drained)
		s.advance(a)
		s.run(settle)
		for _, l := range s.format().Router(b.areas[0].db.entries[a.routerKey()].LSA).Links {
			if highest := l.Cost == 0xffff; highest != (drained && l.Type != wire.LinkStub) {
				t.Errorf("drained is %v, and a link is %+v", drained, l)
			}
		}
	}
}
