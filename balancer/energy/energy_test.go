package energy

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/graph/simple"
	"gonum.org/v1/gonum/graph/topo"

	"carom/balancer/internal/graph"
	"carom/balancer/internal/randomnet"
	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/internal/lab/labtest"
)

var methods = []Method{Standard, MaxCompatibility, MinUsedLinks}

func load(t testing.TB, argument string) *topology.Topology {
	t.Helper()
	if strings.HasPrefix(argument, "topo/") {
		argument = labtest.Data(t, argument)
	}
	top, _, err := topology.Load(argument)
	labtest.Check(t, err)
	return top
}

func solve(t testing.TB, top *topology.Topology, o Options) *Plan {
	t.Helper()
	p, err := Solve(t.Context(), top, o)
	labtest.Check(t, err)
	return p
}

// distances counts hops by breadth-first search, around a router that has
// failed. It gives -1 where there is no path.
func distances(top *topology.Topology, failed int) [][]int {
	next := make([][]int, len(top.Routers))
	for _, l := range top.Links {
		if l.From != failed && l.To != failed {
			next[l.From] = append(next[l.From], l.To)
		}
	}
	hops := make([][]int, len(next))
	for from := range hops {
		hops[from] = slices.Repeat([]int{-1}, len(next))
		hops[from][from] = 0
		for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
			for _, to := range next[queue[0]] {
				if hops[from][to] < 0 {
					hops[from][to], queue = hops[from][queue[0]]+1, append(queue, to)
				}
			}
		}
	}
	return hops
}

// compareHops returns the pairs that lose their path, and the most hops gained.
func compareHops(before, after [][]int) (lost, gained int) {
	for i := range before {
		for j, was := range before[i] {
			if gained = max(gained, after[i][j]-was); was >= 0 && after[i][j] < 0 {
				lost++
			}
		}
	}
	return lost, gained
}

// checkRoutes follows the routes of the papers' routers, of which each importer
// forwards by its exporter's tree. None may loop or cross a link that sleeps.
func (n *network) checkRoutes(moves []move, asleep []int) error {
	const onTheWay, arrives = 1, 2
	sleeps := map[int]bool{}
	for _, l := range asleep {
		sleeps[l] = true
	}
	for to := range int32(len(n.Nodes)) {
		state := make([]int8, len(n.Nodes))
		state[to] = arrives
		for from := range int32(len(n.Nodes)) {
			var way []int32
			for at := from; state[at] != arrives; {
				l := n.nextLink(moves, at, to)
				if state[at] == onTheWay || l < 0 || sleeps[n.LinkIndex[l]] {
					return fmt.Errorf("the route to %s loops, ends or sleeps at %s", n.Nodes[to].Name, n.Nodes[at].Name)
				}
				state[at], way, at = onTheWay, append(way, at), n.To[l]
			}
			for _, at := range way {
				state[at] = arrives
			}
		}
	}
	return nil
}

func proposal(t *testing.T, top *topology.Topology, o Options) (*network, []move) {
	n, err := newNetwork(t.Context(), top)
	labtest.Check(t, err)
	moves, err := n.propose(t.Context(), o)
	labtest.Check(t, err)
	return n, moves
}

func TestCheckRoutesNoticesFaults(t *testing.T) {
	top, o := load(t, "torus:size=4"), Options{Method: MaxCompatibility}
	n, moves := proposal(t, top, o)
	asleep, m := solve(t, top, o).Asleep, moves[0]
	labtest.Check(t, n.checkRoutes(moves, asleep))
	if n.checkRoutes(moves, append(asleep, n.LinkIndex[m.uplink])) == nil {
		t.Error("an importer's link to its exporter sleeps unnoticed")
	}
	if n.checkRoutes(moves[1:], asleep) == nil {
		t.Error("a router loses links without a move, unnoticed")
	}
	back := move{importer: m.exporter, exporter: m.importer}
	back.uplink = n.trees[back.importer].parent[back.exporter]
	if n.checkRoutes([]move{m, back}, nil) == nil {
		t.Error("two routers import each other's trees, unnoticed")
	}
}

func checkSleep(t *testing.T, top *topology.Topology, o Options) *Plan {
	p := solve(t, top, o)
	rest := top.Without(p.Asleep)
	lost, gained := compareHops(distances(top, -1), distances(rest, -1))
	if lost > 0 {
		t.Fatalf("%+v: %d pairs lose their path", o, lost)
	}
	// Standard's moves may clash, and a whole cable takes a link that no move gave
	// up. There, and on segments, routers must recompute their shortest paths.
	if o.Method != Standard && !o.WholeCables && !slices.ContainsFunc(top.Routers, func(r topology.Router) bool { return r.Segment }) {
		n, moves := proposal(t, top, o)
		if err := n.checkRoutes(moves, p.Asleep); err != nil {
			t.Errorf("%+v: %v", o, err)
		}
	}
	if !slices.ContainsFunc(top.Links, func(l topology.Link) bool { return l.Cost != 1 }) && (gained != p.ExtraHops || o.Method != Standard && gained > 2) {
		t.Errorf("%+v: a path gains %d hops, and the plan says %d", o, gained, p.ExtraHops)
	}
	if o.WholeCables && 2*len(p.Cables) != len(p.Asleep) {
		t.Errorf("%+v: %d links sleep in %d cables", o, len(p.Asleep), len(p.Cables))
	}
	return p
}

func TestPublicNetworksStayReachableWithoutLoops(t *testing.T) {
	for _, name := range []string{"rocketfuel/1221/weights.intra", "rocketfuel/1239/weights.intra", "rocketfuel/3967/weights.intra",
		"zoo/Abilene.gml", "zoo/Cesnet201006.graphml", "zoo/Cogentco.gml", "zoo/Geant2012.graphml", "zoo/Kdl.graphml"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			top := load(t, "topo/"+name)
			for _, method := range methods {
				// Valiant's guarantee is the quickest to compute, and is not the subject.
				if p := checkSleep(t, top, Options{Method: method, Scheme: plan.Valiant}); len(p.Asleep) == 0 {
					t.Errorf("%s sleeps nothing", method)
				}
			}
			if strings.HasPrefix(name, "rocketfuel") {
				for l := range top.Links {
					top.Links[l].Cost = 1
				}
				checkSleep(t, top, Options{Method: MaxCompatibility, Scheme: plan.Valiant})
			}
		})
	}
}

func TestRandomNetworksKeepEveryPromise(t *testing.T) {
	slept := map[string]int{}
	for seed := range uint64(60) {
		top := randomnet.New(seed, randomnet.Shape{Routers: 4 + int(seed%17), EqualCosts: seed%2 == 0, Segments: int(seed % 5 / 3)})
		for l := range top.Links {
			top.Links[l].StayAwake = seed%3 == 0 && l%5 == 0
		}
		shuffled, _, links := randomnet.Shuffled(seed, top)
		for i := range 12 {
			o := Options{Method: methods[i%3], WholeCables: i/3%2 == 1, KeepRedundancy: i >= 6}
			p := checkSleep(t, top, o)
			slept[fmt.Sprintf("%+v", o)] += len(p.Asleep)
			var moved []int
			for _, l := range p.Asleep {
				link := top.Links[l]
				if moved = append(moved, links[l]); link.StayAwake || top.Routers[link.From].Segment || top.Routers[link.To].Segment {
					t.Errorf("seed %d, %+v: %+v sleeps", seed, o, link)
				}
			}
			if other := solve(t, shuffled, o); !slices.Equal(other.Asleep, moved) {
				t.Errorf("seed %d, %+v: shuffling changes the links from %v to %v", seed, o, moved, other.Asleep)
			}
			if o.KeepRedundancy && newFailurePoints(top, p.Asleep) > 0 {
				t.Errorf("seed %d, %+v: there is a new single point of failure", seed, o)
			}
		}
	}
	for o, links := range slept {
		if links < 20 {
			t.Errorf("%+v sleeps only %d links in all", o, links)
		}
	}
}

func newFailurePoints(top *topology.Topology, asleep []int) (points int) {
	for r := range top.Routers {
		lost, _ := compareHops(distances(top, r), distances(top.Without(asleep), r))
		points += min(1, lost)
	}
	for _, cable := range top.Cables() {
		lost, _ := compareHops(distances(top.Without(cable), -1), distances(top.Without(slices.Concat(cable, asleep)), -1))
		points += min(1, lost)
	}
	return points
}

func TestARingSleepsOneCableUnlessItKeepsRedundancy(t *testing.T) {
	ring := load(t, "torus:dim=1,size=4")
	for _, method := range methods {
		p := solve(t, ring, Options{Method: method, WholeCables: true})
		if len(p.Cables) != 1 || p.Before.Throughput != 4 || p.After.Throughput != 2 || p.Stretch != 1.25 || p.WorstStretch != 3 || newFailurePoints(ring, p.Asleep) == 0 {
			t.Errorf("%s: %+v", method, p)
		}
		if p := solve(t, ring, Options{Method: method, WholeCables: true, KeepRedundancy: true}); len(p.Asleep) > 0 {
			t.Errorf("%s: %+v", method, p)
		}
	}
}

func TestLoadStaysGuaranteed(t *testing.T) {
	limited := 0
	for seed := range uint64(18) {
		top := randomnet.New(seed, randomnet.Shape{Routers: 12, EqualCosts: true})
		o := Options{Method: methods[seed%3], WholeCables: seed%2 == 0, Scheme: []plan.Scheme{plan.ECMP, plan.LBECR}[seed/9]}
		free := solve(t, top, o)
		o.Load = 0.95 * free.Before.Load
		p := checkSleep(t, top, o)
		after, err := plan.Solve(t.Context(), top.Without(p.Asleep), o.Scheme)
		labtest.Check(t, err)
		if 1/after.Utilisation < o.Load || after.Throughput != p.After.Throughput {
			t.Errorf("seed %d, %+v: %+v", seed, o, p)
		}
		if len(p.Asleep) > 0 && len(p.Asleep) < len(free.Asleep) {
			limited++
		}
		if o.Load = 1.01 * free.Before.Load; len(solve(t, top, o).Asleep) > 0 {
			t.Errorf("seed %d: links sleep although the load cannot be met", seed)
		}
	}
	if limited < 9 {
		t.Errorf("the load limited only %d plans without emptying them", limited)
	}
}

// nextLink is a router's choice by the modified path trees, or -1.
func (n *network) nextLink(moves []move, at, to int32) int32 {
	t, next := n.trees[at], int32(-1)
	for _, m := range moves {
		if m.importer == at {
			t, next = n.trees[m.exporter], m.uplink
		}
	}
	for l := t.parent[to]; l >= 0; l = t.parent[n.From[l]] {
		if n.From[l] == at {
			next = l
		}
	}
	return next
}

// forward follows nextLink hop by hop. It returns nil for a loop.
func (n *network) forward(moves []move, from, to int32) []int32 {
	path := []int32{}
	for at := from; at != to; at = n.To[path[len(path)-1]] {
		if path = append(path, n.nextLink(moves, at, to)); len(path) > len(n.Nodes) {
			return nil
		}
	}
	return path
}

// obeysRules checks two moves by their effects, not by the five conditions.
func (n *network) obeysRules(a, b move) bool {
	if a.importer == b.importer || a.importer == b.exporter || a.exporter == b.importer {
		return false
	}
	for to := range int32(len(n.Nodes)) {
		for _, exporter := range []int32{a.exporter, b.exporter} {
			if !slices.Equal(n.forward([]move{a, b}, exporter, to), n.forward(nil, exporter, to)) {
				return false
			}
		}
	}
	return true
}

func TestHeuristicAgainstExhaustiveSearch(t *testing.T) {
	found, possible, optimal, worst := 0, 0, 0, 1.0
	const networks = 200
	for seed := range uint64(networks) {
		n, err := newNetwork(t.Context(), randomnet.New(seed, randomnet.Shape{Routers: 5 + int(seed%6), EqualCosts: seed%4 < 2}))
		labtest.Check(t, err)
		moves := n.allMoves()
		compatible, err := n.compatibility(t.Context(), moves)
		labtest.Check(t, err)
		best := heaviestClique(t, n, moves, compatible)
		chosen, err := maxCompatibility(t.Context(), moves, compatible)
		labtest.Check(t, err)
		var asleep []int32
		for _, m := range chosen {
			asleep = append(asleep, m.asleep...)
		}
		for pair := range int32(len(n.Nodes) * len(n.Nodes)) {
			path := n.forward(chosen, pair/int32(len(n.Nodes)), pair%int32(len(n.Nodes)))
			if path == nil || slices.ContainsFunc(path, n.setOf(asleep).Has) {
				t.Fatalf("seed %d: the path %v loops or uses one of %v", seed, path, asleep)
			}
		}
		if len(asleep) > best {
			t.Errorf("seed %d: the heuristic's %d links beat the exhaustive %d", seed, len(asleep), best)
		} else if len(asleep) == best {
			optimal++
		} else {
			worst = min(worst, float64(len(asleep))/float64(best))
		}
		found, possible = found+len(asleep), possible+best
	}
	t.Logf("%d of %d possible links; optimal on %d of %d networks; %.2f of the optimum at worst", found, possible, optimal, networks, worst)
	if 10*found < 9*possible {
		t.Errorf("the heuristic sleeps %d of %d possible links", found, possible)
	}
}

// heaviestClique checks the compatibility matrix, and has gonum list every
// maximal clique.
func heaviestClique(t *testing.T, n *network, moves []move, compatible []graph.Set) (best int) {
	g := simple.NewUndirectedGraph()
	for i, a := range moves {
		g.AddNode(simple.Node(i))
		for j, b := range moves[:i] {
			want := n.obeysRules(a, b)
			if compatible[i].Has(int32(j)) != want || compatible[j].Has(int32(i)) != want {
				t.Fatalf("%+v and %+v: compatibility should be %v", a, b, want)
			}
			if want {
				g.SetEdge(simple.Edge{F: simple.Node(i), T: simple.Node(j)})
			}
		}
	}
	for _, clique := range topo.BronKerbosch(g) {
		links := 0
		for _, m := range clique {
			links += len(moves[m.ID()].asleep)
		}
		best = max(best, links)
	}
	return best
}

func TestStandardExportsFromTheHubOfAWheel(t *testing.T) {
	wheel := load(t, "torus:dim=1,size=6")
	rim := len(wheel.Links)
	wheel.Routers = append(wheel.Routers, topology.Router{Name: "the hub"})
	for r := range 6 {
		wheel.Links = append(wheel.Links, topology.Link{From: r, To: 6, Cost: 1, Capacity: 1}, topology.Link{From: 6, To: r, Cost: 1, Capacity: 1})
	}
	for r := range wheel.Routers {
		wheel.Routers[r].Ingress = 0 // a network without demands can sleep too
	}
	if p := solve(t, wheel, Options{Method: Standard}); len(p.Asleep) != rim || slices.Max(p.Asleep) != rim-1 {
		t.Errorf("asleep: %v, want the %d links of the rim", p.Asleep, rim)
	}
	mesh := load(t, "mesh:size=6")
	if one, all := solve(t, mesh, Options{Method: Standard, Exporters: 1}), solve(t, mesh, Options{Method: Standard}); len(one.Asleep) >= len(all.Asleep) {
		t.Errorf("one exporter sleeps %d links, and all %d", len(one.Asleep), len(all.Asleep))
	}
}

func BenchmarkRocketfuel1239(b *testing.B) {
	top := load(b, "topo/rocketfuel/1239/weights.intra")
	for _, method := range methods {
		for _, o := range []Options{{Method: method}, {Method: method, Load: 0.0135, KeepRedundancy: true}} {
			b.Run(fmt.Sprintf("%s/guarded=%v", method, o.KeepRedundancy), func(b *testing.B) {
				for b.Loop() {
					solve(b, top, o)
				}
			})
		}
	}
}
