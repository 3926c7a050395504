package speaker

import (
	"net/netip"
	"time"

	"carom/control/internal/bgp/wire"
)

// Config is all that the speaker is told to be. The speaker keeps it, so it must not be changed afterwards.
type Config struct {
	Global
	// Local judges the paths that are added here. Nil accepts them.
	Local     Policy
	Neighbors []Neighbor
	// Dynamic lists where neighbours may call from that are not configured.
	Dynamic []Dynamic
}

// Global holds the settings that no one neighbour owns.
type Global struct {
	// AS of 0 leaves the speaker without listeners or neighbours.
	AS       uint32
	RouterID netip.Addr
	// Port is listened on, unless it is 0. With no Listen addresses, that is on all.
	Port   uint16
	Listen []netip.Addr
	// Confederation is the AS that the outside sees, or 0. Members are its other ASes.
	Confederation uint32
	Members       []uint32
	Selection
}

// Selection varies the choice of the best path.
type Selection struct {
	Multipath, AlwaysCompareMED, IgnoreASPathLength bool
	// CompareRouterID breaks a tie between external paths by router ID, and not by age.
	CompareRouterID bool
}

// Dynamic accepts calls from a prefix. The longest prefix wins.
type Dynamic struct {
	Prefix netip.Prefix
	// Template has no address. Its Group names it.
	Template Neighbor
}

// Neighbor is a neighbour's settings, with all that it inherits. A duration of 0 is no default.
type Neighbor struct {
	// Address has a zone if it is link-local. An unnumbered neighbour has only Interface.
	Address   netip.Addr
	Interface string

	Group, Description string
	// Disabled holds it down. Enable and Disable override that until the setting changes.
	Disabled bool
	// Import and Export give every verdict, so they include the global policies. Nil accepts all.
	Import, Export Policy
	Limits         [wire.Families]Limit
	// SendDefault originates a default route of the family for this neighbour alone.
	SendDefault [2]bool
	// ConnectRetry is the longest wait between calls. IdleAfterReset is the wait after Reset.
	ConnectRetry, IdleAfterReset time.Duration

	Session
}

// Limit bounds the paths that a neighbour may send in one family.
type Limit struct {
	// Max of 0 is no limit. A warning is logged at WarnPercent of it.
	Max         uint32
	WarnPercent uint8
	// Restart is how long the neighbour is held down. With 0, that lasts until Enable, Reset or Release.
	Restart time.Duration
}

// Session holds the settings whose change restarts the session.
type Session struct {
	// PeerAS of 0 accepts any. LocalAS of 0 is the global AS, or the confederation's towards the outside.
	PeerAS, LocalAS uint32
	Families        [wire.Families]FamilyConfig
	// Hold of 0 turns keepalives off. Keepalive of 0 is a third of the agreed hold time.
	Hold, Keepalive time.Duration

	Passive      bool
	LocalAddress netip.Addr
	// LocalPort of 0 is any, and RemotePort of 0 is 179.
	LocalPort, RemotePort uint16
	BindInterface         string
	Password              string
	// TTL of 0 is 1 for eBGP, and 255 for iBGP or any AS. MinTTL turns on RFC 5082, which sends with 255.
	TTL, MinTTL uint8
	MSS         uint16

	// Client makes it a route reflector's client. ClusterID defaults to the router ID.
	Client    bool
	ClusterID netip.Addr
	// AllowOwnAS is how often our AS may occur in a received path.
	AllowOwnAS uint8
	// ReplacePeerAS writes our AS in place of the neighbour's in what it is sent.
	ReplacePeerAS bool
	// AllowLocalLoop sends it a path that was added here even if that has its AS.
	AllowLocalLoop bool
	PrivateAS      PrivateAS
	// StrictAttributes ends the session where RFC 7606 would withdraw the routes.
	StrictAttributes bool
	// Role is ours towards it (RFC 9234).
	Role wire.Role

	Restart Restart
}

// PrivateAS says what happens to private AS numbers in paths that go to an eBGP neighbour.
type PrivateAS uint8

// The choices.
const (
	KeepPrivate PrivateAS = iota
	RemovePrivate
	ReplacePrivate
)

// FamilyConfig is how a neighbour uses one family.
type FamilyConfig struct {
	Enabled bool
	// ReceivePaths and SendMax turn on ADD-PATH in each direction.
	ReceivePaths bool
	SendMax      uint8
	// Graceful and LongLived name the family in the two restart capabilities.
	Graceful, LongLived bool
	LongLivedTime       time.Duration
}

// Restart is graceful restart (RFC 4724, RFC 8538, RFC 9494).
type Restart struct {
	Enabled, HelperOnly, Notification, LongLived bool
	// Time is how long the neighbour should wait for us.
	Time time.Duration
	// StaleTime bounds the wait for its End-of-RIB once it is back. 0 is 6 minutes.
	StaleTime time.Duration
	// Deferral bounds how long our routes wait for its End-of-RIB after our own restart.
	Deferral time.Duration
}

// Name is the address of a neighbour, or the interface of an unnumbered one.
func (n *Neighbor) Name() string {
	if n.Interface != "" {
		return n.Interface
	}
	return n.Address.String()
}

// Changes is what a new configuration does to the sessions, by their names.
type Changes struct {
	Added, Removed, Restarted []string
}
