package plan

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"carom/balancer/internal/randomnet"
	"carom/balancer/topology"
	"carom/internal/lab/labtest"
)

func load(t testing.TB, argument string) *topology.Topology {
	t.Helper()
	if strings.HasPrefix(argument, "topo/") {
		argument = labtest.Data(t, argument)
	}
	top, _, err := topology.Load(argument)
	labtest.Check(t, err)
	return top
}

func solve(t testing.TB, top *topology.Topology, scheme Scheme) *Plan {
	t.Helper()
	p, err := Solve(t.Context(), top, scheme)
	labtest.Check(t, err)
	return p
}

// The expected values were computed independently, with HiGHS.
func TestKnownThroughputs(t *testing.T) {
	for argument, want := range map[string]string{
		"fat-tree:ports=10,pods=5":                    "75 125.0000 89.2857 125.0000",
		"fat-tree:ports=10":                           "125 250.0000 152.4390 250.0000",
		"flattened-butterfly:dim=6,servers=2":         "64 29.5385 64.0000 64.0000",
		"dragonfly:a=4,h=4,servers=2":                 "68 17.0000 60.0519 76.8123",
		"dragonfly:a=4,h=4,servers=2,wiring=relative": "68 13.2683 81.8085 84.6043",
		"dragonfly:a=2,h=2,servers=2":                 "10 4.0000 6.0000 7.4194",
		"topo/rocketfuel/3967/weights.intra":          "79 3.3263 4.8185 9.1213",
		"topo/rocketfuel/1221/weights.intra":          "104 2.7013 2.6585 4.8157",
		"topo/rocketfuel/1239/weights.intra":          "315 4.2955 12.1635 25.7800",
	} {
		t.Run(argument, func(t *testing.T) {
			top := load(t, argument)
			got := fmt.Sprint(len(top.Routers))
			for _, scheme := range []Scheme{ECMP, Valiant, LBECR} {
				p := solve(t, top, scheme)
				got += fmt.Sprintf(" %.4f", p.Throughput)
				if scheme.twoPhase() && slices.ContainsFunc(p.CriticalMatrix, func(d Demand) bool { return d.From == d.To }) {
					t.Errorf("%s: a router sends to itself in %v", scheme, p.CriticalMatrix)
				}
			}
			if got != want {
				t.Errorf("routers, ecmp, valiant, lb-ecr: %s, want %s", got, want)
			}
		})
	}
}

func TestZooAndGeneratorsPlanUnderEveryScheme(t *testing.T) {
	for _, argument := range []string{"topo/zoo/Abilene.gml", "topo/zoo/Abilene.graphml", "topo/zoo/Cesnet201006.graphml", "topo/zoo/Cogentco.gml",
		"topo/zoo/Cogentco.graphml", "topo/zoo/Geant2012.graphml", "topo/zoo/Kdl.graphml",
		"multi-root-tree", "mesh:size=7", "torus:dim=3", "hypercube:dim=1", "bcube:k=2", "dcell:n=2,k=2", "flattened-butterfly:dim=1,radix=9"} {
		t.Run(argument, func(t *testing.T) {
			top := load(t, argument)
			plans := map[Scheme]*Plan{}
			for _, scheme := range Schemes() {
				p := solve(t, top, scheme)
				plans[scheme] = p
				near(t, "the critical link's utilisation", p.Loads[p.CriticalLink]/top.Links[p.CriticalLink].Capacity, p.Utilisation)
			}
			if plans[LBECR].Throughput < plans[Valiant].Throughput*(1-1e-9) {
				t.Errorf("lb-ecr gives %v, valiant %v", plans[LBECR].Throughput, plans[Valiant].Throughput)
			}
		})
	}
}

// Without its symmetries folded away, a regular network ties in every pivot.
func TestTheFullProgramSurvivesSymmetry(t *testing.T) {
	for _, argument := range []string{"fat-tree:ports=8", "hypercube:dim=6", "torus:size=8", "dragonfly:a=4,h=4,wiring=relative", "bcube:k=2"} {
		p := solve(t, load(t, argument), LBECR)
		n := p.network
		best, err := n.newGame(singletons(n.allLinks()), singletons(n.intermediates), 1, nil).solve(t.Context(), n.stretches())
		labtest.Check(t, err)
		near(t, argument+": the optimum", best.worst.utilisation, p.Utilisation)
		near(t, argument+": the stretch", dot(best.weights, n.stretches()), p.Stretch)
	}
}

// Matching every link, with no bound or shape to skip it, gives the same answer.
func TestSkippedLinksAreNeverTheWorst(t *testing.T) {
	for _, argument := range []string{"torus:size=6", "mesh:size=6", "hypercube:dim=5", "dragonfly:a=3", "dcell", "fat-tree:ports=6"} {
		for _, change := range []func(*topology.Topology){
			func(*topology.Topology) {},
			func(top *topology.Topology) { top.Links[17].Capacity = 0.99 },
			func(top *topology.Topology) { top.Routers[7].Ingress *= 1.01 },
		} {
			top := load(t, argument)
			change(top)
			p := solve(t, top, ECMP)
			m, worst := p.network.newMatcher(), 0.0
			for _, l := range p.network.allLinks() {
				m.collect(l)
				worst = max(worst, m.match(t.Context(), l).utilisation)
			}
			near(t, argument, p.Utilisation, worst)
		}
	}
}

func TestRatesOfVeryDifferentSizesAreProvedOptimal(t *testing.T) {
	for seed := range uint64(300) {
		top := randomnet.New(seed, randomnet.Shape{Routers: 2 + int(seed%40), Unbalanced: seed%2 == 1, EqualCosts: seed%3 == 0})
		random := rand.New(rand.NewPCG(seed, 2))
		for l := range top.Links {
			top.Links[l].Capacity = math.Pow10(6 + random.IntN(7))
		}
		for r := range top.Routers {
			scale := 1e9
			if seed%4 == 1 {
				scale = math.Pow10(5 + random.IntN(6))
			}
			top.Routers[r].Ingress *= scale
			top.Routers[r].Egress *= scale
		}
		p, err := Solve(t.Context(), top, LBECR)
		if err != nil {
			t.Errorf("seed %d: %v", seed, err)
			continue
		}
		near(t, "the sum of the weights", sum(p.Weights), 1)
		near(t, "the dual bound", p.Bound, p.Throughput)
	}
}

func TestEachRouterBehindASegmentIsOneMember(t *testing.T) {
	top := &topology.Topology{Routers: []topology.Router{
		{Name: "s", Ingress: 3}, {Name: "lan", Segment: true}, {Name: "a"}, {Name: "b"}, {Name: "c"}, {Name: "d", Egress: 3}}}
	for _, l := range [][3]int{{0, 1, 1}, {1, 2, 0}, {1, 3, 0}, {0, 4, 1}, {2, 5, 1}, {3, 5, 1}, {4, 5, 1}} {
		top.Links = append(top.Links, topology.Link{From: l[0], To: l[1], Cost: uint32(l[2]), Capacity: 1})
	}
	if got, want := solve(t, top, ECMP).Loads, []float64{2, 1, 1, 1, 1, 1, 1}; !slices.Equal(got, want) {
		t.Errorf("loads %v, want %v", got, want)
	}
	if got := solve(t, top, SPR).NextLinks(0, 5); !slices.Equal(got, []int{3}) {
		t.Errorf("the single path starts with links %v, want the one to c", got)
	}
}

func TestFailuresMatchPlanningEachDamagedNetwork(t *testing.T) {
	for seed := range uint64(12) {
		top := randomnet.New(seed, randomnet.Shape{Routers: 8, Unbalanced: seed%2 == 1, Segments: int(seed % 3)})
		for _, scheme := range Schemes() {
			least, partitions := math.Inf(1), 0
			for _, cable := range top.Cables() {
				if p, err := Solve(t.Context(), top.Without(cable), scheme); err == nil {
					least = min(least, p.Throughput)
				} else if partitions++; !errors.Is(err, ErrUnreachable) {
					t.Fatal(err)
				}
			}
			got, err := solve(t, top, scheme).Failures(t.Context())
			labtest.Check(t, err)
			near(t, fmt.Sprint(seed, scheme, " after the worst failure"), got.Throughput, least)
			if len(got.Partitions) != partitions || got.SameWeights > least*(1+1e-6) {
				t.Errorf("seed %d, %s: %+v, want %d partitions and at most %v", seed, scheme, got, partitions, least)
			}
		}
	}
}

func TestSimulatedLossStartsAtTheLimit(t *testing.T) {
	for _, top := range []*topology.Topology{load(t, "dragonfly:a=2,h=2,servers=2"), randomnet.New(5, randomnet.Shape{Routers: 9, Unbalanced: true, Segments: 1})} {
		for _, scheme := range append(Schemes(), LBPair) {
			p := solve(t, top, scheme)
			offered := []float64{0.93 * p.Throughput, 1.07 * p.Throughput}
			delivered, err := p.Simulate(t.Context(), Simulation{Matrix: p.CriticalMatrix, Offered: offered, Seed: 1})
			labtest.Check(t, err)
			if delivered[0] != offered[0] || delivered[1] > 0.998*offered[1] || delivered[1] < 0.9*p.Throughput {
				t.Errorf("%s: offered %v, delivered %v", scheme, offered, delivered)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	change := func(edit func(r *topology.Router)) *topology.Topology {
		top := load(t, "mesh:dim=1,size=3")
		for i := range top.Routers {
			edit(&top.Routers[i])
		}
		return top
	}
	for want, top := range map[error]*topology.Topology{
		ErrNoTraffic:      change(func(r *topology.Router) { r.Egress = 0 }),
		ErrNoIntermediate: change(func(r *topology.Router) { r.NoIntermediate = true }),
		ErrUnreachable:    load(t, "mesh:dim=1,size=3").Without([]int{0}),
	} {
		if _, err := Solve(t.Context(), top, LBECR); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	p := solve(t, load(t, "mesh"), ECMP)
	for _, d := range []Demand{{0, 99, 1}, {-1, 0, 1}, {0, 1, -1}, {0, 1, math.NaN()}} {
		if _, err := p.LinkLoads(t.Context(), []Demand{d}); err == nil {
			t.Errorf("%v was accepted", d)
		}
	}
}

func TestCancellingStopsARunningSolver(t *testing.T) {
	for _, scheme := range []Scheme{ECMP, LBECR} {
		ctx, cancel := context.WithCancel(t.Context())
		reports := 0
		_, err := Solve(ctx, load(t, "mesh:size=9"), scheme, WithProgress(func(_, _ int64) { reports++; cancel() }))
		if cancel(); !errors.Is(err, context.Canceled) || reports != 1 {
			t.Errorf("%s: %v after %d reports", scheme, err, reports)
		}
	}
}

func TestMatrixFiles(t *testing.T) {
	top := &topology.Topology{Routers: []topology.Router{{Name: "a"}, {Name: "b"}, {Name: "New York"}, {Name: "Rome,+IT"}, {Name: "Oslo,+NO"}}}
	for text, want := range map[string]string{
		"a b 1.5\n# note\n\n b   a  2k":      "[{0 1 1.5} {1 0 2000}]",
		"from,to,rate\nNew York, b, 1Gbit\n": "[{2 1 1e+09}]",
		"a;New York;2\n;;\n":                 "[{0 2 2}]",
		"Rate;note;To;From\n2;;a;b":          "[{1 0 2}]",
		"from,to,rate\na,b,1,5":              `line 2: "a,b,1,5" is not`,
		"a\tNew York\t2":                     "[{0 2 2}]",
		"Rome,+IT Oslo,+NO 3":                "[{3 4 3}]",
		`"Rome,+IT",a,3`:                     "[{3 0 3}]",
		"a b 1\na newyork 1":                 `line 2: no router is named "newyork"; did you mean "New York"?`,
		"a b -1":                             `line 1: "-1" is not a rate`,
		"a;b;1,5":                            "[{0 1 1.5}]",
		"a;b;1,500":                          `line 1: the comma of "1,500" may mark decimals or thousands`,
		"a;b;1,500\nb;a;1.000\na;a;0,25Gbit": "[{0 1 1.5} {1 0 1000} {0 0 2.5e+08}]",
		"a,b,\"1,500\"\nb,a,\"1,234.5\"":     "[{0 1 1500} {1 0 1234.5}]",
		"a;b;1 234,5":                        "[{0 1 1234.5}]",
		"a;b;1,2,3":                          `"1,2,3" is not a rate`,
		"x y z\na b 1":                       "[{0 1 1}]",
		"x y 2\na b 1":                       `line 1: no router is named "x"`,
		",a,b\na,0,5\nb,2,":                  "[{0 1 5} {1 0 2}]",
		"a b\na 0 5\nb 2 0":                  "[{0 1 5} {1 0 2}]",
		"Busy hour\nfrom/to;b;New York;Total\na;1,5;-;1,5\nTotal;1,5;0;1,5": "[{0 1 1.5}]",
		",a,b,NewYork\na,0,1,1":                    `in the header, no router is named "NewYork"`,
		"A,B,\n0,5,a":                              "[{0 1 5}]",
		",a,b,Remarks\na,0,5,busy":                 `[{0 1 5}] [the column "Remarks" names no router`,
		",a,b\na,0,1,5":                            "line 2: the row has 3 cells after its name",
		"From,To,Rate (Mbit/s),Peak rate\na,b,1,2": `[{0 1 1}] [the column "Peak rate" is ignored`,
		"a b":        "no lines of FROM TO RATE",
		"a b 1\na b": `line 2: "a b" is not FROM TO RATE`,
	} {
		matrix, warnings, err := parseMatrix(text, top)
		if got := fmt.Sprint(matrix, warnings, err); !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}

func FuzzMatrix(f *testing.F) {
	top := load(f, "mesh")
	f.Add("from,to,rate\nr0,r1,2Gbit\n\"r2\" r3 1")
	f.Fuzz(func(t *testing.T, text string) {
		matrix, _, _ := parseMatrix(text, top)
		for _, d := range matrix {
			if !(d.Rate >= 0) || max(d.From, d.To) >= len(top.Routers) {
				t.Errorf("accepted %v", d)
			}
		}
	})
}
