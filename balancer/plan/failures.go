package plan

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
)

// Failures is the guarantee after any one cable fails and routing converges.
type Failures struct {
	// Partitions holds a link of each cable whose loss leaves some demand without
	// a path. If there is one, nothing is guaranteed; the other fields then
	// describe the remaining cables.
	Partitions []int
	// Link belongs to the worst cable, or is -1 if every cable partitions.
	Link int
	// Throughput is the guarantee without that cable, with weights planned anew.
	Throughput float64
	// SameWeights is the least guarantee if the weights stay as they are, but
	// for those of routers that the failure cuts off.
	SameWeights float64
}

// Failures tries the loss of each cable, in both directions at once.
func (p *Plan) Failures(ctx context.Context, options ...Option) (Failures, error) {
	n, report := p.network, progressOf(options)
	result := Failures{Link: -1}
	utilisation := make([]float64, len(n.Cables)) // with the same weights; zero if it cannot be the worst
	highest := 0.0
	for c, cable := range n.Cables {
		report.report(float64(c), float64(len(n.Cables)))
		rest, err := p.damaged(ctx, cable)
		if errors.Is(err, ErrUnreachable) || errors.Is(err, ErrNoIntermediate) {
			result.Partitions = append(result.Partitions, n.LinkIndex[cable[0]])
			continue
		}
		if err != nil {
			return result, err
		}
		if utilisation[c], err = p.utilisationOn(ctx, rest, highest); err != nil {
			return result, err
		}
		highest = max(highest, utilisation[c])
	}
	if p.Scheme == LBPair {
		result.SameWeights = n.total() / cmp.Or(highest, math.Inf(1))
		return result, p.replanPairs(ctx, &result, report)
	}
	// New weights can only help, so the search ends at the first cable that is
	// no worse with the old weights than another is with new ones.
	worst := 0.0
	for i, c := range descending(utilisation, 0) {
		u := utilisation[c]
		if u <= worst*(1+tie) {
			break
		}
		if p.Scheme.optimised() {
			report.report(float64(i), float64(len(n.Cables)))
			rest, err := p.damaged(ctx, n.Cables[c])
			if err != nil {
				return result, err
			}
			best, err := rest.solve(ctx, p.Scheme, nil)
			if err != nil {
				return result, err
			}
			u = best.worst.utilisation
		}
		if u > worst*(1+tie) {
			worst, result.Link = u, n.LinkIndex[n.Cables[c][0]]
			result.Throughput, result.SameWeights = n.total()/worst, n.total()/highest
		}
	}
	return result, nil
}

// replanPairs tries every cable, since new pairs give up any guarantee beyond the headroom.
func (p *Plan) replanPairs(ctx context.Context, result *Failures, report progress) error {
	n, worst := p.network, 0.0
	for c, cable := range n.Cables {
		report.report(float64(c), float64(len(n.Cables)))
		if slices.Contains(result.Partitions, n.LinkIndex[cable[0]]) {
			continue
		}
		rest, err := p.damaged(ctx, cable)
		if err != nil {
			return err
		}
		u, err := rest.promise(ctx, p.terms)
		if err != nil {
			return err
		}
		if u > worst*(1+tie) {
			worst, result.Link, result.Throughput = u, n.LinkIndex[cable[0]], n.total()/u
		}
	}
	return nil
}

func (p *Plan) damaged(ctx context.Context, cable []int32) (*network, error) {
	r, err := p.network.without(ctx, cable, p.Scheme.base())
	if err != nil {
		return nil, err
	}
	return newNetwork(r, p.Scheme)
}

// utilisationOn returns the worst case of the plan's weights on a damaged
// network. It may return zero for one that does not exceed floor.
func (p *Plan) utilisationOn(ctx context.Context, rest *network, floor float64) (float64, error) {
	if p.network.pairs != nil {
		rest.pairs = p.network.pairs.within(rest.intermediates)
	}
	if p.weights == nil {
		worst, err := rest.worstDirect(ctx, floor, nil)
		return worst.utilisation, err
	}
	weights := make([]float64, len(p.weights))
	for _, k := range rest.intermediates {
		weights[k] = p.weights[k]
	}
	if sum(weights) == 0 {
		return math.Inf(1), nil
	}
	worst, err := rest.worstTwoPhase(ctx, scaled(weights, 1/sum(weights)))
	return worst.utilisation, err
}
