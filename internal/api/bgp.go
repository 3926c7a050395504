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
