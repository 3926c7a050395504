package pipeline

import (
	"math"
	"math/bits"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/gaissmai/bart"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/abi"
)

// MaxPorts bounds the ports, with their wires and aliases.
const MaxPorts = abi.Ports

// Snapshot is a State compiled for the workers, which read it without locks.
type Snapshot struct {
	*State
	// choices has, by group, the adjacencies that the fast path picks from.
	// A group with only one has it at its own index. multipath means that some has several.
	choices     []choice
	adjacencies []Adjacency
	multipath   bool
	// lowered has them too, if any leads out by a VLAN.
	lowered []lowered
	// exits has them for the packets of connections.
	exits []exit

	Routes  []Route // by group
	BySlot  [MaxPorts]*Interface
	Slots   []uint16 // those in use
	ByIndex map[int]*Interface
	Hosts   []Host               // an open-addressed hash table
	claims  *bart.Table[[]Claim] // by destination; nil without any
	// addresses is compiled when it is first needed.
	addresses func() *addresses
	// hold is Exceptions.Hold.
	hold   *bart.Lite
	fabric *fabric
	// passing is the fabric whose source routes pass, also where none ends here.
	passing *fabric

	// Origins has the slots that each group leads to, if any port checks the
	// reverse path. origins sums that up.
	Origins [][]uint16
	origins []uint16
	// Whether any port has a filter on its way out, and whether one to the fabric has.
	filtersOut, fabricFiltersOut bool
	// tracks means that some port is tracked.
	tracks bool
}

// Interface is a Port in its slot, which it keeps for as long as it is configured.
type Interface struct {
	Port
	Slot uint16
	edge bool
	area *area // nil unless the port leads to the fabric
	Guard
	// Caution is one of package abi's levels.
	Caution uint8
	// Features are those of the port, and WireFeatures those of all ports whose frames travel on it.
	Features, WireFeatures Features
	// SampleRate is the port's, or 0. wireRate is the lowest of those whose frames travel on it.
	SampleRate, wireRate uint32

	// Stacked means that its frames travel on Wires, with Tags.
	Stacked bool
	Wires   []*Interface
	Tags    packet.Tags
	// Identities are the ports whose frames travel on this one.
	Identities []Identity
	// Idle are those whose frames would, if the port were up and this wire in use.
	Idle []Identity
	// Receiver gets all that comes in here, unless receivers tell them apart.
	Receiver  *Interface
	receivers receivers
	byVLAN    *vlans
	// untagged is the only receiver of such frames, or nil.
	untagged *Interface
	// together, unless nil, stands for all of a wire's ports in a batch that has their frames mixed. Only it isSeveral.
	together  *Interface
	isSeveral bool
}

// Adjacency is what sending to a neighbour takes.
type Adjacency struct {
	MACs0 uint64 // the frame's first twelve bytes, in native order
	MACs1 uint32
	MTU   uint16 // longer packets need a closer look; 0 while it is unresolved
	Slot  uint16
}

// choice is a run of adjacencies. The zero value leads to one that no packet fits.
type choice struct{ first, count uint32 }

// Route is a compiled Group.
type Route struct {
	action   Action
	watched  bool
	linux    bool
	filtered bool // on the way out of any hop's port
	mtu      int  // 0 unless it is below that of a port
	// maxFrame is the longest frame that fits every hop.
	maxFrame uint32
	// Slow keeps its packets on the slow path.
	Slow bool
	// Tracked means that a hop's port is, so that only the packets of connections are Carom's.
	Tracked bool
	Hops    []Hop
	area    *area // where its packets are balanced, if anywhere
	mix
}

// Discards reports whether it drops its packets on purpose.
func (g *Route) Discards() bool { return g.action != Forward && g.action != Punt && !g.linux }

// NeedsWorker reports whether Carom forwards its packets, but only on the slow path.
func (g *Route) NeedsWorker() bool { return g.Slow && !g.linux }

// Hop is a compiled NextHop.
type Hop struct {
	Adjacency
	Out *Interface // nil if the interface is not Carom's
	Via netip.Addr
}

// Host is a resolved neighbour.
type Host struct {
	Addr fib.Addr6
	Adjacency
	used atomic.Bool
}

// Exceptions are where the router cannot forward as the State would have it. Ports are given by name.
type Exceptions struct {
	// Failed ports would not open. What would leave by them is Linux's.
	Failed map[string]bool
	// Unstacked ports are served by themselves, and not through their wires.
	Unstacked map[string]bool
	// Hold is set while frames may come from an earlier run's program. It has the blackholes that are new since that run.
	Hold *bart.Lite
}

// Compile prepares a State whose ports have these slots.
func Compile(state *State, slots map[string]uint16, x Exceptions) *Snapshot {
	s := &Snapshot{State: state, ByIndex: map[int]*Interface{}, hold: x.Hold}
	s.addresses = sync.OnceValue(s.compileAddresses)
	for _, port := range state.Ports {
		p := &Interface{Port: port, Slot: slots[port.Name], Stacked: port.Stack != nil && !x.Unstacked[port.Name]}
		s.BySlot[p.Slot], s.Slots = p, append(s.Slots, p.Slot)
		s.tracks = s.tracks || p.Tracked
		if !x.Failed[p.Name] && !p.WireOnly && (!p.Stacked || !p.Stack.ReceiveOnly) {
			s.ByIndex[p.Index] = p
		}
	}
	s.compileStacks(slots, x)
	s.Hosts = make([]Host, 2<<bits.Len(uint(len(state.Neighbors))))
	for n, mac := range state.Neighbors {
		if p := s.ByIndex[n.Ifindex]; p != nil {
			h := s.host(p.Slot, fib.From6(n.Addr))
			h.Addr, h.Adjacency = fib.From6(n.Addr), p.towards(mac)
		}
	}
	s.compileFabric()
	s.compileClaims()
	s.Routes = make([]Route, max(len(state.Groups), 1))
	s.choices, s.adjacencies = make([]choice, len(s.Routes)), make([]Adjacency, len(s.Routes))
	for id := 1; id < len(state.Groups); id++ {
		from, g := state.Groups[id], &s.Routes[id]
		if g.action, g.watched, g.linux = from.Action, from.Watched, from.Linux; g.action != Forward {
			continue
		}
		g.Hops = s.compileHops(from.NextHops)
		if from.Resilient {
			g.Hops = keepPlaces(from.NextHops, g.Hops)
		}
		g.linux = g.linux || len(g.Hops) > 0 && g.Hops[0].Out == nil
		g.Slow = g.watched || g.linux
		g.Tracked = slices.ContainsFunc(g.Hops, func(h Hop) bool { return h.Out != nil && h.Out.Tracked })
		g.limit(from.MTU)
		s.offer(id)
		s.compileMix(g, &state.Groups[id])
	}
	s.compileDraws()
	s.compileLowered()
	s.compileGuards()
	s.compileTogether()
	s.compileExits()
	s.compileFeatures()
	s.compileSampling()
	return s
}

// offer gives the fast path a group's adjacencies.
func (s *Snapshot) offer(id int) {
	switch g := &s.Routes[id]; {
	case g.Slow || g.Tracked:
	case len(g.Hops) == 1:
		s.choices[id], s.adjacencies[id] = choice{uint32(id), 1}, g.Hops[0].Adjacency
	case len(g.Hops) > 1:
		s.choices[id], s.multipath = choice{uint32(len(s.adjacencies)), uint32(len(g.Hops))}, true
		for _, h := range g.Hops {
			s.adjacencies = append(s.adjacencies, h.Adjacency)
		}
	}
}

// limit applies a route's own MTU. The hosts of a subnet know nothing of it.
func (g *Route) limit(mtu int) {
	g.maxFrame = math.MaxUint32
	for i := range g.Hops {
		h := &g.Hops[i]
		if mtu != 0 && h.Out != nil && mtu < h.Out.MTU {
			g.mtu, g.Slow, h.MTU = mtu, g.Slow || !h.Via.IsValid(), min(h.MTU, uint16(min(mtu, 0xffff)))
		}
		g.maxFrame = min(g.maxFrame, uint32(h.MTU)+packet.EthLen)
	}
}

// compileHops keeps the next hops that are best placed to deliver: resolved
// ones if there are any, and else those on Carom's ports.
func (s *Snapshot) compileHops(nextHops []NextHop) []Hop {
	hops, best := make([]Hop, 0, len(nextHops)), 0
	for _, n := range nextHops {
		h, rank := Hop{Out: s.ByIndex[n.Ifindex], Via: n.Addr}, 2
		switch {
		case h.Out == nil:
			rank = 0
		case h.Out.NoLinkLayer:
			h.Adjacency = h.Out.towards(MAC{})
		case n.Addr.IsValid():
			if h.Adjacency = s.host(h.Out.Slot, fib.From6(n.Addr)).Adjacency; h.MTU == 0 {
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

// keepPlaces puts the usable hops, which are some of the next hops in their order, back in their places. They also fill the gaps.
func keepPlaces(nextHops []NextHop, usable []Hop) []Hop {
	if len(usable) == 0 || usable[0].Out == nil {
		return usable
	}
	hops, next := make([]Hop, len(nextHops)), 0
	for i, n := range nextHops {
		hops[i] = usable[i%len(usable)]
		if next < len(usable) && usable[next].Via == n.Addr && usable[next].Out.Index == n.Ifindex {
			hops[i] = usable[next]
			next++
		}
	}
	return hops
}

func (p *Interface) towards(to MAC) Adjacency {
	first, rest := packet.MACWords(to, p.MAC)
	return Adjacency{first, rest, uint16(lowerMTU(lowerMTU(min(p.MTU, 0xffff), p.IPv4.MTU), p.IPv6.MTU)), p.Slot}
}

// host returns a neighbour's entry, which has no MTU if it is unresolved.
// IPv4 addresses are given in their IPv4-mapped form.
func (s *Snapshot) host(slot uint16, addr fib.Addr6) *Host {
	for i := packet.Mix(addr.Hi, addr.Lo, uint64(slot)); ; i++ {
		if h := &s.Hosts[i&uint64(len(s.Hosts)-1)]; h.MTU == 0 || h.Addr == addr && h.Slot == slot {
			return h
		}
	}
}

// resolve returns the adjacency of a hop for a packet's destination.
func (s *Snapshot) resolve(h *Hop, frame *packet.Frame) *Adjacency {
	if h.MTU != 0 || h.Via.IsValid() || h.Out == nil {
		return &h.Adjacency
	}
	hi, lo := frame.Destination()
	return s.useHost(h.Out.Slot, fib.Addr6{Hi: hi, Lo: lo})
}

// useHost returns the adjacency of a host on an attached subnet, and notes that it gets traffic.
func (s *Snapshot) useHost(slot uint16, addr fib.Addr6) *Adjacency {
	to := s.host(slot, addr)
	if !to.used.Load() {
		to.used.Store(true)
	}
	return &to.Adjacency
}

// UsedHosts returns the hosts on attached subnets that were sent packets since the last call.
func (s *Snapshot) UsedHosts() (used []NextHop) {
	for i := range s.Hosts {
		if h := &s.Hosts[i]; h.MTU != 0 && h.used.Swap(false) {
			used = append(used, NextHop{s.BySlot[h.Slot].Index, h.Addr.Addr().Unmap()})
		}
	}
	return used
}

// LeadsBy reports whether Carom's route to an address has a next hop on an interface, and an ordinary one.
func (s *Snapshot) LeadsBy(addr netip.Addr, ifindex int) bool {
	id := s.Table.Lookup(addr)
	if int(id) >= len(s.Groups) || s.Routes[id].Slow || s.ByIndex[ifindex] == nil {
		return false
	}
	return slices.ContainsFunc(s.Groups[id].NextHops, func(next NextHop) bool { return next.Ifindex == ifindex })
}

// Subnets returns those of all ports.
func (s *Snapshot) Subnets() (subnets []netip.Prefix) {
	for _, p := range s.Ports {
		subnets = append(subnets, p.Addrs...)
	}
	return subnets
}

// pick chooses among hops by the low half of a flow hash.
func pick(hops []Hop, hash uint64) *Hop { return &hops[uint64(uint32(hash))*uint64(len(hops))>>32] }
