package session

import (
	"net/netip"
	"testing"
	"time"

	"carom/control/internal/bgp/wire"
)

func open(as uint32, id string, hold uint16) wire.Open {
	return wire.Open{AS: as, HoldTime: hold, RouterID: netip.MustParseAddr(id), FourByteAS: true}
}

func bodyOf(o wire.Open) []byte { return o.Append(nil)[wire.HeaderSize:] }

// Every message in every state, as in RFC 4271 (8.2.2) and RFC 6608.
func TestTransitions(t *testing.T) {
	bodies := map[wire.Type][]byte{wire.TypeOpen: bodyOf(open(2, "198.18.0.2", 90)), wire.TypeNotification: {6, 2}}
	for state, events := range map[State][5]Event{
		OpenSent:    {Opened, Failed, Notified, Failed, Failed},
		OpenConfirm: {Failed, Failed, Notified, Up, Failed},
		Established: {Failed, Update, Notified, Nothing, Refresh},
	} {
		for i, want := range events {
			m, kind := Machine{Ours: open(1, "198.18.0.1", 90), State: state}, wire.TypeOpen+wire.Type(i)
			got, fault := m.Receive(kind, bodies[kind])
			if got != want || want == Failed && fault.Cause != 0x501+wire.Cause(state) {
				t.Errorf("message %d in state %d gives %d and %v, want %d", kind, state, got, fault, want)
			}
		}
	}
}

func TestTimers(t *testing.T) {
	for _, c := range []struct{ ours, theirs, wish, hold, keepalive, sendHold int }{
		{90, 180, 30, 90, 30, 480}, {90, 180, 40, 90, 40, 480}, {90, 9, 30, 9, 3, 480}, {90, 30, 2, 30, 2, 480},
		{9, 90, 30, 9, 3, 480}, {600, 600, 0, 600, 200, 1200}, {90, 0, 30, 0, 0, 0}, {0, 90, 30, 0, 0, 0},
	} {
		m := Machine{Ours: open(1, "198.18.0.1", uint16(c.ours)), Interval: time.Duration(c.wish) * time.Second}
		_, _ = m.Receive(wire.TypeOpen, bodyOf(open(2, "198.18.0.2", uint16(c.theirs))))
		_, _ = m.Receive(wire.TypeKeepalive, nil)
		got := [...]int{int(m.Patience().Seconds()), int(m.Keepalive.Seconds()), int(m.SendHold().Seconds())}
		if got != [...]int{c.hold, c.keepalive, c.sendHold} {
			t.Errorf("%+v gives %v", c, got)
		}
	}
}

// RFC 6286: only within an AS must router IDs differ.
func TestTheSameRouterID(t *testing.T) {
	for as, want := range map[uint32]Event{1: Opened, 2: Failed, 3: Opened} {
		m := Machine{Ours: open(2, "198.18.0.1", 90)}
		if got, _ := m.Receive(wire.TypeOpen, bodyOf(open(as, "198.18.0.1", 90))); got != want || got == Opened && m.KeepsOurCall() != (as < 2) {
			t.Errorf("AS %d gives %d, or the wrong call stays", as, got)
		}
	}
}
