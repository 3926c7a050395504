package pipeline

import (
	"unsafe"

	"carom/dataplane/internal/packet"
	"carom/fib"
)

// The loops that every packet runs through make no calls, so that their
// variables stay in registers. Each stops at a packet that it cannot handle, or
// sets it aside.

// parsed is the ordinary packets of one family, with their flow hashes if the pipeline is hashing.
type parsed struct {
	descs  [BatchSize]Desc
	hashes [BatchSize]uint64
}

// parse sorts the ordinary packets of a batch into v4 and v6, with their
// destinations, and returns the others. Ordinary means valid, without options,
// with hops to live, and between unremarkable addresses. Unless self is 0, it is
// the router's tunnel address, and what may be tunnel traffic is not ordinary either.
func (p *Pipeline) parse(batch []Desc, self uint32) (n4, n6 int, odd []Desc) {
	// Most of a batch is likely to be of its first packet's family.
	switch {
	case !p.usesAssembly() || len(batch) < p.Kernels.lanes:
	case p.Frame(batch[0]).Is6():
		n6, batch = p.parseVector(batch, false, self)
		n4, batch = p.parseVector(batch, true, self)
	default:
		n4, batch = p.parseVector(batch, true, self)
		n6, batch = p.parseVector(batch, false, self)
	}
	end4, end6, odd := p.parseRest(batch, n4, n6, self)
	if p.hashing {
		p.hash(&p.v4, n4, end4, true)
		p.hash(&p.v6, n6, end6, false)
	}
	return end4, end6, odd
}

// parseRest adds to the packets that v4 and v6 have.
func (p *Pipeline) parseRest(batch []Desc, n4, n6 int, self uint32) (end4, end6 int, _ []Desc) {
	base, odd := p.base(), 0
	for i := range batch {
		addr, size := batch[i].Addr, batch[i].Len
		f := (*packet.Frame)(unsafe.Add(base, addr))
		if f.IsPlain4() {
			length, dst := f.Size4(), f.Destination4()
			if length >= packet.EthLen+packet.IPv4Len && length <= size && f.TTL4() > 1 && f.ChecksumOK4() && f.NoMartians4() &&
				(self == 0 || f.Protocol4() != packet.ProtoICMP && f.DestinationPort4() != packet.TunnelPort && dst != self) {
				p.v4.descs[uint8(n4)], p.dst4[uint8(n4)] = Desc{Addr: addr, Len: length}, fib.Addr4(dst)
				n4++
				continue
			}
		} else if f.Is6() {
			if length := f.Size6(); length <= size && f.HopLimit6() > 1 && f.NoMartians6() && f.IsPlain6() {
				hi, lo := f.Destination6()
				p.v6.descs[uint8(n6)], p.dst6[uint8(n6)] = Desc{Addr: addr, Len: length}, fib.Addr6{Hi: hi, Lo: lo}
				n6++
				continue
			}
		}
		batch[odd] = batch[i]
		odd++
	}
	return n4, n6, batch[:odd]
}

// hash fills in the hashes of some parsed packets.
func (p *Pipeline) hash(of *parsed, from, to int, is4 bool) {
	base, hashes, salt := p.base(), of.hashes[from:to], p.salt
	if !is4 {
		for i, d := range of.descs[from:to] {
			hashes[i] = frameAt(base, d).Hash6(d.Len, salt)
		}
		return
	}
	for i, d := range of.descs[from:to] {
		addrs, rest := frameAt(base, d).Flow4(d.Len)
		hashes[i] = packet.Mix(addrs, rest, salt)
	}
}

// rewrite takes the first n parsed packets of one family on, by the groups in answers.
func (p *Pipeline) rewrite(in *Interface, from *parsed, n int, is4 bool) {
	n = len(p.screen(in, from.descs[:n]))
	if p.hashing && p.filtersOut {
		p.hash(from, 0, n, is4) // the packets have moved
	}
	if in.edge {
		n = p.balance(in, from, n, is4)
	}
	for i := 0; i < n; i++ {
		first := i
		if p.usesAssembly() {
			i = p.sendVector(from, i, n, is4)
		} else {
			i = p.send(from, i, n, is4)
		}
		p.distribute(from.descs[first:i], p.slots[first:i])
		if i < n {
			p.sendOne(in, from.descs[i], p.answers[i])
		}
	}
}

// send rewrites packets for resolved gateways, from a place on, and notes their
// slots. It returns the place of the first that it cannot.
func (p *Pipeline) send(from *parsed, i, n int, is4 bool) int {
	base, choices, adjacencies := p.base(), p.choices, p.adjacencies
	for ; i < n; i++ {
		d, c := from.descs[uint8(i)], choices[p.answers[uint8(i)]]
		f, a := frameAt(base, d), &adjacencies[c.first+uint32(uint64(uint32(from.hashes[uint8(i)]))*uint64(c.count)>>32)]
		if d.Len-packet.EthLen > uint32(a.MTU) {
			break
		}
		p.slots[uint8(i)] = a.Slot
		f.SetMACs(a.MACs0, a.MACs1)
		if is4 {
			f.DecrementTTL4()
		} else {
			f.DecrementHopLimit6()
		}
	}
	return i
}

// distribute adds rewritten packets to the outputs of their slots.
func (p *Pipeline) distribute(batch []Desc, slots []uint16) {
	p.forwarded += len(batch)
	if len(batch) > 0 && allEqual(slots) {
		p.push(slots[0], batch...)
		return
	}
	for i := 0; i < len(batch); i++ {
		i += p.enqueue(batch[i:], slots[i:])
		if i < len(batch) {
			p.push(slots[i], batch[i])
		}
	}
}

// allEqual compares a list with itself, moved by one, which the runtime does in vectors.
func allEqual(slots []uint16) bool {
	text := unsafe.String((*byte)(unsafe.Pointer(&slots[0])), 2*len(slots))
	return text[2:] == text[:len(text)-2]
}

// enqueue is distribute, up to a packet that is its output's first or would make that grow.
func (p *Pipeline) enqueue(batch []Desc, slots []uint16) int {
	for i, slot := range slots[:len(batch)] {
		out := &p.out[slot%MaxPorts]
		n := len(*out)
		if n == 0 || n >= cap(*out) {
			return i
		}
		*out = (*out)[:n+1]
		(*out)[n] = batch[i]
	}
	return len(batch)
}

// sendOne sends a parsed packet to any resolved neighbour that it fits, and
// otherwise hands it to the slow path.
func (p *Pipeline) sendOne(in *Interface, d Desc, id fib.Group) {
	if g := &p.Routes[id]; len(g.Hops) > 0 && !g.Slow && !g.Tracked {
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
