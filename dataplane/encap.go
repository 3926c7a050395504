package dataplane

import (
	"math/bits"

	"carom/fib"
	"carom/internal/checksum"
)

// The first phase of two-phase balancing carries a packet to an intermediate
// router, in one of two ways. Both are written in the frame's headroom.
//
// GRE in UDP (RFC 8086) adds IPv4, UDP and GRE headers. The outer header takes
// the inner TTL and traffic class, and the intermediate copies the TTL back, so
// the tunnel's hops count and show in a traceroute.
//
// A bounce is a loose source route with one address, as in Maksić's thesis: the
// packet is addressed to the intermediate, and its first option, after a NOP,
// holds the real destination.
const (
	tunnelPort = 4754
	tunnelLen  = ipv4Len + 8 + 4
	bounceLen  = 8
	// bounceOption is a NOP, and the type, length and pointer of the option.
	bounceOption = optionNOP<<24 | optionLSRR<<16 | 7<<8 | 4
	// entropyPorts marks the ephemeral range, which the source port stays in.
	entropyPorts = 0xc000
)

type balancerState struct {
	turn   uint64 // the worker's place in the round robin
	hashes [batchSize]uint64
}

// bucket returns the intermediate for the next packet of a flow.
func (p *pipeline) bucket(a *area, hash uint64) *intermediate {
	at := hash >> 52
	if p.fabric.PerPacket {
		at = p.balancer.turn
	}
	return &a.intermediates[a.buckets[at%Buckets]]
}

// balance sends the parsed packets of one family that take a tunnel, and
// returns the others, with their groups in answers.
func (p *pipeline) balance(in *port, batch []desc, is4 bool) []desc {
	if !in.edge {
		return batch
	}
	base, hashes := p.base(), p.balancer.hashes[:len(batch)]
	if is4 {
		for i, d := range batch {
			addrs, rest := headerAt(base, d).flow4(d.Len)
			hashes[i] = mix(addrs, rest, p.salt)
		}
	} else {
		for i, d := range batch {
			hashes[i] = headerAt(base, d).hash6(d.Len, p.salt)
		}
	}
	kept := 0
	for i := 0; i < len(batch); i++ {
		if !p.fabric.SourceRoute {
			n := p.tunnel(batch, i, is4)
			p.forwarded += n
			p.counters.events[eventEncapsulated].add(n)
			if i += n; i == len(batch) {
				break
			}
		}
		d, id := batch[i], p.answers[i]
		if a := p.groups[id].area; a != nil && a.buckets != nil {
			via := p.bucket(a, hashes[i])
			if len(via.hops) > 0 || !p.fits(d, id) {
				p.slow(in, d)
				continue
			}
			via.packets[p.worker].add(1)
			p.balancer.turn++
		}
		batch[kept], p.answers[kept] = d, id
		kept++
	}
	return batch[:kept]
}

// tunnel sends packets from a place in the batch on through GRE in UDP, and
// returns how many it could. Like the loops of fastpath.go, it makes no calls.
func (p *pipeline) tunnel(batch []desc, from int, is4 bool) int {
	base, groups := p.base(), p.groups
	for i := from; i < len(batch); i++ {
		a, hash := groups[p.answers[uint8(i)]].area, p.balancer.hashes[uint8(i)]
		if a == nil || a.buckets == nil {
			return i - from
		}
		via, d := p.bucket(a, hash), desc{Addr: batch[i].Addr - tunnelLen, Len: batch[i].Len + tunnelLen}
		if len(via.hops) == 0 || via.pathMTU.Load() != 0 {
			return i - from
		}
		next := &pick(via.hops, hash).adjacency
		if d.Len-ethLen > uint32(next.mtu) || !p.enqueue(next, d) {
			return i - from
		}
		h := headerAt(base, d)
		class, ttl, kind := h.inner(is4)
		h.setMACs(next)
		h.writeOuter(via, uint64(bits.ReverseBytes16(uint16(d.Len-ethLen))), class, ttl)
		h.writeGRE(d.Len, hash, kind)
		via.packets[p.worker].add(1)
		p.balancer.turn++
	}
	return len(batch) - from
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

// intermediateFor returns the intermediate that the slow path tunnels a packet
// to, or nil for the shortest path.
func (p *pipeline) intermediateFor(d desc, a *area, hash uint64) *intermediate {
	if a.buckets == nil {
		return nil
	}
	via, ip := p.bucket(a, hash), p.ip(d)
	p.balancer.turn++
	if len(via.hops) > 0 {
		is4, mtu := ip[0]>>4 == 4, p.pathMTU(path{hop: pick(via.hops, hash), bounce: via})
		switch {
		case p.fabric.SourceRoute && !canBounce(ip), is4 && mtu < minMTU4, !is4 && mtu < min(len(ip), minMTU6):
			p.note("balance", "no room for the encapsulation: shortest path")
			p.count(eventBalanceFallback)
			return nil
		}
	}
	via.packets[p.worker].add(1)
	p.traceIntermediate(via)
	if len(via.hops) == 0 {
		return nil
	}
	return via
}

// pathMTU returns the size of the longest packet that a path takes whole.
func (p *pipeline) pathMTU(to path) int {
	if to.port == nil {
		return 0
	}
	mtu := min(to.port.MTU, 0xffff)
	switch {
	case to.bounce == nil:
		return mtu
	case p.fabric.SourceRoute:
		return mtu - bounceLen
	}
	if learned := int(to.bounce.pathMTU.Load()); learned != 0 {
		mtu = min(mtu, learned)
	}
	return mtu - tunnelLen
}

// encapsulate addresses a packet to an intermediate and takes one from its TTL.
func (p *pipeline) encapsulate(d desc, via *intermediate, hash uint64) desc {
	p.count(eventEncapsulated)
	if !p.fabric.SourceRoute {
		is4 := p.header(d).is4()
		d = desc{Addr: d.Addr - tunnelLen, Len: d.Len + tunnelLen}
		h := p.header(d)
		class, ttl, kind := h.inner(is4)
		h.writeOuter(via, uint64(bits.ReverseBytes16(uint16(d.Len-ethLen))), class, ttl)
		h.writeGRE(d.Len, hash, kind)
		return d
	}
	d = desc{Addr: d.Addr - bounceLen, Len: d.Len + bounceLen}
	ip := p.ip(d)
	copy(ip, ip[bounceLen:bounceLen+ipv4Len])
	be.PutUint32(ip[ipv4Len:], bounceOption)
	copy(ip[ipv4Len+4:], ip[16:20])
	be.PutUint32(ip[16:], via.address)
	ip[0] += bounceLen / 4
	ip[8]--
	be.PutUint16(ip[2:], uint16(len(ip)))
	checksum.SetIPv4(ip)
	p.header(d).setEtherType()
	return d
}

// The next three write a tunnel's headers before the packet at offset 46. They
// are separate so that each is small enough to be inlined.

// inner returns the packet's traffic class, its TTL less one, and its EtherType.
func (h *header) inner(is4 bool) (class, ttl uint64, kind uint32) {
	const at = ethLen + tunnelLen
	if is4 {
		return uint64(h[at+1]), uint64(h[at+8] - 1), etherIPv4
	}
	return uint64(uint8(h.be16(at) >> 4)), uint64(h[at+7] - 1), etherIPv6
}

// writeOuter takes the length in the wire's byte order.
func (h *header) writeOuter(via *intermediate, length, class, ttl uint64) {
	sum := via.sum + class<<8 + length + ttl
	sum = sum&0xffff + sum>>16
	h.put64(12, etherIPv4>>8|0x45<<16|class<<24|length<<32)
	h.put64(20, flagDF>>8|protoUDP<<24|ttl<<16|^(sum+sum>>16)<<32)
	h.put64(26, via.addrs)
}

func (h *header) writeGRE(frameLen uint32, hash uint64, kind uint32) {
	h.put64(34, bits.ReverseBytes64((hash<<16|entropyPorts<<48)&(0xffff<<48)|tunnelPort<<32|uint64(frameLen-ethLen-ipv4Len)<<16))
	h.put32(42, bits.ReverseBytes32(kind))
}

// canBounce reports whether a packet has room for a source route.
func canBounce(ip []byte) bool {
	const maxHeader = 60
	if ip[0]>>4 != 4 || headerLen4(ip)+bounceLen > maxHeader {
		return false
	}
	o, _ := parseOptions(ip[:headerLen4(ip)])
	return o.sourceRoute == 0
}

// hasBounce reports whether a packet, which may be cut short, starts its
// options with a bounce.
func hasBounce(ip []byte) bool {
	return len(ip) >= ipv4Len+bounceLen && ip[0]>>4 == 4 && headerLen4(ip) >= ipv4Len+bounceLen &&
		headerLen4(ip) <= len(ip) && be.Uint32(ip[ipv4Len:]) == bounceOption
}

// removeBounce restores the packet as its source sent it, bounceLen bytes on.
func removeBounce(ip []byte) []byte {
	copy(ip[16:20], ip[ipv4Len+4:])
	copy(ip[bounceLen:], ip[:ipv4Len])
	ip = ip[bounceLen:]
	ip[0] -= bounceLen / 4
	be.PutUint16(ip[2:], be.Uint16(ip[2:])-bounceLen)
	checksum.SetIPv4(ip)
	return ip
}
