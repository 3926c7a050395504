package dataplane

import (
	"math/bits"

	"carom/fib"
)

// The fast path of balancing. Like those of fastpath.go its loops make no calls,
// and each does so little that its variables fit the registers.

// bucketShift leaves the bits of a flow hash that choose its bucket.
const bucketShift = 52

type balancerState struct {
	turn   uint64 // the worker's place in the round robin
	hashes [batchSize]uint64
	// The packets that divide found a tunnel for.
	frames [batchSize]desc
	lanes  [batchSize]*lane
	flows  [batchSize]uint64
}

// balance sends the parsed packets of one family that take a tunnel, and
// returns the others, with their groups in answers.
func (p *pipeline) balance(in *port, batch []desc, is4 bool) []desc {
	if !in.edge {
		return batch
	}
	p.hashAll(batch, is4)
	kept := 0
	for i := 0; i < len(batch); {
		id := p.answers[i]
		a := p.groups[id].area
		if a == nil || a.buckets == nil {
			batch[kept], p.answers[kept] = batch[i], id
			i, kept = i+1, kept+1
			continue
		}
		var n int
		i, kept, n = p.divide(a, batch, i, kept)
		if p.tunnel(n, is4); i < len(batch) && p.groups[p.answers[i]].area == a {
			p.slow(in, batch[i])
			i++
		}
	}
	return batch[:kept]
}

func (p *pipeline) hashAll(batch []desc, is4 bool) {
	base, hashes, salt := p.base(), p.balancer.hashes[:len(batch)], p.salt
	if !is4 {
		for i, d := range batch {
			hashes[i] = headerAt(base, d).hash6(d.Len, salt)
		}
		return
	}
	for i, d := range batch {
		addrs, rest := headerAt(base, d).flow4(d.Len)
		hashes[i] = mix(addrs, rest, salt)
	}
}

// divide chooses the intermediates of an area's packets from a place in the batch
// on. It moves those that need no tunnel to the kept ones at the front, notes n
// that do, and stops at a packet for elsewhere or for the slow path.
func (p *pipeline) divide(a *area, batch []desc, i, kept int) (stop, nowKept, n int) {
	b, groups := &p.balancer, p.groups
	for ; uint(i) < uint(len(batch)) && groups[p.answers[uint8(i)]].area == a; i++ {
		hash := b.hashes[uint8(i)]
		at := hash >> bucketShift
		if a.perPacket {
			at = b.turn
		}
		way := a.ways[at%Buckets]
		l := &a.lanes[way>>laneBits+uint32(uint64(uint32(hash))*uint64(way&(1<<laneBits-1))>>32)]
		if d := batch[i]; d.Len <= l.maxFrame && l.pathMTU.Load() == 0 {
			b.frames[uint8(n)], b.lanes[uint8(n)], b.flows[uint8(n)] = d, l, hash
			n++
		} else if id := p.answers[uint8(i)]; l.direct && p.fits(d, id) {
			batch[kept], p.answers[uint8(kept)] = d, id
			kept++
		} else {
			break
		}
		l.packets[p.worker].add(1)
		b.turn++
	}
	return i, kept, n
}

// fits reports whether a packet can take any hop of a group on the fast path.
// One that cannot must not be counted here and then balanced again.
func (p *pipeline) fits(d desc, id fib.Group) bool {
	for i := range p.groups[id].hops {
		if d.Len-ethLen > uint32(p.groups[id].hops[i].mtu) {
			return false
		}
	}
	return true
}

// tunnel sends the packets that divide noted through GRE in UDP.
func (p *pipeline) tunnel(n int, is4 bool) {
	b := &p.balancer
	frames := b.frames[:n]
	p.encapsulateAll(frames, is4)
	p.forwarded += n
	p.counters.events[eventEncapsulated].add(n)
	for i, l := range b.lanes[:n] {
		p.out[l.slot] = append(p.out[l.slot], frames[i])
	}
}

func (p *pipeline) encapsulateAll(frames []desc, is4 bool) {
	base, b := p.base(), &p.balancer
	for i := range frames {
		d, l := &frames[i], b.lanes[uint8(i)]
		d.Addr, d.Len = d.Addr-tunnelLen, d.Len+tunnelLen
		h, size := headerAt(base, *d), d.Len
		class, ttl, kind := h.inner(is4)
		h.setMACs(&l.adjacency)
		h.writeOuter(&l.outer, uint64(bits.ReverseBytes16(uint16(size-ethLen))), class, ttl)
		h.writeGRE(size, b.flows[uint8(i)], kind)
	}
}
