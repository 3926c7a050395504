package ospf

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
)

func (s *sim) randomArea(rng *rand.Rand) AreaConfig {
	ranges := func(texts ...string) (list []RangeConfig) {
		for _, text := range texts {
			if rng.IntN(2) == 0 {
				list = append(list, RangeConfig{Prefix: s.prefix(text), Advertise: new(rng.IntN(3) > 0)})
			}
		}
		return list
	}
	kind := rng.IntN(4)
	a := AreaConfig{ID: 1, Stub: kind == 1, NSSA: kind > 1, NoSummary: kind > 0 && rng.IntN(3) == 0}
	a.Ranges = ranges("198.19.0.0/24", "198.18.0.0/16", "198.19.0.4/30")
	if a.NSSA {
		a.ExternalRanges = ranges("10.0.0.0/8", "10.4.0.0/16")
		a.Translate = []string{translateCandidate, translateAlways}[rng.IntN(2)]
	}
	return a
}

// loops follows every next hop towards an address, as packets would.
func (s *sim) loops(n *node, addr netip.Addr, hops int) bool {
	if hops > len(s.nodes) {
		return true
	}
	for length := addr.BitLen(); length >= 0 && !n.loopback().Contains(addr); length-- {
		prefix := netip.PrefixFrom(addr, length).Masked()
		if _, own := n.announced()[prefix]; own {
			break
		}
		route, ok := n.rib[prefix]
		for _, h := range route.NextHops {
			for _, far := range n.ports[h.Interface].segment.ports {
				if far.addr == h.Addr && s.loops(far.node, addr, hops+1) {
					return true
				}
			}
		}
		if ok {
			break
		}
	}
	return false
}

func TestAreaReloadsEndWhereAColdStartWould(t *testing.T) {
	build := func() *sim {
		s, _, _, _, _, _ := diamond(t, AreaConfig{})
		return s
	}
	announce := func(s *sim) {
		for at, n := range s.nodes {
			n.SetExternals(statics(fmt.Sprintf("10.%d.0.0/16", at)))
		}
		s.run(3 * settle)
	}
	warm, rng := build(), rand.New(rand.NewPCG(1, 2))
	for range 40 {
		area, cold := warm.randomArea(rng), build()
		warm.setArea(area)
		cold.setArea(area)
		for _, n := range cold.nodes {
			cold.boot(n)
		}
		announce(warm)
		announce(cold)
		for at, n := range warm.nodes {
			if !reflect.DeepEqual(n.rib, cold.nodes[at].rib) {
				t.Fatalf("with %+v, router %d has\n%v, and after a cold start\n%v", area, at, n.rib, cold.nodes[at].rib)
			}
			for _, text := range []string{"10.4.0.1/32", "10.0.0.1/32", "10.77.0.1/32", "198.19.0.5/32",
				"198.19.0.7/32", "1.1.1.1/32"} {
				if warm.loops(n, warm.prefix(text).Addr(), 0) {
					t.Fatalf("with %+v, packets from router %d to %s loop", area, at, text)
				}
			}
		}
	}
}

func TestTableForgetsPrefixesThatHaveGone(t *testing.T) {
	s, a, b := chain(t, 2, p2p)
	s.run(settle)
	for n := range 100 {
		prefix := fmt.Sprintf("10.%d.0.0/16", n)
		a.SetExternals(statics(prefix))
		s.run(settle / 4)
		s.wantExternals(b, prefix)
	}
	if len(b.table.index) > 10 {
		t.Fatalf("%d places for %d routes", len(b.table.index), b.table.size)
	}
}
