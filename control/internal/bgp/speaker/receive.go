package speaker

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"time"

	"carom/control/internal/bgp/session"
	"carom/control/internal/bgp/wire"
)

// takeUpdates applies some of the UPDATEs at the start of a buffer, and returns their length.
func (c *conn) takeUpdates(b []byte) (used int, alive bool) {
	s := c.speaker
	s.takeTurn()
	defer s.endTurn()
	for now, limit := time.Now(), s.effort+sliceEffort; used < turnBytes && s.effort < limit && !c.ended; {
		kind, size, _ := c.peek(b[used:])
		if kind != wire.TypeUpdate {
			break
		}
		s.receive(c, b[used:used+size], now)
		used += size
	}
	return used, !c.ended
}

func (s *Speaker) receive(c *conn, message []byte, now time.Time) {
	n, u, body := c.neighbor, &c.update, message[wire.HeaderSize:]
	n.received.Update++
	if event, fault := c.machine.Receive(wire.TypeUpdate, body); event == session.Failed {
		s.end(c, ending{sent: fault})
		return
	}
	s.tell(func(w *Watcher) bool { return w.Updates }, func() Event {
		return Event{Kind: UpdateReceived, Peer: c.peer, Message: bytes.Clone(message)}
	})
	fatal := c.decoder.Decode(body, u)
	if fatal == nil && u.Withdraw && n.config.StrictAttributes {
		fatal = u.Fault
	}
	switch {
	case fatal != nil:
		s.noteMalformed(n, "ended the session", fatal, now)
		s.end(c, ending{sent: fatal})
		return
	case u.Withdraw:
		s.noteMalformed(n, "withdrew its routes", u.Fault, now)
	case u.Fault != nil:
		s.noteMalformed(n, "left a part out", u.Fault, now)
	case u.EndOfRIB:
		s.endOfRIB(c, u.Family)
	}
	before := n.received.WithdrawnPrefixes
	for _, list := range u.Withdrawn {
		n.received.WithdrawnPrefixes += s.withdrawAll(c, list, now)
	}
	if n.received.WithdrawnPrefixes > before {
		n.received.WithdrawUpdates++
	}
	for i, list := range u.Reached {
		if u.Withdraw {
			s.withdrawAll(c, list, now)
		} else if !list.Empty() && !c.ended {
			s.learnAll(c, list, u.Attrs[i], now)
		}
	}
}

func (s *Speaker) noteMalformed(n *neighbor, outcome string, fault *wire.Notification, now time.Time) {
	n.malformed++
	n.lastMalformed = fmt.Sprintf("%v (%s)", fault, outcome)
	if n.mayWarn(now) {
		s.Log.Warn("malformed BGP UPDATE", "peer", n.name, "error", n.lastMalformed, "total", n.malformed)
	}
}

func (s *Speaker) endOfRIB(c *conn, f wire.Family) {
	c.endOfRIB[f] = true
	s.dropStale(c.neighbor, func(from *source) bool { return from.table.family == f })
	s.tell(func(w *Watcher) bool { return w.Received || w.Accepted }, func() Event {
		return Event{Kind: EndOfRIB, Peer: c.peer, Family: f}
	})
}

func (s *Speaker) withdrawAll(c *conn, list wire.List, now time.Time) (count uint64) {
	from := c.sources[list.Family]
	for n := range list.All() {
		s.tellReceived(from, n, "", true, now)
		s.withdraw(from, n)
		count++
	}
	return count
}

func (s *Speaker) learnAll(c *conn, list wire.List, attrs wire.Attrs, now time.Time) {
	im := importer{Speaker: s, from: c.sources[list.Family]}
	im.begin(s.sets.intern(attrs))
	defer im.flush()
	limit := int(c.neighbor.config.Limits[list.Family].Max)
	for n := range list.All() {
		if list.Family.IsFlow() && n.Flow == "" {
			s.noteMalformed(c.neighbor, "left a part out", &wire.Notification{Cause: wire.BadNetwork, Detail: "an empty rule"}, now)
			continue
		}
		s.tellReceived(im.from, n, attrs, false, now)
		if !im.learn(n, now) {
			detail := fmt.Sprintf("more than %d paths to one destination", maxPathsPerDest)
			s.noteMalformed(c.neighbor, "left a part out", &wire.Notification{Cause: wire.OutOfResources, Detail: detail}, now)
		}
		if limit > 0 && im.from.paths > limit {
			break
		}
	}
	s.enforceLimit(c, list.Family)
}

// enforceLimit ends the session of a neighbour that has sent too much, and holds it down (RFC 4486).
func (s *Speaker) enforceLimit(c *conn, f wire.Family) {
	n, from := c.neighbor, c.sources[f]
	limit, count := n.config.Limits[f], uint64(from.paths)
	var farewell *wire.Notification
	switch {
	case limit.Max > 0 && count > uint64(limit.Max):
		data := binary.BigEndian.AppendUint32([]byte{0, byte(f.AFI()), f.SAFI()}, limit.Max)
		farewell = &wire.Notification{Cause: wire.TooManyPrefixes, Data: string(data), Detail: fmt.Sprintf("more than %d of %s", limit.Max, f)}
	case from.weight > maxWeight:
		farewell = &wire.Notification{Cause: wire.OutOfResources, Detail: fmt.Sprintf("its routes of %s take more than 2 GiB", f)}
	case limit.Max > 0 && limit.WarnPercent > 0 && !c.warned[f] && 100*count > uint64(limit.Max)*uint64(limit.WarnPercent):
		c.warned[f] = true
		s.Log.Warn("BGP peer is near its prefix limit", "peer", n.name, "family", f, "prefixes", count, "limit", limit.Max)
	}
	if farewell == nil {
		return
	}
	if n.releaseAt = (time.Time{}); limit.Restart > 0 {
		n.releaseAt = time.Now().Add(limit.Restart)
	}
	s.setAdmin(n, OverLimit, farewell)
}
