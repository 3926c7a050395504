package dataplane

import (
	"carom/dataplane/internal/pipeline"
	"carom/fib"
)

// What the control plane describes.
type (
	// State is everything that forwarding depends on, apart from the content of
	// the table. A published State must not be changed.
	State = pipeline.State
	// MAC is an Ethernet address.
	MAC = pipeline.MAC
	// Port is an interface that Carom forwards on.
	Port = pipeline.Port
	// Family is a port's settings for one version of IP.
	Family = pipeline.Family
	// Stack says how the frames of a VLAN, a bond or a macvlan look on the wire.
	Stack = pipeline.Stack
	// VLAN is a tag.
	VLAN = pipeline.VLAN
	// Claim selects packets that are given back to Linux.
	Claim = pipeline.Claim
	// NextHop is a neighbour on an interface.
	NextHop = pipeline.NextHop
	// Action is what a group does with packets.
	Action = pipeline.Action
	// Group is a next-hop group.
	Group = pipeline.Group
	// Fabric configures two-phase balancing.
	Fabric = pipeline.Fabric
	// Area is a part of the fabric that balances on its own.
	Area = pipeline.Area
	// Intermediate is a router that packets bounce off.
	Intermediate = pipeline.Intermediate
	// Translator rewrites packets before they are looked up.
	Translator = pipeline.Translator
	// Verdict is what a Translator did with a packet.
	Verdict = pipeline.Verdict
)

// The actions. A group that forwards but has no next hop has no route.
const (
	Forward     = pipeline.Forward
	Blackhole   = pipeline.Blackhole
	Unreachable = pipeline.Unreachable
	Prohibit    = pipeline.Prohibit
	Punt        = pipeline.Punt
	Throw       = pipeline.Throw
)

// The verdicts. The first two let the packet go on.
const (
	Untouched     = pipeline.Untouched
	Translated    = pipeline.Translated
	NoService     = pipeline.NoService
	NoBackend     = pipeline.NoBackend
	FlowTableFull = pipeline.FlowTableFull
)

// Buckets is the number of shares that an area's traffic is divided into.
const Buckets = pipeline.Buckets

// PairBuckets is the same for the traffic to one egress router.
const PairBuckets = pipeline.PairBuckets

// Loopback is a worker's pipeline between ports in memory, for benchmarks and tests.
type Loopback = pipeline.Loopback

// NewLoopback returns a pipeline with so many frames of 2,048 bytes. worker is
// its number for the Translator.
func NewLoopback(state *State, readers *fib.Readers, worker, frames int) (*Loopback, error) {
	return pipeline.NewLoopback(state, readers, worker, frames)
}
