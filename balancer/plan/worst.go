package plan

import (
	"context"
	"slices"

	"carom/balancer/internal/parallel"
)

// worstCase is the matrix within the hose that loads some link most. It and
// everything else below the exported API use the graph's numbering.
type worstCase struct {
	utilisation float64
	link        int32
	matrix      []Demand
}

// noise is a rate so small beside every demand that it can only be rounding.
func (n *network) noise() float64 {
	least := n.total()
	for _, demand := range slices.Concat(n.send, n.receive) {
		if demand > 0 {
			least = min(least, demand)
		}
	}
	return least * tie
}

// worstTwoPhase needs no matching: a pair's share of a link is its source's
// share plus its destination's, so only the totals of a matrix matter.
func (n *network) worstTwoPhase(ctx context.Context, weights []float64) (worstCase, error) {
	loads, err := n.twoPhaseLoads(ctx, n.hose, weights)
	if err != nil {
		return worstCase{}, err
	}
	bounds := quotients(loads, n.Capacity)
	var worst worstCase
	totals, tr, balanced := n.hose, n.newTracer(), n.balanced()
	for _, l := range descending(bounds, 0) {
		if bounds[l] <= worst.utilisation || ctx.Err() != nil {
			break
		}
		h, load := n.hose, loads[l]
		if !balanced {
			h, load = tr.worstHose(l, n.hose, weights)
		}
		if u := load / n.Capacity[l]; u > worst.utilisation {
			worst.utilisation, worst.link, totals = u, l, h
		}
	}
	worst.matrix = totals.matrix(n.noise())
	return worst, ctx.Err()
}

// worstDirect matches sources to destinations for each link that could beat
// the worst so far. It finds nothing if no link's utilisation exceeds floor.
func (n *network) worstDirect(ctx context.Context, floor float64, report progress) (worstCase, error) {
	// Links that even traffic loads most come first, since they raise the floor.
	even, err := n.loads(ctx, func(d int, sent []float64) bool {
		for i, rate := range n.send {
			sent[i] = float64(rate * n.receive[d])
		}
		return n.receive[d] > 0
	})
	if err != nil {
		return worstCase{}, err
	}
	least := 0.0
	if n.pairs != nil { // detours also load links that shortest paths leave idle
		least = -1
	}
	links, matchers := descending(quotients(even, n.Capacity), least), n.newMatchers()
	var worst worstCase
	matched := map[uint64]bool{}
	for done := 0; done < len(links); {
		// The floor moves only between blocks, so timing cannot change the result.
		block := links[done:min(len(links), done+min(done+1, 256))]
		found, shapes := make([]worstCase, len(block)), make([]uint64, len(block))
		err := parallel.For(ctx, len(block), func(worker, i int) {
			if m := matchers[worker]; m.mayExceed(block[i], floor*(1+tie)) {
				if shapes[i] = m.shape(block[i]); !matched[shapes[i]] {
					found[i] = m.match(ctx, block[i])
				}
			}
		})
		if err != nil {
			return worstCase{}, err
		}
		for i, w := range found {
			matched[shapes[i]] = true
			if w.utilisation > floor*(1+tie) {
				worst, floor = w, w.utilisation
			}
		}
		done += len(block)
		report.report(float64(done), float64(len(links)))
	}
	// The routers that miss the critical link still send, as in a permutation.
	rest := hose{slices.Clone(n.send), slices.Clone(n.receive)}
	for _, d := range worst.matrix {
		rest.send[d.From], rest.receive[d.To] = max(0, rest.send[d.From]-d.Rate), max(0, rest.receive[d.To]-d.Rate)
	}
	worst.matrix = append(worst.matrix, rest.matrix(n.noise())...)
	return worst, nil
}
