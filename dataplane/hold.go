package dataplane

import (
	"net/netip"
	"slices"
	"time"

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
	// Solicitations are limited so that a scan of a subnet cannot fill the
	// kernel's neighbour table, which has 1,024 entries by default.
	solicitRate, solicitBurst = 200, 200
)

// holdQueue has the packets whose next hop is being resolved, oldest first.
// They are copies, so that they tie up no frames.
type holdQueue struct {
	packets []*heldPacket
	spare   []*heldPacket
	// waiting counts the packets for each hash of a next hop.
	waiting  [4 * holdLimit]uint16
	solicits ratelimit.Bucket
	nextTick time.Duration
}

type heldPacket struct {
	ip        []byte
	in        int // the slot, or -1 for the router's own
	out       uint8
	next      NextHop
	hash      uint16
	deadline  time.Duration
	solicited bool
}

func (p *pipeline) holdPacket(in *port, d desc, to path) {
	q, now := &p.hold, p.now()
	next := NextHop{to.port.Index, to.via}
	if !next.Addr.IsValid() {
		next.Addr = destination(p.ip(d))
	}
	a := fib.From6(next.Addr)
	hash := uint16(mix(a.Hi, a.Lo, p.salt+uint64(next.Ifindex)) % uint64(len(q.waiting)))
	if q.waiting[hash] >= holdPerNeighbor {
		p.discard(in != nil, dropHoldFull)
		p.frames.put(d.Addr)
		return
	}
	if len(q.packets) == holdLimit {
		// The oldest half lives to get its errors, and a new host still gets
		// the time to answer.
		victim := q.packets[holdLimit/2]
		q.packets = slices.Delete(q.packets, holdLimit/2, holdLimit/2+1)
		p.forget(victim)
		p.discard(victim.in >= 0, dropHoldFull)
	}
	if len(q.spare) == 0 {
		q.spare = append(q.spare, &heldPacket{})
	}
	h := q.spare[len(q.spare)-1]
	q.spare = q.spare[:len(q.spare)-1]
	*h = heldPacket{ip: append(h.ip[:0], p.ip(d)...), in: -1, out: to.port.slot, next: next, hash: hash, deadline: now + holdTime}
	if in != nil {
		h.in = int(in.slot)
		p.counters.held.add(1)
	}
	p.frames.put(d.Addr)
	q.packets = append(q.packets, h)
	if q.waiting[hash]++; q.waiting[hash] == 1 {
		p.solicit(h, now)
	}
}

// discard counts a packet that has no frame. The router's own are not drops.
func (p *pipeline) discard(received bool, why reason) {
	if received {
		p.counters.drops[why].add(1)
	} else {
		p.count(eventICMPSuppressed)
	}
}

func (p *pipeline) solicit(h *heldPacket, now time.Duration) {
	if h.solicited = p.hold.solicits.Take(now, solicitRate, solicitBurst); h.solicited {
		p.hooks.Resolve(h.next)
	}
}

func (p *pipeline) forget(h *heldPacket) {
	p.hold.waiting[h.hash]--
	p.hold.spare = append(p.hold.spare, h)
	if h.in >= 0 {
		p.counters.released.add(1)
	}
}

// releaseHeld routes again the packets whose next hop is resolved or no longer
// wanted, and rejects those that have waited too long.
func (p *pipeline) releaseHeld() {
	q := &p.hold
	if len(q.packets) == 0 {
		return
	}
	now := p.now()
	q.nextTick = now + holdTick
	// Sending may hold more packets, so the queue is made whole first.
	var due [batchSize]*heldPacket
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
		if h.solicited {
			continue
		}
		if slices.ContainsFunc(q.packets, func(o *heldPacket) bool { return o.solicited && o.next == h.next }) {
			h.solicited = true
		} else if p.solicit(h, now); !h.solicited {
			break
		}
	}
}

// canLeave reports whether a held packet would now fare differently.
func (p *pipeline) canLeave(h *heldPacket) bool {
	if p.host(h.out, fib.From6(h.next.Addr)).mtu != 0 {
		return true
	}
	dst := destination(h.ip)
	if h.next.Addr != dst && p.fabric != nil {
		return false // it may be waiting for the path to an intermediate
	}
	return !slices.ContainsFunc(p.groups[p.Table.Lookup(dst)].hops, func(hop hop) bool {
		return hop.port != nil && hop.port.slot == h.out && (hop.via == h.next.Addr || hop.via == netip.Addr{})
	})
}

func (p *pipeline) release(h *heldPacket, now time.Duration) {
	var in *port
	if h.in >= 0 {
		in = p.ports[h.in]
	}
	received, expired := h.in >= 0, now >= h.deadline && !p.canLeave(h)
	if received && in == nil || len(h.ip) > p.frames.maxPacket() || !p.frames.reserve(1) {
		p.forget(h)
		p.discard(received, dropNoFrame)
		return
	}
	d := p.newFrame(len(h.ip))
	copy(p.ip(d), h.ip)
	p.header(d).setEtherType()
	p.forget(h)
	switch {
	case expired:
		p.reject(in, d, dropNoNeighbor, icmpNoNeighbor, 0)
	case received:
		p.slow(in, d)
	default:
		p.originate(d)
	}
}

// tick does the work that is due by time. It reports whether more is to come.
func (p *pipeline) tick() bool {
	if len(p.hold.packets) > 0 && p.now() >= p.hold.nextTick {
		p.releaseHeld()
	}
	return len(p.hold.packets) > 0
}
