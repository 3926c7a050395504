package ospf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/control/internal/units"
)

const settle = time.Minute

// chain returns routers in a row, not yet started, that redistribute statics.
func chain(t testing.TB, routers int, c InterfaceConfig) (s *sim, first, last *node) {
	s = newSim(t, 1, routers)
	for n := range routers {
		if s.nodes[n].config.Global.Redistribute.Static = new(ExternalConfig); n > 0 {
			s.join(c, n-1, n)
		}
	}
	return s, s.nodes[0], s.nodes[routers-1]
}

// statics gives each prefix in both families, of which a router must take only its own.
func statics(prefixes ...string) (externals []External) {
	for _, p := range prefixes {
		for _, v := range []Version{V2, V3} {
			externals = append(externals, External{v.inFamily(netip.MustParsePrefix(p)), SourceStatic})
		}
	}
	return externals
}

func (s *sim) wantExternals(n *node, prefixes ...string) {
	s.Helper()
	var got, want []string
	for _, p := range prefixes {
		want = append(want, s.prefix(p).String())
	}
	for p, r := range n.rib {
		if r.Type >= External1 {
			got = append(got, p.String())
		}
	}
	slices.Sort(got)
	if want = slices.Sorted(slices.Values(want)); !slices.Equal(got, want) || len(n.as.entries) != len(want) {
		s.Fatalf("externals %v in %d LSAs, want %v", got, len(n.as.entries), want)
	}
}

// rewrite lets a test edit or drop the packets that a router sends.
func (s *sim) rewrite(sender *node, edit func(*wire.Packet) (keep bool)) {
	s.tamper = func(from *node, d wire.Datagram) []byte {
		p, err := s.format().Decode(d)
		if s.check(err); from == sender && !edit(&p) {
			return nil
		}
		return s.format().Encode(&p, d.Src, d.Dst, wire.AuthKey{}).Data
	}
}

// datagram is a packet as a router would send it to all on e0.
func (n *node) datagram(p *wire.Packet) wire.Datagram {
	return n.dialect.Encode(p, n.ports["e0"].addr, n.allRouters, wire.AuthKey{})
}

func keyed(keys ...KeyConfig) InterfaceConfig {
	return InterfaceConfig{Network: PointToPoint, Keys: keys}
}

var (
	md5Key = KeyConfig{ID: 1, Algorithm: wire.MD5, Secret: "sesame"}
	shaKey = KeyConfig{ID: 1, Algorithm: wire.HMACSHA1, Secret: "sesame"}
)

func TestStuckAdjacencySaysWhy(t *testing.T) {
	for want, change := range map[string]func(*InterfaceConfig){
		"area mismatch: theirs is 0.0.0.1, ours is 0.0.0.0":  func(c *InterfaceConfig) { c.Area = 1 },
		"hello interval mismatch: theirs is 5s, ours is 10s": func(c *InterfaceConfig) { c.Hello = units.Of(5 * time.Second) },
		"dead interval mismatch: theirs is 30s, ours is 40s": func(c *InterfaceConfig) { c.Dead = units.Of(30 * time.Second) },
		"theirs is none, ours is cryptographic":              func(c *InterfaceConfig) { c.Keys = nil },
		"key 2, which is not configured": func(c *InterfaceConfig) {
			c.Keys = []KeyConfig{{ID: 2,
				Algorithm: wire.HMACSHA1, Secret: "sesame"}}
		},
		"key 1 has another secret": func(c *InterfaceConfig) {
			c.Keys = []KeyConfig{{ID: 1,
				Algorithm: wire.HMACSHA1, Secret: "barley"}}
		},
	} {
		s, a, b := chain(t, 2, keyed(shaKey))
		s.reconfigure(b, "e0", change)
		s.run(settle)
		if got := a.Neighbors(s.time()); len(got) != 1 || got[0].State != "Down" || !strings.Contains(got[0].Problem, want) {
			t.Errorf("got %+v, want %q", got, want)
		}
		if shown := fmt.Sprintf("%v %v %#v", a.Neighbors(s.time()), a.Interfaces(s.time()), a.config); strings.Contains(shown, "sesame") {
			t.Errorf("the key shows in %s", shown)
		}
		s.reconfigure(b, "e0", func(c *InterfaceConfig) { *c = keyed(shaKey); c.Cost = &b.ports["e0"].cost })
		s.run(settle)
		s.verify()
	}
}

func TestNeighborWithoutOpaqueBit(t *testing.T) {
	s, a, c := chain(t, 3, p2p)
	s.rewrite(c, func(p *wire.Packet) bool { p.Description.Options &^= wire.OptionO; return true })
	s.run(0)
	s.check(a.Originate(0, 200, 1, []byte("described")))
	s.run(settle)
	s.boot(c)
	s.run(settle)
	s.check(a.Originate(0, 201, 2, []byte("flooded")))
	s.run(settle)
	capable, _ := s.nodes[1].Snapshot(0)
	incapable, _ := c.Snapshot(0)
	if len(capable.Opaques) != 2 || string(capable.Opaques[1].Data) != "flooded\x00" || len(incapable.Opaques) != 0 || len(incapable.Routers) != 3 {
		t.Fatalf("capable %+v\nincapable %+v", capable, incapable)
	}
}

func TestSequenceNumberWraps(t *testing.T) {
	s, a, c := chain(t, 3, p2p)
	s.run(settle)
	db := s.nodes[1].areas[0].db
	e := &entry{LSA: wire.NewLSA(a.routerKey(), wire.MaxSeq, s.format().EncodeRouter(wire.RouterBody{}))}
	db.install(e)
	db.flood(e, nil)
	s.run(settle)
	s.verify()
	if seq := c.areas[0].db.entries[a.routerKey()].Seq; seq != wire.InitialSeq {
		t.Fatalf("sequence %#x after the wrap", uint32(seq))
	}
}

func TestOutnumbersAFlushThatANeighborKeeps(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	s.run(settle)
	dest := s.prefix("10.0.0.0/8")
	id, _ := a.findID(dest, func(ID) bool { return true })
	kept := wire.NewLSA(a.key(wire.TypeExternal, id), 5, s.format().EncodeExternal(wire.ExternalBody{Prefix: dest}))
	kept.Age = wire.MaxAge
	b.as.install(&entry{LSA: kept})
	b.as.sweepAt = never
	a.SetExternals(statics("10.0.0.0/8"))
	s.run(10 * time.Second)
	s.wantExternals(b, "10.0.0.0/8")
}

func TestLateCopyDoesNotReviveAFlushedLSA(t *testing.T) {
	for _, onlyCopy := range []bool{false, true} {
		s, a, b := chain(t, 2, p2p)
		s.run(settle)
		var late wire.Datagram
		s.rewrite(a, func(p *wire.Packet) bool {
			live := slices.ContainsFunc(p.LSAs, func(l wire.LSA) bool { return l.Type() == wire.TypeExternal && l.Age < wire.MaxAge })
			if live {
				late = a.datagram(p)
			}
			return !live || !onlyCopy
		})
		a.SetExternals(statics("10.0.0.0/8"))
		s.run(settle + 2*time.Second)
		a.SetExternals(nil)
		s.run(1500 * time.Millisecond)
		b.Receive(s.time(), "e0", late)
		s.run(settle)
		s.wantExternals(b)
	}
}

func TestLostFlushIsRetransmitted(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	s.run(settle)
	lost := 0
	s.rewrite(a, func(p *wire.Packet) bool {
		if lost < 3 && slices.ContainsFunc(p.LSAs, func(l wire.LSA) bool { return l.Age == wire.MaxAge }) {
			lost++
			return false
		}
		return true
	})
	a.SetExternals(statics("10.0.0.0/8"))
	s.run(300 * time.Millisecond)
	s.wantExternals(b, "10.0.0.0/8")
	a.SetExternals(nil)
	s.run(settle)
	if s.wantExternals(b); lost != 3 {
		t.Fatalf("%d flushes lost", lost)
	}
}

func TestRestartWithOnePrefixFewer(t *testing.T) {
	s, a, c := chain(t, 3, keyed(shaKey))
	s.run(settle)
	for round, prefixes := range [][]string{{"10.1.0.0/16", "10.2.0.0/16"}, {"10.2.0.0/16"}} {
		s.boot(a)
		a.SetExternals(statics(prefixes...))
		opaque := a.Originate(0, 200, 1, []byte{byte(9 - round)}) == nil
		s.run(settle)
		s.wantExternals(c, prefixes...)
		s.verify()
		if got, _ := c.Snapshot(0); opaque != (s.version == V2) || opaque && got.Opaques[0].Data[0] != byte(9-round) ||
			s.nodes[1].counters.Refused["replay"] > 0 {
			t.Fatalf("opaques %v, refused %v", got.Opaques, s.nodes[1].counters.Refused)
		}
	}
}

func permutations(items []string) (all [][]string) {
	if len(items) == 0 {
		return [][]string{nil}
	}
	for at, item := range items {
		for _, rest := range permutations(slices.Delete(slices.Clone(items), at, at+1)) {
			all = append(all, append(rest, item))
		}
	}
	return all
}

func TestNestedPrefixesInEveryOrder(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	s.run(settle)
	orders := permutations([]string{"10.0.0.0/8", "10.0.0.0/16", "10.0.0.0/24", "10.0.0.0/32"})
	for _, add := range orders {
		for _, remove := range orders {
			for _, live := range [][]string{add[:1], add[:2], add[:3], add, remove[1:], remove[2:], remove[3:], nil} {
				a.SetExternals(statics(live...))
				s.run(8 * time.Second)
				s.wantExternals(b, live...)
			}
		}
	}
}

func TestLLSBlockAndRepeatedSequenceNumbers(t *testing.T) {
	for _, c := range []InterfaceConfig{p2p, keyed(md5Key)} {
		s, a, _ := chain(t, 2, c)
		key, _ := c.sendKey(epoch)
		last, seq := map[*node]uint32{}, uint32(5)
		s.tamper = func(from *node, d wire.Datagram) []byte {
			if ours := binary.BigEndian.Uint32(d.Data[20:]); c.Keys != nil && ours <= last[from] {
				t.Fatalf("our sequence number went from %d to %d", last[from], ours)
			} else {
				last[from] = ours
			}
			p, _ := wire.V2.Decode(d)
			p.Sequence = uint64(seq)
			p.Hello.Options, p.Description.Options = p.Hello.Options|0x10, p.Description.Options|0x10
			return append(wire.V2.Encode(&p, d.Src, d.Dst, key).Data, 0xff, 0xf6, 0, 3, 0, 1, 0, 4, 0, 0, 0, 1)
		}
		s.run(settle)
		s.verify()
		seq--
		s.run(15 * time.Second)
		if len(a.Neighbors(s.time())) != 1 || (a.counters.Refused["replay"] > 0) != (c.Keys != nil) {
			t.Fatalf("neighbours %v, refused %v", a.Neighbors(s.time()), a.counters.Refused)
		}
	}
}

func TestKeyRollover(t *testing.T) {
	second := KeyConfig{ID: 2, Algorithm: wire.HMACSHA256, Secret: "two"}
	timed := KeyConfig{ID: 3, Algorithm: wire.HMACSHA512, Secret: "three", SendFrom: epoch.Add(7 * settle), SendUntil: epoch.Add(10 * settle)}
	s, a, _ := chain(t, 2, keyed(shaKey))
	s.run(settle)
	before := a.counters.NeighborChanges
	for _, keys := range [][]KeyConfig{{shaKey, second}, {second, shaKey}, {second, timed}, {timed}, {timed}} {
		for _, n := range s.nodes {
			s.reconfigure(n, "e0", func(c *InterfaceConfig) { c.Keys = keys })
			s.run(settle)
		}
	}
	if i := a.Interfaces(s.time())[0]; a.counters.NeighborChanges != before || len(a.counters.Refused) > 0 || *i.KeyID != 3 || i.Problem == "" {
		t.Fatalf("%+v\n%+v", a.counters, i)
	}
}

func TestRefreshAndAgeing(t *testing.T) {
	s, a, c := chain(t, 3, InterfaceConfig{})
	s.run(2 * time.Hour)
	s.verify()
	s.segments[1].cut = true
	s.run(61 * time.Minute)
	if db := a.areas[0].db; db.entries[c.routerKey()] != nil ||
		len(db.entries) != map[Version]int{V2: 3, V3: 6}[s.version] {
		t.Fatalf("after an hour apart: %+v", a.Database(s.time()))
	}
}

func TestDatabaseLimit(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	b.config.Global.MaxLSAs = 5000
	s.run(settle)
	var many []string
	for n := range 6000 {
		many = append(many, fmt.Sprintf("10.%d.%d.0/24", n/256, n%256))
	}
	a.SetExternals(statics(many...))
	s.run(settle)
	if n := b.Neighbors(s.time())[0]; len(b.as.entries) != 5000 || n.State != "Full" || !strings.Contains(n.Problem, "max_lsas") {
		t.Fatalf("%d LSAs, neighbour %+v", len(b.as.entries), n)
	}
	a.SetExternals(statics(many[2000:]...))
	s.run(settle)
	s.wantExternals(b, many[2000:]...)
	s.boot(b)
	s.run(settle)
	s.wantExternals(b, many[2000:]...)
}

func TestSteeringTraffic(t *testing.T) {
	s, a, c := chain(t, 3, InterfaceConfig{Network: PointToPoint, Cost: new(1)})
	s.join(InterfaceConfig{Network: PointToPoint, Cost: new(5)}, 0, 2)
	b := s.nodes[1]
	b.config.Global.StubRouter.OnStartup = new(units.Of(30 * time.Second))
	after := func(d time.Duration, via string) {
		t.Helper()
		s.run(d)
		if hops := a.rib[c.loopback()].NextHops; len(hops) != 1 || hops[0].Interface != via {
			t.Fatalf("next hops %v, want %s", hops, via)
		}
	}
	after(25*time.Second, "e2")
	after(settle, "e0")
	for _, o := range []Override{{Cost: 9}, {Hide: true}, {Down: true}} {
		b.SetOverride(s.time(), "e1", o)
		if after(2*time.Second, "e2"); (c.Counters().FullNeighbors == 1) != o.Down {
			t.Fatalf("%+v: %v", o, b.Neighbors(s.time()))
		}
		b.SetOverride(s.time(), "e1", Override{})
		after(settle, "e0")
	}
	for range 2 { // the second cut comes while our LSA and the SPF are held back
		a.SetLink(s.time(), Link{Name: "e0"})
		after(0, "e2")
		a.SetLink(s.time(), a.ports["e0"].link)
		s.run(500 * time.Millisecond)
	}
	after(settle, "e0")
	b.Shutdown(s.time())
	if after(500*time.Millisecond, "e2"); a.rib[b.loopback()].Cost != 1 {
		t.Fatal("a draining router must stay reachable")
	}
	if after(5*time.Second, "e2"); !b.Stopped() || a.areas[0].db.entries[b.routerKey()] != nil || a.Counters().FullNeighbors != 1 {
		t.Fatalf("after shutdown: %+v", a.Database(s.time()))
	}
}

func TestAreasAndSnapshot(t *testing.T) {
	// Area 1 holds 0, a backbone LAN 1, 2 and 3, and stub area 2 holds 4.
	s := newSim(t, 1, 5)
	link := func(area ID) InterfaceConfig { return InterfaceConfig{Network: PointToPoint, Cost: new(1), Area: area} }
	s.join(link(1), 0, 1)
	s.join(link(1), 0, 2)
	s.join(InterfaceConfig{Cost: new(1)}, 1, 2, 3)
	s.join(link(2), 3, 4)
	for _, n := range s.nodes {
		n.config.Global.Areas = []AreaConfig{{ID: 2, Stub: true, NoSummary: true}}
	}
	far, border, stub := s.nodes[0], s.nodes[3], s.nodes[4]
	far.config.Interfaces["lo"], stub.config.Interfaces["lo"] = InterfaceConfig{Area: 1}, InterfaceConfig{Area: 2}
	far.config.Global.Redistribute = RedistributeConfig{Static: &ExternalConfig{Type: 1}, Default: &ExternalConfig{Always: true}}
	s.run(0)
	far.SetExternals(append(statics("10.0.0.0/8"), External{s.prefix("10.1.0.0/16"), SourceConnected}))
	service := s.prefix("198.18.100.1/32")
	stub.SetExternals([]External{{service, SourceService}})
	s.run(2 * settle)
	s.wantExternals(border, "0.0.0.0/0", "10.0.0.0/8")
	if r := far.rib[service]; r.Type != InterArea || r.Cost != 3 || len(r.NextHops) != 2 {
		t.Errorf("service route %+v", r)
	}
	if r := stub.rib[s.version.Default()]; r.Type != InterArea || r.Cost != 2 || len(stub.rib) != 1 ||
		len(stub.as.entries) != 0 {
		t.Errorf("stub area routes %+v", stub.rib)
	}
	got, _ := border.Snapshot(0)
	both := []ID{s.nodes[1].id, s.nodes[2].id}
	if len(got.Routers) != 3 || len(got.Networks[0].Routers) != 3 || len(got.Routers[2].Links[0].Local.Neighbors) != 2 ||
		!slices.Equal(got.Routes[1].Exits, both) || border.rib[got.Routes[1].Prefix].Cost != 22 {
		t.Errorf("snapshot %+v", got)
	}
}

// FuzzReceive feeds a router with a full adjacency packets whose checksums are
// made right, so that they reach the state machine and the route calculation.
func FuzzReceive(f *testing.F) { fuzzReceive(f) }

func FuzzReceiveOSPFv3(f *testing.F) { fuzzReceive(f) }

func fuzzReceive(f *testing.F) {
	s, _, b := chain(f, 2, InterfaceConfig{})
	s.rewrite(b, func(p *wire.Packet) bool { f.Add(b.datagram(p).Data); return true })
	s.run(0)
	b.SetExternals(statics("10.0.0.0/8"))
	s.run(settle)
	f.Fuzz(func(t *testing.T, data []byte) {
		s, a, b := chain(t, 2, InterfaceConfig{})
		s.run(settle)
		d := wire.Datagram{Src: b.ports["e0"].addr, Dst: a.allRouters, Data: data}
		p, err := s.format().Decode(d)
		if err == nil || errors.Is(err, wire.BadChecksum) {
			for at, l := range p.LSAs {
				p.LSAs[at] = wire.NewLSA(l.Key, l.Seq, wire.Content{Options: l.Options, Body: l.Body})
			}
			d, err = b.datagram(&p), nil
		}
		a.Receive(s.time(), "e0", d)
		if err != nil && len(a.counters.Malformed) != 1 {
			t.Fatalf("%v was not counted", err)
		}
		s.run(settle)
		a.Database(s.time())
		a.Snapshot(0)
	})
}
