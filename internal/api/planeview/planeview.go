// Package planeview has what the dataplane reports, as the API carries it.
package planeview

import (
	"net/netip"
	"time"
)

// PortStatus tells how a port is served.
type PortStatus struct {
	// Open reports whether workers serve the port. If not, Error says why,
	// unless the interface is just down or absent.
	Open  bool   `json:"open"`
	Error string `json:"error,omitempty"`
	// Mode is "native", "generic" or "nfqueue", or "linux" for a port that is left to Linux.
	Mode     string `json:"mode,omitempty"`
	ZeroCopy bool   `json:"zero_copy"`
	BusyPoll bool   `json:"busy_poll"`
	// Shortcut reports whether XDP forwards the port's ordinary packets itself.
	Shortcut bool `json:"shortcut"`
	// Notes explain each fallback from the fastest mode.
	Notes []string `json:"notes,omitempty"`
	// Problems can lose or misroute the traffic of a port that is open.
	Problems []string      `json:"problems,omitempty"`
	Queues   []QueueStatus `json:"queues,omitempty"`
	PortCounters
}

// QueueStatus is one receive queue of a port.
type QueueStatus struct {
	Worker    int    `json:"worker"`
	RxPackets uint64 `json:"rx_packets"`
	Overruns  uint64 `json:"overruns"`
}

// PortCounters count what was received and sent on a port, apart from Linux's own traffic.
type PortCounters struct {
	RxPackets uint64 `json:"rx_packets"`
	RxBytes   uint64 `json:"rx_bytes"`
	TxPackets uint64 `json:"tx_packets"`
	TxBytes   uint64 `json:"tx_bytes"`
}

// Counters are totals since the start. Each packet received is forwarded,
// dropped, held, or consumed as a "given_to_linux", "punted" or "tunnel_error_relayed" event.
type Counters struct {
	// Received counts the packets that reached a worker, and those that took
	// the shortcut, which are also "shortcut" events.
	Received  uint64 `json:"received"`
	Forwarded uint64 `json:"forwarded"`
	// Held is how many packets wait for a neighbour now.
	Held    uint64            `json:"held"`
	Drops   map[string]uint64 `json:"drops"`
	Events  map[string]uint64 `json:"events"`
	Workers []WorkerCounters  `json:"workers"`
}

// WorkerCounters are one worker's share.
type WorkerCounters struct {
	CPU       int    `json:"cpu"`
	Received  uint64 `json:"received"`
	Forwarded uint64 `json:"forwarded"`
	Sleeps    uint64 `json:"sleeps"`
}

// Filter selects packets. Its zero fields match everything.
type Filter struct {
	Interface string `json:"interface,omitempty"`
	// Source and Destination must both match. Host matches either end.
	Source      netip.Prefix `json:"source,omitzero"`
	Destination netip.Prefix `json:"destination,omitzero"`
	Host        netip.Prefix `json:"host,omitzero"`
	Protocol    uint8        `json:"protocol,omitempty"`
	// Port matches either end.
	Port uint16 `json:"port,omitempty"`
}

// Capture is a frame as it crossed a port.
type Capture struct {
	Time      time.Time `json:"time"`
	Interface string    `json:"interface"`
	Outbound  bool      `json:"outbound"`
	Length    int       `json:"length"`
	Data      []byte    `json:"data"`
}

// Trace tells what happened to a packet.
type Trace struct {
	Time      time.Time `json:"time"`
	Worker    int       `json:"worker"`
	Interface string    `json:"interface"`
	Packet    string    `json:"packet"`
	Steps     []Step    `json:"steps"`
	// Destination is the address that was looked up, if one was.
	Destination netip.Addr `json:"destination,omitzero"`
	// Drop is the reason if the packet was dropped.
	Drop string `json:"drop,omitempty"`
}

// Step is one stage's decision.
type Step struct {
	Stage    string `json:"stage"`
	Decision string `json:"decision"`
}
