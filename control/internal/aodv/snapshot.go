package aodv

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
)

// Clone returns an independent copy with the same host.
func (n *Node) Clone() *Node {
	c := *n
	c.routes, c.neighbors, c.requests = slices.Clone(n.routes), slices.Clone(n.neighbors), slices.Clip(n.requests)
	c.discoveries, c.choices = slices.Clone(n.discoveries), slices.Clone(n.choices)
	c.requestLimit, c.errorLimit = slices.Clone(n.requestLimit), slices.Clone(n.errorLimit)
	return &c
}

// AppendState appends all that decides the node's behaviour from now on, so
// that the model checker can recognise a state that it has seen.
func (n *Node) AppendState(b []byte, now Time) []byte {
	put := func(values ...uint64) {
		for _, v := range values {
			b = binary.AppendUvarint(b, v)
		}
	}
	left := func(t Time) uint64 { return uint64(max(t-now, 0)) }
	bit := func(set bool) uint64 {
		if set {
			return 1
		}
		return 0
	}
	put(uint64(n.seq), uint64(n.requestID), left(n.quietUntil), uint64(len(n.routes)), uint64(len(n.neighbors)),
		uint64(len(n.discoveries)), uint64(len(n.choices)))
	if !n.Config.NoHellos {
		put(left(n.activeUntil), left(n.nextHello))
	}
	for _, r := range n.routes {
		put(uint64(r.Dest), uint64(r.NextHop), uint64(r.Seq), uint64(r.Hops), bit(r.Valid), bit(r.numbered), bit(r.confirmed), bit(r.lapsed && !r.Valid), left(r.Expires),
			left(r.sourceUntil), left(r.transitUntil), uint64(r.sourceHops), left(r.warnedUntil), uint64(len(r.Precursors)))
		for _, a := range r.Precursors {
			put(uint64(a))
		}
	}
	for _, p := range n.neighbors {
		put(uint64(p.addr), bit(p.heardUntil != 0), left(p.heardUntil), left(p.expectedUntil), bit(p.ackDue != 0), left(p.ackDue),
			left(p.blacklistedUntil), math.Float64bits(p.signal), left(p.signalUntil), bit(p.fading))
	}
	for _, d := range n.discoveries {
		put(uint64(d.dest), uint64(d.ttl), uint64(d.floods), left(d.deadline), bit(d.repair), uint64(d.oldHops), bit(d.predicted),
			uint64(d.oldSeq), uint64(len(d.waiting)))
		for _, p := range d.waiting {
			put(uint64(p.ID), uint64(p.Src), bit(p.Local))
		}
	}
	for _, c := range n.choices {
		put(uint64(c.origin), uint64(c.via), uint64(c.id), uint64(c.expiry), left(c.deadline))
	}
	for _, l := range [...]limiter{n.requestLimit, n.errorLimit} {
		for _, t := range l {
			if t > now {
				put(left(t))
			}
		}
		put(0)
	}
	requests := append(make([]request, 0, 16), n.requests...)
	slices.SortFunc(requests, func(a, b request) int { return cmp.Or(cmp.Compare(a.origin, b.origin), cmp.Compare(a.id, b.id)) })
	for _, r := range requests {
		if r.until > now {
			put(left(r.until), uint64(r.origin), uint64(r.id))
		}
	}
	return append(b, 0)
}
