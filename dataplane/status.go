package dataplane

import (
	"fmt"
	"net/netip"
	"slices"

	"carom/dataplane/internal/pipeline"
	"carom/internal/api/planeview"
	"carom/internal/traffic/sample"
)

// What the dataplane reports.
type (
	// PortStatus tells how a port is served.
	PortStatus = planeview.PortStatus
	// QueueStatus is one receive queue of a port.
	QueueStatus = planeview.QueueStatus
	// PortCounters count what was received and sent on a port, apart from Linux's own traffic.
	PortCounters = planeview.PortCounters
	// Counters are totals since the start.
	Counters = planeview.Counters
	// WorkerCounters are one worker's share.
	WorkerCounters = planeview.WorkerCounters

	// Tap observes packets.
	Tap = pipeline.Tap
	// Filter selects packets for a Tap.
	Filter = planeview.Filter
	// Capture is a frame as it crossed a port.
	Capture = planeview.Capture
	// Trace tells what happened to a packet.
	Trace = planeview.Trace
	// Step is one stage's decision.
	Step = planeview.Step
)

func (p *Plane) slotCounters(slot uint16) (c PortCounters) {
	p.shortcut.AddPort(slot, &c)
	for _, w := range p.workers {
		w.Counters.AddPort(slot, &c)
	}
	return c
}

// Ports returns the status of each port, by name.
func (p *Plane) Ports() map[string]PortStatus {
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.current.Load()
	all := p.describe(s)
	for _, slot := range s.Slots {
		status, listed := all[s.BySlot[slot].Name]
		if !listed {
			continue
		}
		if p.gate.Err != nil && slices.Contains(p.gate.ShutFor(), s.BySlot[slot].Name) {
			status.Problems = append(status.Problems, fmt.Sprintf("Linux may forward its traffic unjudged until it is served: %v; "+
				"the kernel needs nf_tables, or turn Linux's forwarding off", p.gate.Err))
		}
		now, before := p.slotCounters(slot), p.before[slot]
		status.PortCounters = PortCounters{
			RxPackets: now.RxPackets - before.RxPackets, RxBytes: now.RxBytes - before.RxBytes,
			TxPackets: now.TxPackets - before.TxPackets, TxBytes: now.TxBytes - before.TxBytes,
		}
		all[s.BySlot[slot].Name] = status
	}
	return all
}

// Counters returns the totals of all workers.
func (p *Plane) Counters() Counters {
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	c := pipeline.NewTotals()
	for _, w := range p.workers {
		w.Counters.AddTo(&c, w.CPU)
	}
	p.shortcut.AddTo(&c)
	c.Drops[pipeline.DropRxOverrun.String()] += p.queues.Overruns()
	c.Drops[pipeline.DropRxUnjudged.String()] += p.gate.Dropped()
	if p.xdp != nil {
		p.xdp.AddLosses(c.Drops)
	}
	return c
}

// Bounces returns how many packets were sent by way of each intermediate.
func (p *Plane) Bounces() map[netip.Addr]uint64 {
	packets := p.countedBounces()
	delete(packets, pipeline.Bypass)
	return packets
}

// Bypassed returns how many packets went from an edge into the fabric by a route that cannot be balanced.
func (p *Plane) Bypassed() uint64 { return p.countedBounces()[pipeline.Bypass] }

func (p *Plane) countedBounces() map[netip.Addr]uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	packets := p.bounces.Packets()
	p.shortcut.AddBounces(packets)
	return packets
}

// ReadSamples appends those that were drawn since the last call, and returns how many were lost.
func (p *Plane) ReadSamples(to []sample.Sample) (_ []sample.Sample, lost uint64) {
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	if p.xdp != nil {
		to, lost = p.xdp.ReadSamples(p.current.Load(), to)
	}
	for _, w := range p.workers {
		var more uint64
		to, more = w.ReadSamples(to)
		lost += more
	}
	return to, lost
}

// Routes calls f with a test of whether the route to an address leads out by an interface.
// The FIB's writer waits for f, so that must be quick.
func (p *Plane) Routes(f func(leadsBy func(addr netip.Addr, ifindex int) bool)) {
	reader := p.options.Readers.NewReader()
	defer reader.Close()
	reader.Enter()
	defer reader.Leave()
	f(p.current.Load().LeadsBy)
}

// UsedNeighbors returns the hosts on attached subnets that were sent packets
// since the last call. The kernel cannot see that traffic, so it must be told
// to keep them fresh.
func (p *Plane) UsedNeighbors() []NextHop {
	return append(p.shortcut.UsedHosts(), p.current.Load().UsedHosts()...)
}
