package pipeline

import (
	"unsafe"

	"carom/dataplane/internal/packet"
	"carom/fib"
)

// The loops that every packet runs through make no calls, so that their
// variables stay in registers. Each stops at a packet that it cannot handle, or
// sets it aside.

// parse sorts the ordinary packets of a batch into v4 and v6, with their
// destinations, and leaves the others at the front of the batch. Ordinary means
// valid, without options, with hops to live, and between unremarkable
// addresses. With guard, it also excludes what may be tunnel traffic.
func (p *Pipeline) parse(batch []Desc, guard bool) (n4, n6, odd int) {
	base, self := p.base(), uint32(0)
	if guard {
		self = p.fabric.address
	}
	for i := range batch {
		addr, size := batch[i].Addr, batch[i].Len
		f := (*packet.Frame)(unsafe.Add(base, addr))
		if f.IsPlain4() {
			length, dst := f.Size4(), f.Destination4()
			if length >= packet.EthLen+packet.IPv4Len && length <= size && f.TTL4() > 1 && f.ChecksumOK4() && f.NoMartians4() &&
				(self == 0 || f.Protocol4() != packet.ProtoICMP && f.DestinationPort4() != packet.TunnelPort && dst != self) {
				p.v4[uint8(n4)], p.dst4[uint8(n4)] = Desc{Addr: addr, Len: length}, fib.Addr4(dst)
				n4++
				continue
			}
		} else if f.Is6() {
			if length := f.Size6(); length <= size && f.HopLimit6() > 1 && f.NoMartians6() && f.IsPlain6() {
				hi, lo := f.Destination6()
				p.v6[uint8(n6)], p.dst6[uint8(n6)] = Desc{Addr: addr, Len: length}, fib.Addr6{Hi: hi, Lo: lo}
				n6++
				continue
			}
		}
		batch[odd] = batch[i]
		odd++
	}
	return n4, n6, odd
}

// rewrite sends parsed packets of one family by the groups in answers.
func (p *Pipeline) rewrite(in *Interface, batch []Desc, is4 bool) {
	for answers := p.answers[:len(batch)]; len(batch) > 0; {
		var n int
		if is4 {
			n = p.send4(batch, answers)
		} else {
			n = p.send6(batch, answers)
		}
		if p.forwarded += n; n < len(batch) {
			p.sendOne(in, batch[n], answers[n])
			n++
		}
		batch, answers = batch[n:], answers[n:]
	}
}

// send4 sends IPv4 packets to resolved gateways, and returns how many it could.
func (p *Pipeline) send4(batch []Desc, answers []fib.Group) int {
	base, direct := p.base(), p.direct
	for i, id := range answers[:len(batch)] {
		d := batch[i]
		f, a := frameAt(base, d), &direct[id]
		if d.Len-packet.EthLen > uint32(a.MTU) {
			g := &p.Routes[id]
			if len(g.Hops) < 2 || g.Slow {
				return i
			}
			addrs, rest := f.Flow4(d.Len)
			if a = &pick(g.Hops, packet.Mix(addrs, rest, p.salt)).Adjacency; d.Len-packet.EthLen > uint32(a.MTU) {
				return i
			}
		}
		if !p.enqueue(a, d) {
			return i
		}
		f.DecrementTTL4()
		f.SetMACs(a.MACs0, a.MACs1)
	}
	return len(batch)
}

// send6 is send4 for IPv6. Its hash is a call, so ECMP is left to sendOne.
func (p *Pipeline) send6(batch []Desc, answers []fib.Group) int {
	base, direct := p.base(), p.direct
	for i, id := range answers[:len(batch)] {
		d := batch[i]
		f, a := frameAt(base, d), &direct[id]
		if d.Len-packet.EthLen > uint32(a.MTU) || !p.enqueue(a, d) {
			return i
		}
		f.DecrementHopLimit6()
		f.SetMACs(a.MACs0, a.MACs1)
	}
	return len(batch)
}

// enqueue adds a frame to a port's output, unless it is the first or that would have to grow.
func (p *Pipeline) enqueue(a *Adjacency, d Desc) bool {
	out := &p.out[a.Slot%MaxPorts]
	n := len(*out)
	if n == 0 || n >= cap(*out) {
		return false
	}
	*out = (*out)[:n+1]
	(*out)[n] = d
	return true
}

// sendOne sends a parsed packet to any resolved neighbour that it fits, and
// otherwise hands it to the slow path.
func (p *Pipeline) sendOne(in *Interface, d Desc, id fib.Group) {
	if g := &p.Routes[id]; len(g.Hops) > 0 && !g.Slow {
		f, next := p.Frame(d), &g.Hops[0]
		if len(g.Hops) > 1 {
			next = pick(g.Hops, f.Hash(d.Len, p.salt))
		}
		if a := p.resolve(next, f); d.Len-packet.EthLen <= uint32(a.MTU) {
			p.forwarded++
			p.emit(in, d, path{}, a)
			return
		}
	}
	p.slow(in, d)
}
