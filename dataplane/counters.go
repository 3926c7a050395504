package dataplane

import "sync/atomic"

// reason is why a packet was dropped.
type reason uint8

const (
	dropMalformed reason = iota
	dropChecksum
	dropMartian
	dropBadOption
	dropSourceRoute
	dropNoRoute
	dropBlackhole
	dropUnreachable
	dropProhibited
	dropTTL
	dropTooBig
	dropNotAPort
	dropNoNeighbor
	dropHoldFull
	dropNoFrame
	dropPortDown
	dropTxFull
	dropTxDevice
	dropRxOverrun
	dropTunnelSpoofed
	dropTunnelMalformed
	dropNoService
	dropNoBackend
	dropFlowTableFull
	dropPuntFull
	reasons
)

var reasonNames = [reasons]string{
	dropMalformed: "malformed", dropChecksum: "bad_checksum", dropMartian: "martian", dropBadOption: "bad_option",
	dropSourceRoute: "source_route", dropNoRoute: "no_route", dropBlackhole: "blackhole", dropUnreachable: "unreachable",
	dropProhibited: "prohibited", dropTTL: "ttl_expired", dropTooBig: "too_big", dropNotAPort: "egress_not_a_port",
	dropNoNeighbor: "neighbor_unresolved", dropHoldFull: "neighbor_queue_full", dropNoFrame: "no_frame",
	dropPortDown: "port_down", dropTxFull: "tx_ring_full", dropTxDevice: "tx_dropped", dropRxOverrun: "rx_overrun",
	dropTunnelSpoofed: "tunnel_spoofed", dropTunnelMalformed: "tunnel_malformed", dropNoService: "no_service",
	dropNoBackend: "no_backend", dropFlowTableFull: "flow_table_full", dropPuntFull: "discovery_queue_full",
}

// event is something counted that is not a drop.
type event uint8

const (
	eventICMPSent event = iota
	eventICMPSuppressed
	eventFragmented
	eventChecksumFinished
	eventPunted
	eventEncapsulated
	eventDecapsulated
	eventBalanceFallback
	eventErrorRelayed
	eventShortcut
	events
)

var eventNames = [events]string{
	eventICMPSent: "icmp_sent", eventICMPSuppressed: "icmp_suppressed", eventFragmented: "fragmented",
	eventChecksumFinished: "checksum_finished", eventPunted: "punted", eventEncapsulated: "encapsulated",
	eventDecapsulated: "decapsulated", eventBalanceFallback: "balance_fallback", eventErrorRelayed: "tunnel_error_relayed",
	eventShortcut: "shortcut",
}

// counter has one writer and any readers.
type counter struct{ n uint64 }

// add is a plain store: an aligned word cannot tear, and a locked instruction
// would cost more than a lookup.
//
//go:norace
func (c *counter) add(n int) { c.n += uint64(n) }

func (c *counter) load() uint64 { return atomic.LoadUint64(&c.n) }

type traffic struct{ rxPackets, rxBytes, txPackets, txBytes counter }

// workerCounters are written by one worker.
type workerCounters struct {
	forwarded, held, released, sleeps counter
	drops                             [reasons]counter
	events                            [events]counter
	ports                             [maxPorts]traffic
}

// Counters are totals since the start. Each packet received is forwarded,
// dropped, held, or consumed as a "punted" or "tunnel_error_relayed" event.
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

func newCounters() Counters {
	return Counters{Drops: map[string]uint64{}, Events: map[string]uint64{}}
}

func (c *Counters) include(cpu int, w *workerCounters) {
	share := WorkerCounters{CPU: cpu, Forwarded: w.forwarded.load(), Sleeps: w.sleeps.load()}
	for r, name := range reasonNames {
		c.Drops[name] += w.drops[r].load()
	}
	for e, name := range eventNames {
		c.Events[name] += w.events[e].load()
	}
	released := w.released.load()
	c.Held += w.held.load() - released
	for i := range w.ports {
		share.Received += w.ports[i].rxPackets.load()
	}
	c.Received += share.Received
	c.Forwarded += share.Forwarded
	c.Workers = append(c.Workers, share)
}
