package api

import "net/netip"

// BGP is the answer to GET /bgp.
type BGP struct {
	// Mode is "embedded" or "remote".
	Mode string `json:"mode"`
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
	Rejected      uint64         `json:"rejected"`
	LastRejection string         `json:"last_rejection,omitempty"`
	Announced     []netip.Prefix `json:"announced"`
	Peers         []BGPPeer      `json:"peers"`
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
}

// BGPStates are those of RFC 4271, and two for peers that are held down: by the
// operator, or for passing their own prefix limit.
var BGPStates = []string{"idle", "connect", "active", "opensent", "openconfirm", "established", "disabled", "prefix-limit"}
