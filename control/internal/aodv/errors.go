package aodv

import (
	"slices"

	"carom/control/internal/aodv/wire"
)

// LinkBroken gives up the routes through a neighbour, and repairs or reports
// them (sections 6.11 and 6.12).
func (n *Node) LinkBroken(now Time, addr wire.Addr) {
	n.now = now
	var lost []*Route
	for i := range n.routes {
		r := &n.routes[i]
		if !r.Valid || r.NextHop != addr {
			continue
		}
		n.invalidate(r)
		if !n.Config.LocalRepair || r.transitUntil <= now || !n.repair(r, false) {
			lost = append(lost, r)
		}
	}
	n.report(lost)
}

// repair starts a local repair, and reports whether one is under way.
func (n *Node) repair(r *Route, predicted bool) bool {
	if d := n.discovery(r.Dest); d != nil {
		return d.repair
	}
	return r.Hops <= maxRepairTTL && n.discover(discovery{
		dest: r.Dest, ttl: min(max(r.Hops, r.sourceHops/2)+localAddTTL, netDiameter),
		repair: true, oldHops: r.Hops, predicted: predicted, oldSeq: r.Seq,
	})
}

// revive starts one repair of a route that expired here but not upstream. r may be nil.
func (n *Node) revive(r *Route) bool {
	if r == nil || !r.lapsed || !n.Config.LocalRepair {
		return false
	}
	r.lapsed, r.Expires = false, n.keepUntil(r)
	return n.repair(r, false)
}

// report tells the precursors of routes that are lost.
func (n *Node) report(lost []*Route) {
	lost = slices.DeleteFunc(lost, func(r *Route) bool { return len(r.Precursors) == 0 })
	for routes := range slices.Chunk(lost, wire.MaxUnreachable) {
		m := &wire.Message{Type: wire.RERR}
		var to []wire.Addr
		for _, r := range routes {
			m.Unreachable = append(m.Unreachable, wire.Unreachable{Dest: r.Dest, Seq: r.Seq})
			to, r.Precursors = append(to, r.Precursors...), nil
		}
		n.sendError(to, m)
	}
}

// warn tells a route's precursors that it has grown longer or will break, without deleting it.
func (n *Node) warn(r *Route, predicted bool) {
	if len(r.Precursors) > 0 {
		n.sendError(r.Precursors, &wire.Message{
			Type: wire.RERR, Flags: wire.NoDelete, Predicted: predicted, Unreachable: []wire.Unreachable{{Dest: r.Dest, Seq: r.Seq}},
		})
	}
}

// refuse drops another node's packet for which there is no route. r may be nil.
func (n *Node) refuse(p Packet, r *Route) {
	u := wire.Unreachable{Dest: p.Dst}
	if r != nil {
		u.Seq, r.Expires = r.Seq, max(r.Expires, n.keepUntil(r))
	}
	n.host.Drop(p, NoRoute)
	n.sendError(nil, &wire.Message{Type: wire.RERR, Unreachable: []wire.Unreachable{u}})
}

func (n *Node) sendError(to []wire.Addr, m *wire.Message) {
	switch {
	case !n.errorLimit.allow(n.now):
	case len(to) > 0 && slices.Min(to) == slices.Max(to):
		n.host.Send(to[0], 1, m)
	default:
		n.broadcast(1, m)
	}
}

// receiveError obeys only the current next hop, and only a higher number. A
// next hop without a number, as after a reboot, sends 0, which is a break like any other.
func (n *Node) receiveError(from wire.Addr, m *wire.Message) {
	var lost []*Route
	for _, u := range m.Unreachable {
		switch r := n.valid(u.Dest); {
		case r == nil || r.NextHop != from:
		case m.Flags&wire.NoDelete != 0:
			if m.Predicted && n.Config.Variant.Predicts() {
				n.replace(r)
			}
			n.warn(r, m.Predicted)
		case newer(u.Seq, r.Seq):
			r.Seq, r.numbered, r.confirmed = u.Seq, true, false
			fallthrough
		case u.Seq == 0:
			n.invalidate(r)
			lost = append(lost, r)
		}
	}
	n.report(lost)
}
