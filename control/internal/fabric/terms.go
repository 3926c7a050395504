package fabric

import (
	"slices"

	"carom/balancer/plan"
	"carom/control/internal/ospf"
)

// Older returns a router of a release that knows nothing of Wishes, or 0.
func (m *Model) Older() ospf.ID {
	return m.first(func(_ int, n *Node) bool { return n.Demand != nil && n.Demand.Wishes == nil })
}

// heedWishes applies what the routers wish of the plan. All must plan alike, so
// nothing that changes the topology applies while an older router is there.
func (m *Model) heedWishes() {
	older := m.Older() != 0
	for at, n := range m.Nodes {
		if n.Demand == nil {
			continue
		}
		w := n.Demand.Wishes
		if w != nil && w.Pairs {
			m.Terms.Headroom = max(m.Terms.Headroom, float64(w.Headroom)/HeadroomUnit, 1)
		} else if n.Demand.Bounces {
			m.Terms.BesideLBECR = true
		}
		if older {
			continue
		}
		m.Routers[at].NoIntermediate = m.Routers[at].NoIntermediate || w.NoIntermediate
		for _, behind := range w.Behind {
			m.declareBehind(at, behind)
		}
	}
	slices.Sort(m.Terms.Direct)
}

// declareBehind gives demands to the router of another make on a link. Each of its
// neighbours states them in full, so the greatest count. It sends by shortest paths.
func (m *Model) declareBehind(router int, behind LinkRates) {
	at, ok := m.ForeignNeighbor(router, behind.Data)
	if !ok {
		return
	}
	r := &m.Routers[at]
	r.Ingress, r.Egress = max(r.Ingress, float64(behind.In)), max(r.Egress, float64(behind.Out))
	if r.Ingress > 0 && !slices.Contains(m.Terms.Direct, at) {
		m.Terms.Direct = append(m.Terms.Direct, at)
	}
}

// ForeignNeighbor returns the router on a link that declares no demands, if there is exactly one.
func (m *Model) ForeignNeighbor(router int, data ospf.ID) (int, bool) {
	var found []int
	for i, l := range m.Links {
		if l.From != router || m.Edges[i].Data != data {
			continue
		}
		if !m.Routers[l.To].Segment {
			found = append(found, l.To)
			continue
		}
		for _, onward := range m.Links {
			if onward.From == l.To {
				found = append(found, onward.To)
			}
		}
	}
	found = slices.DeleteFunc(found, func(at int) bool { return m.Nodes[at].Demand != nil })
	if len(found) != 1 {
		return 0, false
	}
	return found[0], true
}

func sameTerms(a, b plan.Terms) bool {
	return a.Headroom == b.Headroom && a.BesideLBECR == b.BesideLBECR && slices.Equal(a.Direct, b.Direct)
}
