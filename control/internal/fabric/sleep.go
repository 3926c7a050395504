package fabric

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"carom/balancer/energy"
	"carom/balancer/plan"
	"carom/control/internal/ospf"
)

// Methods lists the methods of energy saving. A method's place is its code in the LSA.
var Methods = []energy.Method{energy.Standard, energy.MaxCompatibility, energy.MinUsedLinks}

// End is one end of a link.
type End struct{ Router, Data ospf.ID }

// Choice is the set of cables that an area puts to sleep.
type Choice struct {
	// Asleep has both ends of each cable, and Cables their routers.
	Asleep map[End]bool
	Cables [][2]ospf.ID
	Digest uint64
}

// policy returns that of the willing router with the lowest ID.
func (m *Model) policy() Policy {
	for _, n := range m.Nodes {
		if n.Energy != nil && n.Energy.Willing {
			return n.Energy.Policy
		}
	}
	return Policy{}
}

// Overloaded returns a router that reports too much load, if one does.
func (m *Model) Overloaded() (ospf.ID, bool) {
	for _, n := range m.Nodes {
		if n.Energy != nil && n.Energy.Overloaded {
			return n.ID, true
		}
	}
	return 0, false
}

// Objection says why a router keeps its links awake, or is "".
func (m *Model) Objection(router int) string {
	switch n := m.Nodes[router]; {
	case n.Energy == nil:
		return "does not save energy"
	case !n.Energy.Willing:
		return "is not willing to sleep now"
	case n.Energy.Policy != m.policy():
		return "has another method, load or keep_redundancy than the area"
	}
	return ""
}

// MarkStayAwake lets only those links of an awake model sleep whose ends agree.
func (m *Model) MarkStayAwake() {
	_, overloaded := m.Overloaded()
	leaving, agrees := m.Leaving(), make([]bool, len(m.Nodes))
	for i := range m.Nodes {
		agrees[i] = !overloaded && !leaving && m.Objection(i) == ""
	}
	offered := func(link int) bool {
		from := m.Links[link].From
		return agrees[from] && slices.ContainsFunc(m.Nodes[from].Energy.Links, func(l EnergyLink) bool {
			return l.Data == m.Edges[link].Data && m.FarEnd(from, l) != nil
		})
	}
	for i, e := range m.Edges {
		m.Links[i].StayAwake = e.Reverse < 0 || !offered(i) || !offered(e.Reverse)
	}
}

// SameChoice reports whether Choose would give two marked models the same set.
func (m *Model) SameChoice(o *Model) bool {
	return m.Same(o) && m.policy() == o.policy() && m.scheme() == o.scheme()
}

// scheme returns what routes the traffic: a two-phase scheme if every router
// with demands balances by it.
func (m *Model) scheme() plan.Scheme {
	var codes []uint8
	for _, n := range m.Nodes {
		if d := n.Demand; d != nil && d.Ingress > 0 {
			codes = append(codes, d.Scheme)
		}
	}
	if codes = slices.Compact(codes); len(codes) != 1 || codes[0] == 0 || int(codes[0]) >= len(schemes) {
		return plan.ECMP
	} else if schemes[codes[0]] == "auto" {
		return plan.LBECR
	}
	return plan.Scheme(schemes[codes[0]])
}

// Choose picks the cables of a marked awake model. After an error the choice is empty.
func Choose(ctx context.Context, m *Model) (*Choice, error) {
	c, policy := &Choice{Asleep: map[End]bool{}}, m.policy()
	sleepy := false
	for _, l := range m.Links {
		sleepy = sleepy || !l.StayAwake
	}
	if !sleepy || int(policy.Method) >= len(Methods) {
		return c, nil
	}
	chosen, err := energy.Solve(ctx, &m.Topology, energy.Options{
		Method: Methods[policy.Method], Load: float64(policy.LoadPPM) / 1e6, KeepRedundancy: policy.KeepRedundancy, WholeCables: true, Scheme: m.scheme(),
	})
	if err != nil || len(chosen.Cables) == 0 {
		return c, err
	}
	digest := sha256.New()
	for _, cable := range chosen.Cables {
		first := m.Links[cable[0]]
		c.Cables = append(c.Cables, [2]ospf.ID{m.Nodes[first.From].ID, m.Nodes[first.To].ID})
		for _, link := range cable {
			end := End{m.Nodes[m.Links[link].From].ID, m.Edges[link].Data}
			c.Asleep[end] = true
			fmt.Fprintln(digest, end)
		}
	}
	c.Digest = binary.BigEndian.Uint64(digest.Sum(nil))
	return c, nil
}

// Find returns the link of the model that leaves from an end, or -1.
func (m *Model) Find(end End) int {
	for i, l := range m.Links {
		if m.Edges[i].Data == end.Data && m.Nodes[l.From].ID == end.Router && !m.Routers[l.From].Segment {
			return i
		}
	}
	return -1
}

// Turn returns the one link of the area whose cost may change next: the first
// that should wake, or else the first that should sleep. Changing one at a time
// is what lets NextCost rule out loops. agreed reports whether every router
// has made this choice; until then nothing goes further towards sleep.
func (m *Model) Turn(c *Choice) (next End, found, agreed bool) {
	agreed = !slices.ContainsFunc(m.Nodes, func(n Node) bool { return n.Energy != nil && n.Energy.Plan != c.Digest })
	for _, n := range m.Nodes {
		if n.Energy == nil {
			continue
		}
		for _, l := range n.Energy.Links {
			switch end := (End{n.ID, l.Data}); {
			case !c.Asleep[end] && l.State != Awake:
				// The links of a router that leaves are of no use, and would hold up those that are.
				far, known := m.index[l.Neighbor]
				if agreed = false; m.Find(end) >= 0 && !n.leaving() && (!known || !m.Nodes[far].leaving()) {
					return end, true, false
				}
			case c.Asleep[end] && l.State < Drained && !found:
				next, found = end, true
			}
		}
	}
	return next, found && agreed, agreed
}
