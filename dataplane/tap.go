package dataplane

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"carom/fib"
)

// Tap observes packets. Workers never wait for it: what does not fit in its
// channel is counted in Missed. Exactly one of the channels is set.
type Tap struct {
	Filter Filter
	// Traces gets the decisions made about each matching packet received.
	Traces chan *Trace
	// Captures gets a copy of each matching frame, received or sent.
	Captures chan Capture
	// SnapLen bounds the bytes copied from a frame.
	SnapLen int
	// Remaining is how many more packets the tap wants.
	Remaining atomic.Int64
	Missed    atomic.Uint64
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

// flow is what filters and descriptions know of a packet.
type flow struct {
	src, dst         netip.Addr
	protocol         uint8
	srcPort, dstPort uint16
}

func flowOf(ip []byte) (f flow) {
	var at int
	switch {
	case len(ip) >= ipv4Len && ip[0]>>4 == 4:
		if f.protocol, at = ip[9], headerLen4(ip); be.Uint16(ip[6:])&fragmentMask != 0 {
			at = len(ip)
		}
	case len(ip) >= ipv6Len && ip[0]>>4 == 6:
		f.protocol, at = upperLayer6(ip, nil)
	default:
		return f
	}
	f.src, f.dst = source(ip), destination(ip)
	if hasPorts(f.protocol) && at+4 <= len(ip) {
		f.srcPort, f.dstPort = be.Uint16(ip[at:]), be.Uint16(ip[at+2:])
	}
	return f
}

func describe(ip []byte) string {
	f := flowOf(ip)
	if !f.src.IsValid() {
		return fmt.Sprintf("not IP, %d bytes", len(ip))
	}
	ends := fmt.Sprintf("%s > %s", f.src, f.dst)
	if f.srcPort != 0 || f.dstPort != 0 {
		ends = fmt.Sprintf("%s > %s", netip.AddrPortFrom(f.src, f.srcPort), netip.AddrPortFrom(f.dst, f.dstPort))
	}
	return fmt.Sprintf("%s protocol %d ttl %d, %d bytes", ends, f.protocol, ip[ttlOffset(ip)], len(ip))
}

func (f *Filter) matches(on *port, ip []byte) bool {
	if f.Interface != "" && f.Interface != on.Name {
		return false
	}
	flow := flowOf(ip)
	return (!f.Source.IsValid() || f.Source.Contains(flow.src)) &&
		(!f.Destination.IsValid() || f.Destination.Contains(flow.dst)) &&
		(!f.Host.IsValid() || f.Host.Contains(flow.src) || f.Host.Contains(flow.dst)) &&
		(f.Protocol == 0 || f.Protocol == flow.protocol) &&
		(f.Port == 0 || f.Port == flow.srcPort || f.Port == flow.dstPort)
}

// wants claims a packet for a tap whose channel has so much room.
func (t *Tap) wants(on *port, ip []byte, room int) bool {
	if t.Remaining.Load() <= 0 || !t.Filter.matches(on, ip) {
		return false
	}
	if room == 0 {
		t.Missed.Add(1)
		return false
	}
	return t.Remaining.Add(-1) >= 0
}

func offer[T *Trace | Capture](t *Tap, to chan T, item T) {
	select {
	case to <- item:
	default:
		t.Missed.Add(1)
		t.Remaining.Add(1)
	}
}

func (p *pipeline) payload(d desc) []byte { return p.ip(desc{Addr: d.Addr, Len: max(d.Len, ethLen)}) }

func (p *pipeline) capture(on *port, batch []desc, outbound bool) {
	for _, t := range p.taps {
		for _, d := range batch {
			if t.Captures != nil && t.wants(on, p.payload(d), cap(t.Captures)-len(t.Captures)) {
				data := append([]byte(nil), p.frames.memory[d.Addr:][:min(int(d.Len), t.SnapLen)]...)
				offer(t, t.Captures, Capture{time.Now(), on.Name, outbound, int(d.Len), data})
			}
		}
	}
}

// processTapped takes each traced packet through the stages alone, in its turn.
func (p *pipeline) processTapped(in *port, batch []desc) {
	p.capture(in, batch, false)
	start := 0
	for i, d := range batch {
		for _, t := range p.taps {
			if t.Traces == nil || !t.wants(in, p.payload(d), cap(t.Traces)-len(t.Traces)) {
				continue
			}
			p.stages(in, batch[start:i])
			p.trace = &Trace{Time: time.Now(), Worker: p.worker, Interface: in.Name, Packet: describe(p.payload(d))}
			p.stages(in, batch[i:i+1])
			offer(t, t.Traces, p.trace)
			p.trace, start = nil, i+1
			break
		}
	}
	p.stages(in, batch[start:])
}

func (p *pipeline) note(stage, decision string) {
	if p.trace != nil {
		p.trace.Steps = append(p.trace.Steps, Step{stage, decision})
	}
}

func (p *pipeline) traceLookup(dst netip.Addr, id fib.Group) {
	if p.trace != nil {
		p.trace.Destination = dst
		p.note("lookup", fmt.Sprintf("group %d", id))
	}
}

func (p *pipeline) traceIntermediate(via *intermediate) {
	if p.trace != nil {
		p.note("balance", fmt.Sprintf("intermediate %s", fib.Addr4(via.address).Addr()))
	}
}

func (p *pipeline) traceOutput(to path, ip []byte, resolved bool) {
	if p.trace == nil {
		return
	}
	next := to.via
	if !next.IsValid() {
		next = destination(ip)
	}
	if p.note("output", fmt.Sprintf("via %s on %s", next, to.port.Name)); !resolved {
		p.note("hold", "waits for the neighbour's MAC address")
	}
}
