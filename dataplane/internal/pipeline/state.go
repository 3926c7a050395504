package pipeline

import (
	"net/netip"

	"carom/fib"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/conntable"
)

// State is everything that forwarding depends on, apart from the content of
// the table. A published State must not be changed.
type State struct {
	Table fib.Table
	Ports []Port
	// Groups is indexed by fib.Group. Element 0 is unused.
	Groups []Group
	// Neighbors are the next hops whose MAC address is known.
	Neighbors map[NextHop]MAC
	// Local are the host's own addresses, and Beyond the subnets on its other
	// interfaces. Traffic for both is Linux's.
	Local, Beyond []netip.Prefix
	// Addresses are the host's own, in the order of their interfaces. One is the source of ICMP errors on a port without any.
	Addresses []netip.Addr
	// Claims select traffic that is given back to Linux, whatever its route.
	Claims []Claim
	// RouterID is the source of ICMP errors if there is no other.
	RouterID netip.Addr
	// SourceRoutes lets loose source routes pass that are not addressed to this host.
	SourceRoutes bool
	// ICMPRate bounds the ICMP errors that each worker sends in a second.
	ICMPRate int
	// Shortcut lets XDP forward ordinary packets itself where AF_XDP would copy them.
	Shortcut bool
	// Fabric is nil unless the router takes part in two-phase balancing.
	Fabric *Fabric
	// Passing, without a Fabric, lets the source routes of other routers'
	// balancing through. Only its Routers and its Areas' Ports count.
	Passing *Fabric
	// Translator is nil unless the router has services.
	Translator Translator
	// Endpoints are all that the Translator may care for: its services' addresses,
	// with port 0, and its backends. Without them, no packet takes the shortcut.
	Endpoints []netip.AddrPort
	// Guards are by port name.
	Guards map[string]Guard
	// SampleRates has, by port name, one in how many packets is sampled.
	SampleRates map[string]uint32
	// Connections, which only the router can make, are forwarded although they pass a tracked port.
	Connections *conntable.Table
}

// MAC is an Ethernet address.
type MAC [6]byte

// Port is an interface that Carom forwards on.
type Port struct {
	Name string
	// Index is the kernel's, or 0 while the interface does not exist.
	Index int
	// Up is the administrative state.
	Up  bool
	MAC MAC
	MTU int
	// NoLinkLayer marks a port that carries bare IP packets, such as TUN.
	NoLinkLayer bool
	// Bridge marks a port that also switches frames.
	Bridge bool
	// Offloaded marks a port on which hosts leave checksums unfinished. Any port
	// in copy mode is treated so.
	Offloaded  bool
	Addrs      []netip.Prefix
	IPv4, IPv6 Family

	// Stack is set for a VLAN, a bond or a macvlan, which XDP serves through the ports below.
	Stack *Stack
	// AliasOf names the port that receives in this one's place, as for a virtual MAC address.
	AliasOf string
	// WireOnly marks a port that is listed only for the sake of those on top of it.
	WireOnly bool
	// Trunk means that tagged frames are expected, for ports or for Linux.
	Trunk bool
	// Prompt keeps the port's interrupts undeferred, so that its ring does not overflow with BFD's packets in it.
	Prompt bool
	// Tracked leaves to Linux all that comes in or leaves by the port, apart from the State's Connections.
	Tracked bool
}

// Stack says how a port's frames look on the wire.
type Stack struct {
	// Wires name the ports below, and Active those that may carry traffic now.
	Wires, Active []string
	// Listening are those of the others that receive all the same.
	Listening []string
	// VLANs has at most two, the outer one first.
	VLANs []VLAN
	// ReceiveOnly leaves the sending to Linux.
	ReceiveOnly bool
}

// VLAN is a tag.
type VLAN struct{ EtherType, ID uint16 }

// Family is a port's settings for one version of IP.
type Family struct {
	// MTU, unless 0, is lower than the port's.
	MTU int
	// LinuxForwards means that packets from the port can be given back to Linux.
	LinuxForwards bool
	// Ignored leaves all that the port receives to Linux.
	Ignored bool
	// ErrorsFromInbound gives ICMP errors an address of the port that the packet came in by, as IPv6 always does.
	ErrorsFromInbound bool
}

// Claim selects packets, as an IPsec policy does. A protocol or a port of 0 matches all.
type Claim struct {
	Source, Destination         netip.Prefix
	Protocol                    uint8
	SourcePort, DestinationPort uint16
}

// NextHop is a neighbour on an interface. Without an address, it stands for
// the packet's own destination on that interface.
type NextHop struct {
	Ifindex int
	Addr    netip.Addr
}

// Action is what a group does with packets.
type Action uint8

// The actions. A group that forwards but has no next hop has no route.
const (
	Forward     Action = iota
	Blackhole          // drop silently
	Unreachable        // drop, with ICMP host unreachable
	Prohibit           // drop, with ICMP administratively prohibited
	Punt               // hand to Options.Punt
)

// Group is a next-hop group.
type Group struct {
	Action Action
	// NextHops share the flows evenly. One that is repeated takes more.
	NextHops []NextHop
	// Resilient means that the others keep their places, and so their flows, while one is not resolved.
	Resilient bool
	// Transit marks routes that the other routers of the fabric have too, so
	// that a packet may reach its destination by way of any of them.
	Transit bool
	// Interior marks those of them that come from the fabric's own protocol.
	Interior bool
	// Egress, if valid, is the one router at which its packets leave the fabric, whichever way they go.
	Egress netip.Addr
	// MTU, unless 0, is the route's own.
	MTU int
	// Source, if valid, is the address from which the router's ICMP errors take this route.
	Source netip.Addr
	// Linux gives the packets back to Linux where that forwards, as is also
	// done when no next hop is on a port. Action applies elsewhere.
	Linux bool
	// Watched reports each packet to Options.Seen, at some cost in speed.
	Watched bool
}

// Fabric configures two-phase balancing.
type Fabric struct {
	// Address is where this router's tunnels start and end.
	Address netip.Addr
	// Routers are the addresses of the fabric's Caroms.
	Routers []netip.Addr
	// SourceRoute selects a loose source route instead of GRE in UDP.
	SourceRoute bool
	// PerPacket takes the buckets in turn instead of by flow.
	PerPacket bool
	// Edges are the indices of the ports whose traffic is balanced.
	Edges []int
	Areas []Area
}

// Buckets is the number of shares that an area's traffic is divided into.
const Buckets = abi.Buckets

// PairBuckets is the same for the traffic to one egress router.
const PairBuckets = abi.PairBuckets

// Area is a part of the fabric that balances on its own.
type Area struct {
	// Ports are the indices of the ports that lead to other routers.
	Ports         []int
	Intermediates []Intermediate
	// Buckets index Intermediates. Without them, packets take shortest paths.
	Buckets *[Buckets]uint16
	// Pairs take the place of Buckets for the groups that have such an Egress.
	Pairs map[netip.Addr]*[PairBuckets]uint16
	// InteriorOnly keeps other than Interior groups on their shortest paths.
	InteriorOnly bool
}

// Intermediate is a router that packets bounce off.
type Intermediate struct {
	Address netip.Addr
	// NextHops lead to it. They are empty for this router.
	NextHops []NextHop
}

// Translator rewrites packets before they are looked up.
type Translator interface {
	// Translate is given the IP packets of a batch, not yet validated and
	// perhaps padded, which it may change in place. It sets the verdict of
	// each. Workers, numbered from 0, call it at the same time.
	Translate(worker int, packets [][]byte, verdicts []Verdict)
	// Restore undoes the translation of a packet, which may be cut short, so
	// that an error about it reaches its sender and is recognised there.
	Restore(worker int, packet []byte)
}

// Verdict is what a Translator did with a packet.
type Verdict uint8

// The verdicts. The first two let the packet go on.
const (
	Untouched Verdict = iota
	Translated
	NoService     // for a service's address, but for none of its services or flows
	NoBackend     // no backend is healthy
	FlowTableFull // a new connection found no room
	// A fragment for a service, or from a backend, came before the first.
	EarlyRequest
	EarlyReply
)
