package service

import (
	"iter"
	"net/netip"
	"time"

	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/packet"
)

// Stats describe the table. Counts are since New.
type Stats struct {
	Capacity, Used, Peak, Bytes int
	// Refused counts the packets that would have opened a flow in a full table.
	Created, Refused, Sweeps uint64
	// Reinstalled counts the evicted TCP connections that got their entries again.
	Reinstalled uint64
	// Removed counts by reason: "expired", "closed", "half_open", "inactive" and "replaced".
	Removed map[string]uint64
}

var reasonNames = [flowtable.Reasons]string{
	flowtable.Replaced: "replaced", flowtable.Expired: "expired", flowtable.Ended: "closed",
	flowtable.ClosedEarly: "closed", flowtable.HalfOpen: "half_open", flowtable.InactiveUDP: "inactive", flowtable.Inactive: "inactive",
}

// Stats returns the current figures.
func (b *Balancer) Stats() Stats {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := Stats{
		Capacity: b.table.Capacity(), Used: b.table.Used(), Peak: b.table.Peak(), Bytes: b.table.Bytes(),
		Created: b.created.Load(), Refused: b.refused.Load(), Reinstalled: b.reinstalled.Load(), Sweeps: b.sweeps, Removed: map[string]uint64{},
	}
	for why, n := range b.removed {
		s.Removed[reasonNames[why]] += n
	}
	return s
}

// Flow is a connection.
type Flow struct {
	Client, Service, Backend netip.AddrPort
	UDP                      bool
	// State is "half-open", "established" or "closed".
	State                         string
	ClientPackets, BackendPackets uint64
	// Idle is as of the last sweep.
	Age, Idle time.Duration
}

// Flows yields the flows in no order. The loop's body must not call the
// Balancer, and holds up sweeps, though not workers.
func (b *Balancer) Flows() iter.Seq[Flow] {
	return func(yield func(Flow) bool) {
		b.mu.Lock()
		defer b.mu.Unlock()
		for e := range b.table.All() {
			toService, toBackend, state := e.Tags[flowtable.FromClient], e.Tags[flowtable.FromBackend], e.State.Load()
			f := Flow{
				Client:  packet.End{Addr: packet.Addr{Hi: e.Hi, Lo: e.Lo}, Port: toService.Port()}.AddrPort(),
				Service: b.endpoints[toService.Endpoint()].AddrPort(), Backend: b.endpoints[toBackend.Endpoint()].AddrPort(),
				UDP: state&flowtable.Datagram != 0, State: "half-open",
				ClientPackets: e.Packets(flowtable.FromClient), BackendPackets: e.Packets(flowtable.FromBackend),
			}
			if isOpen(state) {
				f.State = "established"
			} else if flowtable.Closed(state) {
				f.State = "closed"
			}
			if f.Age, f.Idle = b.table.Times(e); !yield(f) {
				return
			}
		}
	}
}
