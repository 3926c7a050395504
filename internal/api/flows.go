package api

import "net/netip"

// MaxFlows is the most flows that one answer lists.
const MaxFlows = 100_000

// Flows is the answer to GET /flows?limit=N.
type Flows struct {
	Capacity int `json:"capacity"`
	Used     int `json:"used"`
	Peak     int `json:"peak"`
	Bytes    int `json:"bytes"`

	Created uint64 `json:"created"`
	// Refused counts the packets that would have opened a flow in a full table.
	Refused uint64            `json:"refused"`
	Removed map[string]uint64 `json:"removed"`
	Sweeps  uint64            `json:"sweeps"`
	// Reinstalled counts the evicted TCP connections that got their entries again.
	Reinstalled uint64 `json:"reinstalled"`

	Services []Service `json:"services"`
	Flows    []Flow    `json:"flows"`
}

// Service is a virtual address.
type Service struct {
	Address   netip.AddrPort `json:"address"`
	Protocol  string         `json:"protocol"`
	Method    string         `json:"method"`
	Announced bool           `json:"announced"`
	Backends  []Backend      `json:"backends"`
}

// Backend is a server behind a service.
type Backend struct {
	Address netip.AddrPort `json:"address"`
	// State is "up", "down" or "draining".
	State string `json:"state"`
	Flows int    `json:"flows"`
	// Error is why the backend is down.
	Error string `json:"error,omitempty"`
}

// Flow is a connection to a service.
type Flow struct {
	Protocol string         `json:"protocol"`
	Client   netip.AddrPort `json:"client"`
	Service  netip.AddrPort `json:"service"`
	Backend  netip.AddrPort `json:"backend"`
	// State is "half-open", "established" or "closed".
	State          string  `json:"state"`
	ClientPackets  uint64  `json:"client_packets"`
	BackendPackets uint64  `json:"backend_packets"`
	AgeSeconds     float64 `json:"age_seconds"`
	IdleSeconds    float64 `json:"idle_seconds"`
}
