// Package pipeline takes a batch of frames from a port's receive ring to other
// ports' transmit rings. It knows nothing of sockets or the kernel. Start at Process.
package pipeline

import (
	"net/netip"
	"time"

	"carom/dataplane/internal/frames"
	"carom/fib"
	"carom/internal/api/planeview"
)

// BatchSize is the most packets that go through the stages together. A byte
// indexes arrays of that size without a bounds check.
const BatchSize = 256

// Pipeline is one worker's packet processing. A batch from a wire goes through these steps in turn:
//
//	tags       find each frame's port, among those that share the wire   stack.go
//	taps       copy for captures, single out traced packets              tap.go
//	stages     those of the port's features, such as its filters         features.go
//	parse      validate, sort by family, hash                            fastpath.go
//	look up    longest-prefix match                                      the fib.Table
//	screen     filter by the port that a packet will leave by            filterports.go
//	rewrite    balance, choose a next hop, rewrite                       fastpath.go, balance.go
//
// A packet that is unusual in any way leaves the last four for slowpath.go,
// which can do all of their work, one packet at a time.
type Pipeline struct {
	*Snapshot
	worker   int
	salt     uint64
	hooks    Hooks
	Frames   *frames.Cache
	Counters *Counters
	Ledger   *Ledger
	// ToLinux, if set, copies a packet back to Linux, and reports whether it could.
	ToLinux func(in *Interface, d Desc) bool
	// busy lists the slots that have frames in out.
	busy []uint16
	// forwarded is what counters.forwarded still lacks. It is added after
	// transmission, less what that dropped.
	forwarded int
	// brought are the features that the batch in hand has, whatever its port. features has the port's too.
	brought, features Features
	// hashing means that its packets need a flow hash.
	hashing bool
	// skipped is set while its frames still have the tags that this table found.
	skipped *vlans
	// tagged, unless nil, collects its frames that are for other ports.
	tagged []Desc
	// Kernels are the fastest that the processor can run, except in tests.
	Kernels Kernels

	v4, v6  parsed
	dst4    [BatchSize]fib.Addr4
	dst6    [BatchSize]fib.Addr6
	answers [BatchSize]fib.Group
	slots   [BatchSize]uint16 // where rewritten packets leave

	facts       facts
	sorter      portSorter
	filters     filterState
	leaving     leavingBatch
	services    serviceBatch
	connections connectionBatch
	balancer    balancerState
	waiting     holdQueue
	early       earlyQueue
	icmp        icmpLimiter
	Taps        []*Tap
	trace       *planeview.Trace // of the packet in hand, or nil
	heldRoute   Route            // of the packet in hand, during a hold
	heldHop     [1]Hop
	SlowOnly    bool  // makes the slow path an oracle for the fast one
	laps        *laps // set by benchmarks
	Now         func() time.Duration

	sampler sampler

	// out holds the frames to transmit, by slot.
	out [MaxPorts][]Desc
}

// Hooks are called by workers, and must not block. dataplane.Options describes them.
type Hooks struct {
	Resolve func(NextHop)
	Punt    func(ifindex int, packet []byte) bool
	Seen    func(source, destination netip.Addr)
	// PathChanged, if set, is told when a tunnel's MTU has.
	PathChanged func()
}

// New returns the pipeline of a worker, numbered from 0. All workers of a router share a salt.
func New(worker int, salt uint64, hooks Hooks) *Pipeline {
	start := time.Now()
	return &Pipeline{
		worker: worker, salt: salt, hooks: hooks, Counters: &Counters{}, Kernels: allKernels()[0],
		Now: func() time.Duration { return time.Since(start) },
	}
}

// Use switches to a snapshot, and sends the held packets that it resolves.
func (p *Pipeline) Use(s *Snapshot) {
	if s != p.Snapshot {
		p.Snapshot = s
		p.releaseHeld()
	}
}

// Process takes over a batch of frames. Each ends in out, or is freed. offloaded
// means that their checksums may be unfinished, even if the port does not say so.
func (p *Pipeline) Process(slot uint16, batch []Desc, offloaded bool) {
	p.brought = 0
	if offloaded {
		p.brought |= Checksums
	}
	if len(p.Taps) > 0 {
		p.brought |= Taps
	}
	if p.hold != nil && p.takeHeld(batch) {
		p.brought |= HeldRoute
	}
	bytes := bytesIn(batch)
	p.Counters.received.Add(len(batch))
	p.Counters.ports[slot].receive(len(batch), bytes)
	wire := p.BySlot[slot]
	sampled := wire != nil && wire.wireRate != 0
	if sampled {
		p.drawSamples(wire, batch)
	}
	switch {
	case wire == nil || len(wire.Identities) == 0:
		p.DropAll(batch, DropPortDown)
	case wire.receivers != nil:
		p.divideWire(wire, batch)
	default:
		if wire.Receiver != wire {
			p.Counters.ports[wire.Receiver.Slot].receive(len(batch), bytes)
		}
		p.receive(wire.Receiver, batch)
	}
	if sampled {
		p.finishSamples()
	}
	p.facts.rows, p.features = 0, 0
}

func (p *Pipeline) receive(in *Interface, batch []Desc) {
	if len(p.Taps) > 0 {
		p.processTapped(in, batch)
	} else {
		p.forward(in, in.Features, batch)
	}
}

// forward takes a port's batch through the stages of its features, and on by the fastest path that covers them.
func (p *Pipeline) forward(in *Interface, ports Features, batch []Desc) {
	p.features = ports | p.brought
	p.hashing = p.multipath || in.edge
	n4, n6 := 0, 0
	switch {
	case p.trace != nil || p.SlowOnly || !batchPath.Covers(p.features):
		batch = p.runStages(in, p.features, batch)
	case p.features&Tunnels != 0 && edgePath.Covers(p.features):
		batch = p.runStages(in, p.features&^Tunnels, batch)
		n4, n6, batch = p.parse(batch, p.fabric.address)
		batch = p.tunnels(in, batch)
	default:
		batch = p.runStages(in, p.features, batch)
		n4, n6, batch = p.parse(batch, 0)
	}
	for _, d := range batch {
		if p.tagged != nil && p.Frame(d).Tags() != 0 {
			p.tagged = append(p.tagged, d)
		} else {
			p.slow(in, d)
		}
	}
	p.lap(lapParse)
	if n4 > 0 {
		p.Table.Lookup4(p.dst4[:n4], p.answers[:n4])
		p.lap(lapLookup)
		p.rewrite(in, &p.v4, n4, true)
		p.lap(lapRewrite)
	}
	if n6 > 0 {
		p.Table.Lookup6(p.dst6[:n6], p.answers[:n6])
		p.lap(lapLookup)
		p.rewrite(in, &p.v6, n6, false)
		p.lap(lapRewrite)
	}
}

func bytesIn(batch []Desc) (n int) {
	for ; len(batch) >= 16; batch = batch[16:] {
		b := (*[16]Desc)(batch)
		n += int(b[0].Len + b[1].Len + b[2].Len + b[3].Len + b[4].Len + b[5].Len + b[6].Len + b[7].Len +
			b[8].Len + b[9].Len + b[10].Len + b[11].Len + b[12].Len + b[13].Len + b[14].Len + b[15].Len)
	}
	for i := range batch {
		n += int(batch[i].Len)
	}
	return n
}

// Drop frees a frame and counts why.
func (p *Pipeline) Drop(d Desc, why Reason) {
	p.Counters.drops[why].Add(1)
	p.Frames.Put(d.Addr)
	if s := p.closeSample(d); s != nil {
		s.Drop = why.String()
	}
	if p.trace != nil {
		p.trace.Drop = why.String()
	}
}

// DropAll is Drop for a batch.
func (p *Pipeline) DropAll(batch []Desc, why Reason) {
	for _, d := range batch {
		p.Drop(d, why)
	}
}

// Confirm counts frames as sent that a Transmitter had kept. With a negative
// number it says that it keeps them, so that they are not yet forwarded.
func (p *Pipeline) Confirm(sent int) { p.forwarded += sent }

func (p *Pipeline) count(e Event) { p.Counters.events[e].Add(1) }

// Transmitter takes over frames for a port. It frees and counts those that it
// cannot send, and returns how many those were. See Confirm for the others.
type Transmitter interface {
	Transmit(p *Pipeline, out *Interface, batch []Desc) (dropped int)
}

// push adds frames to a port's output.
func (p *Pipeline) push(slot uint16, batch ...Desc) {
	if len(p.out[slot]) == 0 {
		p.busy = append(p.busy, slot)
	}
	p.out[slot] = append(p.out[slot], batch...)
}

// Flush transmits everything in out.
func (p *Pipeline) Flush(t Transmitter) {
	for i := 0; i < len(p.busy); i++ { // a stacked port adds its wires
		out := p.BySlot[p.busy[i]]
		batch := p.out[out.Slot]
		if len(p.Taps) > 0 && !out.WireOnly {
			p.capture(out, batch, true)
		}
		bytes, dropped := bytesIn(batch), 0
		switch {
		case !out.Stacked:
			dropped = t.Transmit(p, out, batch)
		case len(out.Wires) > 0:
			p.lower(out, batch)
		default:
			p.DropAll(batch, DropPortDown)
			dropped = len(batch)
		}
		// Which frames a device dropped is not known, so they count as average.
		sent := max(len(batch)-dropped, 0)
		p.Counters.ports[out.Slot].txPackets.Add(sent)
		p.Counters.ports[out.Slot].txBytes.Add(bytes * sent / len(batch))
		p.forwarded -= dropped
		p.out[out.Slot] = batch[:0]
	}
	p.busy = p.busy[:0]
	p.Tally()
}

// Tally brings the count of forwarded packets up to date.
func (p *Pipeline) Tally() {
	if p.forwarded > 0 {
		p.Counters.forwarded.Add(p.forwarded)
		p.forwarded = 0
	}
}
