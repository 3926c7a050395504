package pipeline

import (
	"carom/dataplane/internal/packet"
	"carom/internal/traffic/abi"
)

// The fast path of balancing. Like those of fastpath.go its loops make no calls,
// and each does so little that its variables fit the registers.

// bucketShift leaves the bits of a flow hash that choose its bucket.
const bucketShift = abi.BucketShift

type balancerState struct {
	turn uint64 // the worker's place in the round robin
	// The packets that divide found a tunnel for.
	descs [BatchSize]Desc
	legs  [BatchSize]*leg
	flows [BatchSize]uint64
	// owners is where the assembly notes each packet's intermediate.
	owners [BatchSize]uint16 //nolint:unused // the linter does not read assembly
}

// balance sends those of n parsed packets that take a tunnel. It moves the
// others to the front, with their groups in answers, and returns their number.
func (p *Pipeline) balance(in *Interface, from *parsed, n int, is4 bool) (kept int) {
	for i := 0; i < n; {
		a := p.Routes[p.answers[i]].area
		if a == nil {
			p.keep(from, i, kept)
			i, kept = i+1, kept+1
			continue
		}
		end := n
		if p.usesAssembly() && !p.fabric.SourceRoute {
			i, kept = p.divideVector(a, from, i, kept, n, is4)
			end = min(i+1, n)
		}
		var noted int
		i, kept, noted = p.divide(a, from, i, kept, end)
		p.tunnel(noted, is4)
		if i < end && p.Routes[p.answers[i]].area == a {
			p.slow(in, from.descs[i])
			i++
		}
	}
	return kept
}

func (p *Pipeline) keep(from *parsed, i, at int) {
	from.descs[uint8(at)], from.hashes[uint8(at)], p.answers[uint8(at)] = from.descs[uint8(i)], from.hashes[uint8(i)], p.answers[uint8(i)]
}

// divide chooses the intermediates of an area's packets from a place in the batch
// on. It moves those that need no tunnel to the kept ones at the front, notes n
// that do, and stops at a packet for elsewhere or for the slow path.
func (p *Pipeline) divide(a *area, from *parsed, i, kept, end int) (stop, nowKept, n int) {
	b, groups := &p.balancer, p.Routes
	for ; i < end && groups[p.answers[uint8(i)]].area == a; i++ {
		hash := from.hashes[uint8(i)]
		way := a.ways[groups[p.answers[uint8(i)]].ownerOf(hash, b.turn)]
		l := &a.legs[way>>legBits+uint32(uint64(uint32(hash))*uint64(way&(1<<legBits-1))>>32)]
		if d := from.descs[uint8(i)]; d.Len <= l.maxFrame && l.pathMTU.Load() == 0 {
			b.descs[uint8(n)], b.legs[uint8(n)], b.flows[uint8(n)] = d, l, hash
			n++
		} else if l.direct && d.Len <= groups[p.answers[uint8(i)]].maxFrame {
			// One that does not fit must not be counted here and then balanced again.
			p.keep(from, i, kept)
			kept++
		} else {
			break
		}
		l.packets[p.worker].Add(1)
		b.turn++
	}
	return i, kept, n
}

// sendTunnelled sends the first n of the balancer's packets, which have their headers.
func (p *Pipeline) sendTunnelled(n int) {
	p.Counters.events[EventEncapsulated].Add(n)
	p.distribute(p.balancer.descs[:n], p.slots[:n])
}

// tunnel sends the packets that divide noted through GRE in UDP.
func (p *Pipeline) tunnel(n int, is4 bool) {
	p.encapsulateAll(p.balancer.descs[:n], is4)
	p.sendTunnelled(n)
}

func (p *Pipeline) encapsulateAll(batch []Desc, is4 bool) {
	base, b := p.base(), &p.balancer
	for i := range batch {
		d, l := &batch[i], b.legs[uint8(i)]
		d.Addr, d.Len = d.Addr-packet.TunnelLen, d.Len+packet.TunnelLen
		f, size := frameAt(base, *d), d.Len
		class, ttl, kind := f.Inner(is4)
		f.SetMACs(l.MACs0, l.MACs1)
		p.slots[uint8(i)] = l.Slot
		f.WriteOuter(&l.outer, packet.WireLength(size), class, ttl)
		f.WriteGRE(size, b.flows[uint8(i)], kind)
	}
}
