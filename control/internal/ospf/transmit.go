package ospf

import (
	"cmp"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// updateQueue holds the instances to send to one destination, each once.
type updateQueue struct {
	entries []*entry
	queued  map[*entry]bool
	// sent counts the packets of the burst that ends at burstEnd.
	sent     int
	burstEnd instant
}

func (q *updateQueue) add(e *entry) {
	if q.queued == nil {
		q.queued = map[*entry]bool{}
	}
	if !q.queued[e] {
		q.queued[e], q.entries = true, append(q.entries, e)
	}
}

// room returns how many bytes can follow the OSPF header without fragmenting,
// and without passing the MTU of a neighbour, which would never get the packet.
func (i *iface) room() int {
	key, _ := i.config.sendKey(i.r.wall)
	mtu := i.describedMTU()
	for _, n := range i.neighbors {
		mtu = min(mtu, cmp.Or(n.mtu, mtu))
	}
	// Every host takes datagrams of 576 bytes, if need be in fragments.
	return max(int(mtu), 576) - i.r.dialect.Overhead(key)
}

func (i *iface) send(dst netip.Addr, p *wire.Packet) {
	p.Router, p.Area = i.r.id, i.area.ID
	key, _ := i.config.sendKey(i.r.wall)
	if key.Type() == wire.AuthCryptographic {
		p.Sequence = i.nextSequence()
	}
	i.r.packets = append(i.r.packets, Packet{i.name, i.r.dialect.Encode(p, i.addr(), dst, key)})
	i.r.counters.Sent[p.Type.String()]++
}

// group is where updates and delayed acknowledgements go (RFC 2328 13.3).
func (i *iface) group() netip.Addr {
	if i.config.pointToPoint() || i.designated() {
		return i.r.allRouters
	}
	return i.r.allDesignated
}

// transmit sends all that is due, and returns when a timer next fires.
func (i *iface) transmit() instant {
	if !i.speaks() {
		return never
	}
	now := i.r.now
	if now >= i.helloAt {
		i.send(i.r.allRouters, &wire.Packet{Type: wire.TypeHello, Hello: i.hello()})
		i.lastHello, i.helloAt = now, now+i.config.hello()
	}
	if now >= i.ackAt {
		i.sendAcks(i.group(), i.acks)
		i.acks, i.ackAt = nil, never
	}
	next := min(i.helloAt, i.ackAt, i.waitAt, i.sendUpdates(i.group(), &i.updates))
	for _, n := range i.neighbors {
		if now >= n.describeAt {
			n.sendDescription()
		}
		if n.state.exchanging() {
			n.sendRequests()
		}
		next = min(next, n.expiry(), n.describeAt, n.requestAt, n.retransmit())
		next = min(next, i.sendUpdates(n.destination(), &n.updates))
	}
	return next
}

func (i *iface) sendAcks(dst netip.Addr, headers []wire.Header) {
	if len(headers) == 0 {
		return
	}
	for part := range slices.Chunk(headers, i.room()/wire.LSAHeaderLen) {
		i.send(dst, &wire.Packet{Type: wire.TypeAck, Headers: part})
	}
}

// sendUpdates sends a burst from the queue, and returns when to send the next.
func (i *iface) sendUpdates(dst netip.Addr, q *updateQueue) instant {
	now := i.r.now
	for len(q.entries) > 0 {
		if now >= q.burstEnd {
			q.sent, q.burstEnd = 0, now+burstGap
		} else if q.sent >= burstPackets {
			return q.burstEnd
		}
		var lsas []wire.LSA
		for room := i.room() - wire.UpdateLen; len(q.entries) > 0; q.entries = q.entries[1:] {
			e := q.entries[0]
			if !e.obsolete {
				// An LSA larger than the MTU goes alone, and IP fragments it.
				if room -= int(e.Length); room < 0 && len(lsas) > 0 {
					break
				}
				h := e.header(now)
				h.Age = min(h.Age+transmitDelay, wire.MaxAge)
				lsas, e.sent = append(lsas, wire.LSA{Header: h, Body: e.Body}), now
			}
			delete(q.queued, e)
		}
		if len(lsas) > 0 {
			i.send(dst, &wire.Packet{Type: wire.TypeUpdate, LSAs: lsas})
			q.sent++
		}
	}
	q.entries = nil
	return never
}
