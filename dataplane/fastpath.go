package dataplane

import (
	"unsafe"

	"carom/fib"
)

// The loops that every packet runs through make no calls, so that their
// variables stay in registers. Each stops at a packet that it cannot handle, or
// sets it aside.

// parse sorts the ordinary packets of a batch into v4 and v6, with their
// destinations, and leaves the others at the front of the batch. Ordinary means
// valid, without options, with hops to live, and between unremarkable
// addresses. With guard, it also excludes what may be tunnel traffic.
func (p *pipeline) parse(batch []desc, guard bool) (n4, n6, odd int) {
	base, self := p.base(), uint32(0)
	if guard {
		self = p.fabric.address
	}
	for i := range batch {
		addr, size := batch[i].Addr, batch[i].Len
		h := (*header)(unsafe.Add(base, addr))
		if h.le32(12)&0xffffff == etherIPv4>>8|0x45<<16 {
			length, dst := uint32(h.be16(16))+ethLen, h.be32(30)
			if length >= ethLen+ipv4Len && length <= size && h[22] > 1 && h.checksumOK4() &&
				oddFirstByte[h[26]]|oddFirstByte[h[30]] == 0 && h.be16(26) != linkLocal4 && dst>>16 != linkLocal4 &&
				(self == 0 || h[23] != protoICMP && h.be16(36) != tunnelPort && dst != self) {
				p.v4[uint8(n4)], p.dst4[uint8(n4)] = desc{Addr: addr, Len: length}, fib.Addr4(dst)
				n4++
				continue
			}
		} else if h.is6() {
			length := uint32(h.be16(18)) + ethLen + ipv6Len
			// First bytes from 1 to 0xfd hold no martians.
			if h[14]>>4 == 6 && length <= size && h[21] > 1 && h[22]-1 < 0xfd && h[38]-1 < 0xfd && !mayHideRoute[h[20]] {
				p.v6[uint8(n6)] = desc{Addr: addr, Len: length}
				p.dst6[uint8(n6)] = fib.Addr6{Hi: h.be64(38), Lo: h.be64(46)}
				n6++
				continue
			}
		}
		batch[odd] = batch[i]
		odd++
	}
	return n4, n6, odd
}

// mayHideRoute marks the IPv6 next headers that a source route may follow.
var mayHideRoute = [256]bool{protoHopByHop: true, protoRouting: true, protoDestOpts: true, protoAH: true}

// rewrite sends parsed packets of one family by the groups in answers.
func (p *pipeline) rewrite(in *port, batch []desc, is4 bool) {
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
func (p *pipeline) send4(batch []desc, answers []fib.Group) int {
	base, direct := p.base(), p.direct
	for i, id := range answers[:len(batch)] {
		d := batch[i]
		h, a := headerAt(base, d), &direct[id]
		if d.Len-ethLen > uint32(a.mtu) {
			g := &p.groups[id]
			if len(g.hops) < 2 || g.watched {
				return i
			}
			addrs, rest := h.flow4(d.Len)
			if a = &pick(g.hops, mix(addrs, rest, p.salt)).adjacency; d.Len-ethLen > uint32(a.mtu) {
				return i
			}
		}
		if !p.enqueue(a, d) {
			return i
		}
		h.decrementTTL4()
		h.setMACs(a)
	}
	return len(batch)
}

// send6 is send4 for IPv6. Its hash is a call, so ECMP is left to sendOne.
func (p *pipeline) send6(batch []desc, answers []fib.Group) int {
	base, direct := p.base(), p.direct
	for i, id := range answers[:len(batch)] {
		d := batch[i]
		h, a := headerAt(base, d), &direct[id]
		if d.Len-ethLen > uint32(a.mtu) || !p.enqueue(a, d) {
			return i
		}
		h[21]--
		h.setMACs(a)
	}
	return len(batch)
}

// enqueue adds a frame to a port's output, unless that would have to grow.
func (p *pipeline) enqueue(a *adjacency, d desc) bool {
	out := &p.out[a.slot]
	n := len(*out)
	if n >= cap(*out) {
		return false
	}
	*out = (*out)[:n+1]
	(*out)[n] = d
	return true
}

// sendOne sends a parsed packet to any resolved neighbour that it fits, and
// otherwise hands it to the slow path.
func (p *pipeline) sendOne(in *port, d desc, id fib.Group) {
	if g := &p.groups[id]; len(g.hops) > 0 && !g.watched {
		h, next := p.header(d), &g.hops[0]
		if len(g.hops) > 1 {
			next = pick(g.hops, p.hash(h, d.Len))
		}
		if a := p.resolve(next, h); d.Len-ethLen <= uint32(a.mtu) {
			p.forwarded++
			p.emit(in, d, path{}, a)
			return
		}
	}
	p.slow(in, d)
}

// hash hashes the flow of a packet without IPv4 options. The salt keeps the
// routers of a network from all making the same choice.
func (p *pipeline) hash(h *header, length uint32) uint64 {
	if h.is4() {
		addrs, rest := h.flow4(length)
		return mix(addrs, rest, p.salt)
	}
	return h.hash6(length, p.salt)
}
