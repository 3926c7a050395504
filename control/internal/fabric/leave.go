package fabric

// A router that stops or drains may be the way round a sleeping link.

// Leaving reports whether a router that others send through is about to go, or
// is a stub router. Nothing may sleep then.
func (m *Model) Leaving() bool {
	return m.first(func(at int, n *Node) bool { return n.leaving() && m.mayCarry(at) }) != 0
}

func (n *Node) leaving() bool { return n.Energy != nil && n.Energy.Leaving }

// Resting returns the links that are not awake and that could take over from
// this router, and whether all of their routers wake them for one that leaves.
func (m *Model) Resting() (ends []End, heeded bool) {
	heeded = true
	for at, n := range m.Nodes {
		if n.Energy == nil || at == m.Self || !m.mayCarry(m.Self) {
			continue
		}
		heeded = heeded && n.Energy.Heeds
		for _, l := range n.Energy.Links {
			if l.State != Awake && l.Neighbor != m.Nodes[m.Self].ID {
				ends = append(ends, End{n.ID, l.Data})
			}
		}
	}
	return ends, heeded
}

// InService reports whether a link is routed over, or its router is gone.
func (m *Model) InService(end End) bool {
	if _, present := m.index[end.Router]; !present {
		return true
	}
	at := m.Find(end)
	return at >= 0 && m.Links[at].Cost < MaxCost
}

// Spare reports whether the far end of one of our links can be reached without
// that link, and without any that is drained or leaves a stub router.
func (m *Model) Spare(link EnergyLink) bool {
	out := make([][]int, len(m.Nodes))
	for i, l := range m.Links {
		if l.Cost < MaxCost && (l.From != m.Self || m.Edges[i].Data != link.Data) {
			out[l.From] = append(out[l.From], l.To)
		}
	}
	reached := make([]bool, len(m.Nodes))
	for next := []int{m.Self}; len(next) > 0; next = next[1:] {
		if !reached[next[0]] {
			reached[next[0]], next = true, append(next, out[next[0]]...)
		}
	}
	far, known := m.index[link.Neighbor]
	return known && reached[far]
}
