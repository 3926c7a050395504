package speaker

import (
	"cmp"
	"slices"
	"time"

	"carom/control/internal/bgp/wire"
)

// defaultStaleTime bounds the wait for an End-of-RIB, in either role.
const defaultStaleTime = 6 * time.Minute

// retire deals with the paths of a session that has ended. With graceful set, those of the
// families that the neighbour named stay for its restart time (RFC 4724 4.2, RFC 9494 4.2).
func (s *Speaker) retire(c *conn, graceful bool) {
	n, m, now := c.neighbor, &c.machine, time.Now()
	// Paths do not survive two restarts in a row, unless RFC 8538 or RFC 9494 lets them.
	s.dropStale(n, func(from *source) bool { return !graceful || from.state == stale && !m.GracefulNotification })
	for f, from := range c.sources {
		if from == nil {
			continue
		}
		theirs := m.Theirs.Families[f]
		if m.Ours.LongLived && theirs.LongLived {
			from.longLivedTime = time.Duration(theirs.LongLivedTime) * time.Second
		}
		if !graceful || !theirs.Graceful && from.longLivedTime == 0 {
			s.kill(from)
			continue
		}
		from.state, from.expires = stale, now
		if theirs.Graceful {
			from.expires = now.Add(time.Duration(m.Theirs.RestartTime) * time.Second)
		}
		n.stale = append(n.stale, from)
	}
	// A neighbour that keeps restarting must not pile up sources, or tables.
	const kept = 2 * int(wire.Families)
	if extra := len(n.stale) - kept; extra > 0 {
		oldest := slices.Clone(n.stale[:extra])
		s.dropStale(n, func(from *source) bool { return slices.Contains(oldest, from) })
	}
}

func (s *Speaker) dropStale(n *neighbor, drop func(*source) bool) {
	n.stale = slices.DeleteFunc(n.stale, func(from *source) bool {
		if !drop(from) {
			return false
		}
		s.kill(from)
		return true
	})
}

// resume deals with the stale paths of a neighbour that is back. They go at once unless it has kept forwarding.
func (s *Speaker) resume(c *conn) {
	n, m := c.neighbor, &c.machine
	s.dropStale(n, func(from *source) bool {
		f := from.table.family
		theirs := m.Theirs.Families[f]
		kept := theirs.Forwarding && from.state == stale || theirs.LongLivedForwarding && from.longLivedTime > 0
		return !m.Graceful || !m.Families[f] || !kept || from.peer.AS != c.peer.AS
	})
	for _, from := range n.stale {
		if from.state == stale && !from.awaitsEnd {
			from.expires, from.awaitsEnd = time.Now().Add(cmp.Or(n.config.Restart.StaleTime, defaultStaleTime)), true
		}
	}
}

// ageStale moves stale paths on whose time is up.
func (s *Speaker) ageStale(n *neighbor, now time.Time) {
	for _, from := range n.stale {
		if from.state == stale && from.longLivedTime > 0 && now.After(from.expires) {
			from.state, from.expires = longLived, now.Add(from.longLivedTime)
			s.judgeAgain(from)
		}
	}
	s.dropStale(n, func(from *source) bool { return now.After(from.expires) })
}

// heard reports whether a neighbour has no more to send, as far as it will tell. One
// that is restarting itself waits for us, and so is not waited for (RFC 4724, 4.1).
func (n *neighbor) heard() bool {
	c := n.established
	if c == nil {
		return n.admin != Up
	}
	return !c.machine.Graceful || c.machine.Theirs.Restarting || c.endOfRIB == c.machine.Families
}

// endDeferral lets our routes out after our own restart. The neighbours keep the old ones until our
// End-of-RIB, so that must wait until each of them has sent its own. While an earlier run's
// table forwards, that includes those which have yet to connect.
func (s *Speaker) endDeferral(now time.Time) {
	if !s.Restarting || s.config.AS == 0 {
		return
	}
	all, connected := true, true
	for _, n := range s.neighbors {
		all = all && n.heard()
		connected = connected && (n.heard() || n.established == nil)
	}
	overdue := s.deferring && now.After(s.started.Add(s.Deferral))
	if s.deferring = s.deferring && !all && !overdue; s.deferring {
		return
	}
	for _, n := range s.neighbors {
		c := n.established
		if !n.restarting || c == nil {
			continue
		}
		if connected || overdue || now.Sub(c.peer.Since) > cmp.Or(n.config.Restart.Deferral, defaultStaleTime) {
			n.restarting = false
			signal(c.wake)
		}
	}
}

// Deferring reports whether our routes still wait for the neighbours' after a restart.
func (s *Speaker) Deferring() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.deferring
}

// open returns the OPEN for a neighbour.
func (s *Speaker) open(n *neighbor) wire.Open {
	config := &n.config
	restart := config.Restart
	open := wire.Open{
		AS: s.config.localAS(&config.Session), HoldTime: uint16(config.Hold / time.Second), RouterID: s.config.RouterID,
		Multiprotocol: true, FourByteAS: true, Refresh: true, Extended: true, IPv6NextHops: config.Families[wire.IPv4].Enabled,
		Graceful: restart.Enabled, Restarting: n.restarting, GracefulNotification: restart.Enabled && restart.Notification,
		RestartTime: uint16(min(restart.Time/time.Second, 0xfff)), LongLived: restart.Enabled && restart.LongLived,
	}
	if s.kindOf(n) == External {
		open.Role = config.Role
	}
	// We have also kept forwarding if only the session has failed.
	forwarding := n.restarting || len(n.stale) > 0 || n.established != nil
	for f, family := range config.Families {
		if !family.Enabled {
			continue
		}
		restarts := restart.Enabled && !restart.HelperOnly
		open.Families[f] = wire.OpenFamily{
			Enabled: true, ReceivePaths: family.ReceivePaths, SendPaths: family.SendMax > 0,
			Graceful: restarts && family.Graceful, Forwarding: forwarding,
			LongLived: restarts && restart.LongLived && family.LongLived, LongLivedForwarding: forwarding,
			LongLivedTime: uint32(family.LongLivedTime / time.Second),
		}
	}
	return open
}
