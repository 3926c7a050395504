// Package graph numbers a topology in an order that depends only on its
// content, so that all routers that hold it break ties alike.
package graph

import (
	"cmp"
	"slices"
	"strings"

	"carom/balancer/topology"
)

// Graph is a topology with its nodes in order of name, and its links in order
// of their ends.
type Graph struct {
	Nodes    []topology.Router
	Segment  []bool
	From, To []int32
	Cost     []int64
	Capacity []float64
	Cable    []int32   // the index in Cables of each link's cable
	Cables   [][]int32 // one link, or two opposite ones
	Out, In  [][]int32 // the links of each node, ascending
	First    []int32   // the links out of node i are numbered from First[i] up to First[i+1]

	// Rank orders a node's links where a single path must choose. The least wins.
	Rank []int32

	// The topology's index of each node and link, and the reverse.
	RouterIndex, LinkIndex []int
	NodeOf, LinkOf         []int32
}

// New validates a topology and numbers it.
func New(t *topology.Topology) (*Graph, error) {
	if err := t.Validate(); err != nil {
		return nil, err
	}
	g := &Graph{Out: make([][]int32, len(t.Routers)), In: make([][]int32, len(t.Routers))}
	g.RouterIndex, g.NodeOf = sorted(len(t.Routers), func(a, b int) int { return compareNames(t.Routers[a].Name, t.Routers[b].Name) })
	for _, r := range g.RouterIndex {
		g.Nodes, g.Segment = append(g.Nodes, t.Routers[r]), append(g.Segment, t.Routers[r].Segment)
	}
	cables, cableOf := t.Cables(), make([]int32, len(t.Links))
	for c, links := range cables {
		for _, l := range links {
			cableOf[l] = int32(c)
		}
	}
	g.LinkIndex, g.LinkOf = sorted(len(t.Links), func(i, j int) int {
		a, b := &t.Links[i], &t.Links[j]
		return cmp.Or(int(g.NodeOf[a.From]-g.NodeOf[b.From]), int(g.NodeOf[a.To]-g.NodeOf[b.To]),
			cmp.Compare(a.Cost, b.Cost), cmp.Compare(b.Capacity, a.Capacity), int(cableOf[i]-cableOf[j]))
	})
	g.Cables = make([][]int32, len(cables))
	for i, index := range g.LinkIndex {
		l, link, cable := int32(i), t.Links[index], cableOf[index]
		from, to := g.NodeOf[link.From], g.NodeOf[link.To]
		g.From, g.To = append(g.From, from), append(g.To, to)
		g.Cost, g.Capacity = append(g.Cost, int64(link.Cost)), append(g.Capacity, link.Capacity)
		g.Cable, g.Cables[cable] = append(g.Cable, cable), append(g.Cables[cable], l)
		g.Out[from], g.In[to] = append(g.Out[from], l), append(g.In[to], l)
	}
	_, g.Rank = sorted(len(t.Links), func(a, b int) int {
		if i, j := g.LinkIndex[a], g.LinkIndex[b]; t.TiesByPort {
			return cmp.Or(cmp.Compare(t.Links[i].Port, t.Links[j].Port), i-j)
		}
		return a - b
	})
	g.First = make([]int32, 1+len(g.Nodes))
	for node, links := range g.Out {
		g.First[node+1] = g.First[node] + int32(len(links))
	}
	return g, nil
}

func sorted(n int, compare func(a, b int) int) (order []int, rank []int32) {
	order, rank = make([]int, n), make([]int32, n)
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, compare)
	for i, index := range order {
		rank[index] = int32(i)
	}
	return order, rank
}

// compareNames puts shorter names first, so that r2 comes before r10.
func compareNames(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) }

// Without returns a graph in which the given links keep their numbers but are
// missing from Out and In.
func (g *Graph) Without(links []int32) *Graph {
	rest := *g
	rest.Out, rest.In = slices.Clone(g.Out), slices.Clone(g.In)
	for _, l := range links {
		gone := func(other int32) bool { return other == l }
		rest.Out[g.From[l]] = slices.DeleteFunc(slices.Clone(rest.Out[g.From[l]]), gone)
		rest.In[g.To[l]] = slices.DeleteFunc(slices.Clone(rest.In[g.To[l]]), gone)
	}
	return &rest
}

// Indices returns the topology's indices of some links.
func (g *Graph) Indices(links []int32) []int {
	indices := make([]int, len(links))
	for i, l := range links {
		indices[i] = g.LinkIndex[l]
	}
	return indices
}
