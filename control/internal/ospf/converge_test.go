package ospf

import (
	"fmt"
	"runtime/debug"
	"testing"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/control/internal/units"
)

var p2p = InterfaceConfig{Network: PointToPoint}

// mesh joins the routers by a random tree, and then adds links and LANs.
func (s *sim) mesh(links, lans int) {
	for n := 1; n < len(s.nodes); n++ {
		s.join(p2p, n, s.rand.IntN(n))
	}
	for range links {
		s.join(p2p, s.rand.Perm(len(s.nodes))[:2]...)
	}
	for range lans {
		s.join(InterfaceConfig{}, s.rand.Perm(len(s.nodes))[:2+s.rand.IntN(4)]...)
	}
}

func chaos(t testing.TB, seed uint64, routers int) {
	s := newSim(t, seed, routers)
	s.mesh(min(routers/4, 30), min(routers/12, 8))
	for _, n := range s.nodes { // fewer calculations keep the test short
		n.config.Global.SPF = SPFConfig{Hold: units.Of(20 * time.Second)}
	}
	s.faults = 0.1
	s.run(70 * time.Second)
	for _, seg := range s.segments { // partition the first third from the rest
		inside := 0
		for _, p := range seg.ports {
			if p.node.id < s.nodes[routers/3].id {
				inside++
			}
		}
		seg.cut = inside > 0 && inside < len(seg.ports)
	}
	for range 5 {
		s.boot(s.nodes[s.rand.IntN(routers)])
		s.run(10 * time.Second)
	}
	for at, seg := range s.segments { // heal all but some links outside the tree
		seg.cut = at >= routers && at%5 == 0
	}
	for range 5 {
		s.boot(s.nodes[s.rand.IntN(routers)])
		s.run(time.Duration(s.rand.IntN(8000)) * time.Millisecond)
	}
	s.faults = 0
	s.run(150 * time.Second)
	s.verify()
}

func TestChaosConverges(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(200))
	// With these seeds a flush overtakes the instance that it flushes.
	for _, seed := range []uint64{273, 301} {
		chaos(t, seed, 50)
	}
	for seed, routers := range []int{50, 50, 50, 100, 315} {
		t.Run(fmt.Sprintf("seed %d routers %d", seed, routers), func(t *testing.T) { chaos(t, uint64(seed), routers) })
	}
}

// BenchmarkChaos tries as many seeds as -benchtime allows.
func BenchmarkChaos(b *testing.B) {
	for seed := uint64(100); b.Loop(); seed++ {
		chaos(b, seed, 50)
	}
}

// BenchmarkSPF times the whole calculation, from the database to the changed
// routes, with 4 links a router and a subnet on each link.
func BenchmarkSPF(b *testing.B) {
	for _, routers := range []int{250, 1000, 4000} {
		b.Run(fmt.Sprint(routers), func(b *testing.B) {
			s := newSim(b, 1, routers)
			s.mesh(routers, 0)
			root := s.nodes[0]
			s.boot(root)
			for _, n := range s.nodes[1:] {
				links := []wire.Link{{ID: n.config.RouterID, Data: hostMask, Type: wire.LinkStub}}
				for _, p := range n.ports {
					far := p.segment.ports[0]
					if far == p {
						far = p.segment.ports[1]
					}
					links = append(links, wire.Link{ID: far.node.config.RouterID, Data: p.addr, Type: wire.LinkPointToPoint, Cost: uint16(p.cost)},
						wire.Link{ID: p.addr &^ 7, Data: wire.Mask(29), Type: wire.LinkStub, Cost: uint16(p.cost)})
					if i := root.byName[p.link.Name]; i != nil {
						i.neighbors = []*neighbor{{candidate: candidate{id: n.config.RouterID, addr: p.addr}, state: nbrFull}}
					}
				}
				key := wire.NewKey(wire.TypeRouter, n.config.RouterID, n.config.RouterID)
				root.areas[0].db.install(&entry{LSA: wire.NewLSA(key, wire.OptionE, 1, wire.RouterBody{Links: links}.Encode())})
			}
			root.runSPF()
			for b.Loop() {
				root.runSPF()
			}
			if got, want := len(root.table.networks), routers+len(s.segments); got != want {
				b.Fatalf("%d routes, want %d", got, want)
			}
		})
	}
}
