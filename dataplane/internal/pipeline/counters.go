package pipeline

import (
	"sync/atomic"

	"carom/internal/api/planeview"
)

// Reason is why a packet was dropped.
type Reason uint8

// The reasons.
const (
	DropMalformed Reason = iota
	DropChecksum
	DropMartian
	DropBadOption
	DropSourceRoute
	DropNoRoute
	DropBlackhole
	DropUnreachable
	DropProhibited
	DropTTL
	DropTooBig
	DropNotAPort
	DropNoNeighbor
	DropHoldFull
	DropNoFrame
	DropPortDown
	DropTxFull
	DropTxDevice
	DropRxOverrun
	DropRxTooLong
	DropTunnelSpoofed
	DropTunnelMalformed
	DropNoService
	DropNoBackend
	DropFlowTableFull
	DropPuntFull
	DropFiltered
	DropFilterHidden
	DropPoliced
	DropReversePath
	DropRxUnjudged
	reasons
)

var reasonNames = [reasons]string{
	DropMalformed: "malformed", DropChecksum: "bad_checksum", DropMartian: "martian", DropBadOption: "bad_option",
	DropSourceRoute: "source_route", DropNoRoute: "no_route", DropBlackhole: "blackhole", DropUnreachable: "unreachable",
	DropProhibited: "prohibited", DropTTL: "ttl_expired", DropTooBig: "too_big", DropNotAPort: "egress_not_a_port",
	DropNoNeighbor: "neighbor_unresolved", DropHoldFull: "neighbor_queue_full", DropNoFrame: "no_frame",
	DropPortDown: "port_down", DropTxFull: "tx_ring_full", DropTxDevice: "tx_dropped", DropRxOverrun: "rx_overrun",
	DropRxTooLong: "rx_too_long", DropTunnelSpoofed: "tunnel_spoofed", DropTunnelMalformed: "tunnel_malformed", DropNoService: "no_service",
	DropNoBackend: "no_backend", DropFlowTableFull: "flow_table_full", DropPuntFull: "discovery_queue_full",
	DropFiltered: "filtered", DropFilterHidden: "filter_hidden_header", DropPoliced: "policed", DropReversePath: "reverse_path",
	DropRxUnjudged: "rx_unjudged",
}

func (r Reason) String() string { return reasonNames[r] }

// Event is something counted that is not a drop.
type Event uint8

// The events.
const (
	EventICMPSent Event = iota
	EventICMPSuppressed
	EventFragmented
	EventChecksumFinished
	EventPunted
	EventEncapsulated
	EventDecapsulated
	EventBalanceFallback
	EventErrorRelayed
	EventShortcut
	EventSendError
	EventHandedBack
	EventResetSent
	EventGivenBack
	EventAccelerated
	events
)

var eventNames = [events]string{
	EventICMPSent: "icmp_sent", EventICMPSuppressed: "icmp_suppressed", EventFragmented: "fragmented",
	EventChecksumFinished: "checksum_finished", EventPunted: "punted", EventEncapsulated: "encapsulated",
	EventDecapsulated: "decapsulated", EventBalanceFallback: "balance_fallback", EventErrorRelayed: "tunnel_error_relayed",
	EventShortcut: "shortcut", EventSendError: "send_error",
	EventHandedBack: "tunnel_handed_back", EventResetSent: "reset_sent",
	EventGivenBack: "given_to_linux", EventAccelerated: "accelerated",
}

func (e Event) String() string { return eventNames[e] }

// Counter has one writer and any readers.
type Counter struct{ n uint64 }

// Add is a plain store: an aligned word cannot tear, and a locked instruction
// would cost more than a lookup.
//
//go:norace
func (c *Counter) Add(n int) { c.n += uint64(n) }

// Load returns the count.
func (c *Counter) Load() uint64 { return atomic.LoadUint64(&c.n) }

type traffic struct{ rxPackets, rxBytes, txPackets, txBytes Counter }

func (t *traffic) receive(packets, bytes int) {
	t.rxPackets.Add(packets)
	t.rxBytes.Add(bytes)
}

// Counters are written by one worker.
type Counters struct {
	received, forwarded, held, released, sleeps Counter
	drops                                       [reasons]Counter
	events                                      [events]Counter
	ports                                       [MaxPorts + 1]traffic // the last is never read
}

// Dropped counts packets that have no frame.
func (w *Counters) Dropped(why Reason, n int) { w.drops[why].Add(n) }

// Happened counts an event.
func (w *Counters) Happened(e Event) { w.events[e].Add(1) }

// Slept counts a sleep of the worker.
func (w *Counters) Slept() { w.sleeps.Add(1) }

// AddPort adds the counts of a slot to a total.
func (w *Counters) AddPort(slot uint16, c *planeview.PortCounters) {
	t := &w.ports[slot]
	c.RxPackets += t.rxPackets.Load()
	c.RxBytes += t.rxBytes.Load()
	c.TxPackets += t.txPackets.Load()
	c.TxBytes += t.txBytes.Load()
}

// NewTotals returns totals of no worker.
func NewTotals() planeview.Counters {
	return planeview.Counters{Drops: map[string]uint64{}, Events: map[string]uint64{}}
}

// AddTo adds the counts of the worker on a CPU to the totals.
func (w *Counters) AddTo(c *planeview.Counters, cpu int) {
	share := planeview.WorkerCounters{CPU: cpu, Received: w.received.Load(), Forwarded: w.forwarded.Load(), Sleeps: w.sleeps.Load()}
	for r, name := range reasonNames {
		c.Drops[name] += w.drops[r].Load()
	}
	for e, name := range eventNames {
		c.Events[name] += w.events[e].Load()
	}
	released := w.released.Load()
	c.Held += w.held.Load() - released
	c.Received += share.Received
	c.Forwarded += share.Forwarded
	c.Workers = append(c.Workers, share)
}
