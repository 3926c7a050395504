package topology

import (
	"slices"

	"gonum.org/v1/gonum/graph/simple"
	"gonum.org/v1/gonum/graph/topo"
)

// largestComponent returns the most routers that can all reach each other.
// Between equal components, the one with the first name wins.
func (t *Topology) largestComponent() *Topology {
	g := simple.NewDirectedGraph()
	for i := range t.Routers {
		g.AddNode(simple.Node(i))
	}
	for _, l := range t.Links {
		g.SetEdge(simple.Edge{F: simple.Node(l.From), T: simple.Node(l.To)})
	}
	var best []int
	var bestName string
	for _, component := range topo.TarjanSCC(g) {
		members := make([]int, len(component))
		name := t.Routers[component[0].ID()].Name
		for i, node := range component {
			members[i] = int(node.ID())
			name = min(name, t.Routers[members[i]].Name)
		}
		if len(members) > len(best) || len(members) == len(best) && name < bestName {
			best, bestName = members, name
		}
	}
	slices.Sort(best)
	part := &Topology{}
	index := make(map[int]int, len(best))
	for i, r := range best {
		index[r] = i
		part.Routers = append(part.Routers, t.Routers[r])
	}
	for _, l := range t.Links {
		from, hasFrom := index[l.From]
		to, hasTo := index[l.To]
		if hasFrom && hasTo {
			l.From, l.To = from, to
			part.Links = append(part.Links, l)
		}
	}
	return part
}
