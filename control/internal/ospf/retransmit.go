package ospf

import "carom/control/internal/ospf/wire"

type retransmission struct {
	entry *entry
	at    instant
}

// retransmissions is a neighbour's retransmission list (RFC 2328 13.6).
type retransmissions struct {
	unacked map[wire.Key]retransmission
	// The queues are in order of time, one for each length of wait. An item
	// that is not in unacked has been acknowledged.
	regular, early []retransmission
}

func (n *neighbor) expectAck(e *entry) {
	if n.unacked == nil {
		n.unacked = map[wire.Key]retransmission{}
	}
	e.unacked++
	if e.hasty {
		n.schedule(&n.early, e, min(safeArrival, n.i.config.retransmit()))
	} else {
		n.schedule(&n.regular, e, n.i.config.retransmit())
	}
}

func (n *neighbor) schedule(queue *[]retransmission, e *entry, wait instant) {
	if n.r.phase == flushing {
		queue, wait = &n.early, safeArrival
	}
	r := retransmission{e, n.r.now + wait}
	n.unacked[e.Key], *queue = r, append(*queue, r)
}

// acknowledged takes an LSA off the list, and reports whether it was on it.
func (n *neighbor) acknowledged(key wire.Key) bool {
	r, ok := n.unacked[key]
	if ok {
		r.entry.unacked--
		delete(n.unacked, key)
	}
	return ok
}

// retransmit queues what is overdue, and returns when more will be.
func (n *neighbor) retransmit() instant {
	if len(n.unacked) == 0 {
		n.regular, n.early = nil, nil
		return never
	}
	next := never
	for _, queue := range []*[]retransmission{&n.early, &n.regular} {
		for ; len(*queue) > 0; *queue = (*queue)[1:] {
			r := (*queue)[0]
			if n.r.now < r.at {
				next = min(next, r.at)
				break
			}
			if n.unacked[r.entry.Key] == r {
				n.updates.add(r.entry)
				n.schedule(&n.regular, r.entry, n.i.config.retransmit())
				n.r.counters.Retransmissions++
			}
		}
	}
	if len(n.early) > 0 {
		next = min(next, n.early[0].at)
	}
	return next
}
