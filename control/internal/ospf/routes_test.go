package ospf

import (
	"fmt"
	"hash/fnv"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/internal/api/ospfview"
)

func TestLinksWithoutASubnet(t *testing.T) {
	for name, onLink := range map[string]bool{"no address": true, "peer address": false} {
		s, a, b := chain(t, 2, p2p)
		near, far := a.ports["e0"], b.ports["e0"]
		for p, other := range map[*port]*port{near: far, far: near} {
			if onLink {
				p.link.Addrs, p.addr = nil, p.node.config.RouterID.Addr()
			} else {
				p.link.Addrs = []Address{{Prefix: netip.PrefixFrom(p.addr, 32), Peer: other.addr}}
			}
		}
		s.run(settle)
		s.verify()
		if hop := a.rib[b.loopback()].NextHops[0]; hop.OnLink != onLink || (a.byName["e0"].hello().Mask == 0) != onLink {
			t.Errorf("%s: next hop %+v", name, hop)
		}
	}
}

func TestForwardingAddress(t *testing.T) {
	s, a, b := chain(t, 2, InterfaceConfig{})
	b.config.Global.Redistribute.Default = &ExternalConfig{Always: true} // makes it a boundary router
	s.run(settle)
	near, far := a.ports["e0"].link.Addrs[0].Addr(), b.ports["e0"].addr
	third, none, dest := near.Next().Next(), netip.Addr{}, s.prefix("10.0.0.0/8")
	for forward, want := range map[netip.Addr]netip.Addr{
		none: far, third: third, b.loopback().Addr(): far, near: none, s.prefix("1.0.0.0/32").Addr(): none,
	} {
		body := s.format().EncodeExternal(wire.ExternalBody{Prefix: dest, Forward: forward})
		a.as.install(&entry{LSA: wire.NewLSA(b.key(wire.TypeExternal, 10<<24), 1, body)})
		s.run(5 * time.Second)
		var got netip.Addr
		for _, h := range a.rib[dest].NextHops {
			got = h.Addr
		}
		if got != want {
			t.Errorf("forwarding address %v: next hop %v, want %v", forward, got, want)
		}
	}
}

func TestReconfigureKeepsUntouchedAdjacencies(t *testing.T) {
	s, a, c := chain(t, 3, p2p)
	s.run(settle)
	b := s.nodes[1]
	before := a.counters.NeighborChanges
	s.reconfigure(b, "e0", func(c *InterfaceConfig) { c.Cost = new(77) })
	for _, n := range []*node{b, c} {
		s.reconfigure(n, "e1", func(c *InterfaceConfig) { c.Area = 1 })
	}
	s.reconfigure(c, "lo", func(c *InterfaceConfig) { c.Area = 1 })
	s.run(settle)
	if a.counters.NeighborChanges != before || a.rib[c.loopback()].Type != InterArea || b.rib[a.loopback()].Cost != 77 {
		t.Fatalf("neighbours %+v, routes %+v", a.Neighbors(s.time()), a.rib)
	}
}

func TestTheSameExternalsCauseNoSPF(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	s.run(0)
	a.SetExternals(statics("10.0.0.0/8", "10.1.0.0/16"))
	s.run(settle)
	before := a.counters.SPFRuns + b.counters.SPFRuns
	a.SetExternals(statics("10.1.0.0/16", "10.0.0.0/8"))
	s.run(settle)
	if runs := a.counters.SPFRuns + b.counters.SPFRuns - before; runs != 0 {
		t.Fatalf("%d calculations without a change", runs)
	}
}

func TestSPFIsThrottled(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	s.run(settle)
	before := b.counters.SPFRuns
	var prefixes []string
	for n := range 200 {
		prefixes = append(prefixes, fmt.Sprintf("10.%d.0.0/16", n))
		a.SetExternals(statics(prefixes...))
		s.run(50 * time.Millisecond)
	}
	s.run(3 * time.Second)
	s.wantExternals(b, prefixes...)
	// The holds are 50 ms, 100 ms, ... 1.6 s, and then 2 s each.
	if runs := b.counters.SPFRuns - before; runs != 11 {
		t.Fatalf("%d calculations in 10 s of changes", runs)
	}
}

func TestRunsReplayExactly(t *testing.T) {
	run := func() uint64 {
		s, sum := newSim(t, 7, 20), fnv.New64()
		s.mesh(8, 3)
		s.faults = 0.1
		s.tamper = func(_ *node, d wire.Datagram) []byte { sum.Write(d.Data); return d.Data }
		s.run(2 * settle)
		return sum.Sum64()
	}
	if first, second := run(), run(); first != second {
		t.Fatal("two runs from one seed sent different packets")
	}
}

func TestShow(t *testing.T) {
	s, a, b := chain(t, 2, InterfaceConfig{Cost: new(3), Keys: []KeyConfig{md5Key}})
	s.run(0)
	b.SetExternals(statics("10.0.0.0/8"))
	s.run(settle)
	var out strings.Builder
	ospfview.WriteNeighbors(&out, a.Neighbors(s.time()))
	ospfview.WriteInterfaces(&out, a.Interfaces(s.time()))
	ospfview.WriteDatabase(&out, a.Database(s.time()))
	ospfview.WriteRoutes(&out, a.Routes())
	lines := strings.Split(strings.ReplaceAll(out.String(), "\t", "|"), "\n")
	for _, want := range []string{
		"198.19.0.2|198.18.0.2|e0|Full|DR|",
		"e0|198.18.0.1/29|0.0.0.0|Backup|3|1500|10s/40s|198.18.0.2|md5 key 1|1|-",
		"AS|external|10.0.0.0|198.19.0.2|",
		"10.0.0.0/8|external-2|-|3/20|198.18.0.2 on e0",
		"198.18.0.0/29|intra-area|0.0.0.0|3|attached on e0",
	} {
		if !slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, want) }) {
			t.Errorf("no line begins %q in\n%s", want, &out)
		}
	}
}
