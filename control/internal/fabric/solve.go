package fabric

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"carom/balancer/plan"
	"carom/control/internal/ospf"
)

// Schemes lists the configurable schemes. A scheme's place is its code in the LSA.
var Schemes = []string{"off", "lb-ecr", "lb-spr", "valiant", "auto"}

// Solution is how an area balances.
type Solution struct {
	Model *Model
	// Plan is nil if there is none, and Problem then says why.
	Plan    *plan.Plan
	Problem string
	// ECMP is the throughput that shortest paths alone would guarantee.
	ECMP float64
	// Weights has the intermediates. Without any, packets take shortest paths.
	Weights map[ospf.ID]float64
	// Digest is the same on routers that use the same weights.
	Digest string
}

// Solve plans a scheme. Its only error is that of the context.
func Solve(ctx context.Context, m *Model, scheme string) (*Solution, error) {
	s := &Solution{Model: m, Weights: map[ospf.ID]float64{}}
	ecmp, err := plan.Solve(ctx, &m.Topology, plan.ECMP)
	if err == nil {
		twoPhase := plan.Scheme(scheme)
		if scheme == "auto" {
			twoPhase = plan.LBECR
		}
		s.ECMP = ecmp.Throughput
		s.Plan, err = plan.Solve(ctx, &m.Topology, twoPhase)
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		s.Plan, s.Problem = nil, err.Error()
		return s, nil //nolint:nilerr // an area without a solution is a result
	}
	const tolerance = 1 + 1e-6
	if scheme == "auto" && s.ECMP*tolerance >= s.Plan.Throughput {
		s.Plan = ecmp
	}
	digest := sha256.New()
	fmt.Fprintln(digest, s.Plan.Scheme, math.Float64bits(s.Plan.Throughput))
	for i, w := range s.Plan.Weights {
		if w > 0 {
			s.Weights[m.Nodes[i].ID] = w
			fmt.Fprintln(digest, m.Nodes[i].ID, math.Float64bits(w))
		}
	}
	s.Digest = fmt.Sprintf("%x", digest.Sum(nil)[:8])
	return s, nil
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
