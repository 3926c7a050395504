package service

import (
	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/packet"
)

// TCP's flags (RFC 9293 3.1).
const (
	tcpFIN = 0x01
	tcpSYN = 0x02
	tcpRST = 0x04
	tcpACK = 0x10
)

// firstFlight is how much a backend may have sent before the handshake ends,
// as with TCP Fast Open.
const firstFlight = 1 << 16

// opens reports whether a packet asks for a new TCP connection.
func opens(p *packet.Packet) bool {
	return p.Protocol == packet.TCP && p.Payload[13]&(tcpSYN|tcpACK|tcpRST|tcpFIN) == tcpSYN
}

func isOpen(state uint32) bool { return state&flowtable.Established != 0 && !flowtable.Closed(state) }

// track counts a packet and updates its flow's state. It fails if the flow has
// just been removed.
func track(e *flowtable.Entry, d flowtable.Direction, p *packet.Packet) bool {
	for {
		state := e.State.Load()
		if state&flowtable.Dead != 0 {
			return false
		}
		next := state &^ flowtable.Doomed
		if p.Protocol == packet.TCP {
			next = afterSegment(e, next, d, p)
		} else if d == flowtable.FromBackend {
			next |= flowtable.Established
		}
		if next == state || e.State.CompareAndSwap(state, next) {
			e.Count(d)
			return true
		}
	}
}

func afterSegment(e *flowtable.Entry, state uint32, d flowtable.Direction, p *packet.Packet) uint32 {
	flags := p.Payload[13]
	switch {
	case flags&tcpRST != 0:
		return state | flowtable.Reset<<d
	case d == flowtable.FromClient && opens(p) && flowtable.Closed(state):
		return flowtable.Live // the port is used again
	case flags&tcpACK == 0:
		return state
	}
	// An end that goes on talking did not mean its reset, or did not send it.
	if state &^= flowtable.Reset << d; flags&tcpFIN != 0 {
		state |= flowtable.Fin << d
	}
	var proven bool
	switch {
	case d == flowtable.FromBackend && flags&tcpSYN != 0: // a new connection, whatever came before
		if e.Sequence.Swap(be.Uint32(p.Payload[4:])) != be.Uint32(p.Payload[4:]) || state&flowtable.Established == 0 {
			return flowtable.Live | flowtable.Answered
		}
	case d == flowtable.FromBackend:
		proven = state&flowtable.Adopted != 0
	default: // a sender with a forged address has not seen the sequence number
		proven = state&flowtable.Answered != 0 && be.Uint32(p.Payload[8:])-e.Sequence.Load()-1 < firstFlight
	}
	if proven {
		return state&^(flowtable.Answered|flowtable.Adopted) | flowtable.Established
	}
	return state
}
