// Package session is the state machine of one BGP connection (RFC 4271, 8), from
// its OPEN onwards. It does no I/O and reads no clock.
package session

import (
	"fmt"
	"net/netip"
	"time"

	"carom/control/internal/bgp/wire"
)

// The constants of the specifications.
const (
	// openHold is the hold time until the neighbour's OPEN (RFC 4271, 8.2.2).
	openHold = 4 * time.Minute
	// leastSendHold is RFC 9687's default, unless twice the hold time is more.
	leastSendHold = 8 * time.Minute
)

// State is how far a connection has come.
type State uint8

// The states.
const (
	OpenSent State = iota
	OpenConfirm
	Established
)

// Event is what a message means to the caller.
type Event uint8

// The events.
const (
	Nothing Event = iota
	// Opened asks the caller to settle any collision, and then to send a KEEPALIVE.
	Opened
	Up
	Update
	Refresh
	// Notified ends the connection with the neighbour's NOTIFICATION, and Failed with ours.
	Notified
	Failed
)

// Machine follows a connection on which Ours has been sent.
type Machine struct {
	Ours wire.Open
	// PeerAS is what the neighbour must be, or 0 for any.
	PeerAS uint32
	// Interval is the wish for the time between keepalives, or 0.
	Interval time.Duration

	State State
	// Theirs and Agreed are set from OpenConfirm on.
	Theirs *wire.Open
	Agreed
}

// Agreed is what two OPENs come to.
type Agreed struct {
	// Hold and Keepalive are 0 if there are no keepalives.
	Hold, Keepalive time.Duration
	Families        [wire.Families]bool
	In, Out         wire.Format
	// Graceful means that both sides have RFC 4724, and GracefulNotification RFC 8538 too.
	Graceful, GracefulNotification bool
}

// Receive takes a message whose header has been checked.
func (m *Machine) Receive(kind wire.Type, body []byte) (Event, *wire.Notification) {
	switch {
	case kind == wire.TypeNotification:
		return Notified, wire.ParseNotification(body)
	case kind == wire.TypeOpen && m.State == OpenSent:
		if fault := m.open(body); fault != nil {
			return Failed, fault
		}
		m.State = OpenConfirm
		return Opened, nil
	case kind == wire.TypeKeepalive && m.State == OpenConfirm:
		m.State = Established
		return Up, nil
	case m.State != Established || kind == wire.TypeOpen:
		return Failed, &wire.Notification{Cause: wire.UnexpectedInOpen + wire.Cause(m.State), Data: string([]byte{byte(kind)})}
	case kind == wire.TypeUpdate:
		return Update, nil
	case kind == wire.TypeRefresh:
		return Refresh, nil
	}
	return Nothing, nil
}

func (m *Machine) open(body []byte) *wire.Notification {
	theirs, fault := wire.ParseOpen(body)
	if fault != nil {
		return fault
	}
	refuse := func(cause wire.Cause, format string, args ...any) *wire.Notification {
		return &wire.Notification{Cause: cause, Detail: fmt.Sprintf(format, args...)}
	}
	ours := &m.Ours
	switch {
	case m.PeerAS != 0 && theirs.AS != m.PeerAS:
		return refuse(wire.BadPeerAS, "it says that it is AS %d, and peer-as is %d", theirs.AS, m.PeerAS)
	case theirs.AS == ours.AS && theirs.RouterID == ours.RouterID: // RFC 6286, 2.2
		return refuse(wire.BadIdentifier, "it has our own, %s", ours.RouterID)
	case ours.Role != wire.NoRole && theirs.Role != wire.NoRole && theirs.Role != ours.Role.Opposite():
		return refuse(wire.RoleMismatch, "we are %s, and it says that it is %s", ours.Role, theirs.Role)
	}
	m.Theirs, m.Agreed = theirs, agree(ours, theirs)
	if m.Interval > 0 && m.Interval < m.Hold && (theirs.HoldTime >= ours.HoldTime || m.Interval < m.Keepalive) {
		m.Keepalive = max(m.Interval, time.Second) // RFC 4271, 4.4
	}
	return nil
}

func agree(ours, theirs *wire.Open) (a Agreed) {
	a.Hold = time.Duration(min(ours.HoldTime, theirs.HoldTime)) * time.Second
	a.Keepalive = a.Hold / 3
	twoByte := !ours.FourByteAS || !theirs.FourByteAS
	a.In = wire.Format{TwoByteAS: twoByte, Extended: ours.Extended, IPv6NextHops: ours.IPv6NextHops}
	a.Out = wire.Format{TwoByteAS: twoByte, Extended: ours.Extended && theirs.Extended, IPv6NextHops: theirs.IPv6NextHops}
	for f := range wire.Families {
		we, they := ours.Families[f], theirs.Families[f]
		a.Families[f] = we.Enabled && they.Enabled
		a.In.AddPath[f] = a.Families[f] && we.ReceivePaths && they.SendPaths
		a.Out.AddPath[f] = a.Families[f] && we.SendPaths && they.ReceivePaths
	}
	a.Graceful = ours.Graceful && theirs.Graceful
	a.GracefulNotification = a.Graceful && ours.GracefulNotification && theirs.GracefulNotification
	return a
}

// Patience is how long the neighbour may stay silent, or 0 for ever.
func (m *Machine) Patience() time.Duration {
	if m.State == OpenSent || m.State == OpenConfirm && m.Hold == 0 {
		return openHold
	}
	return m.Hold
}

// SendHold is how long the neighbour may leave what we send unread (RFC 9687), or 0 for ever.
func (a *Agreed) SendHold() time.Duration {
	if a.Hold == 0 {
		return 0
	}
	return max(leastSendHold, 2*a.Hold)
}

// KeepsOurCall reports whether, of two connections that collide, the one that we
// made stays (RFC 4271 6.8, RFC 6286 2.3).
func (m *Machine) KeepsOurCall() bool {
	if order := netip.Addr.Compare(m.Ours.RouterID, m.Theirs.RouterID); order != 0 {
		return order > 0
	}
	return m.Ours.AS > m.Theirs.AS
}

// Survives reports whether the neighbour's routes outlive a session that ends with
// a NOTIFICATION from either side, or with none (RFC 4724 4.2, RFC 8538 4).
func (a *Agreed) Survives(n *wire.Notification) bool {
	switch {
	case n == nil:
		return a.Graceful
	case n.Cause == wire.HoldExpired && n.Detail != "":
		// The neighbour has fallen silent, which is how a crash looks from afar.
		return a.Graceful
	}
	return a.GracefulNotification && n.Cause != wire.HardReset
}
