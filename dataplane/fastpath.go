package dataplane

import "carom/fib"

// parse sorts the ordinary packets of a batch into v4 and v6, with their
// destinations, and hands the others to the slow path. Ordinary means valid,
// without options, with hops to live, and between unremarkable addresses.
func (p *pipeline) parse(in *port, batch []desc) (n4, n6 int) {
	base := p.base()
	for _, d := range batch {
		h := headerAt(base, d)
		if h.is4() {
			length := uint32(be.Uint16(h[16:])) + ethLen
			dst := be.Uint32(h[30:])
			if h[14] == 0x45 && length >= ethLen+ipv4Len && length <= d.Len && h[22] > 1 && h.checksumOK4() &&
				!martian4(be.Uint32(h[26:])) && !martian4(dst) {
				p.v4[n4&(batchSize-1)], p.dst4[n4&(batchSize-1)] = desc{Addr: d.Addr, Len: length}, fib.Addr4(dst)
				n4++
				continue
			}
		} else if h.is6() {
			length := uint32(be.Uint16(h[18:])) + ethLen + ipv6Len
			// First bytes from 1 to 0xfd hold no martians.
			if h[14]>>4 == 6 && length <= d.Len && h[21] > 1 && h[22]-1 < 0xfd && h[38]-1 < 0xfd && !mayHideRoute[h[20]] {
				p.v6[n6&(batchSize-1)] = desc{Addr: d.Addr, Len: length}
				p.dst6[n6&(batchSize-1)] = fib.Addr6{Hi: be.Uint64(h[38:]), Lo: be.Uint64(h[46:])}
				n6++
				continue
			}
		}
		p.slow(in, d)
	}
	return n4, n6
}

// mayHideRoute marks the IPv6 next headers that a source route may follow.
var mayHideRoute = [256]bool{protoHopByHop: true, protoRouting: true, protoDestOpts: true, protoAH: true}

// rewrite4 sends parsed IPv4 packets by the groups in answers.
func (p *pipeline) rewrite4(in *port, batch []desc) {
	base, direct, answers := p.base(), p.direct, p.answers[:len(batch)]
	p.forwarded += len(batch)
	for i, d := range batch {
		h, a := headerAt(base, d), &direct[answers[i]]
		if d.Len-ethLen > uint32(a.mtu) {
			if a = p.choose(in, d, answers[i]); a == nil {
				continue
			}
		}
		h.decrementTTL4()
		h.setMACs(a)
		p.out[a.slot] = append(p.out[a.slot], d)
	}
}

// rewrite6 is rewrite4 for IPv6.
func (p *pipeline) rewrite6(in *port, batch []desc) {
	base, direct, answers := p.base(), p.direct, p.answers[:len(batch)]
	p.forwarded += len(batch)
	for i, d := range batch {
		h, a := headerAt(base, d), &direct[answers[i]]
		if d.Len-ethLen > uint32(a.mtu) {
			if a = p.choose(in, d, answers[i]); a == nil {
				continue
			}
		}
		h[21]--
		h.setMACs(a)
		p.out[a.slot] = append(p.out[a.slot], d)
	}
}

// choose finds the adjacency where a group has several next hops or none of
// its own. If it finds none that fits, the slow path takes the packet.
func (p *pipeline) choose(in *port, d desc, id fib.Group) *adjacency {
	if g := &p.groups[id]; len(g.hops) > 0 && !g.watched {
		h, next := p.header(d), &g.hops[0]
		if len(g.hops) > 1 {
			next = pick(g.hops, p.hash(h, d.Len))
		}
		if a := p.resolve(next, h); d.Len-ethLen <= uint32(a.mtu) {
			return a
		}
	}
	p.forwarded--
	p.slow(in, d)
	return nil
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
