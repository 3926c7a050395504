package api

import "net/netip"

// BGP is the answer to GET /bgp.
type BGP struct {
	// Mode is "embedded" or "remote".
	Mode string `json:"mode"`
	// Speaker is the embedded one that runs, "carom" or "gobgp", and Reason says why.
	Speaker string `json:"speaker,omitempty"`
	Reason  string `json:"speaker_reason,omitempty"`
	// API is where the gobgp command reaches the speaker.
	API       string `json:"api"`
	Connected bool   `json:"connected"`
	// Synced means that the speaker's table has settled since the connection was made.
	Synced bool `json:"synced"`
	// Error is why the speaker cannot be followed.
	Error    string `json:"error,omitempty"`
	AS       uint32 `json:"as"`
	RouterID string `json:"router_id"`

	IPv4Prefixes int `json:"ipv4_prefixes"`
	IPv6Prefixes int `json:"ipv6_prefixes"`
	// Stale prefixes are from an earlier connection and await confirmation.
	Stale int `json:"stale"`
	// MaxPrefixes of 0 leaves the FIB's own limit.
	MaxPrefixes int `json:"max_prefixes"`
	// OverLimit prefixes wait for room. LimitHits counts each that ever had to.
	OverLimit int    `json:"over_limit"`
	LimitHits uint64 `json:"limit_hits"`
	Updates   uint64 `json:"updates"`
	// Shortages names the limits that keep prefixes or next hops from being used, each with its cure.
	Shortages []string `json:"shortages,omitempty"`
	// Rejected counts paths without a usable next hop.
	Rejected      uint64 `json:"rejected"`
	LastRejection string `json:"last_rejection,omitempty"`
	// Announced are our own prefixes that some neighbour was sent, and Withheld the rest.
	Announced []netip.Prefix `json:"announced"`
	Withheld  []netip.Prefix `json:"withheld"`
	Peers     []BGPPeer      `json:"peers"`
}

// BGPPeer is a neighbour of the speaker.
type BGPPeer struct {
	Address     string `json:"address"`
	Description string `json:"description,omitempty"`
	AS          uint32 `json:"as"`
	RouterID    string `json:"router_id"`
	// State is one of BGPStates.
	State         string `json:"state"`
	UptimeSeconds int64  `json:"uptime_seconds"`
	Received      uint64 `json:"received"`
	Accepted      uint64 `json:"accepted"`
	// Advertised is absent for a remote gobgpd, which takes long to count them.
	Advertised *uint64 `json:"advertised,omitempty"`
	// The rest is known only to Carom's own speaker. LastError is why the last session or attempt ended.
	LastError string `json:"last_error,omitempty"`
	// Flaps counts the sessions that have ended, and Malformed the UPDATEs that RFC 7606 was applied to.
	Flaps     uint64 `json:"flaps"`
	Malformed uint64 `json:"malformed_updates"`
}

// BGPRoute is an item of GET /bgp/advertised or /bgp/received.
type BGPRoute struct {
	Prefix netip.Prefix `json:"prefix"`
	// PathID is that of ADD-PATH.
	PathID    uint32     `json:"path_id,omitempty"`
	NextHop   netip.Addr `json:"next_hop"`
	ASPath    string     `json:"as_path"`
	Origin    string     `json:"origin"`
	MED       *uint32    `json:"med,omitempty"`
	LocalPref *uint32    `json:"local_pref,omitempty"`
	// Communities includes the large ones.
	Communities []string `json:"communities"`
	// A received route is as the neighbour sent it. Filtered means that the import
	// policy or a loop keeps it out.
	Filtered bool `json:"filtered,omitempty"`
	Best     bool `json:"best,omitempty"`
}

// BGPStates are those of RFC 4271, and two for peers that are held down: by the
// operator, or for passing their own prefix limit.
var BGPStates = []string{"idle", "connect", "active", "opensent", "openconfirm", "established", "disabled", "prefix-limit"}

// BGPNeighbor is the answer to GET /bgp/neighbor.
type BGPNeighbor struct {
	BGPPeer
	// Type is "ebgp", "ibgp" or "confederation".
	Type    string `json:"type"`
	Group   string `json:"group,omitempty"`
	Dynamic bool   `json:"dynamic"`
	// Role is ours towards it (RFC 9234).
	Role string `json:"role,omitempty"`
	// These are set while the session is established. Capabilities are those that both sides have.
	LocalAddress     netip.Addr `json:"local_address,omitzero"`
	LocalAS          uint32     `json:"local_as,omitempty"`
	HoldSeconds      float64    `json:"hold_seconds"`
	KeepaliveSeconds float64    `json:"keepalive_seconds"`
	Capabilities     []string   `json:"capabilities"`
	// LastErrorSeconds is the age of LastError. ReleaseSeconds is what is left of a prefix limit's restart-timer.
	LastErrorSeconds int64  `json:"last_error_seconds,omitempty"`
	ReleaseSeconds   int64  `json:"release_seconds,omitempty"`
	LastMalformed    string `json:"last_malformed,omitempty"`
	// Unsendable counts the routes that fit in no message, or had no next hop that it can take.
	Unsendable       uint64      `json:"unsendable"`
	MessagesSent     BGPMessages `json:"messages_sent"`
	MessagesReceived BGPMessages `json:"messages_received"`
	Families         []BGPFamily `json:"families"`
}

// BGPMessages counts the messages in one direction, over all sessions with a neighbour.
type BGPMessages struct {
	Open         uint64 `json:"open"`
	Update       uint64 `json:"update"`
	Notification uint64 `json:"notification"`
	Keepalive    uint64 `json:"keepalive"`
	Refresh      uint64 `json:"refresh"`
}

// BGPFamily is how one of a neighbour's families stands.
type BGPFamily struct {
	Family string `json:"family"`
	// Agreed means that the session is up, and that the neighbour has the family too.
	Agreed     bool   `json:"agreed"`
	Received   int    `json:"received"`
	Accepted   int    `json:"accepted"`
	Advertised int    `json:"advertised"`
	Limit      uint32 `json:"limit,omitempty"`
	// Due counts the prefixes that wait to be sent.
	Due int `json:"due"`
	// Stale means that routes of an earlier session are kept, and EndOfRIB that its first table has all come.
	Stale    bool `json:"stale"`
	EndOfRIB bool `json:"end_of_rib"`
}

// BGPDestination is the answer to GET /bgp/route.
type BGPDestination struct {
	Prefix netip.Prefix `json:"prefix"`
	// Paths has the best first, and the rejected last.
	Paths   []BGPPath   `json:"paths"`
	Exports []BGPExport `json:"exports"`
}

// BGPPath is a path as the import policy left it, or as it came if that rejects it.
type BGPPath struct {
	BGPRoute
	// Neighbor is absent for a path of this router.
	Neighbor netip.Addr `json:"neighbor,omitzero"`
	// Others describes the remaining attributes.
	Others     []string `json:"other_attributes"`
	AgeSeconds int64    `json:"age_seconds"`
	// Multipath means that it shares the best path's traffic, and Unusable that its next hop is of no use.
	Multipath bool `json:"multipath,omitempty"`
	Unusable  bool `json:"unusable,omitempty"`
	Stale     bool `json:"stale,omitempty"`
	// Reason says why it wins, loses or is rejected.
	Reason string `json:"reason"`
}

// BGPExport says whether an established neighbour is sent a prefix, and if not, why.
type BGPExport struct {
	Neighbor netip.Addr `json:"neighbor"`
	Sent     bool       `json:"sent"`
	Reason   string     `json:"reason,omitempty"`
}

// Order is the body of POST /bgp/clear, /bgp/disable, /bgp/enable, /bgp/blackhole, /drain and /undrain.
type Order struct {
	Neighbor string `json:"neighbor,omitempty"`
	Prefix   string `json:"prefix,omitempty"`
}
