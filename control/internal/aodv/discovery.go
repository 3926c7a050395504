package aodv

import (
	"slices"

	"carom/control/internal/aodv/wire"
)

// discovery is a search for a route that this node began.
type discovery struct {
	dest     wire.Addr
	ttl      uint8 // of the next request, or 0 if there is none
	floods   uint8 // requests that went to the whole network
	deadline Time
	waiting  []Packet
	// repair marks a single request on behalf of the nodes upstream (section
	// 6.12), for a route that had oldHops.
	repair  bool
	oldHops uint8
	// predicted marks a search to replace a route, numbered oldSeq, that still works.
	predicted bool
	oldSeq    uint32
}

// Discoveries calls f for each search under way, with the packets that wait for it.
func (n *Node) Discoveries(f func(dest wire.Addr, waiting int)) {
	for _, d := range n.discoveries {
		f(d.dest, len(d.waiting))
	}
}

func (n *Node) discovery(dest wire.Addr) *discovery {
	for i := range n.discoveries {
		if n.discoveries[i].dest == dest {
			return &n.discoveries[i]
		}
	}
	return nil
}

func (n *Node) discover(d discovery) bool {
	if len(n.discoveries) >= maxDiscoveries || n.discovery(d.dest) != nil {
		return false
	}
	n.sendRequest(&d)
	n.discoveries = append(n.discoveries, d)
	return true
}

// ring limits the expanding ring search (section 6.4).
func ring(ttl int) uint8 {
	if ttl > ttlThreshold {
		return netDiameter
	}
	return uint8(ttl)
}

func (n *Node) firstTTL(dest wire.Addr) uint8 {
	if r := n.find(dest); r != nil {
		return ring(int(r.Hops) + ttlIncrement)
	}
	return ttlStart
}

func (n *Node) hold(p Packet) {
	if n.discovery(p.Dst) == nil {
		n.discover(discovery{dest: p.Dst, ttl: n.firstTTL(p.Dst)})
	}
	if d := n.discovery(p.Dst); d != nil && len(d.waiting) < maxWaiting {
		d.waiting = append(slices.Clip(d.waiting), p)
	} else {
		n.host.Drop(p, QueueFull)
	}
}

// sendRequest sends a search's next RREQ (section 6.3), or puts it off.
func (n *Node) sendRequest(d *discovery) {
	if n.quiet() {
		d.deadline = n.at(n.quietUntil)
		return
	}
	if !n.requestLimit.allow(n.now) {
		d.deadline = n.at(n.requestLimit[0])
		return
	}
	n.seq++
	n.requestID++
	m := &wire.Message{Type: wire.RREQ, Flags: wire.Gratuitous, ID: n.requestID, Dest: d.dest, Origin: n.self, OriginSeq: n.seq}
	if r := n.find(d.dest); r != nil && r.numbered {
		m.DestSeq, r.Expires = r.Seq, max(r.Expires, n.keepUntil(r))
	} else {
		m.Flags |= wire.UnknownSeq
	}
	if d.predicted {
		// Only a fresher route can displace the one in use.
		m.Predicted, m.Flags = true, m.Flags&^wire.UnknownSeq|wire.DestinationOnly
		if !newer(m.DestSeq, d.oldSeq) {
			m.DestSeq = d.oldSeq + 1
		}
	}
	if m.Mobility = n.mobility(forever); m.Mobility != nil {
		m.Flags |= wire.DestinationOnly
	}
	n.broadcast(d.ttl, m)

	wait := 2 * NodeTraversalTime * Time(d.ttl+timeoutBuffer)
	if d.ttl == netDiameter {
		wait = NetTraversalTime << d.floods
		d.floods++
	}
	d.deadline, d.ttl = n.at(n.now+wait), ring(int(d.ttl)+ttlIncrement)
	if d.repair || d.predicted || d.floods > rreqRetries {
		d.ttl = 0
	}
}

// keepUntil stops an invalid entry from being deleted while it is wanted (sections 6.4 and 6.11).
func (n *Node) keepUntil(r *Route) Time {
	if r.Valid {
		return 0
	}
	return n.now + DeletePeriod
}

// take removes and returns the searches that match.
func (n *Node) take(match func(*discovery) bool) (taken []discovery) {
	for i := 0; i < len(n.discoveries); {
		if match(&n.discoveries[i]) {
			taken = append(taken, n.discoveries[i])
			n.discoveries = slices.Delete(n.discoveries, i, i+1)
		} else {
			i++
		}
	}
	return taken
}

func (n *Node) retryDiscoveries() {
	n.finishDiscoveries()
	for _, d := range n.take(func(d *discovery) bool { return d.deadline <= n.now && d.ttl == 0 }) {
		if r := n.find(d.dest); r != nil && d.repair && r.Valid {
			n.warn(r, true)
		} else if r != nil && d.repair {
			n.report([]*Route{r})
		}
		for _, p := range d.waiting {
			// One narrow request does not show that the destination is gone.
			if p.Local && (d.repair || d.predicted) {
				n.hold(p)
			} else {
				n.host.Drop(p, NotFound)
			}
		}
	}
	for i := range n.discoveries {
		if d := &n.discoveries[i]; d.deadline <= n.now {
			n.sendRequest(d)
		}
	}
}

func (n *Node) finishDiscoveries() {
	if len(n.discoveries) == 0 || n.quiet() {
		return
	}
	for _, d := range n.take(func(d *discovery) bool {
		r := n.valid(d.dest)
		return r != nil && (!d.predicted || newer(r.Seq, d.oldSeq))
	}) {
		if r := n.valid(d.dest); d.repair && r.Hops > d.oldHops {
			n.warn(r, false)
		}
		for _, p := range d.waiting {
			n.Route(n.now, p)
		}
	}
}
