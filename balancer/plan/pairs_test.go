package plan

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"carom/balancer/internal/randomnet"
	"carom/balancer/topology"
	"carom/internal/lab/labtest"
)

func (o *oracle) pairShare(choices []Choice, i, j, l int) (share float64) {
	for _, c := range choices {
		share += c.Weight * (o.shares[i][c.Via][l] + o.shares[c.Via][j][l])
	}
	return share
}

// withUtilisation scales a network's capacities so that lb-ecr reaches a utilisation.
func withUtilisation(t *testing.T, top *topology.Topology, utilisation float64) *topology.Topology {
	factor := solve(t, top, LBECR).Utilisation / utilisation
	for l := range top.Links {
		top.Links[l].Capacity *= factor
	}
	return top
}

func randomNetwork(t *testing.T, seed uint64) *topology.Topology {
	shape := randomnet.Shape{Routers: 5 + int(seed%5), EqualCosts: seed%4 < 2, Unbalanced: seed%2 == 1, Segments: int(seed % 3)}
	return withUtilisation(t, randomnet.New(seed, shape), []float64{2, 0.78, 0.7, 0.1}[seed/2%4])
}

func TestPairsKeepTheGuaranteeByGLPK(t *testing.T) {
	mixed := 0
	for seed := range uint64(24) {
		top := randomNetwork(t, seed)
		p, common, ecmp := solve(t, top, LBPair), solve(t, top, LBECR), solve(t, top, ECMP)
		o := newOracle(t, top, p)
		worst := slices.Max(o.worstCases(t, func(i, j, l int) float64 { return o.pairShare(p.Pairs[i][j], i, j, l) }))
		near(t, fmt.Sprint("the utilisation of network ", seed), p.Utilisation, worst)
		near(t, "the critical link's", p.Loads[p.CriticalLink]/top.Links[p.CriticalLink].Capacity, worst)
		limit := max(common.Utilisation, 1/DefaultHeadroom)
		if worst > limit*(1+1e-6) || p.Stretch > common.Stretch+1e-3 || ecmp.Utilisation <= limit && p.Stretch != 1 {
			t.Errorf("network %d: utilisation %v against a limit of %v, and stretch %v", seed, worst, limit, p.Stretch)
		}
		for i, from := range top.Routers {
			for j, to := range top.Routers {
				total := 0.0
				for _, c := range p.Pairs[i][j] {
					if total += c.Weight; c.Via != i && (top.Routers[c.Via].NoIntermediate || top.Routers[c.Via].Segment) {
						t.Errorf("network %d: %+v is an intermediate", seed, top.Routers[c.Via])
					}
				}
				if i != j && from.Ingress > 0 && to.Egress > 0 {
					near(t, "the sum of a pair's weights", total, 1)
				}
			}
		}
		if limit > common.Utilisation && p.Stretch > 1 {
			mixed++
		}
	}
	if mixed == 0 {
		t.Error("no network mixed ECMP in")
	}
}

// Each pair may take its own choices or the mixture, and so may get whichever is worse for a link.
func TestBudgetsHoldWhateverEachRouterUses(t *testing.T) {
	for seed := range uint64(16) {
		top := randomNetwork(t, seed)
		common, terms := solve(t, top, LBECR), Terms{BesideLBECR: seed%3 == 0}
		if seed%5 < 2 {
			terms.Direct = []int{slices.IndexFunc(top.Routers, func(r topology.Router) bool { return r.Ingress > 0 })}
		}
		b, err := common.Budgets(t.Context(), terms)
		labtest.Check(t, err)
		own := make([][][]Choice, len(top.Routers))
		for i := range own {
			own[i], err = b.From(t.Context(), i)
			labtest.Check(t, err)
		}
		o := newOracle(t, top, common)
		worst := o.worstCases(t, func(i, j, l int) float64 {
			if slices.Contains(terms.Direct, i) {
				return o.shares[i][j][l]
			}
			return max(o.pairShare(own[i][j], i, j, l), b.ECMP*o.shares[i][j][l]+(1-b.ECMP)*o.share(common.Weights, i, j, l))
		})
		for l, u := range worst {
			if load := u * top.Links[l].Capacity; load > b.Loads[l]*(1+1e-6)+1e-9 || u > b.Utilisation*(1+1e-6) {
				t.Errorf("network %d, %+v: link %d carries %v, and its budget is %v", seed, terms, l, load, b.Loads[l])
			}
		}
		if terms.BesideLBECR && terms.Direct == nil {
			near(t, "the mixture's ECMP beside lb-ecr", b.ECMP, 0)
			near(t, "the utilisation beside lb-ecr", b.Utilisation, common.Utilisation)
		}
	}
}

func TestWorstLoadsAgreeWithGLPK(t *testing.T) {
	for seed := range uint64(6) {
		top := randomNetwork(t, seed)
		for _, scheme := range []Scheme{ECMP, Valiant, LBECR, LBPair} {
			p := solve(t, top, scheme)
			o := newOracle(t, top, p)
			loads, err := p.WorstLoads(t.Context())
			labtest.Check(t, err)
			for l, u := range o.worstCases(t, func(i, j, l int) float64 {
				if p.Pairs != nil {
					return o.pairShare(p.Pairs[i][j], i, j, l)
				}
				return o.share(p.Weights, i, j, l)
			}) {
				near(t, fmt.Sprint(seed, scheme, ": the worst load of link ", l), 1+loads[l], 1+u*top.Links[l].Capacity)
			}
		}
	}
}

// The expected values were computed independently, with HiGHS, for links of capacity 1.
func TestKnownPairs(t *testing.T) {
	for argument, want := range map[string]struct{ throughput, stretch float64 }{
		"fat-tree:ports=4":                   {16, 1},
		"topo/zoo/Abilene.graphml":           {4.400, 1.149},
		"topo/zoo/Geant2012.graphml":         {9.175, 1.261},
		"topo/rocketfuel/3967/weights.intra": {9.121, 1.316},
		"topo/rocketfuel/1221/weights.intra": {4.816, 1.205},
	} {
		t.Run(argument, func(t *testing.T) {
			top := load(t, argument)
			for l := range top.Links {
				top.Links[l].Capacity = 1
			}
			p := solve(t, top, LBPair)
			if math.Abs(p.Throughput-want.throughput) > 1e-3 || math.Abs(p.Stretch/want.stretch-1) > 0.02 {
				t.Errorf("throughput %v and stretch %v, want %v", p.Throughput, p.Stretch, want)
			}
		})
	}
}

func TestPairsAfterFailures(t *testing.T) {
	for seed := range uint64(8) {
		top, least := randomNetwork(t, seed), math.Inf(1)
		for _, cable := range top.Cables() {
			if p, err := Solve(t.Context(), top.Without(cable), LBPair); err == nil {
				least = min(least, p.Throughput)
			}
		}
		got, err := solve(t, top, LBPair).Failures(t.Context())
		labtest.Check(t, err)
		if got.Throughput > least*(1+1e-6) || got.Throughput < 0.9*least || !(got.SameWeights > 0) {
			t.Errorf("network %d: %+v, but planning each damaged network gives %v", seed, got, least)
		}
	}
}

func TestPairsRefuse(t *testing.T) {
	for _, headroom := range []float64{0.5, -1, math.NaN(), math.Inf(1)} {
		if _, err := SolvePairs(t.Context(), load(t, "hypercube:dim=2"), headroom); err == nil {
			t.Errorf("headroom %v was taken", headroom)
		}
	}
	// A small network that needs detours, among many routers that have no part in it.
	top := load(t, "dragonfly:a=2,h=2")
	for i := range maxPairRouters {
		top.Routers = append(top.Routers, topology.Router{Name: fmt.Sprint("idle", i)})
	}
	if _, err := Solve(t.Context(), top, LBPair); !errors.Is(err, ErrTooLarge) {
		t.Error(err)
	}
}

// BenchmarkOneRoutersPairs does all that a router does after a change of its area.
func BenchmarkOneRoutersPairs(b *testing.B) {
	top := load(b, "topo/rocketfuel/1239/weights.intra")
	for source := 0; b.Loop(); source = (source + 100) % len(top.Routers) {
		budgets, err := solve(b, top, LBECR).Budgets(b.Context(), Terms{})
		labtest.Check(b, err)
		_, err = budgets.From(b.Context(), source)
		labtest.Check(b, err)
	}
}

// Live routers are named by their IDs, and must load the links as the planner does with the names in a file.
func TestPairsOnAbileneDoNotDependOnNames(t *testing.T) {
	top := load(t, "topo/zoo/Abilene.graphml")
	var uniform []Demand
	for i := range len(top.Routers) * len(top.Routers) {
		uniform = append(uniform, Demand{i / len(top.Routers), i % len(top.Routers), 1})
	}
	want, err := solve(t, top, LBPair).LinkLoads(t.Context(), uniform)
	labtest.Check(t, err)
	for step := 1; step < len(top.Routers); step++ {
		for i := range top.Routers {
			top.Routers[i].Name = fmt.Sprint(i * step % len(top.Routers))
		}
		got, err := solve(t, top, LBPair).LinkLoads(t.Context(), uniform)
		labtest.Check(t, err)
		if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a/b-1) < 0.01 }) {
			t.Fatalf("loads\n%.2f, want\n%.2f", got, want)
		}
	}
}
