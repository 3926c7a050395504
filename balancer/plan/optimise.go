package plan

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"carom/balancer/internal/parallel"
	"carom/balancer/plan/internal/simplex"
)

// provenGap is the most by which an answer may differ from its dual bound.
const provenGap = 1e-6

// game is the linear program: minimise Q over weights w ≥ 0 with Σw = 1, where
// each link's row·w ≤ Q. Few links bind, so their rows are added as they break.
type game struct {
	*network
	links, columns partition
	unit           float64 // of utilisation, to keep Q near 1
	program        *simplex.Program
	cuts           []cut
	added          []bool // by class of link
	tracers        []*tracer
	progress       progress
}

// cut is a row of the program.
type cut struct {
	class int32
	row   []float64 // by class of intermediate
}

// optimum is a solution with its proof: no weights give less than bound.
type optimum struct {
	weights []float64
	worst   worstCase
	bound   float64
}

func (n *network) optimise(ctx context.Context, stretches []float64, report progress) (optimum, error) {
	unit := n.accessUtilisation()
	if n.balanced() {
		links, columns, err := n.symmetries(ctx, stretches)
		if err != nil {
			return optimum{}, err
		}
		// Classes come from comparing rounded numbers, but the proof does not
		// rely on them. If it fails, the full program decides.
		best, err := n.newGame(links, columns, unit, report).solve(ctx, stretches)
		if err == nil || ctx.Err() != nil {
			return best, err
		}
	}
	links, columns := singletons(n.allLinks()), singletons(n.intermediates)
	best, err := n.newGame(links, columns, unit, report).solve(ctx, stretches)
	if err != nil && ctx.Err() == nil && best.bound > 0 {
		return n.newGame(links, columns, best.bound, report).solve(ctx, stretches)
	}
	return best, err
}

// accessUtilisation estimates Q from below, by each node's own links.
func (n *network) accessUtilisation() float64 {
	most, total := 0.0, n.total()
	consider := func(demand float64, links []int32) {
		capacity := 0.0
		for _, l := range links {
			capacity += n.Capacity[l]
		}
		if capacity > 0 {
			most = max(most, min(demand, total)/capacity)
		}
	}
	for i := range n.Nodes {
		consider(n.send[i], n.Out[i])
		consider(n.receive[i], n.In[i])
	}
	return most
}

func (n *network) newGame(links, columns partition, unit float64, report progress) *game {
	g := &game{network: n, links: links, columns: columns, unit: unit, added: make([]bool, len(links)), progress: report}
	for range parallel.Workers {
		g.tracers = append(g.tracers, n.newTracer())
	}
	cost, whole := make([]float64, len(columns)+1), make([]float64, len(columns)+1)
	cost[len(columns)] = 1
	for c := range columns {
		whole[c] = -1
	}
	g.program = simplex.New(cost)
	g.program.AddRow(whole, -1)
	return g
}

func (g *game) solve(ctx context.Context, stretches []float64) (best optimum, err error) {
	// A slight taste for short paths breaks ties the same way in every round,
	// so that the search does not wander among equal optima.
	paths, onlyQ := append(g.columns.means(stretches), 0), make([]float64, len(g.columns)+1)
	guide, random := scaled(paths, 1e-3/slices.Max(paths)), rand.NewPCG(5, 6)
	for c := range g.columns {
		guide[c] += float64(1e-4 * float64(random.Uint64()>>44) / (1 << 20))
	}
	guide[len(g.columns)], onlyQ[len(g.columns)] = 1, 1
	g.program.SetCost(guide)
	if _, err := g.converge(ctx, g.program.Approach); err != nil {
		return best, err
	}
	g.program.SetCost(onlyQ)
	first, err := g.converge(ctx, g.program.Solve)
	if err != nil {
		return best, err
	}
	if best.bound, err = g.dualBound(ctx); err != nil {
		return best, err
	}
	g.program.ThenMinimise(paths)
	shortest, failure := g.converge(ctx, g.program.Solve)
	// If rounding defeats the search for short paths, the first optimum stands.
	for _, best.weights = range [][]float64{shortest, first} {
		if best.weights == nil {
			continue
		}
		if best.worst, err = g.worstTwoPhase(ctx, best.weights); err != nil || math.Abs(best.worst.utilisation-best.bound) <= provenGap*best.bound {
			return best, err
		}
	}
	return best, errors.Join(failure, fmt.Errorf("cannot prove the weights optimal (utilisation %g, bound %g): the capacities or demands span too many orders of magnitude",
		best.worst.utilisation, best.bound))
}

// converge solves and adds rows until the weights break no link.
func (g *game) converge(ctx context.Context, solve func(context.Context) error) ([]float64, error) {
	const mostRounds = 5000
	for range mostRounds {
		if err := solve(ctx); err != nil {
			return nil, err
		}
		x := g.program.Solution()
		amounts, limit := x[:len(g.columns)], float64(x[len(g.columns)]*g.unit)
		for c, amount := range amounts {
			if amount < 1e-13 {
				amounts[c] = 0
			}
		}
		weights := g.columns.spread(scaled(amounts, 1/sum(amounts)), len(g.Nodes))
		cuts, err := g.broken(ctx, weights, limit)
		if err != nil || len(cuts) == 0 {
			return weights, err
		}
		for _, c := range cuts {
			g.cuts, g.added[c.class] = append(g.cuts, c), true
			g.program.AddRow(append(scaled(c.row, 1/g.unit), -1), 0)
		}
	}
	return nil, simplex.ErrStalled
}

// broken returns rows for some of the links that exceed the limit most.
func (g *game) broken(ctx context.Context, weights []float64, limit float64) ([]cut, error) {
	loads, err := g.twoPhaseLoads(ctx, g.hose, weights)
	if err != nil {
		return nil, err
	}
	utilisation, balanced := g.links.means(quotients(loads, g.Capacity)), g.balanced()
	suspects := descending(utilisation, limit*(1+tie))
	if len(suspects) > 0 {
		g.progress.report(limit, utilisation[suspects[0]])
	}
	var cuts []cut
	for batch := 16 + len(g.cuts)/8; len(cuts) < batch && len(suspects) > 0; {
		next := suspects[:min(len(suspects), batch)]
		suspects = suspects[len(next):]
		rows := make([][]float64, len(next))
		err := parallel.For(ctx, len(next), func(worker, i int) {
			link, tr := g.links[next[i]][0], g.tracers[worker]
			if !balanced { // a link then has a row for each way to fill the hose
				if worst, load := tr.worstHose(link, g.hose, weights); load/g.Capacity[link] > limit*(1+100*tie) {
					rows[i] = tr.row(link, worst)
				}
			} else if !g.added[next[i]] {
				rows[i] = tr.row(link, g.hose)
			}
		})
		if err != nil {
			return nil, err
		}
		for i, row := range rows {
			if row != nil {
				cuts = append(cuts, cut{next[i], g.columns.means(row)})
			}
		}
	}
	return cuts, nil
}

// dualBound mixes the rows by their multipliers. Any weights load the mixture
// at least as much as its cheapest intermediate does, and some link as much.
func (g *game) dualBound(ctx context.Context) (float64, error) {
	duals := g.program.Duals()[1:]
	if sum(duals) == 0 {
		return 0, nil
	}
	duals = scaled(duals, 1/sum(duals))
	tolls := make([]float64, len(g.Nodes))
	if g.balanced() { // from the whole network, so that the classes play no part
		byClass := make([]float64, len(g.links))
		for i, c := range g.cuts {
			byClass[c.class] = duals[i]
		}
		var err error
		if tolls, err = g.tolls(ctx, g.hose, quotients(g.links.spread(byClass, len(g.To)), g.Capacity)); err != nil {
			return 0, err
		}
	} else {
		for i, c := range g.cuts {
			for column, k := range g.intermediates {
				tolls[k] += float64(duals[i] * c.row[column])
			}
		}
	}
	bound := math.Inf(1)
	for _, k := range g.intermediates {
		bound = min(bound, tolls[k])
	}
	return bound, nil
}
