// Package plan finds how much traffic a network can carry whatever its pattern,
// and the two-phase weights that make it the most.
//
// Traffic is any matrix in which no router sends more than its ingress demand
// or receives more than its egress demand. Results are the same to the last bit
// on every architecture, for any number of cores, and in whatever order the
// topology lists its routers and links. To keep that so, every product that
// feeds a sum is wrapped in float64(), which forbids a fused multiply-add.
package plan

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"carom/balancer/internal/graph"
	"carom/balancer/topology"
)

// Demand is an entry of a traffic matrix. From and To index the topology's routers.
type Demand struct {
	From, To int
	Rate     float64
}

// Plan is the guarantee of one scheme on one topology. Its slices and indices
// follow the topology's routers and links. Its methods may run concurrently.
type Plan struct {
	Scheme Scheme
	// Utilisation is the greatest load over capacity that any matrix causes.
	// The network carries 1/Utilisation times the demands without loss.
	Utilisation float64
	// Throughput is the total traffic that is carried without loss whatever its
	// pattern: the total demand divided by Utilisation.
	Throughput float64
	// Bound is a throughput that no weights can exceed, proved by the dual of
	// the linear program. It is zero for schemes that optimise nothing.
	Bound float64
	// Weights is the share of the traffic that bounces off each router. It is
	// nil for direct schemes and for lb-pair.
	Weights []float64
	// Pairs has lb-pair's choices, by source and destination. A pair without demand has none.
	Pairs [][][]Choice
	// Stretch is the mean cost of a path over that of a shortest path.
	Stretch float64
	// CriticalMatrix fills the demands and brings CriticalLink to Utilisation.
	// An entry from a router to itself stands for traffic between its own hosts.
	CriticalMatrix []Demand
	CriticalLink   int
	// Loads is the traffic on each link under CriticalMatrix.
	Loads []float64

	network *network
	weights []float64
	terms   Terms
}

// Option changes how a long computation runs.
type Option func(*progress)

// WithProgress has a computation report how far it has come, from one
// goroutine at a time.
func WithProgress(report func(done, total int64)) Option {
	return func(p *progress) { *p = report }
}

type progress func(done, total int64)

func progressOf(options []Option) progress {
	var p progress
	for _, apply := range options {
		apply(&p)
	}
	return p
}

func (p progress) report(done, total float64) {
	if p != nil {
		p(int64(1000*done/total), 1000)
	}
}

// Solve plans a scheme on a topology. For lb-pair it takes the default headroom.
func Solve(ctx context.Context, t *topology.Topology, scheme Scheme, options ...Option) (*Plan, error) {
	if err := scheme.check(); err != nil {
		return nil, err
	}
	if scheme == LBPair {
		return SolvePairs(ctx, t, DefaultHeadroom, options...)
	}
	g, err := graph.New(t)
	if err != nil {
		return nil, err
	}
	r, err := route(ctx, g, scheme.base())
	if err != nil {
		return nil, err
	}
	n, err := newNetwork(r, scheme)
	if err != nil {
		return nil, err
	}
	best, err := n.solve(ctx, scheme, progressOf(options))
	if err != nil {
		return nil, err
	}
	p := &Plan{Scheme: scheme, Stretch: 1, network: n, weights: best.weights}
	if err := p.describe(ctx, best.worst); err != nil {
		return nil, err
	}
	if scheme.optimised() {
		p.Bound = max(p.Throughput, n.total()/best.bound)
	}
	if scheme.twoPhase() {
		p.Weights, p.Stretch = permuted(best.weights, g.RouterIndex), dot(best.weights, n.stretches())
	}
	return p, nil
}

// describe fills in what follows from the worst case.
func (p *Plan) describe(ctx context.Context, worst worstCase) (err error) {
	n := p.network
	p.Utilisation, p.Throughput = worst.utilisation, n.total()/worst.utilisation
	p.CriticalLink = n.LinkIndex[worst.link]
	for _, d := range merged(worst.matrix) {
		p.CriticalMatrix = append(p.CriticalMatrix, Demand{n.RouterIndex[d.From], n.RouterIndex[d.To], d.Rate})
	}
	p.Loads, err = p.LinkLoads(ctx, p.CriticalMatrix)
	return err
}

func (n *network) solve(ctx context.Context, scheme Scheme, report progress) (best optimum, err error) {
	switch {
	case scheme.optimised():
		return n.optimise(ctx, n.stretches(), report)
	case scheme.twoPhase():
		best.weights = n.equalWeights()
		best.worst, err = n.worstTwoPhase(ctx, best.weights)
	default:
		best.worst, err = n.worstDirect(ctx, 0, report)
	}
	return best, err
}

// LinkLoads returns the traffic that a matrix puts on each link.
func (p *Plan) LinkLoads(ctx context.Context, matrix []Demand) ([]float64, error) {
	n := p.network
	matrix, err := p.renumber(matrix)
	if err != nil {
		return nil, err
	}
	if n.pairs != nil {
		matrix = n.pairs.phases(matrix)
	}
	totals := hose{make([]float64, len(n.Nodes)), make([]float64, len(n.Nodes))}
	byDestination := make([][]Demand, len(n.Nodes))
	for _, d := range matrix {
		totals.send[d.From] += d.Rate
		totals.receive[d.To] += d.Rate
		byDestination[d.To] = append(byDestination[d.To], d)
	}
	var loads []float64
	if p.weights != nil {
		loads, err = n.twoPhaseLoads(ctx, totals, p.weights)
	} else {
		loads, err = n.loads(ctx, func(to int, sent []float64) bool {
			clear(sent)
			for _, d := range byDestination[to] {
				sent[d.From] = d.Rate
			}
			return len(byDestination[to]) > 0
		})
	}
	if err != nil {
		return nil, err
	}
	return permuted(loads, n.LinkIndex), nil
}

// NextLinks returns the links by which a router, or a segment, forwards towards
// a destination in either phase. Single-path schemes give one link. There are
// none at the destination itself, or if it is out of reach.
func (p *Plan) NextLinks(router, destination int) []int {
	n := p.network
	var links []int
	for l := range n.nextHops(&n.to[n.NodeOf[destination]], n.NodeOf[router]) {
		links = append(links, n.LinkIndex[l])
	}
	return links
}

// renumber checks a caller's matrix and returns it in the graph's numbering.
func (p *Plan) renumber(matrix []Demand) ([]Demand, error) {
	n := p.network
	var intermediates []int32
	for k, w := range p.weights {
		if w > 0 {
			intermediates = append(intermediates, int32(k))
		}
	}
	var result []Demand
	for _, d := range matrix {
		if min(d.From, d.To) < 0 || max(d.From, d.To) >= len(n.Nodes) || !(d.Rate >= 0) || math.IsInf(d.Rate, 0) {
			return nil, fmt.Errorf("demand %+v needs two of the %d routers and a finite rate that is not negative", d, len(n.Nodes))
		}
		if d.Rate == 0 {
			continue
		}
		from, to := []int32{n.NodeOf[d.From]}, []int32{n.NodeOf[d.To]}
		if err := cmp.Or(n.connects(from, to), n.connects(from, intermediates), n.connects(intermediates, to)); err != nil {
			return nil, err
		}
		result = append(result, Demand{int(from[0]), int(to[0]), d.Rate})
	}
	return merged(result), nil
}

// merged sorts a matrix and adds up the entries of each pair.
func merged(matrix []Demand) []Demand {
	slices.SortFunc(matrix, func(a, b Demand) int { return cmp.Or(a.From-b.From, a.To-b.To, cmp.Compare(a.Rate, b.Rate)) })
	var result []Demand
	for _, d := range matrix {
		if last := len(result) - 1; last >= 0 && result[last].From == d.From && result[last].To == d.To {
			result[last].Rate += d.Rate
		} else {
			result = append(result, d)
		}
	}
	return result
}

func permuted(values []float64, index []int) []float64 {
	result := make([]float64, len(values))
	for i, v := range values {
		result[index[i]] = v
	}
	return result
}
