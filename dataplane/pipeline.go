package dataplane

import (
	"time"

	"carom/fib"
)

// batchSize is the most packets that go through the stages together. A byte
// indexes arrays of that size without a bounds check.
const batchSize = 256

// pipeline is one worker's packet processing. A batch from one port goes
// through these stages in turn:
//
//	taps       copy for captures, single out traced packets     tap.go
//	offload    finish checksums that a virtual host left open   offload.go
//	tunnels    end tunnels, and keep them out at the edge       decap.go
//	services   translate virtual addresses                      service.go
//	parse      validate, and sort by family                     fastpath.go
//	look up    longest-prefix match                             the fib.Table
//	rewrite    balance, choose a next hop, rewrite              fastpath.go, balance.go
//
// A packet that is unusual in any way leaves the last three for slowpath.go,
// which can do all of their work, one packet at a time.
type pipeline struct {
	*snapshot
	worker   int
	salt     uint64
	hooks    *Options
	frames   frameCache
	counters *workerCounters
	// out holds the frames to transmit, by slot.
	out [maxPorts][]desc
	// forwarded is what counters.forwarded still lacks. It is added after
	// transmission, less what that dropped.
	forwarded int

	v4, v6  [batchSize]desc
	dst4    [batchSize]fib.Addr4
	dst6    [batchSize]fib.Addr6
	answers [batchSize]fib.Group

	services serviceBatch
	balancer balancerState
	hold     holdQueue
	icmp     icmpLimiter
	taps     []*Tap
	trace    *Trace // of the packet in hand, or nil
	slowOnly bool   // makes the slow path an oracle for the fast one
	laps     *laps  // set by benchmarks
	now      func() time.Duration
}

func newPipeline(worker int, salt uint64, hooks *Options) *pipeline {
	start := time.Now()
	return &pipeline{
		worker: worker, salt: salt, hooks: hooks, counters: &workerCounters{},
		now: func() time.Duration { return time.Since(start) },
	}
}

// use switches to a snapshot, and sends the held packets that it resolves.
func (p *pipeline) use(s *snapshot) {
	if s != p.snapshot {
		p.snapshot = s
		p.releaseHeld()
	}
}

// process takes over a batch of frames. Each ends in out, or is freed.
func (p *pipeline) process(slot uint8, batch []desc) {
	p.counters.ports[slot].rxPackets.add(len(batch))
	p.counters.ports[slot].rxBytes.add(bytesIn(batch))
	switch in := p.ports[slot]; {
	case in == nil:
		p.dropAll(batch, dropPortDown)
	case len(p.taps) > 0:
		p.processTapped(in, batch)
	default:
		p.stages(in, batch)
	}
}

func (p *pipeline) stages(in *port, batch []desc) {
	if in.Offloaded {
		p.finishChecksums(batch)
		p.lap(stageOffload)
	}
	slow := p.trace != nil || p.slowOnly
	// At the edge tunnel traffic is rare, so parse picks it out for less.
	guard := p.fabric != nil && in.area == nil && !slow
	if p.fabric != nil && !guard {
		batch = p.tunnels(in, batch)
		p.lap(stageTunnels)
	}
	if p.Translator != nil {
		batch = p.translate(batch)
		p.lap(stageServices)
	}
	n4, n6, odd := 0, 0, len(batch)
	if !slow {
		n4, n6, odd = p.parse(batch, guard)
	}
	if batch = batch[:odd]; guard {
		batch = p.tunnels(in, batch)
	}
	for _, d := range batch {
		p.slow(in, d)
	}
	p.lap(stageParse)
	if n4 > 0 {
		p.Table.Lookup4(p.dst4[:n4], p.answers[:n4])
		p.lap(stageLookup)
		p.rewrite(in, p.balance(in, p.v4[:n4], true), true)
		p.lap(stageRewrite)
	}
	if n6 > 0 {
		p.Table.Lookup6(p.dst6[:n6], p.answers[:n6])
		p.lap(stageLookup)
		p.rewrite(in, p.balance(in, p.v6[:n6], false), false)
		p.lap(stageRewrite)
	}
}

func bytesIn(batch []desc) (n int) {
	for i := range batch {
		n += int(batch[i].Len)
	}
	return n
}

func (p *pipeline) drop(d desc, why reason) {
	p.counters.drops[why].add(1)
	p.frames.put(d.Addr)
	if p.trace != nil {
		p.trace.Drop = reasonNames[why]
	}
}

func (p *pipeline) dropAll(batch []desc, why reason) {
	for _, d := range batch {
		p.drop(d, why)
	}
}

func (p *pipeline) count(e event) { p.counters.events[e].add(1) }

// transmitter takes over frames for a port. It frees and counts those that it
// cannot send, and returns how many those were.
type transmitter interface {
	transmit(p *pipeline, out *port, batch []desc) (dropped int)
}

// flush transmits everything in out.
func (p *pipeline) flush(t transmitter) {
	for _, slot := range p.slots {
		batch := p.out[slot]
		if len(batch) == 0 {
			continue
		}
		if len(p.taps) > 0 {
			p.capture(p.ports[slot], batch, true)
		}
		bytes := bytesIn(batch)
		dropped := t.transmit(p, p.ports[slot], batch)
		// Which frames a device dropped is not known, so they count as average.
		sent := max(len(batch)-dropped, 0)
		p.counters.ports[slot].txPackets.add(sent)
		p.counters.ports[slot].txBytes.add(bytes * sent / len(batch))
		p.forwarded -= dropped
		p.out[slot] = batch[:0]
	}
	if p.forwarded > 0 {
		p.counters.forwarded.add(p.forwarded)
		p.forwarded = 0
	}
}
