// Package aodv is AODV (RFC 3561) and four variants of it, as a state machine
// without I/O. The router, the simulator and the model checker all drive it.
//
// Of the RFC's readings it takes one that is free of loops. Along a route, each
// valid next hop has a higher sequence number, or the same and fewer hops.
package aodv

import (
	"math"
	"time"

	"carom/control/internal/aodv/wire"
)

// Time counts from any fixed moment before the node's start.
type Time = time.Duration

// Never is later than every deadline.
const Never Time = math.MaxInt64

// The parameters of RFC 3561 section 10.
const (
	ActiveRouteTimeout = 3 * time.Second
	NodeTraversalTime  = 40 * time.Millisecond
	NetTraversalTime   = 2 * NodeTraversalTime * netDiameter
	DeletePeriod       = 5 * ActiveRouteTimeout

	allowedHelloLoss  = 2
	blacklistTimeout  = rreqRetries * NetTraversalTime
	helloInterval     = time.Second
	localAddTTL       = 2
	maxRepairTTL      = netDiameter * 3 / 10
	myRouteTimeout    = 2 * ActiveRouteTimeout
	netDiameter       = 35
	nextHopWait       = NodeTraversalTime + 10*time.Millisecond
	pathDiscoveryTime = 2 * NetTraversalTime
	rateLimit         = 10 // RREQs, and RERRs, a second
	rreqRetries       = 2
	timeoutBuffer     = 2
	ttlStart          = 1
	ttlIncrement      = 2
	ttlThreshold      = 7
)

// Bounds and choices of our own.
const (
	maxRoutes      = 4096
	maxNeighbors   = 1024
	maxRequests    = 8192 // remembered, to recognise duplicates
	maxDiscoveries = 64
	maxWaiting     = 64 // packets, for each discovery
	// maxLifetime is below DeletePeriod, so that no route outlives its next hop's entry.
	maxLifetime = 2 * myRouteTimeout
	// silenceLimit lets the last allowed hello be late.
	silenceLimit = allowedHelloLoss*helloInterval + 2*NodeTraversalTime
	// choiceWindow is how long an r-ext destination collects copies of a request.
	choiceWindow = 2 * NodeTraversalTime
	// SignalLifetime is how long a reading of signal strength counts.
	SignalLifetime = 5 * time.Second
)

// Variant names a version of the protocol.
type Variant string

// The variants.
const (
	RFC3561 Variant = "rfc3561"
	Ext     Variant = "ext"
	RExt    Variant = "r-ext"
	RD      Variant = "rd"
	BA      Variant = "ba"
)

// Variants lists them all.
var Variants = []Variant{RFC3561, Ext, RExt, RD, BA}

// Predicts reports whether the variant acts on signal strength.
func (v Variant) Predicts() bool { return v == RD || v == BA }

// Rule names a rule that keeps routes free of loops.
type Rule string

// The rules that the model checker can remove, to show that it finds the loop.
const (
	// RuleFresher takes a route only if it is fresher, or as fresh and better.
	RuleFresher Rule = "fresher"
	// RuleRaise raises a route's sequence number when the route is lost.
	RuleRaise Rule = "raise"
	// RuleReverse lets data refresh only the route that it follows, not the one back.
	RuleReverse Rule = "reverse"
	// RuleReboot learns no route during the wait after a reboot.
	RuleReboot Rule = "reboot"
)

// Rules lists them all.
var Rules = []Rule{RuleFresher, RuleRaise, RuleReverse, RuleReboot}

// The parts of r-ext that the simulator can remove, to show what each gains.
const (
	// RuleLongestLived answers along the longest-lived path, not the first.
	RuleLongestLived Rule = "let"
	// RuleCollect has the destination wait for copies, and then raise its number.
	RuleCollect Rule = "wait"
)

// Config holds a node's settings.
type Config struct {
	Variant     Variant
	LocalRepair bool
	// Acknowledge asks for a RREP-ACK to each reply, to find one-way links.
	Acknowledge bool
	// NoHellos leaves it to the link layer to report breaks.
	NoHellos bool
	// Density and ControlFactor are d and Cf of Windianto et al.
	Density, ControlFactor float64
	// Range is the radio's, in metres.
	Range float64
	// WeakSignal is the strength in dBm below which a link may soon break.
	WeakSignal float64
	Without    Rule
}

// Packet is a data packet. The node reads only its addresses.
type Packet struct {
	Src, Dst wire.Addr
	// Local marks a packet that enters the AODV network at this node.
	Local bool
	// ID and Bytes are the host's.
	ID    int
	Bytes []byte
}

// Reason says why a packet was dropped.
type Reason string

// The reasons.
const (
	NotFound  Reason = "discovery_failed"
	NoRoute   Reason = "no_route"
	QueueFull Reason = "queue_full"
)

// Host is the world around a node. Its methods must not change the node.
type Host interface {
	// Send transmits a message, which nobody changes afterwards.
	Send(to wire.Addr, ttl uint8, m *wire.Message)
	Forward(p Packet, nextHop wire.Addr)
	Drop(p Packet, why Reason)
	// RouteChanged reports a route that became valid or invalid, or has a new next hop.
	RouteChanged(r Route)
	// Random is uniform in [0, 1).
	Random() float64
	// Motion reports where the node is, if that is known.
	Motion() (Motion, bool)
}
