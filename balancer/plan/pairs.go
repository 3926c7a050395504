package plan

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"carom/balancer/topology"
)

// pairs holds the choices of each source and destination, in the graph's numbering.
type pairs [][][]Choice

// SolvePairs plans lb-pair, which detours only as far as guaranteeing headroom times the demands needs.
func SolvePairs(ctx context.Context, t *topology.Topology, headroom float64, options ...Option) (*Plan, error) {
	terms := Terms{Headroom: headroom}
	if err := terms.check(); err != nil {
		return nil, err
	}
	common, err := Solve(ctx, t, LBECR)
	if err != nil {
		return nil, err
	}
	budgets, err := common.Budgets(ctx, terms)
	if err != nil {
		return nil, err
	}
	n, report := *common.network, progressOf(options)
	all := make(pairs, len(n.Nodes))
	for source := range all {
		report.report(float64(source), float64(len(all)))
		if all[source], err = budgets.from(ctx, int32(source)); err != nil {
			return nil, err
		}
	}
	p := &Plan{Scheme: LBPair, Stretch: 1, Pairs: make([][][]Choice, len(all)), network: &n, terms: terms}
	for source, choices := range all {
		p.Pairs[n.RouterIndex[source]] = n.exported(choices)
	}
	if budgets.ECMP < 1 {
		n.pairs = all
		p.Stretch = n.pairStretch()
	}
	// The matching knows nothing of the budgets, so it checks them.
	worst, err := n.worstDirect(ctx, 0, nil)
	if err != nil {
		return nil, err
	}
	if worst.utilisation > budgets.Utilisation*(1+10*provenGap) {
		return nil, fmt.Errorf("the pairs' weights reach a utilisation of %g, and their budgets allow %g: "+
			"the capacities or demands span too many orders of magnitude", worst.utilisation, budgets.Utilisation)
	}
	return p, p.describe(ctx, worst)
}

// of returns the choices of a pair. One without demand takes the direct path.
func (all pairs) of(from, to int) []Choice {
	if len(all[from][to]) == 0 {
		return []Choice{{from, 1}}
	}
	return all[from][to]
}

// draw picks the intermediate of one packet.
func (all pairs) draw(from, to int, random *rand.Rand) int {
	choices, left := all.of(from, to), float64(random.Float64())
	for _, c := range choices {
		if left -= c.Weight; left < 0 {
			return c.Via
		}
	}
	return choices[0].Via
}

// phases splits a matrix into what goes to the intermediates, and on from them.
func (all pairs) phases(matrix []Demand) (split []Demand) {
	for _, d := range matrix {
		for _, c := range all.of(d.From, d.To) {
			rate := float64(d.Rate * c.Weight)
			split = append(split, Demand{d.From, c.Via, rate}, Demand{c.Via, d.To, rate})
		}
	}
	return merged(split)
}

// within returns the choices that are left if only some intermediates are, as a router shrinks them at a failure.
func (all pairs) within(intermediates []int32) pairs {
	rest := make(pairs, len(all))
	for from := range all {
		for _, choices := range all[from] {
			choices = slices.DeleteFunc(slices.Clone(choices), func(c Choice) bool {
				_, found := slices.BinarySearch(intermediates, int32(c.Via))
				return !found && c.Via != from
			})
			total := 0.0
			for _, c := range choices {
				total += c.Weight
			}
			for i := range choices {
				choices[i].Weight /= total
			}
			rest[from] = append(rest[from], choices)
		}
	}
	return rest
}

// pairStretch returns the mean cost of a path over that of a shortest one. Pairs count by the product of their demands.
func (n *network) pairStretch() float64 {
	taken, shortest := 0.0, 0.0
	for from := range n.pairs {
		for to, choices := range n.pairs[from] {
			demand := float64(n.send[from] * n.receive[to])
			for _, c := range choices {
				rate := float64(demand * c.Weight)
				taken += float64(rate * float64(n.to[c.Via].distance[from]+n.to[to].distance[c.Via]))
				shortest += float64(rate * float64(n.to[to].distance[from]))
			}
		}
	}
	return taken / shortest
}

// collectPairs is collect where each pair has its own choices.
func (m *matcher) collectPairs(link int32) float64 {
	size := len(m.Nodes)
	if m.shortest == nil {
		m.shortest = make([]float64, size*size)
	}
	clear(m.shortest)
	for to := range size {
		for _, from := range m.tracer.upstream(link, to) {
			m.shortest[int(from)*size+to] = m.tracer.share[from]
		}
	}
	m.crossings = m.crossings[:0]
	clear(m.largest)
	bySink := make([]float64, size)
	for from := range size {
		for to := range size {
			if m.send[from] == 0 || m.receive[to] == 0 {
				continue
			}
			share := 0.0
			for _, c := range m.pairs.of(from, to) {
				share += float64(c.Weight * (m.shortest[from*size+c.Via] + m.shortest[c.Via*size+to]))
			}
			if share > 0 {
				m.crossings = append(m.crossings, crossing{int32(from), int32(to), share})
				m.largest[from], bySink[to] = max(m.largest[from], share), max(bySink[to], share)
			}
		}
	}
	return min(dot(m.receive, bySink), dot(m.send, m.largest))
}

// promise returns the utilisation that lb-pair keeps within, without working out any pair.
func (n *network) promise(ctx context.Context, terms Terms) (float64, error) {
	common, err := n.solve(ctx, LBECR, nil)
	if err != nil {
		return 0, err
	}
	direct, err := n.worstDirect(ctx, 0, nil)
	return min(direct.utilisation, terms.limit(common.worst.utilisation)), err
}
