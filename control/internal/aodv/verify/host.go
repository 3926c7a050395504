package verify

import (
	"slices"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

func (m *model) launch(f transit) {
	s := m.s
	f.from, f.due = m.at, s.now+aodv.NodeTraversalTime
	if !s.links.joins(f.from, f.to) {
		m.story.failure(m, f.to)
		m.failed = append(m.failed, f)
		return
	}
	i := len(s.flight)
	for i > 0 && direction(s.flight[i-1]) > direction(f) {
		i--
	}
	s.flight = slices.Insert(s.flight, i, f)
}

// direction numbers a directed link.
func direction(f transit) int { return f.from*MaxNodes + f.to }

func (m *model) Send(to wire.Addr, ttl uint8, message *wire.Message) {
	m.story.send(m, to, transit{message: message, ttl: ttl})
	for i := range m.Nodes {
		if to == addr(i) || to == wire.Broadcast && m.s.links.joins(m.at, i) {
			m.launch(transit{to: i, ttl: ttl, message: message})
		}
	}
}

func (m *model) Forward(p aodv.Packet, nextHop wire.Addr) {
	m.story.send(m, nextHop, transit{packet: p})
	m.launch(transit{to: int(nextHop) - 1, packet: p})
}

func (m *model) Drop(p aodv.Packet, why aodv.Reason) {
	m.story.effect("drops %s (%s)", m.describe(transit{packet: p}), why)
	if d := &m.s.duties[p.ID]; d.delivery {
		m.broken[delivery], d.delivery = true, false
	}
}

func (m *model) RouteChanged(r aodv.Route) { m.story.route(m, r) }

func (m *model) Random() float64 {
	if m.drew = true; m.lose {
		m.story.effect("loses the draw, and does not forward")
		return 0.999
	}
	return 0
}

// Motion gives each node another speed, so that paths differ in lifetime.
func (m *model) Motion() (aodv.Motion, bool) {
	return aodv.Motion{Velocity: [3]float64{float64(m.at * m.at)}}, true
}

// judge checks the properties in the new state.
func (m *model) judge() {
	s := m.s
	for i := range s.duties {
		d := &s.duties[i]
		if d.route {
			if _, found := s.nodes[d.source].Lookup(addr(m.Nodes - 1)); found {
				m.met[discovery], d.route = m.met[discovery] || i == 0, false
			} else if s.now > d.since+aodv.NetTraversalTime {
				m.broken[discovery], d.route = true, false
			}
		}
		if d.delivery && s.now > d.since+aodv.ActiveRouteTimeout {
			m.broken[delivery], d.delivery = true, false
		}
	}
	for _, n := range s.nodes[:m.Nodes] {
		for _, r := range n.Routes() {
			for hops := 0; r.Valid && r.NextHop != r.Dest; hops++ {
				if hops == m.Nodes {
					m.broken[loopFreedom] = true
					break
				}
				next, ok := s.nodes[r.NextHop-1].Lookup(r.Dest)
				if ok && !r.Precedes(next) || !ok && !m.guards(r) {
					m.broken[ordering] = true
				}
				r = next
			}
		}
	}
}

// guards reports whether the next hop of a route, though it has no valid one
// itself, cannot be offered that route: it has an entry still, or is waiting after a reboot.
func (m *model) guards(r aodv.Route) bool {
	n := m.s.nodes[r.NextHop-1]
	return n.QuietUntil() > m.s.now || slices.ContainsFunc(n.Routes(), func(next aodv.Route) bool { return next.Dest == r.Dest })
}
