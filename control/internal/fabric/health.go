package fabric

import (
	"net/netip"
	"slices"

	"carom/control/internal/ospf"
)

// A detour crosses routers that the shortest path does not. What follows finds
// out whether those would carry it.

// Health is what every Carom says while some router of its area balances, even
// if it does not itself. To send it is to pass bounces on, and to answer watchers.
type Health struct {
	// InteriorOnly means that the router has no routes but OSPF's and its own subnets.
	InteriorOnly bool
	// Suspect is a router that has stopped answering this one, or 0.
	Suspect ospf.ID
}

type healthWire struct {
	Version, Flags, _, _ uint8
	Suspect              ospf.ID
}

// Encode returns the body of the LSA.
func (h Health) Encode() []byte {
	return encode[healthWire, Capacity](healthWire{Version: version, Flags: flags(h.InteriorOnly), Suspect: h.Suspect}, nil)
}

func decodeHealth(data []byte) *Health {
	w, _, ok := decode[healthWire, Capacity](data)
	if !ok {
		return nil
	}
	return &Health{w.Flags&1 != 0, w.Suspect}
}

func (n *Node) bounces() bool { return n.Demand != nil && n.Demand.Bounces }

// Bouncers returns the routers that end tunnels.
func (m *Model) Bouncers() (ids []ospf.ID) {
	for _, n := range m.Nodes {
		if n.bounces() {
			ids = append(ids, n.ID)
		}
	}
	return ids
}

func (m *Model) first(match func(at int, n *Node) bool) ospf.ID {
	for at := range m.Nodes {
		if !m.Routers[at].Segment && match(at, &m.Nodes[at]) {
			return m.Nodes[at].ID
		}
	}
	return 0
}

// Suspect returns a router that another suspects, or 0. Our own LSA does not
// count, since it lags what we know.
func (m *Model) Suspect() ospf.ID {
	for at, n := range m.Nodes {
		if at != m.Self && n.Health != nil && n.Health.Suspect != 0 {
			return n.Health.Suspect
		}
	}
	return 0
}

// mayCarry reports whether a router can lie between two others.
func (m *Model) mayCarry(router int) bool {
	neighbor := -1
	for _, l := range m.Links {
		if l.From != router {
			continue
		}
		if neighbor >= 0 && l.To != neighbor {
			return true
		}
		neighbor = l.To
	}
	return false
}

// Unvouched returns a router that may carry bounces and is not known to accept
// source routes, or 0. Linux and most routers drop them unless told otherwise.
func (m *Model) Unvouched() ospf.ID {
	return m.first(func(at int, n *Node) bool { return at != m.Self && n.Health == nil && !n.bounces() && m.mayCarry(at) })
}

// InteriorOnly returns a router that a detour may reach, and that could not
// route it on to a destination from outside OSPF, or 0.
func (m *Model) InteriorOnly() ospf.ID {
	return m.first(func(at int, n *Node) bool {
		return n.Health != nil && n.Health.InteriorOnly && (n.bounces() || m.mayCarry(at))
	})
}

// maxWatched bounds the routers that are watched from afar.
const maxWatched = 64

// Watched returns the Caroms that this router watches, by the address to reach
// them at: its neighbours on each link, and those behind routers that answer no watcher.
func (m *Model) Watched() map[netip.Addr]ospf.ID {
	watched, seen := map[netip.Addr]ospf.ID{}, map[int]bool{m.Self: true}
	var silent []int
	for i, l := range m.Links {
		if l.From != m.Self || m.Edges[i].Local == nil {
			continue
		}
		for id, addr := range m.Edges[i].Local.Neighbors {
			if at, known := m.index[id]; known && m.Nodes[at].Health != nil {
				watched[addr], seen[at] = id, true
			} else if known && !seen[at] {
				silent, seen[at] = append(silent, at), true
			}
		}
	}
	for slices.Sort(silent); len(silent) > 0 && len(watched) < maxWatched; silent = silent[1:] {
		for _, l := range m.Links {
			if l.From != silent[0] || seen[l.To] {
				continue
			}
			if seen[l.To] = true; m.Nodes[l.To].Health == nil {
				silent = append(silent, l.To)
			} else {
				watched[m.Nodes[l.To].ID.Addr()] = m.Nodes[l.To].ID
			}
		}
	}
	return watched
}
