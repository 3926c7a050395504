package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/ratelimit"
)

const (
	holdLimit       = 1024 // packets that one worker holds
	holdPerNeighbor = 128
	// holdTime is what Linux allows for three solicitations.
	holdTime = 3 * time.Second
	// holdTick is how often held packets are looked at.
	holdTick = 20 * time.Millisecond
	// askEvery is how often one neighbour is asked for. The kernel paces the
	// solicitations, but after a failure it needs to hear of the next packet.
	askEvery = 200 * time.Millisecond
	// askRate bounds the work that a scan makes for the control plane.
	askRate = 20000
)

// holdQueue has the packets whose next hop is being resolved, oldest first.
// They are copies, so that they tie up no frames.
type holdQueue struct {
	packets []*heldPacket
	spare   []*heldPacket
	// waiting counts the packets for each hash of a next hop.
	waiting [4 * holdLimit]uint16
	// asked has the last next hop with each hash that was asked for.
	asked    [4 * holdLimit]request
	asks     ratelimit.Bucket
	nextTick time.Duration
}

type request struct {
	next NextHop
	at   time.Duration
}

type heldPacket struct {
	ip       packet.IP
	in       int // the slot, or -1 for the router's own
	out      uint16
	next     NextHop
	hash     uint16
	deadline time.Duration
	// asked means that the control plane has heard of its next hop since it came.
	asked bool
}

func (p *Pipeline) holdPacket(in *Interface, d Desc, to path) {
	q, now := &p.waiting, p.Now()
	next := NextHop{to.Out.Index, to.Via}
	if !next.Addr.IsValid() {
		next.Addr = p.IP(d).Destination()
	}
	a := fib.From6(next.Addr)
	hash := uint16(packet.Mix(a.Hi, a.Lo, p.salt+uint64(next.Ifindex)) % uint64(len(q.waiting)))
	asked := p.ask(next, hash, now)
	if q.waiting[hash] >= holdPerNeighbor {
		p.discard(in != nil, DropHoldFull)
		if s := p.closeSample(d); s != nil {
			s.Drop = DropHoldFull.String()
		}
		p.Frames.Put(d.Addr)
		return
	}
	if len(q.packets) == holdLimit {
		// The oldest half lives to get its errors, and a new host still gets
		// the time to answer.
		victim := q.packets[holdLimit/2]
		q.packets = slices.Delete(q.packets, holdLimit/2, holdLimit/2+1)
		p.forget(victim)
		p.discard(victim.in >= 0, DropHoldFull)
	}
	if len(q.spare) == 0 {
		q.spare = append(q.spare, &heldPacket{})
	}
	h := q.spare[len(q.spare)-1]
	q.spare = q.spare[:len(q.spare)-1]
	*h = heldPacket{ip: append(h.ip[:0], p.IP(d)...), in: -1, out: to.Out.Slot, next: next, hash: hash, deadline: now + holdTime, asked: asked}
	if in != nil {
		h.in = int(in.Slot)
		p.Counters.held.Add(1)
	}
	p.Frames.Put(d.Addr)
	q.packets = append(q.packets, h)
	q.waiting[hash]++
}

// discard counts a packet that has no frame. The router's own are not drops.
func (p *Pipeline) discard(received bool, why Reason) {
	if received {
		p.Counters.drops[why].Add(1)
	} else {
		p.count(EventICMPSuppressed)
	}
}

// ask reports whether it passed a next hop on to the control plane, now.
func (p *Pipeline) ask(next NextHop, hash uint16, now time.Duration) bool {
	last := &p.waiting.asked[hash]
	if last.next == next && now < last.at+askEvery {
		return now == last.at
	}
	if !p.waiting.asks.Take(now, askRate, holdLimit) {
		return false
	}
	*last = request{next, now}
	p.hooks.Resolve(next)
	return true
}

func (p *Pipeline) forget(h *heldPacket) {
	p.waiting.waiting[h.hash]--
	p.waiting.spare = append(p.waiting.spare, h)
	if h.in >= 0 {
		p.Counters.released.Add(1)
	}
}

// releaseHeld routes again the packets whose next hop is resolved or no longer
// wanted, and rejects those that have waited too long.
func (p *Pipeline) releaseHeld() {
	q := &p.waiting
	if len(q.packets) == 0 {
		return
	}
	now := p.Now()
	q.nextTick = now + holdTick
	// Sending may hold more packets, so the queue is made whole first.
	var due [BatchSize]*heldPacket
	n := 0
	q.packets = slices.DeleteFunc(q.packets, func(h *heldPacket) bool {
		if n == len(due) || now < h.deadline && !p.canLeave(h) {
			return false
		}
		due[n], n = h, n+1
		return true
	})
	if n == len(due) {
		q.nextTick = now
	}
	for _, h := range due[:n] {
		p.release(h, now)
	}
	// Newest first: under a scan, those have the most time left.
	for _, h := range slices.Backward(q.packets) {
		h.asked = h.asked || p.ask(h.next, h.hash, now)
	}
}

// canLeave reports whether a held packet would now fare differently.
func (p *Pipeline) canLeave(h *heldPacket) bool {
	if p.host(h.out, fib.From6(h.next.Addr)).MTU != 0 {
		return true
	}
	dst := h.ip.Destination()
	if h.next.Addr != dst && p.fabric != nil {
		return false // it may be waiting for the path to an intermediate
	}
	return !slices.ContainsFunc(p.Routes[p.Table.Lookup(dst)].Hops, func(to Hop) bool {
		return to.Out != nil && to.Out.Slot == h.out && (to.Via == h.next.Addr || to.Via == netip.Addr{})
	})
}

func (p *Pipeline) release(h *heldPacket, now time.Duration) {
	var in *Interface
	if h.in >= 0 {
		in = p.BySlot[h.in]
	}
	received, expired := h.in >= 0, now >= h.deadline && !p.canLeave(h)
	if received && in == nil || len(h.ip) > p.Frames.MaxPacket() || !p.Frames.Reserve(1) {
		p.forget(h)
		p.discard(received, DropNoFrame)
		return
	}
	d := p.frameOf(h.ip)
	p.forget(h)
	switch {
	case expired:
		p.reject(in, d, DropNoNeighbor, packet.NoNeighbor, 0)
	case received:
		p.slow(in, d)
	default:
		p.originate(d)
	}
}

// frameOf copies a packet to a reserved frame.
func (p *Pipeline) frameOf(ip packet.IP) Desc {
	d := p.NewFrame(len(ip))
	copy(p.IP(d), ip)
	p.Frame(d).SetAddresses(MAC{}, MAC{})
	p.Frame(d).SetEtherType()
	return d
}

// Tick does the work that is due by time. It reports whether more is to come.
func (p *Pipeline) Tick() bool {
	if len(p.waiting.packets) > 0 && p.Now() >= p.waiting.nextTick {
		p.releaseHeld()
	}
	if len(p.early.fragments) > 0 && p.Now() >= p.early.nextTick {
		p.retryEarly()
	}
	return len(p.waiting.packets)+len(p.early.fragments) > 0
}

// UntilTick returns how long that may wait.
func (p *Pipeline) UntilTick() time.Duration {
	if len(p.early.fragments) > 0 {
		return earlyTick
	}
	return max(p.waiting.nextTick-p.Now(), 0)
}
