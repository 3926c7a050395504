package energy

import (
	"context"
	"slices"

	"carom/balancer/internal/graph"
	"carom/balancer/internal/parallel"
)

// tree is a router's shortest-path tree. Among equal parents, a node takes the
// one with the first name.
type tree struct {
	distance []int64
	parent   []int32 // the link into each node, or -1
	hops     []int32
	// order lists the nodes depth first, so that the subtree of a node is
	// order[first[node]:end[node]].
	order, first, end []int32
}

// growTrees builds the trees that are missing or that used a link now gone.
func growTrees(ctx context.Context, g *graph.Graph, trees []*tree, gone []int32) error {
	return parallel.For(ctx, len(trees), func(_, root int) {
		if t := trees[root]; t == nil || t.holdsAny(g, gone) {
			trees[root] = newTree(g, int32(root))
		}
	})
}

func newTree(g *graph.Graph, root int32) *tree {
	n := len(g.Nodes)
	t := &tree{distance: g.DistancesFrom(root), parent: make([]int32, n), hops: make([]int32, n),
		order: make([]int32, 0, n), first: make([]int32, n), end: make([]int32, n)}
	for node, links := range g.In {
		t.parent[node] = -1
		for _, l := range links {
			if d := t.distance[node]; d != graph.Unreachable && int32(node) != root && t.distance[g.From[l]]+g.Cost[l] == d {
				t.parent[node] = l
				break
			}
		}
	}
	t.visit(g, root)
	return t
}

func (t *tree) visit(g *graph.Graph, node int32) {
	t.first[node], t.order = int32(len(t.order)), append(t.order, node)
	for _, l := range g.Out[node] {
		if child := g.To[l]; t.parent[child] == l {
			if t.hops[child] = t.hops[node]; !g.Segment[child] {
				t.hops[child]++
			}
			t.visit(g, child)
		}
	}
	t.end[node] = int32(len(t.order))
}

func (t *tree) holds(g *graph.Graph, l int32) bool { return t.parent[g.To[l]] == l }

func (t *tree) holdsAny(g *graph.Graph, links []int32) bool {
	return slices.ContainsFunc(links, func(l int32) bool { return t.holds(g, l) })
}

func (t *tree) subtree(node int32) []int32 { return t.order[t.first[node]:t.end[node]] }

// usage counts the routers whose trees hold each link.
func usage(g *graph.Graph, trees []*tree) []int {
	counts := make([]int, len(g.To))
	for root, t := range trees {
		for _, l := range t.parent {
			if l >= 0 && !g.Segment[root] {
				counts[l]++
			}
		}
	}
	return counts
}
