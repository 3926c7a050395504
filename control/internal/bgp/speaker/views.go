package speaker

import (
	"errors"
	"net/netip"
	"time"

	"carom/control/internal/bgp/wire"
)

// ErrNoNeighbor is wrapped by the error for a name that no neighbour has.
var ErrNoNeighbor = errors.New("there is no such neighbour")

// Peer describes one session. It never changes, and the paths of the session share it.
type Peer struct {
	// Name is that of the neighbour's settings, or the address of a dynamic one.
	Name string
	// Address has a zone if it is link-local.
	Address, LocalAddress netip.Addr
	Port, LocalPort       uint16
	AS, LocalAS           uint32
	RouterID, LocalID     netip.Addr
	Kind                  Kind
	Client                bool
	// SentOpen and ReceivedOpen are whole messages.
	SentOpen, ReceivedOpen []byte
	// Hold and Keepalive are as agreed.
	Hold, Keepalive time.Duration
	Families        [wire.Families]bool
	// In and Out are how UPDATEs are written in each direction.
	In, Out wire.Format
	Since   time.Time
}

// Path is a path to a destination.
type Path struct {
	Family wire.Family
	// NLRI has the identifier that the path came with, or was sent with.
	NLRI wire.NLRI
	// LocalID tells it from the destination's other paths.
	LocalID uint32
	Attrs   wire.Attrs
	// From is nil for a path that was added here.
	From    *Peer
	Learned time.Time
	// Withdrawn occurs only in events.
	Withdrawn bool
	Best      bool
	// Multipath marks the best path and those that share its traffic.
	Multipath bool
	// Filtered means that a policy or a loop keeps it out.
	Filtered bool
	Stale    bool
	// Exempt marks a path that the router itself has added.
	Exempt bool
	// Unusable means that its next hop is unreachable, or that a FlowSpec rule is not valid.
	Unusable bool
	// Reason says why it is filtered, wins or loses, if the query asked.
	Reason string
}

// LocalPath is a path to add here. Family, NLRI and its ID identify it.
type LocalPath struct {
	Family wire.Family
	NLRI   wire.NLRI
	// Attrs with an unspecified next hop, or with none, get each session's own address.
	Attrs wire.Attrs
	// From makes it count as learned from another router, as the paths of an MRT dump do.
	// Only Address, AS and RouterID are read, and they are part of its identity. Without Address it still counts as local.
	From *Peer
	// Exempt means that Config.Local may change it, but not reject it.
	Exempt bool
	// Learned defaults to now.
	Learned time.Time
}

// View is one of the tables of RFC 4271.
type View uint8

// The views.
const (
	// Accepted has the paths that passed the import policy, as it left them, the best first.
	Accepted View = iota
	// Received has the paths as they came, with those that are filtered.
	Received
	// Advertised has what a neighbour was sent.
	Advertised
	// All is Accepted, followed by the filtered paths as they came.
	All
)

// Query selects paths.
type Query struct {
	View   View
	Family wire.Family
	// Neighbor is needed for Advertised. It narrows the other views.
	Neighbor string
	// Exact, unless nil, names the only destinations to look at. Their IDs are ignored.
	Exact []wire.NLRI
	// Match, unless nil, selects destinations. It must not call the speaker.
	Match func(wire.NLRI) bool
	// Sorted asks for the order of netip.Prefix.Compare.
	Sorted bool
	// WithFiltered adds to Advertised the paths that the export policy rejects.
	// With Explain, it also adds those that a rule of BGP holds back, without attributes.
	WithFiltered bool
	// Explain fills in each path's Reason.
	Explain bool
}

// State is a neighbour's state, as in RFC 4271.
type State uint8

// The states.
const (
	Idle State = iota
	Connect
	Active
	OpenSent
	OpenConfirm
	Established
)

func (s State) String() string {
	return [...]string{"idle", "connect", "active", "opensent", "openconfirm", "established"}[s]
}

// Admin says whether a neighbour is held down.
type Admin uint8

// The reasons to hold a neighbour down.
const (
	Up Admin = iota
	Disabled
	OverLimit
)

// Messages counts the messages in one direction.
type Messages struct {
	Open, Update, Notification, Keepalive, Refresh uint64
	// WithdrawUpdates counts the UPDATEs that withdraw, and WithdrawnPrefixes what they withdraw.
	WithdrawUpdates, WithdrawnPrefixes uint64
}

// FamilyStatus is how one family stands with a neighbour.
type FamilyStatus struct {
	Received, Accepted, Advertised int
	// Due counts the destinations that wait to be sent.
	Due                            int
	EndOfRIBReceived, EndOfRIBSent bool
	// Stale and LongLived mean that paths of an earlier session are kept.
	Stale, LongLived bool
}

// NeighborStatus is how a neighbour stands.
type NeighborStatus struct {
	Config Neighbor
	Name   string
	// Address is not valid while an unnumbered neighbour has not been found.
	Address netip.Addr
	Dynamic bool
	Kind    Kind
	// Adjacent means eBGP without multihop.
	Adjacent bool
	State    State
	Admin    Admin
	// ReleaseAt is when one that is OverLimit may come back, unless it is zero.
	ReleaseAt time.Time
	// Peer is nil unless the session is established.
	Peer *Peer
	// Down is when the last session ended, and Flaps how many have.
	Down  time.Time
	Flaps uint64
	// LastError is why the last session or attempt ended.
	LastError   string
	LastErrorAt time.Time
	// Restarting means that our routes wait for the neighbours' after our own restart.
	// Awaited means that this neighbour is one that they wait for.
	Restarting, Awaited bool
	Families            [wire.Families]FamilyStatus
	Sent, Received      Messages
	// Malformed counts the UPDATEs that RFC 7606 was applied to, and LastMalformed describes one.
	Malformed     uint64
	LastMalformed string
	// Unsendable counts the routes that fit in no message, or had no next hop that it could take.
	Unsendable uint64
}

// Interest is what a watcher wants to hear of.
type Interest struct {
	// Best is told of a destination's last state only, so it never falls behind by more than the table.
	Best bool
	// Received and Accepted are the neighbours' paths before and after the import policy.
	// Accepted includes the paths that are added here.
	Received, Accepted bool
	// Updates are the neighbours' UPDATEs as on the wire.
	Updates  bool
	Sessions bool
	// Initial begins with the present state of each of those but Updates.
	Initial bool
}

// EventKind says what an event is about.
type EventKind uint8

// The kinds of events.
const (
	// BestChanged has, for each destination, the best path, or all that share its traffic, or a withdrawal.
	BestChanged EventKind = iota
	PathsReceived
	PathsAccepted
	UpdateReceived
	SessionChanged
	// EndOfRIB is a neighbour's, for Family. It goes to those who watch Received or Accepted.
	EndOfRIB
	// InitialDone follows the present state.
	InitialDone
)

// Event is something that a watcher hears of.
type Event struct {
	Kind EventKind
	Time time.Time
	// Peer is the session that it is about, also when that has just ended. It may be nil.
	Peer   *Peer
	Paths  []Path
	Family wire.Family
	// Message is a whole UPDATE, or the NOTIFICATION that ended a session, if one did.
	Message []byte
	// Neighbor is set for SessionChanged. EndedHere means that we ended the session.
	Neighbor  *NeighborStatus
	EndedHere bool
	// Removed means that the neighbour is no longer configured.
	Removed bool
}

// ErrOverflow ends a watch whose reader has fallen too far behind.
var ErrOverflow = errors.New("the watcher is more than 64 MiB of events behind")
