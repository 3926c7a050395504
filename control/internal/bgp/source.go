package bgp

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"carom/control/internal/bgp/rpki"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/internal/api"
)

// Source is a BGP speaker as the router sees it: Carom's own, GoBGP in a child
// process, or a gobgpd elsewhere. Its methods may be called concurrently.
type Source interface {
	// Describe returns "embedded" or "remote", and the address of the gRPC API.
	Describe() (mode, address string)
	// Identity fails while the speaker cannot be reached.
	Identity(ctx context.Context) (Identity, error)
	// Follow gives the feed every route, and then every change. It returns when
	// ctx ends or the speaker is lost, and never uses the feed afterwards.
	Follow(ctx context.Context, to *Feed) error
	// Peers lists the neighbours in any order.
	Peers(ctx context.Context) ([]api.BGPPeer, error)
	// Routes calls each, in order and while it returns true, for the unicast
	// routes that a neighbour was sent, or else for those that it has sent.
	Routes(ctx context.Context, neighbor string, sent bool, each func(api.BGPRoute) bool) error
	// Originate announces or withdraws one of the router's own prefixes.
	Originate(ctx context.Context, prefix netip.Prefix, withdraw bool) error
	// Drop ends a session without a graceful restart. It may then start again.
	Drop(ctx context.Context, neighbor string) error
	// Survey is called only once Follow has dumped the table.
	Survey(ctx context.Context, wanted []netip.Prefix) (Survey, error)
	// flows returns the FlowSpec routes, and bestPaths those of the unicast prefixes that have one.
	flows(ctx context.Context) ([]flow, error)
	bestPaths(ctx context.Context, prefixes []netip.Prefix, each func(netip.Prefix, sourced)) error
	// Close ends the sessions that run on this router with a Cease.
	Close()
}

// Options connect a source to the router.
type Options struct {
	Log  *slog.Logger
	Host func() *kernel.Host
	RIB  interface {
		Reach(rib.NextHop) rib.Reach
		Version() uint64
	}
	// ID is the path identifier of our own prefixes, by which a later run knows them. It is not 0.
	ID uint32
	// Deferral, unless 0, is the longest that a restarting speaker waits for all its neighbours.
	Deferral time.Duration
	// Prepare, unless nil, is given Carom's own speaker before its sessions start.
	Prepare func(context.Context, *speaker.Speaker)
}

// Identity is who a speaker says that it is.
type Identity struct {
	AS       uint32
	RouterID string
	// Speaker is "carom" or "gobgp", and Reason says why. A remote gobgpd has neither.
	Speaker, Reason string
}

// Feed takes what a speaker learns. None of its functions blocks for long.
type Feed struct {
	// Set gives a prefix its route, or withdraws it if that is nil.
	Set func(netip.Prefix, *rib.Path)
	// Apply is Set for a speaker that coalesces its changes itself. It blocks until there is room for more.
	Apply func([]rib.Change)
	// Reject counts a path that has no usable next hop, and RejectMany several, of which it describes the last.
	Reject     func(error)
	RejectMany func(count uint64, last error)
	// Dumped follows the routes that the speaker had at first.
	Dumped func()
	// Peer reports the state of a session, as one of api.BGPStates. Calls must not overlap.
	Peer func(address string, as uint32, state string)
	// Originated is closed once the speaker has been told of the router's own prefixes.
	Originated <-chan struct{}
	// Doubt names a prefix that the speaker may announce for us, or not.
	Doubt func(netip.Prefix)
	// FlowsChanged follows a change to the FlowSpec routes.
	FlowsChanged func()
	// ValidatesFlows reports whether FlowSpec routes are being validated.
	ValidatesFlows func() bool
}

// Survey is how a speaker stands.
type Survey struct {
	Neighbors []Neighbor
	// Sent tells, of each of our prefixes that was asked about, whether some
	// neighbour has it. Absent are those that the speaker itself lacks.
	Sent   map[netip.Prefix]bool
	Absent []netip.Prefix
	// Unreachable are the next hops of neighbours' paths that no route leads to. Only Carom's own speaker tells them.
	Unreachable []netip.Addr
	// Caches are GoBGP's RPKI caches. Those of Carom's own speaker can be asked at any time.
	Caches []rpki.Status
	// Problems are for `carom status`.
	Problems []problem.Problem
	// Deferring is set while the speaker waits for its neighbours after a graceful restart.
	Deferring bool
	// Awaited names the neighbours that it still waits for.
	Awaited []string
	// Again is when to ask next.
	Again time.Duration
}

// Neighbor is a neighbour in a Survey.
type Neighbor struct {
	// Name is its address, with the zone of a link-local one.
	Name                  string
	External, Established bool
	// Limited means that its prefix limit holds it down.
	Limited  bool
	Multihop bool
	// Source is our address, if it is configured.
	Source string
}
