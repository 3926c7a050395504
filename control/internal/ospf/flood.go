package ospf

import (
	"bytes"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// receiveUpdate is the flooding procedure of RFC 2328 section 13. The numbers
// in comments are its steps.
func (n *neighbor) receiveUpdate(lsas []wire.LSA) {
	r, i := n.r, n.i
	var direct []wire.Header
	defer func() { i.sendAcks(n.destination(), direct) }()
	for _, l := range lsas {
		if err := r.dialect.Check(l); err != nil { // 1, 2
			r.countMalformed(err)
			continue
		}
		db := i.databaseOf(l.Key)
		if db == nil { // 3
			r.counters.Ignored["lsa_out_of_scope"]++
			continue
		}
		l.Age = l.Seconds()
		old, order := db.entries[l.Key], 1
		if old != nil {
			order = l.Compare(old.header(r.now))
		}
		_, requested := n.requests[l.Key]
		switch {
		case old == nil && l.Age == wire.MaxAge && !db.exchanging(): // 4
			direct = append(direct, l.Header)
			// The RFC discards it. But the flush may have overtaken the live
			// instance, which would then stay for an hour, so we hold it briefly.
			if db.hasRoom(l, nil) {
				l.Body = bytes.Clone(l.Body)
				db.install(&entry{LSA: l})
			}
		case order > 0: // 5
			n.acceptNewer(db, l, old, requested)
		case requested: // 6
			n.restartExchange("they sent an older LSA than they described")
			return
		case order == 0: // 7, with table 19
			if !n.acknowledged(l.Key) {
				direct = append(direct, l.Header)
			} else if i.state == ifBackup && n.alias == i.dr {
				i.delayAck(l.Header)
			}
		case !old.live() && old.Seq == wire.MaxSeq: // 8: the number is wrapping
		case r.now-old.sent >= minArrival && n.hears(l.Type()):
			n.updates.add(old)
		}
	}
}

func (n *neighbor) acceptNewer(db *database, l wire.LSA, old *entry, requested bool) {
	r, i := n.r, n.i
	if old != nil && old.flooded && !requested && r.now-old.installed < minArrival {
		r.counters.Ignored["lsa_too_soon"]++
		return
	}
	if !db.hasRoom(l, old) {
		// Left unacknowledged, it comes again until there is room.
		if n.problem != r.databaseFull() {
			n.problem = r.databaseFull()
			r.log.Warn("OSPF LSA refused", "interface", i.name, "neighbor", n.id.String(), "problem", n.problem)
		}
		r.counters.Refused["database_full"]++
		return
	}
	if old == nil && n.state == nbrFull {
		n.problem = ""
	}
	l.Body = bytes.Clone(l.Body)
	e := &entry{LSA: l, flooded: !requested}
	db.install(e)
	r.counters.LSAsReceived++
	if floodedBack := db.flood(e, n); !floodedBack && (i.state != ifBackup || n.alias == i.dr) {
		i.delayAck(l.Header)
	}
	// RFC 2328 13.4: an LSA of ours from before a restart or a change of ID.
	if l.Router == r.id {
		db.review(l.Key)
	} else if l.IsGrace() {
		i.receiveGrace(e)
	} else if l.Type() == wire.TypeNetwork && e.live() && db.area.speaksFrom(l.ID.Addr()) {
		db.flush(e)
	}
}

func (a *area) speaksFrom(addr netip.Addr) bool {
	return slices.ContainsFunc(a.ifaces, func(i *iface) bool { return i.speaks() && i.addr() == addr })
}

// flood passes on a new instance (RFC 2328 13.3), and reports whether it went
// back out of the interface of its sender, which is nil for our own.
func (db *database) flood(e *entry, from *neighbor) (floodedBack bool) {
	for i := range db.interfaces {
		needed := false
		for _, n := range i.neighbors {
			if e.reroutes && n != from {
				n.stopHelping("the topology has changed")
			}
			if n.state >= nbrExchange && !n.settleRequest(e) && n != from && n.hears(e.Type()) {
				n.expectAck(e)
				needed = true
			}
		}
		if !needed {
			continue
		}
		if from != nil && from.i == i {
			if from.alias == i.dr || from.alias == i.bdr || i.state == ifBackup {
				continue
			}
			floodedBack = true
		}
		i.updates.add(e)
	}
	return floodedBack
}

// settleRequest drops a request that the instance satisfies, and reports
// whether the neighbour is known to hold this instance or a newer one.
func (n *neighbor) settleRequest(e *entry) bool {
	theirs, ok := n.requests[e.Key]
	if !ok {
		return false
	}
	order := e.Compare(theirs)
	if order >= 0 {
		delete(n.requests, e.Key)
		n.finishLoading()
	}
	return order <= 0
}

func (i *iface) delayAck(h wire.Header) {
	i.acks = append(i.acks, h)
	i.ackAt = min(i.ackAt, i.r.now+ackDelay)
}

// receiveAck is RFC 2328 13.7.
func (n *neighbor) receiveAck(headers []wire.Header) {
	for _, h := range headers {
		if r, ok := n.unacked[h.Key]; ok && h.Compare(r.entry.header(n.r.now)) == 0 {
			n.acknowledged(h.Key)
		}
	}
}
