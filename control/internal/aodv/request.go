package aodv

import (
	"time"

	"carom/control/internal/aodv/wire"
)

// request identifies a RREQ that has been handled.
type request struct {
	origin wire.Addr
	id     uint32
	until  Time
}

// firstCopy remembers a request, and reports whether it is new.
func (n *Node) firstCopy(m *wire.Message) bool {
	for len(n.requests) > 0 && n.requests[0].until <= n.now {
		n.requests = n.requests[1:]
	}
	for i := len(n.requests) - 1; i >= 0; i-- {
		if n.requests[i].origin == m.Origin && n.requests[i].id == m.ID {
			return false
		}
	}
	if len(n.requests) >= maxRequests {
		return false
	}
	n.requests = append(n.requests, request{m.Origin, m.ID, n.now + pathDiscoveryTime})
	return true
}

// catchUp raises the node's number to that which a request for it asks for (section 6.1).
func (n *Node) catchUp(m *wire.Message) {
	if m.Type == wire.RREQ && m.Dest == n.self && m.Flags&wire.UnknownSeq == 0 && newer(m.DestSeq, n.seq) {
		n.seq = m.DestSeq
	}
}

// receiveRequest follows section 6.5.
func (n *Node) receiveRequest(from wire.Addr, ttl uint8, m *wire.Message) {
	n.learnNeighbor(from, ActiveRouteTimeout)
	if m.Origin == n.self {
		return
	}
	if !n.firstCopy(m) {
		n.compareCopy(from, m)
		return
	}
	hops := m.Hops + 1
	back := n.offer(m.Origin, from, m.OriginSeq, hops, 2*NetTraversalTime-2*NodeTraversalTime*Time(min(hops, netDiameter)))
	asked := m.Flags&wire.UnknownSeq == 0
	n.catchUp(m)
	if back == nil || n.quiet() {
		return
	}
	r := n.find(m.Dest)
	switch {
	case m.Dest == n.self:
		if !n.beginChoice(from, m) {
			n.answer(back.NextHop, m.Origin)
		}
	case r != nil && r.Valid && r.confirmed && m.Flags&wire.DestinationOnly == 0 && (!asked || !newer(m.DestSeq, r.Seq)):
		n.advertise(r, back)
		if m.Flags&wire.Gratuitous != 0 && back.confirmed {
			n.advertise(back, r) // section 6.6.3
		}
	case ttl > 1 && n.winsDraw():
		next := *m
		next.Hops, next.Mobility = hops, nil
		if r != nil && r.numbered && (!asked || newer(r.Seq, m.DestSeq)) {
			next.DestSeq, next.Flags = r.Seq, m.Flags&^wire.UnknownSeq
		}
		if expiry, ok := n.pathExpiry(from, m); ok {
			next.Mobility = n.mobility(expiry)
		}
		n.broadcast(ttl-1, &next)
	}
}

// answer replies as the destination (section 6.6.1).
func (n *Node) answer(via, origin wire.Addr) {
	n.sendReply(via, &wire.Message{Type: wire.RREP, Dest: n.self, DestSeq: n.seq, Origin: origin, Lifetime: milliseconds(myRouteTimeout)})
}

// advertise sends a RREP for the route r along the route back (sections 6.6.2 and 6.7).
func (n *Node) advertise(r, back *Route) {
	r.addPrecursor(back.NextHop)
	back.addPrecursor(r.NextHop)
	if hop := n.valid(r.NextHop); hop != nil {
		hop.addPrecursor(back.NextHop)
	}
	n.sendReply(back.NextHop, &wire.Message{
		Type: wire.RREP, Hops: r.Hops, Dest: r.Dest, DestSeq: r.Seq, Origin: back.Dest, Lifetime: milliseconds(max(r.Expires-n.now, 0)),
	})
}

func (n *Node) sendReply(to wire.Addr, m *wire.Message) {
	if n.Config.Acknowledge {
		m.Flags |= wire.AckRequired
		if p := n.neighbor(to); p != nil && p.ackDue == 0 {
			p.ackDue = n.at(n.now + nextHopWait)
		}
	}
	n.host.Send(to, 1, m)
}

// receiveReply follows section 6.7, but also passes on a reply that brings this
// node nothing new, with its own route in it. The originator would otherwise
// wait in vain. Like data, a reply does not refresh the route back.
func (n *Node) receiveReply(from wire.Addr, m *wire.Message) {
	if m.Flags&wire.AckRequired != 0 && !n.quiet() {
		n.host.Send(from, 1, &wire.Message{Type: wire.RREPAck})
	}
	lifetime := min(Time(m.Lifetime)*time.Millisecond, maxLifetime)
	if m.Dest == from && (m.Origin == from || m.Origin == 0) { // a hello
		n.learnNeighbor(from, max(lifetime, silenceLimit))
		n.offer(from, from, m.DestSeq, 1, lifetime)
		return
	}
	n.learnNeighbor(from, ActiveRouteTimeout)
	r := n.offer(m.Dest, from, m.DestSeq, m.Hops+1, lifetime)
	if back := n.valid(m.Origin); r != nil && r.confirmed && back != nil && m.Origin != m.Dest && !n.quiet() {
		n.advertise(r, back)
	}
}
