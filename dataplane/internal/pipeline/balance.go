package pipeline

import (
	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/abi"
)

// The fast path of balancing. Like those of fastpath.go its loops make no calls,
// and each does so little that its variables fit the registers.

// bucketShift leaves the bits of a flow hash that choose its bucket.
const bucketShift = abi.BucketShift

type balancerState struct {
	turn   uint64 // the worker's place in the round robin
	hashes [BatchSize]uint64
	// The packets that divide found a tunnel for.
	descs [BatchSize]Desc
	lanes [BatchSize]*lane
	flows [BatchSize]uint64
}

// balance sends the parsed packets of one family that take a tunnel, and
// returns the others, with their groups in answers.
func (p *Pipeline) balance(in *Interface, batch []Desc, is4 bool) []Desc {
	if !in.edge {
		return batch
	}
	p.hashAll(batch, is4)
	kept := 0
	for i := 0; i < len(batch); {
		id := p.answers[i]
		a := p.Routes[id].area
		if a == nil || a.buckets == nil {
			batch[kept], p.answers[kept] = batch[i], id
			i, kept = i+1, kept+1
			continue
		}
		var n int
		i, kept, n = p.divide(a, batch, i, kept)
		if p.tunnel(n, is4); i < len(batch) && p.Routes[p.answers[i]].area == a {
			p.slow(in, batch[i])
			i++
		}
	}
	return batch[:kept]
}

func (p *Pipeline) hashAll(batch []Desc, is4 bool) {
	base, hashes, salt := p.base(), p.balancer.hashes[:len(batch)], p.salt
	if !is4 {
		for i, d := range batch {
			hashes[i] = frameAt(base, d).Hash6(d.Len, salt)
		}
		return
	}
	for i, d := range batch {
		addrs, rest := frameAt(base, d).Flow4(d.Len)
		hashes[i] = packet.Mix(addrs, rest, salt)
	}
}

// divide chooses the intermediates of an area's packets from a place in the batch
// on. It moves those that need no tunnel to the kept ones at the front, notes n
// that do, and stops at a packet for elsewhere or for the slow path.
func (p *Pipeline) divide(a *area, batch []Desc, i, kept int) (stop, nowKept, n int) {
	b, groups := &p.balancer, p.Routes
	for ; uint(i) < uint(len(batch)) && groups[p.answers[uint8(i)]].area == a; i++ {
		hash := b.hashes[uint8(i)]
		at := hash >> bucketShift
		if a.perPacket {
			at = b.turn
		}
		way := a.ways[at%Buckets]
		l := &a.lanes[way>>laneBits+uint32(uint64(uint32(hash))*uint64(way&(1<<laneBits-1))>>32)]
		if d := batch[i]; d.Len <= l.maxFrame && l.pathMTU.Load() == 0 {
			b.descs[uint8(n)], b.lanes[uint8(n)], b.flows[uint8(n)] = d, l, hash
			n++
		} else if id := p.answers[uint8(i)]; l.direct && p.fits(d, id) {
			batch[kept], p.answers[uint8(kept)] = d, id
			kept++
		} else {
			break
		}
		l.packets[p.worker].Add(1)
		b.turn++
	}
	return i, kept, n
}

// fits reports whether a packet can take any hop of a group on the fast path.
// One that cannot must not be counted here and then balanced again.
func (p *Pipeline) fits(d Desc, id fib.Group) bool {
	for i := range p.Routes[id].Hops {
		if d.Len-packet.EthLen > uint32(p.Routes[id].Hops[i].MTU) {
			return false
		}
	}
	return true
}

// tunnel sends the packets that divide noted through GRE in UDP.
func (p *Pipeline) tunnel(n int, is4 bool) {
	b := &p.balancer
	batch := b.descs[:n]
	p.encapsulateAll(batch, is4)
	p.forwarded += n
	p.Counters.events[EventEncapsulated].Add(n)
	for i, l := range b.lanes[:n] {
		if !p.enqueue(&l.Adjacency, batch[i]) {
			p.push(l.Slot, batch[i])
		}
	}
}

func (p *Pipeline) encapsulateAll(batch []Desc, is4 bool) {
	base, b := p.base(), &p.balancer
	for i := range batch {
		d, l := &batch[i], b.lanes[uint8(i)]
		d.Addr, d.Len = d.Addr-packet.TunnelLen, d.Len+packet.TunnelLen
		f, size := frameAt(base, *d), d.Len
		class, ttl, kind := f.Inner(is4)
		f.SetMACs(l.MACs0, l.MACs1)
		f.WriteOuter(&l.outer, packet.WireLength(size), class, ttl)
		f.WriteGRE(size, b.flows[uint8(i)], kind)
	}
}
