package speaker

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/bgp/session"
	"carom/control/internal/bgp/wire"
)

const (
	// probeTime is how long a new connection waits for the established one to turn out dead.
	probeTime = time.Second
	// youth is how long after its start a session may still collide with a call that was made beside it.
	youth = 3 * time.Second
	// steadyTime is how long a session must last for the next failure to count as the first.
	steadyTime = 30 * time.Second
)

// takeControl applies a message that is not an UPDATE.
func (c *conn) takeControl(kind wire.Type, message []byte) (alive bool) {
	s, n, body := c.speaker, c.neighbor, message[wire.HeaderSize:]
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.ended {
		return false
	}
	n.received.count(kind)
	switch event, notification := c.machine.Receive(kind, body); event {
	case session.Opened:
		c.receivedOpen = bytes.Clone(message)
		s.opened(c)
	case session.Up:
		s.establish(c)
	case session.Refresh:
		if f, ok := wire.ParseRefresh(body); ok && c.outputs[f] != nil {
			c.outputs[f].repeat()
		}
	case session.Notified:
		s.end(c, ending{received: notification})
	case session.Failed:
		s.end(c, ending{sent: notification})
	}
	return !c.ended
}

func (m *Messages) count(kind wire.Type) {
	*[...]*uint64{&m.Open, &m.Update, &m.Notification, &m.Keepalive, &m.Refresh}[kind-wire.TypeOpen]++
}

// opened settles the collisions of a connection whose OPEN has come (RFC 4271 6.8, RFC 4724 4.2).
func (s *Speaker) opened(c *conn) {
	n, collision := c.neighbor, ending{sent: &wire.Notification{Cause: wire.Collision}}
	if old := n.established; old != nil && old.machine.Graceful && time.Since(old.peer.Since) > youth {
		s.end(old, ending{err: errors.New("it called again, and so has restarted")})
	} else if old != nil {
		// If the neighbour has restarted, it answers a keepalive on the old connection with a reset.
		old.probe()
		s.mu.Unlock()
		select {
		case <-old.done:
		case <-c.done:
		case <-time.After(probeTime):
		}
		s.mu.Lock()
	}
	if n.established != nil {
		s.end(c, collision)
	}
	for _, other := range slices.Clone(n.opening) {
		switch {
		case c.ended || other.state != OpenConfirm:
		case other.ours == c.ours || c.ours == c.machine.KeepsOurCall():
			s.end(other, collision)
		default:
			s.end(c, collision)
		}
	}
	if !c.ended {
		c.state = OpenConfirm
		c.probe()
		s.tellState(n)
	}
}

func endpoint(a net.Addr) netip.AddrPort {
	tcp, _ := a.(*net.TCPAddr)
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), tcp.AddrPort().Port())
}

func (s *Speaker) establish(c *conn) {
	n, m := c.neighbor, &c.machine
	local, remote := endpoint(c.LocalAddr()), endpoint(c.RemoteAddr())
	kind := s.config.kindOf(m.Theirs.AS, m.Ours.AS)
	c.peer = &Peer{
		Name: n.name, Address: n.address, LocalAddress: local.Addr(), Port: remote.Port(), LocalPort: local.Port(),
		AS: m.Theirs.AS, LocalAS: m.Ours.AS, RouterID: m.Theirs.RouterID, LocalID: m.Ours.RouterID,
		Kind: kind, Client: n.config.Client && kind == Internal, SentOpen: c.sentOpen, ReceivedOpen: c.receivedOpen,
		Hold: m.Hold, Keepalive: m.Keepalive, Families: m.Families, In: m.In, Out: m.Out, Since: time.Now(),
	}
	if err := setSendHold(c.TCPConn, m.SendHold()); err != nil {
		s.end(c, ending{err: err})
		return
	}
	c.decoder = wire.Decoder{Format: m.In, Families: m.Families, External: kind == External, Member: kind == Member}
	n.opening = slices.DeleteFunc(n.opening, func(other *conn) bool { return other == c })
	n.established, c.state = c, Established
	n.stopCalling()
	s.resume(c)
	for f := range wire.Families {
		if m.Families[f] {
			c.sources[f] = s.newSource(source{table: s.tables[f], kind: kind, peer: c.peer, neighbor: n})
			c.outputs[f] = s.newOutput(c, f)
		}
	}
	if m.Families == [wire.Families]bool{} {
		n.lastError, n.lastErrorAt = "it has none of our families, so no route can pass", time.Now()
	}
	s.tellState(n)
	sendHold := m.SendHold()
	s.tasks.Go(func() { c.advertise(sendHold) })
}

// ending is why a connection ends: by a NOTIFICATION in either direction, or by an error of TCP.
type ending struct {
	sent, received *wire.Notification
	err            error
	// hard rules out a graceful restart.
	hard bool
}

func (e ending) notification() *wire.Notification {
	if e.sent != nil {
		return e.sent
	}
	return e.received
}

func (e ending) String() string {
	switch {
	case e.sent != nil:
		return "sent " + e.sent.Error()
	case e.received != nil:
		return "received " + e.received.Error()
	case errors.Is(e.err, io.EOF):
		return "it closed the connection"
	case e.err != nil:
		return innermost(e.err).Error()
	}
	return "closed here"
}

// innermost leaves out the addresses and the system call that the net package puts around an error.
func innermost(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}

// end ends a connection, unless that has been done.
func (s *Speaker) end(c *conn, why ending) {
	if c.ended {
		return
	}
	n, now := c.neighbor, time.Now()
	c.ended, c.farewell = true, why.sent
	if why.sent != nil {
		n.sent.Notification++
		if why.hard && c.state == Established && c.machine.GracefulNotification {
			c.farewell = why.sent.Hard()
		}
	}
	close(c.done)
	time.AfterFunc(lingerTime, func() { _ = c.Close() })
	n.opening = slices.DeleteFunc(n.opening, func(other *conn) bool { return other == c })
	notification := why.notification()
	collided := notification != nil && notification.Cause == wire.Collision
	// A NOTIFICATION says more than the refusals and resets that follow it.
	if c == n.established || !collided && n.established == nil && (notification != nil || n.errorIsOld(now)) {
		n.noteError(why.String(), now, notification != nil)
	}
	if c != n.established {
		if notification != nil && !collided && n.mayWarn(now) {
			s.Log.Warn("cannot open a BGP session", "peer", n.name, "error", why)
		}
		n.callLater(now)
		s.tellState(n)
		return
	}
	n.established, n.down = nil, now
	n.flaps++
	if now.Sub(c.peer.Since) > steadyTime {
		n.backOff = 0
	}
	n.callLater(now)
	for _, o := range c.outputs {
		if o != nil {
			o.close()
		}
	}
	s.retire(c, !why.hard && c.machine.Survives(notification))
	s.Log.Info("BGP session ended", "peer", n.address, "reason", why)
	s.tell(wantsSessions, func() Event {
		e := s.sessionEvent(n)
		e.Peer, e.EndedHere, e.Neighbor.State = c.peer, why.sent != nil || why.hard, Idle
		if notification != nil {
			e.Message = notification.Append(nil)
		}
		return e
	})
	n.toldState, n.toldAdmin = Idle, n.admin
	s.tellState(n)
}

func (n *neighbor) noteError(text string, now time.Time, telling bool) {
	n.lastError, n.lastErrorAt, n.errorTells = text, now, telling
}

// errorIsOld reports whether a mere failure to connect may replace the last error.
func (n *neighbor) errorIsOld(now time.Time) bool {
	return !n.errorTells || now.Sub(n.lastErrorAt) > 5*time.Minute
}

// mayWarn keeps a neighbour from filling the log.
func (n *neighbor) mayWarn(now time.Time) bool {
	if now.Sub(n.warnedAt) < 10*time.Second {
		return false
	}
	n.warnedAt = now
	return true
}
