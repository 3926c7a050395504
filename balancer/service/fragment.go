package service

import (
	"sync/atomic"
	"time"

	"carom/balancer/service/internal/packet"
)

// fragmentCache remembers what became of first fragments, which alone have
// ports. A slot is one word, so that workers share it without locks: 36 bits
// of the datagram's hash, 12 of the time in seconds, and the endpoint's number.
type fragmentCache [1 << 16]atomic.Uint64

const (
	fragmentTimeShift = 16
	fragmentTimeMask  = 1<<12 - 1
	fragmentHashShift = 28
	fragmentSeconds   = 2
)

// fragmentSlot returns a datagram's slot, and its word for now without a number.
func (b *Balancer) fragmentSlot(p *packet.Packet) (*atomic.Uint64, uint64) {
	src, dst, t := p.Addr(packet.Source), p.Addr(packet.Destination), b.table
	h := t.Hash(t.Hash(src.Hi, src.Lo)+uint64(p.ID), t.Hash(dst.Hi, dst.Lo))
	now := uint64(t.Now()/time.Second) & fragmentTimeMask
	return &b.fragments[uint16(h)], h>>fragmentHashShift<<fragmentHashShift | now<<fragmentTimeShift
}

// rememberFragment notes the endpoint that a first fragment is translated to, or
// 0 for none. Other hosts' fragments take no slot.
func (b *Balancer) rememberFragment(d *directory, p *packet.Packet, to uint16) {
	if to != 0 || d.isServiceAddr(p.Addr(packet.Destination)) || d.isBackendAddr(p.Addr(packet.Source)) {
		slot, word := b.fragmentSlot(p)
		slot.Store(word | uint64(to))
	}
}

// translateLater sends a later fragment after the first. The verdicts are for one that is early.
func (b *Balancer) translateLater(d *directory, p *packet.Packet, earlyRequest, earlyReply Verdict) Verdict {
	slot, word := b.fragmentSlot(p)
	note := slot.Load()
	age := (word>>fragmentTimeShift - note>>fragmentTimeShift) & fragmentTimeMask
	known, request := (note^word)>>fragmentHashShift == 0 && age <= fragmentSeconds, d.isServiceAddr(p.Addr(packet.Destination))
	switch to := uint16(note); {
	case known && to != 0:
		e := &b.endpoints[to]
		p.SetAddr(e.side(), e.Addr)
		return Translated
	case known && request:
		return NoService
	case request:
		return earlyRequest
	case !known && d.isBackendAddr(p.Addr(packet.Source)):
		return earlyReply
	}
	return Untouched
}
