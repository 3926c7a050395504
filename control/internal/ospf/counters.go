package ospf

import "maps"

// Counters are totals since the start, but for the last three, which are gauges.
type Counters struct {
	// Received and Sent count packets by type.
	Received, Sent map[string]uint64
	// These count dropped packets and LSAs by reason. Malformed ones did not
	// decode, Refused ones conflict with our configuration or limits, and
	// Ignored ones occur in normal operation.
	Malformed, Refused, Ignored map[string]uint64

	SPFRuns, NeighborChanges, Retransmissions uint64
	LSAsReceived, LSAsOriginated, LSAsFlushed uint64
	// SendErrors is counted by the socket layer.
	SendErrors uint64

	LSAs, FullNeighbors, Routes int
}

func newCounters() Counters {
	type counts = map[string]uint64
	return Counters{Received: counts{}, Sent: counts{}, Malformed: counts{}, Refused: counts{}, Ignored: counts{}}
}

// Counters returns a copy of the counters.
func (r *Router) Counters() Counters {
	c := r.counters
	for _, m := range []*map[string]uint64{&c.Received, &c.Sent, &c.Malformed, &c.Refused, &c.Ignored} {
		*m = maps.Clone(*m)
	}
	for db := range r.databases {
		c.LSAs += len(db.entries)
	}
	for _, i := range r.ifaces {
		for _, n := range i.neighbors {
			if n.state == nbrFull {
				c.FullNeighbors++
			}
		}
	}
	c.Routes = r.table.size
	return c
}
