package pipeline

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/api/planeview"
)

// Tap observes packets. Workers never wait for it: what does not fit in its
// channel is counted in Missed. Exactly one of the channels is set.
type Tap struct {
	Filter planeview.Filter
	// Traces gets the decisions made about each matching packet received.
	Traces chan *planeview.Trace
	// Captures gets a copy of each matching frame, received or sent.
	Captures chan planeview.Capture
	// SnapLen bounds the bytes copied from a frame.
	SnapLen int
	// OneIn, unless 0, takes only one in so many of the matching packets, at random.
	OneIn int
	// Remaining is how many more packets the tap wants.
	Remaining atomic.Int64
	Missed    atomic.Uint64
}

func matches(f *planeview.Filter, on *Interface, ip packet.IP) bool {
	if f.Interface != "" && f.Interface != on.Name {
		return false
	}
	flow := ip.Flow()
	return (!f.Source.IsValid() || f.Source.Contains(flow.Source)) &&
		(!f.Destination.IsValid() || f.Destination.Contains(flow.Destination)) &&
		(!f.Host.IsValid() || f.Host.Contains(flow.Source) || f.Host.Contains(flow.Destination)) &&
		(f.Protocol == 0 || f.Protocol == flow.Protocol) &&
		(f.Port == 0 || f.Port == flow.SourcePort || f.Port == flow.DestinationPort)
}

// wants claims a packet for a tap whose channel has so much room.
func (t *Tap) wants(on *Interface, ip packet.IP, room int) bool {
	if t.Remaining.Load() <= 0 || t.OneIn > 1 && rand.IntN(t.OneIn) != 0 || !matches(&t.Filter, on, ip) {
		return false
	}
	if room == 0 {
		t.Missed.Add(1)
		return false
	}
	return t.Remaining.Add(-1) >= 0
}

func offer[T *planeview.Trace | planeview.Capture](t *Tap, to chan T, item T) {
	select {
	case to <- item:
	default:
		t.Missed.Add(1)
		t.Remaining.Add(1)
	}
}

func (p *Pipeline) capture(on *Interface, batch []Desc, outbound bool) {
	for _, t := range p.Taps {
		for _, d := range batch {
			if t.Captures != nil && t.wants(on, p.payload(d), cap(t.Captures)-len(t.Captures)) {
				data := append([]byte(nil), p.Frames.Memory[d.Addr:][:min(int(d.Len), t.SnapLen)]...)
				offer(t, t.Captures, planeview.Capture{Time: time.Now(), Interface: on.Name, Outbound: outbound, Length: int(d.Len), Data: data})
			}
		}
	}
}

// processTapped takes each traced packet through the stages alone, in its turn.
func (p *Pipeline) processTapped(in *Interface, batch []Desc) {
	p.capture(in, batch, false)
	start := 0
	for i, d := range batch {
		for _, t := range p.Taps {
			if t.Traces == nil || !t.wants(in, p.payload(d), cap(t.Traces)-len(t.Traces)) {
				continue
			}
			p.forward(in, in.Features, batch[start:i])
			p.trace = &planeview.Trace{Time: time.Now(), Worker: p.worker, Interface: in.Name, Packet: p.payload(d).Describe()}
			p.forward(in, in.Features, batch[i:i+1])
			offer(t, t.Traces, p.trace)
			p.trace, start = nil, i+1
			break
		}
	}
	p.forward(in, in.Features, batch[start:])
}

func (p *Pipeline) note(stage, decision string) {
	if p.trace != nil {
		p.trace.Steps = append(p.trace.Steps, planeview.Step{Stage: stage, Decision: decision})
	}
}

func (p *Pipeline) traceLookup(dst netip.Addr, id fib.Group) {
	if p.trace != nil {
		p.trace.Destination = dst
		p.note("lookup", fmt.Sprintf("group %d", id))
	}
}

func (p *Pipeline) traceIntermediate(g *Route, via *intermediate) {
	switch {
	case p.trace == nil:
	case via.address == 0:
		p.note("balance", "shortest path: other routers may lack this route, or it has an MTU or a next hop outside the fabric")
	case g.pair != 0:
		p.note("balance", fmt.Sprintf("intermediate %s, by the weights for its egress router", fib.Addr4(via.address).Addr()))
	default:
		p.note("balance", fmt.Sprintf("intermediate %s", fib.Addr4(via.address).Addr()))
	}
}

func (p *Pipeline) traceOutput(to path, ip packet.IP, resolved bool) {
	if p.trace == nil {
		return
	}
	next := to.Via
	if !next.IsValid() {
		next = ip.Destination()
	}
	if p.note("output", fmt.Sprintf("via %s on %s", next, to.Out.Name)); !resolved {
		p.note("hold", "waits for the neighbour's MAC address")
	}
}
