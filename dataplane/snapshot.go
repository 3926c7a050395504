package dataplane

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
	"sync/atomic"

	"carom/fib"
)

// maxPorts bounds the ports, so that a byte indexes arrays of them unchecked.
const maxPorts = 256

// snapshot is a State compiled for the workers, which read it without locks.
type snapshot struct {
	*State
	// direct has the adjacency of each group with one resolved gateway.
	direct  []adjacency
	groups  []group
	ports   [maxPorts]*port // by slot
	slots   []uint8         // those in use
	byIndex map[int]*port
	hosts   []host // an open-addressed hash table
	fabric  *fabric
}

type port struct {
	Port
	slot uint8
	edge bool
	area *area // nil unless the port leads to the fabric
}

// adjacency is what sending to a neighbour takes.
type adjacency struct {
	macs0 uint64 // the frame's first twelve bytes, in native order
	macs1 uint32
	mtu   uint16 // 0 if packets need a closer look, which no length passes
	slot  uint8
}

type group struct {
	action  Action
	watched bool
	hops    []hop
	area    *area // where its packets are balanced, if anywhere
}

type hop struct {
	adjacency
	port *port // nil if the interface is not Carom's
	via  netip.Addr
}

// host is a resolved neighbour.
type host struct {
	addr fib.Addr6
	adjacency
	used atomic.Bool
}

func compile(state *State, slots map[string]uint8) *snapshot {
	s := &snapshot{State: state, byIndex: map[int]*port{}}
	for _, p := range state.Ports {
		slot := slots[p.Name]
		s.ports[slot] = &port{Port: p, slot: slot}
		s.slots = append(s.slots, slot)
		s.byIndex[p.Index] = s.ports[slot]
	}
	s.hosts = make([]host, 2<<bits.Len(uint(len(state.Neighbors))))
	for n, mac := range state.Neighbors {
		if p := s.byIndex[n.Ifindex]; p != nil {
			h := s.host(p.slot, fib.From6(n.Addr))
			h.addr, h.adjacency = fib.From6(n.Addr), p.towards(mac)
		}
	}
	s.compileFabric()
	s.groups = make([]group, max(len(state.Groups), 1))
	s.direct = make([]adjacency, len(s.groups))
	for id := 1; id < len(state.Groups); id++ {
		from, g := state.Groups[id], &s.groups[id]
		if g.action, g.watched = from.Action, from.Watched; g.action != Forward {
			continue
		}
		g.hops = s.compileHops(from.NextHops)
		if len(g.hops) == 1 && !g.watched {
			s.direct[id] = g.hops[0].adjacency
		}
		if from.Transit && len(g.hops) > 0 && !slices.ContainsFunc(g.hops, func(h hop) bool { return h.port == nil || h.port.area == nil }) {
			g.area = g.hops[0].port.area
		}
	}
	return s
}

// compileHops keeps the next hops that are best placed to deliver: resolved
// ones if there are any, and else those on Carom's ports.
func (s *snapshot) compileHops(nextHops []NextHop) []hop {
	hops, best := make([]hop, 0, len(nextHops)), 0
	for _, n := range nextHops {
		h, rank := hop{port: s.byIndex[n.Ifindex], via: n.Addr}, 2
		switch {
		case h.port == nil:
			rank = 0
		case h.port.NoLinkLayer:
			h.adjacency = h.port.towards(MAC{})
		case n.Addr.IsValid():
			if h.adjacency = s.host(h.port.slot, fib.From6(n.Addr)).adjacency; h.mtu == 0 {
				rank = 1
			}
		}
		if rank > best {
			hops, best = hops[:0], rank
		}
		if rank == best {
			hops = append(hops, h)
		}
	}
	return hops
}

func (p *port) towards(to MAC) adjacency {
	macs := append(to[:], p.MAC[:]...)
	return adjacency{binary.NativeEndian.Uint64(macs), binary.NativeEndian.Uint32(macs[8:]), uint16(min(p.MTU, 0xffff)), p.slot}
}

// host returns a neighbour's entry, which has no MTU if it is unresolved.
// IPv4 addresses are given in their IPv4-mapped form.
func (s *snapshot) host(slot uint8, addr fib.Addr6) *host {
	for i := mix(addr.Hi, addr.Lo, uint64(slot)); ; i++ {
		if h := &s.hosts[i&uint64(len(s.hosts)-1)]; h.mtu == 0 || h.addr == addr && h.slot == slot {
			return h
		}
	}
}

// resolve returns the adjacency of a hop for a packet's destination.
func (s *snapshot) resolve(h *hop, frame *header) *adjacency {
	if h.mtu != 0 || h.via.IsValid() || h.port == nil {
		return &h.adjacency
	}
	host := s.host(h.port.slot, frame.destination())
	if !host.used.Load() {
		host.used.Store(true)
	}
	return &host.adjacency
}

// pick chooses among hops by the low half of a flow hash.
func pick(hops []hop, hash uint64) *hop { return &hops[uint64(uint32(hash))*uint64(len(hops))>>32] }
