package fabric

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"carom/balancer/plan"
	"carom/control/internal/ospf"
)

// schemes lists the schemes by their codes in the LSA.
var schemes = []string{"off", "lb-ecr", "lb-spr", "valiant", "auto"}

// SchemeCode returns the code of a configured scheme.
func SchemeCode(scheme string) uint8 {
	if scheme == string(plan.LBPair) {
		scheme = string(plan.LBECR)
	}
	return uint8(slices.Index(schemes, scheme))
}

// Solution is how an area balances.
type Solution struct {
	Model *Model
	// Plan is nil if there is none, and Problem then says why. Under lb-pair it is that of lb-ecr.
	Plan    *plan.Plan
	Problem string
	Guarantee
	// ECMP is what shortest paths alone would guarantee.
	ECMP Guarantee
	// Weights has the intermediates for any destination. Without any, packets take shortest paths.
	Weights map[ospf.ID]float64
	// Pairs has this router's own weights for single egress routers.
	Pairs map[ospf.ID]map[ospf.ID]float64
	// Digest is the same on routers whose weights fit together.
	Digest string
	// Complete is set once there are Pairs and Loads.
	Complete bool

	direct  *plan.Plan
	budgets *plan.Budgets
}

// Guarantee is the worst that traffic within the demands can do under a scheme.
type Guarantee struct {
	Scheme                  plan.Scheme
	Throughput, Utilisation float64
	CriticalLink            int
	// Loads has the most that each link carries.
	Loads []float64
}

func guaranteeOf(p *plan.Plan) Guarantee {
	return Guarantee{Scheme: p.Scheme, Throughput: p.Throughput, Utilisation: p.Utilisation, CriticalLink: p.CriticalLink}
}

// Solve finds the weights that all routers have in common. Its only error is that of the context.
func Solve(ctx context.Context, m *Model, scheme string) (*Solution, error) {
	s := &Solution{Model: m, Weights: map[ospf.ID]float64{}}
	err := s.solve(ctx, scheme)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		return &Solution{Model: m, Problem: err.Error()}, nil //nolint:nilerr // an area without a solution is a result
	}
	digest := sha256.New()
	fmt.Fprintln(digest, s.Plan.Scheme, math.Float64bits(s.Plan.Throughput))
	direct := 0.0
	// Without ECMP in them, the budgets hold lb-ecr's weights, and so the two have one digest.
	if s.budgets != nil && s.budgets.ECMP > 0 {
		direct = s.budgets.ECMP
		fmt.Fprintln(digest, math.Float64bits(direct), math.Float64bits(s.Utilisation))
	}
	for i, w := range s.Plan.Weights {
		if w > 0 && direct < 1 {
			s.Weights[m.Nodes[i].ID] = w * (1 - direct)
			fmt.Fprintln(digest, m.Nodes[i].ID, math.Float64bits(w))
		}
	}
	if direct > 0 && direct < 1 {
		s.Weights[m.Nodes[m.Self].ID] += direct
	}
	s.Digest = fmt.Sprintf("%x", digest.Sum(nil)[:8])
	return s, nil
}

func (s *Solution) solve(ctx context.Context, scheme string) (err error) {
	if s.direct, err = plan.Solve(ctx, &s.Model.Topology, plan.ECMP); err != nil {
		return err
	}
	common := plan.Scheme(scheme)
	if scheme == "auto" || common == plan.LBPair {
		common = plan.LBECR
	}
	if s.Plan, err = plan.Solve(ctx, &s.Model.Topology, common); err != nil {
		return err
	}
	const tolerance = 1 + 1e-6
	if scheme == "auto" && s.direct.Throughput*tolerance >= s.Plan.Throughput {
		s.Plan = s.direct
	}
	s.Guarantee, s.ECMP = guaranteeOf(s.Plan), guaranteeOf(s.direct)
	if scheme != string(plan.LBPair) {
		return nil
	}
	b, err := s.Plan.Budgets(ctx, s.Model.Terms)
	if errors.Is(err, plan.ErrTooLarge) { // every router then stays with lb-ecr
		return nil
	} else if err != nil {
		return err
	}
	s.budgets, s.Guarantee = b, Guarantee{plan.LBPair, b.Throughput, b.Utilisation, b.CriticalLink, b.Loads}
	return nil
}

// maxMatchedLinks is the size of an area up to which ECMP's loads are worked out just for comparison.
const maxMatchedLinks = 8192

// Completed returns the solution with this router's own pairs, and each link's worst load.
func (s Solution) Completed(ctx context.Context) (_ *Solution, err error) {
	if s.Complete = true; s.Plan == nil {
		return &s, nil
	}
	if s.budgets == nil {
		err = s.findLoads(ctx)
	} else if len(s.Weights) > 0 {
		err = s.findPairs(ctx)
	}
	if len(s.Weights) == 0 {
		s.ECMP.Loads = s.Loads
	} else if err == nil && len(s.Model.Links) <= maxMatchedLinks {
		s.ECMP.Loads, err = s.direct.WorstLoads(ctx)
	}
	return &s, err
}

// findLoads also lowers the guarantee by what routers of other makes send along shortest paths.
func (s *Solution) findLoads(ctx context.Context) (err error) {
	s.Loads, err = s.Plan.WorstLoads(ctx, s.Model.Terms.Direct...)
	if len(s.Model.Terms.Direct) == 0 {
		return err
	}
	total := s.Throughput * s.Utilisation
	s.Utilisation = 0
	for l, load := range s.Loads {
		if u := load / s.Model.Links[l].Capacity; u > s.Utilisation {
			s.Throughput, s.Utilisation, s.CriticalLink = total/u, u, l
		}
	}
	return err
}

func (s *Solution) findPairs(ctx context.Context) error {
	choices, err := s.budgets.From(ctx, s.Model.Self)
	if err != nil {
		return err
	}
	s.Pairs = map[ospf.ID]map[ospf.ID]float64{}
	for to, list := range choices {
		weights := map[ospf.ID]float64{}
		for _, c := range list {
			weights[s.Model.Nodes[c.Via].ID] = c.Weight
			s.Pairs[s.Model.Nodes[to].ID] = weights
		}
	}
	return nil
}

// Hop is a neighbour on one of our interfaces.
type Hop struct {
	Interface string
	Addr      netip.Addr
}

// SinglePaths returns the one next hop of each route, if the plan assumes
// single paths. The first phase takes them too, to the intermediates' addresses.
func (s *Solution) SinglePaths(routes []ospf.AreaRoute) map[netip.Prefix]Hop {
	if s.Plan == nil || s.Plan.Scheme != plan.LBSPR {
		return nil
	}
	m, hops := s.Model, map[netip.Prefix]Hop{}
	for _, route := range routes {
		if len(route.Exits) == 0 {
			continue
		}
		exit, known := m.index[slices.Min(route.Exits)]
		if !known {
			continue
		}
		for _, first := range s.Plan.NextLinks(m.Self, exit) {
			neighbor := m.Links[first].To
			if m.Routers[neighbor].Segment {
				neighbor = m.Links[s.Plan.NextLinks(neighbor, exit)[0]].To
			}
			if local := m.Edges[first].Local; local != nil {
				hops[route.Prefix] = Hop{local.Interface, local.Neighbors[m.Nodes[neighbor].ID]}
			}
		}
	}
	return hops
}
