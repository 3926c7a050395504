package fabric

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"carom/control/internal/ospf"
)

// A step of a link's cost is loop-free only against the step before it, and no
// timer can tell when a router has followed that: its route calculation backs
// off while changes keep coming. So routers confirm the costs that they use.

// Costs returns a digest, never 0, of the links that are routed over.
func (m *Model) Costs() uint64 {
	digest := sha256.New()
	for i, l := range m.Links {
		fmt.Fprintln(digest, m.Nodes[l.From].ID, m.Nodes[l.To].ID, m.Edges[i].Data, l.Cost)
	}
	return max(binary.BigEndian.Uint64(digest.Sum(nil)), 1)
}

// Confirmed reports whether every router that confirms costs uses these, or else
// one that lags; and whether the area has silent routers, which never confirm.
func (m *Model) Confirmed() (lagging ospf.ID, confirmed, silent bool) {
	costs, confirmed := m.Costs(), true
	for i, n := range m.Nodes {
		switch {
		case m.Routers[i].Segment:
		case n.Energy == nil || !n.Energy.Confirms:
			silent = true
		case n.Energy.InUse != costs:
			lagging, confirmed = n.ID, false
		}
	}
	return lagging, confirmed, silent
}

// AllAwake reports whether no link of the area is asleep or on its way.
func (m *Model) AllAwake() bool {
	return !slices.ContainsFunc(m.Nodes, func(n Node) bool {
		return n.Energy != nil && slices.ContainsFunc(n.Energy.Links, func(l EnergyLink) bool { return l.State != Awake })
	})
}

// Fingerprint differs between two models unless they differ only in what
// routers have confirmed.
func (m *Model) Fingerprint() string {
	var parts []Energy
	for _, n := range m.Nodes {
		if n.Energy != nil {
			parts = append(parts, *n.Energy)
			parts[len(parts)-1].InUse = 0
		}
	}
	return fmt.Sprint(m.Routers, m.Links, parts)
}
