package api

import "net/netip"

// AODV is the answer to GET /aodv.
type AODV struct {
	Address netip.Addr   `json:"address"`
	Prefix  netip.Prefix `json:"prefix"`
	Variant string       `json:"variant"`
	// Notice says why the node does less than its variant asks.
	Notice      string          `json:"notice,omitempty"`
	Sequence    uint32          `json:"sequence"`
	Neighbors   []AODVNeighbor  `json:"neighbors"`
	Routes      []AODVRoute     `json:"routes"`
	Discoveries []AODVDiscovery `json:"discoveries"`
	// Sent and Received count messages by type. Ignored counts messages, and
	// Dropped data packets, by reason.
	Sent         map[string]uint64 `json:"sent"`
	Received     map[string]uint64 `json:"received"`
	Ignored      map[string]uint64 `json:"ignored"`
	Dropped      map[string]uint64 `json:"dropped"`
	SendErrors   uint64            `json:"send_errors"`
	RouteChanges uint64            `json:"route_changes"`
}

// AODVNeighbor is a node that was heard lately.
type AODVNeighbor struct {
	Address       netip.Addr `json:"address"`
	Interface     string     `json:"interface"`
	SilentSeconds float64    `json:"silent_seconds"`
	SignalDBm     float64    `json:"signal_dbm,omitempty"`
}

// AODVRoute is an entry of AODV's own table.
type AODVRoute struct {
	Destination    netip.Addr   `json:"destination"`
	NextHop        netip.Addr   `json:"next_hop"`
	Hops           int          `json:"hops"`
	Sequence       uint32       `json:"sequence"`
	Valid          bool         `json:"valid"`
	ExpiresSeconds float64      `json:"expires_seconds"`
	Precursors     []netip.Addr `json:"precursors"`
}

// AODVDiscovery is a search under way, with the packets that wait for it.
type AODVDiscovery struct {
	Destination netip.Addr `json:"destination"`
	Waiting     int        `json:"waiting"`
}

// AODVSignal is the body of POST /aodv/signal.
type AODVSignal struct {
	Neighbor netip.Addr `json:"neighbor"`
	DBm      float64    `json:"dbm"`
}
