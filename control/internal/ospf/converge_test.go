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
	sizes := map[Version][]int{V2: {50, 50, 50, 100, 315}, V3: {50, 50, 100}}
	for seed, routers := range sizes[versionOf(t)] {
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
		for _, v := range []Version{V2, V3} {
			b.Run(fmt.Sprint(routers, "/", v), func(b *testing.B) {
				s := newSim(b, 1, routers)
				s.mesh(routers, 0)
				root := s.conjure()
				root.runSPF()
				for b.Loop() {
					root.runSPF()
				}
				if got, want := root.table.size, routers+len(s.segments); got != want {
					b.Fatalf("%d routes, want %d", got, want)
				}
			})
		}
	}
}

// conjure makes every adjacency of point-to-point links full, and gives the first router all LSAs, without a packet.
func (s *sim) conjure() *node {
	root := s.nodes[0]
	for _, n := range s.nodes {
		s.boot(n)
		for name, p := range n.ports {
			far := p.segment.ports[0]
			if far == p {
				far = p.segment.ports[1]
			}
			heard := &neighbor{candidate: candidate{id: far.node.config.RouterID}, addr: far.addr, state: nbrFull}
			if s.version == V3 {
				heard.interfaceID = ID(far.link.Index)
			}
			n.byName[name].neighbors = []*neighbor{heard}
		}
		n.wantLinks()
		for key, o := range n.areas[0].db.own {
			root.areas[0].db.install(&entry{LSA: wire.NewLSA(key, 1, o.content)})
		}
		if n != root {
			n.Router = nil
		}
	}
	return root
}
