package daemon

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

// maxJitter keeps neighbours from repeating a request together (RFC 5148).
const maxJitter = 10 * time.Millisecond

// nodeHost is the daemon as its node sees it. The lock is held.
type nodeHost struct{ *Daemon }

func (h nodeHost) Send(to wire.Addr, ttl uint8, m *wire.Message) {
	if m.Type == wire.RREQ && m.Origin != h.self {
		time.AfterFunc(rand.N(maxJitter), func() { h.event(func(aodv.Time) { h.transmit(to, ttl, m) }) })
	} else {
		h.transmit(to, ttl, m)
	}
}

func (h nodeHost) transmit(to wire.Addr, ttl uint8, m *wire.Message) {
	datagram, peer := m.Append(nil), h.peers[to]
	for _, p := range h.ports {
		if (to == wire.Broadcast || peer != nil && peer.port == p) && h.host.Load().Link(p.name).Running {
			if err := p.send(h.self, to, ttl, datagram); err != nil {
				h.counters.sendErrors++
				h.Log.Debug("AODV cannot send", "interface", p.name, "error", err)
			} else {
				h.counters.sent[m.Type.String()]++
			}
		}
	}
}

func (h nodeHost) Forward(p aodv.Packet, nextHop wire.Addr) {
	h.heldBytes -= len(p.Bytes)
	if peer := h.peers[nextHop]; peer == nil || peer.port.sendPacket(peer.mac, p.Bytes) != nil {
		h.counters.dropped["send_failed"]++
	}
}

func (h nodeHost) Drop(p aodv.Packet, why aodv.Reason) {
	h.heldBytes -= len(p.Bytes)
	h.counters.dropped[string(why)]++
	if why != aodv.NotFound || !p.Local && h.isNode(p.Src) || h.icmpLeft == 0 {
		return // another node learns of the failure from the RERR
	}
	if message := hostUnreachable(p.Bytes); message != nil {
		h.icmpLeft--
		if unix.Sendto(h.icmp, message, 0, &unix.SockaddrInet4{Addr: p.Src.IP().As4()}) != nil {
			h.counters.sendErrors++
		}
	}
}

func (h nodeHost) isNode(addr wire.Addr) bool {
	_, ok := h.node.Lookup(addr)
	return ok
}

func (h nodeHost) RouteChanged(r aodv.Route) {
	h.counters.routeChanges++
	if peer := h.peers[r.NextHop]; r.Valid && peer != nil {
		h.Log.Info("AODV route found", "destination", r.Dest.IP(), "via", r.NextHop.IP(), "hops", r.Hops)
		h.SetRoute(r.Dest.IP(), r.NextHop.IP(), peer.port.index)
	} else {
		h.Log.Info("AODV route ended", "destination", r.Dest.IP())
		h.SetRoute(r.Dest.IP(), netip.Addr{}, 0)
	}
}

func (nodeHost) Random() float64 { return rand.Float64() }

func (h nodeHost) Motion() (aodv.Motion, bool) {
	if age := time.Since(h.fixAt); age < fixLifetime {
		m := h.fix
		for i := range 3 {
			m.Position[i] += m.Velocity[i] * age.Seconds()
		}
		return m, true
	}
	if at := h.settings.Position; len(at) == 2 {
		return motionAt(at[0], at[1], 0, 0), true
	}
	return aodv.Motion{}, false
}
