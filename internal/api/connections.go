package api

import "net/netip"

// Connections is the answer to GET /connections?limit=N.
type Connections struct {
	// Active means that some port's connections are taken over.
	Active bool `json:"active"`
	Count  int  `json:"count"`
	Limit  int  `json:"limit"`
	// Bytes is the memory that the table has now.
	Bytes int `json:"bytes"`
	// Taken counts the connections that were ever taken over.
	Taken       uint64       `json:"taken"`
	LostEvents  uint64       `json:"lost_events"`
	Connections []Connection `json:"connections"`
}

// Connection is one that Linux tracks and Carom forwards.
type Connection struct {
	Protocol string    `json:"protocol"`
	Original Direction `json:"original"`
	Reply    Direction `json:"reply"`
}

// Direction has the addresses of a connection's packets as they come in. Without interfaces, Linux still forwards it.
type Direction struct {
	Source      netip.AddrPort `json:"source"`
	Destination netip.AddrPort `json:"destination"`
	In          string         `json:"in,omitempty"`
	Out         string         `json:"out,omitempty"`
}
