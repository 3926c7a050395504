package energy

import (
	"context"
	"slices"

	"carom/balancer/internal/graph"
	"carom/balancer/internal/parallel"
)

// standard is d-EAR: routers become exporters in order of degree, unless they
// neighbour one already, and each neighbour imports from the first that it has.
func (n *network) standard(mostExporters int) []move {
	offers := make([][]move, len(n.Nodes)) // by exporter
	order := make([]int, len(n.Nodes))
	for node := range n.Nodes {
		order[node] = node
		for _, m := range n.movesOf(int32(node)) {
			offers[m.exporter] = append(offers[m.exporter], m)
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return len(offers[b]) - len(offers[a]) })
	var moves []move
	imports, exporters := make([]bool, len(n.Nodes)), 0
	for _, exporter := range order {
		if imports[exporter] {
			continue
		}
		for _, m := range offers[exporter] {
			if !imports[m.importer] {
				imports[m.importer], moves = true, append(moves, m)
			}
		}
		if exporters++; exporters == mostExporters {
			break
		}
	}
	return moves
}

// maxCompatibility starts from the move that is compatible with most others,
// grows one clique from each of those, and keeps the one that sleeps most links.
func maxCompatibility(ctx context.Context, moves []move, compatible []graph.Set) ([]move, error) {
	if len(moves) == 0 {
		return nil, nil
	}
	start := candidates{moves, compatible, everyMove(moves), make([]int32, len(moves))}
	for m, others := range compatible {
		start.conflicts[m] = int32(len(moves) - others.Common(others))
	}
	first := start.mostCompatible()
	start.take(first)
	// Past about 2,000 moves, an even sample of the seeds bounds the work.
	seeds := slices.Collect(compatible[first].All())
	count := min(len(seeds), max(8, int(1<<33/int64(len(moves)*len(moves)))))
	cliques := make([][]move, count)
	err := parallel.For(ctx, count, func(_, i int) {
		c := candidates{moves, compatible, slices.Clone(start.open), slices.Clone(start.conflicts)}
		cliques[i] = []move{moves[first]}
		for next := seeds[i*len(seeds)/count]; next >= 0; next = c.mostCompatible() {
			cliques[i] = append(cliques[i], moves[next])
			c.take(next)
		}
	})
	best := []move{moves[first]}
	for _, clique := range cliques {
		if utility(clique) > utility(best) {
			best = clique
		}
	}
	return best, err
}

// candidates are the moves that can still join a clique.
type candidates struct {
	moves      []move
	compatible []graph.Set
	open       graph.Set
	conflicts  []int32 // how many open moves each one would close, itself included
}

// mostCompatible returns the open move that leaves most others open, or -1.
// Between equals, it takes the one that sleeps more links.
func (c *candidates) mostCompatible() int32 {
	best := int32(-1)
	for m := range c.open.All() {
		if best < 0 || c.conflicts[m] < c.conflicts[best] ||
			c.conflicts[m] == c.conflicts[best] && len(c.moves[m].asleep) > len(c.moves[best].asleep) {
			best = m
		}
	}
	return best
}

func (c *candidates) take(m int32) {
	before := slices.Clone(c.open)
	c.open.Keep(c.compatible[m])
	for closed := range before.Except(c.open) {
		for other := range c.open.Except(c.compatible[closed]) {
			c.conflicts[other]--
		}
	}
}

func everyMove(moves []move) graph.Set {
	all := graph.NewSet(len(moves))
	for i := range moves {
		all.Add(int32(i))
	}
	return all
}

func utility(moves []move) int {
	links := 0
	for _, m := range moves {
		links += len(m.asleep)
	}
	return links
}

// minUsedLinks makes a move that sleeps the link in the fewest trees, grows the
// trees again, and repeats until no compatible move is left.
func (n *network) minUsedLinks(ctx context.Context, moves []move, compatible []graph.Set) ([]move, error) {
	var made []move
	rest, trees, open := n.Graph, slices.Clone(n.trees), everyMove(moves)
	for {
		counts := usage(rest, trees)
		best, target := int32(-1), int32(-1)
		for m := range open.All() {
			for _, l := range moves[m].asleep {
				if best < 0 || counts[l] < counts[target] || l == target && len(moves[m].asleep) > len(moves[best].asleep) {
					best, target = m, l
				}
			}
		}
		if best < 0 {
			return made, nil
		}
		made, rest = append(made, moves[best]), rest.Without(moves[best].asleep)
		open.Keep(compatible[best])
		if err := growTrees(ctx, rest, trees, moves[best].asleep); err != nil {
			return nil, err
		}
	}
}
