package energy

import (
	"context"
	"fmt"

	"carom/balancer/internal/graph"
	"carom/balancer/internal/parallel"
)

// maxMoves bounds the compatibility matrix, at 128 MiB.
const maxMoves = 1 << 15

// move has an importer adopt its exporter's tree, re-rooted at itself: the
// modified path tree. The importer then needs only its links in that tree and
// the uplink to the exporter.
type move struct {
	importer, exporter, uplink int32
	asleep                     []int32
}

// movesOf returns a router's moves, one for each neighbour that it has links
// to and from.
func (n *network) movesOf(importer int32) []move {
	var moves []move
	linksBack := map[int32]bool{}
	for _, l := range n.In[importer] {
		linksBack[n.From[l]] = true
	}
	for _, uplink := range n.Out[importer] {
		exporter := n.To[uplink]
		if !linksBack[exporter] || n.Segment[importer] || n.Segment[exporter] {
			continue
		}
		delete(linksBack, exporter) // of parallel links, the first is the cheapest
		m := move{importer: importer, exporter: exporter, uplink: uplink}
		for _, l := range n.Out[importer] {
			if l != uplink && !n.trees[exporter].holds(n.Graph, l) && n.maySleep(l) {
				m.asleep = append(m.asleep, l)
			}
		}
		moves = append(moves, m)
	}
	return moves
}

// allMoves returns the moves that put some link to sleep.
func (n *network) allMoves() []move {
	var moves []move
	for importer := range n.Nodes {
		for _, m := range n.movesOf(int32(importer)) {
			if len(m.asleep) > 0 {
				moves = append(moves, m)
			}
		}
	}
	return moves
}

// barredExporters returns the routers that cannot export once a move is made.
func (n *network) barredExporters(m move) graph.Set {
	next := make([]int32, len(n.Nodes)) // the importer's link to each destination
	for i := range next {
		next[i] = m.uplink
	}
	adopted := n.trees[m.exporter]
	for _, l := range n.Out[m.importer] {
		if adopted.holds(n.Graph, l) {
			for _, node := range adopted.subtree(n.To[l]) {
				next[node] = l
			}
		}
	}
	// A tree that holds a sleeping link (C4) is one whose paths change (C5): no
	// destination has that link as its next.
	diverted := func(t *tree) bool {
		for _, l := range n.Out[m.importer] {
			if t.holds(n.Graph, l) {
				for _, node := range t.subtree(n.To[l]) {
					if next[node] != l {
						return true
					}
				}
			}
		}
		return false
	}
	barred := graph.NewSet(len(n.Nodes))
	barred.Add(m.importer) // C2 and, seen from the other move, C3
	for root, t := range n.trees {
		if diverted(t) {
			barred.Add(int32(root))
		}
	}
	return barred
}

// compatibility returns, for each move, the others that can be made with it.
func (n *network) compatibility(ctx context.Context, moves []move) ([]graph.Set, error) {
	if len(moves) > maxMoves {
		return nil, fmt.Errorf("the network has %d moves, more than the limit of %d: use the %s method", len(moves), maxMoves, Standard)
	}
	barred, compatible := make([]graph.Set, len(moves)), make([]graph.Set, len(moves))
	if err := parallel.For(ctx, len(moves), func(_, i int) { barred[i] = n.barredExporters(moves[i]) }); err != nil {
		return nil, err
	}
	return compatible, parallel.For(ctx, len(moves), func(_, i int) {
		compatible[i] = graph.NewSet(len(moves))
		for j, other := range moves {
			// C1: a router imports only once.
			if other.importer != moves[i].importer && !barred[i].Has(other.exporter) && !barred[j].Has(moves[i].exporter) {
				compatible[i].Add(int32(j))
			}
		}
	})
}
