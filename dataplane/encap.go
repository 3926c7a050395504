package dataplane

import (
	"math/bits"

	"carom/internal/traffic/checksum"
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

// intermediateFor returns the intermediate that the slow path tunnels a packet
// to, or nil for the shortest path.
func (p *pipeline) intermediateFor(d desc, a *area, hash uint64) *intermediate {
	if a.buckets == nil {
		return nil
	}
	at := hash >> bucketShift
	if p.fabric.PerPacket {
		at = p.balancer.turn
	}
	via, ip := &a.intermediates[a.buckets[at%Buckets]], p.ip(d)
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
		h.writeOuter(&via.outer, uint64(bits.ReverseBytes16(uint16(d.Len-ethLen))), class, ttl)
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
func (h *header) writeOuter(via *outer, length, class, ttl uint64) {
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
