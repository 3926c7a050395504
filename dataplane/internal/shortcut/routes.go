package shortcut

import (
	"sync/atomic"

	"carom/internal/traffic/abi"
)

// The structures mirror bpf/route.h.

// Hop is what sending to a neighbour takes.
type Hop struct {
	// MACs are the frame's first twelve bytes.
	MACs    [3]uint32
	Ifindex uint32
	// MTU is 0 if packets need a closer look.
	MTU  uint16
	Slot uint16
	// Attached means that the packet's destination is the neighbour.
	Attached bool
	// Stacked means that the port's frames go by its stack.
	Stacked bool
	// Filtered means that the port has a filter on its way out.
	Filtered bool
	// Discards stands for a route that drops. It matters only without the workers.
	Discards bool
}

// stack has no wires if the workers must choose among them.
type stack struct {
	tags  [2]uint32
	count uint32
	wires [abi.Members]struct{ ifindex, slot uint32 }
}

// Host is a neighbour, in a hash table that is laid out as the workers' is.
type Host struct {
	Hi, Lo uint64
	Hop
	// Used is set by each packet.
	Used uint32
}

// Bank is all that forwarding depends on, apart from the tries.
type Bank struct {
	Salt                  uint64
	groupCount, hostCount uint32
	On                    [abi.Ports]bool
	groups                [abi.Groups]struct{ first, count uint16 }
	hops                  [abi.Hops]Hop
	hosts                 [abi.Hosts]Host
	stacks                [abi.Ports]stack
	filters               uint32
	standsBy, hasFabric   bool
	guards                [abi.Ports]guard
	origins               [abi.Groups]origin
	diverts, services     bool
	tapCount              uint16
	address               [4]byte
	taps                  [abi.Taps]tap
	roles                 [abi.Ports]uint8
	areasOf               [abi.Groups]uint8
	areas                 [abi.Areas]area
	pairsOf               [abi.Groups]uint16
	pairs                 [abi.Pairs][abi.PairBuckets]uint16
	ways                  [abi.Legs]uint32
	legs                  [abi.Legs]leg
	markCount             uint64
	marks                 [abi.Marks]uint32
}

type shared struct {
	generation atomic.Uint64
	_          [56]byte
	refusing   [abi.Ports]bool
	cpus       [abi.Ports]uint16
	banks      [2]Bank
}

// AddGroup appends the next group, from 0 on. Without hops, or without room for them, it is left to the workers.
func (b *Bank) AddGroup(members []Hop) (fits bool) {
	g := &b.groups[b.groupCount]
	if g.first, g.count = 0, 0; b.groupCount > 0 {
		before := b.groups[b.groupCount-1]
		g.first = before.first + before.count
	}
	if b.groupCount++; int(g.first)+len(members) <= abi.Hops {
		g.count = uint16(copy(b.hops[g.first:], members))
	}
	return int(g.count) == len(members)
}

// SetHosts sizes the table of hosts, to a power of two up to Hosts, and returns it empty.
func (b *Bank) SetHosts(n int) []Host {
	b.hostCount = uint32(n)
	clear(b.hosts[:n])
	return b.hosts[:n]
}

// Publish has fill complete an empty bank, and then makes it current. No packet
// is routed by an older one after it returns.
func (s *kernel) Publish(fill func(*Bank)) {
	b := &s.shared.banks[^s.shared.generation.Load()&1]
	b.groupCount, b.hostCount, b.On, b.standsBy = 0, 0, [abi.Ports]bool{}, false
	fill(b)
	s.shared.generation.Add(1)
}

// Refusing reports whether a port has failed to transmit at all. Its packets
// then go to the workers, until Retry.
func (s *kernel) Refusing(slot uint16) bool { return s.shared.refusing[slot] }

// Retry gives every port another chance.
func (s *kernel) Retry() { s.shared.refusing = [abi.Ports]bool{} }

// Hosts returns the current table of hosts.
func (s *kernel) Hosts() []Host {
	b := &s.shared.banks[s.shared.generation.Load()&1]
	return b.hosts[:b.hostCount]
}
