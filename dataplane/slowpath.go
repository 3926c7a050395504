package dataplane

import (
	"net/netip"

	"carom/fib"
	"carom/internal/traffic/checksum"
)

// slow forwards any packet, by RFC 1812 and RFC 8200.
func (p *pipeline) slow(in *port, d desc) {
	var ok bool
	switch h := p.header(d); {
	case d.Len >= ethLen+ipv4Len && h.is4():
		d, ok = p.validate4(in, d)
	case d.Len >= ethLen+ipv6Len && h.is6():
		d, ok = p.validate6(in, d)
	default:
		p.drop(d, dropMalformed)
	}
	if !ok {
		return
	}
	ip := p.ip(d)
	id := p.Table.Lookup(destination(ip))
	g := &p.groups[id]
	p.traceLookup(destination(ip), id)
	switch {
	case g.action == Blackhole:
		p.drop(d, dropBlackhole)
	case g.action == Unreachable:
		p.reject(in, d, dropUnreachable, icmpUnreachable, 0)
	case g.action == Prohibit:
		p.reject(in, d, dropProhibited, icmpProhibited, 0)
	case g.action == Forward && len(g.hops) == 0:
		p.reject(in, d, dropNoRoute, icmpNoRoute, 0)
	case ip[ttlOffset(ip)] <= 1:
		p.reject(in, d, dropTTL, icmpTimeExceeded, 0)
	case g.action == Punt:
		p.punt(in, d)
	default:
		if g.watched {
			p.hooks.Seen(source(ip), destination(ip))
		}
		p.output(in, d, p.route(in, d, g))
	}
}

// validate4 checks an IPv4 header (RFC 1812 5.2.2) and cuts off the padding.
func (p *pipeline) validate4(in *port, d desc) (desc, bool) {
	ip := p.ip(d)
	size, length := headerLen4(ip), int(be.Uint16(ip[2:]))
	switch {
	case ip[0]>>4 != 4 || size < ipv4Len || length < size || length > len(ip):
		p.drop(d, dropMalformed)
	case checksum.Sum(ip[:size], 0) != 0xffff:
		p.drop(d, dropChecksum)
	case martian4(be.Uint32(ip[12:])) || martian4(be.Uint32(ip[16:])):
		p.drop(d, dropMartian)
	default:
		d.Len = uint32(ethLen + length)
		options, bad := parseOptions(ip[:size])
		switch {
		case bad != 0:
			p.reject(in, d, dropBadOption, icmpParameter, uint32(bad))
		case options.sourceRoute != 0 && !p.allowsSourceRoute(in, ip, options.sourceRoute):
			p.drop(d, dropSourceRoute)
		default:
			return d, true
		}
	}
	return d, false
}

func (p *pipeline) allowsSourceRoute(in *port, ip []byte, at int) bool {
	if ip[at] != optionLSRR {
		return false // a strict route names every router, and this one is not named
	}
	if p.fabric != nil && p.fabric.isRouter(be.Uint32(ip[16:])) {
		return in.area != nil && hasBounce(ip)
	}
	return p.SourceRoutes
}

// validate6 checks an IPv6 header and cuts off the padding.
func (p *pipeline) validate6(in *port, d desc) (desc, bool) {
	ip := p.ip(d)
	length := ipv6Len + int(be.Uint16(ip[4:]))
	if ip[0]>>4 != 6 || length > len(ip) || length == ipv6Len && ip[6] == protoHopByHop { // a jumbogram
		p.drop(d, dropMalformed)
		return d, false
	}
	d.Len, ip = uint32(ethLen+length), ip[:length]
	typeZero := func(routing []byte) bool { return routing[2] == 0 && routing[3] > 0 } // RFC 5095
	switch protocol, at := upperLayer6(ip, typeZero); {
	case martian6(be.Uint64(ip[24:]), be.Uint64(ip[32:])):
		p.drop(d, dropMartian)
	case isLinkLocal6(ip[8:]):
		p.reject(in, d, dropMartian, icmpBeyondScope, 0)
	case martian6(be.Uint64(ip[8:]), be.Uint64(ip[16:])):
		p.drop(d, dropMartian)
	case protocol == protoRouting && at <= len(ip) && !p.SourceRoutes:
		p.drop(d, dropSourceRoute)
	default:
		return d, true
	}
	return d, false
}

// path is where a packet goes next.
type path struct {
	*hop
	// bounce is the intermediate that the packet is sent by way of, or nil.
	bounce *intermediate
	hash   uint64
}

// route chooses the path of a packet. in is nil for the router's own packets.
func (p *pipeline) route(in *port, d desc, g *group) path {
	to := path{hash: p.flowHash(d)}
	hops := g.hops
	if in != nil && in.edge && g.area != nil {
		if to.bounce = p.intermediateFor(d, g.area, to.hash); to.bounce != nil {
			hops = to.bounce.hops
		}
	}
	to.hop = pick(hops, to.hash)
	return to
}

// flowHash is hash for any valid packet.
func (p *pipeline) flowHash(d desc) uint64 {
	h, ip := p.header(d), p.ip(d)
	if !h.is4() || ip[0] == 0x45 {
		return p.hash(h, d.Len)
	}
	var plain header
	copy(plain[ethLen:], ip[:ipv4Len])
	n := copy(plain[ethLen+ipv4Len:][:4], ip[headerLen4(ip):])
	if hasBounce(ip) {
		copy(plain[ethLen+16:][:4], ip[ipv4Len+4:])
	}
	addrs, rest := plain.flow4(uint32(ethLen + ipv4Len + n))
	return mix(addrs, rest, p.salt)
}

// output sends a routed packet, or holds it until its next hop is resolved.
func (p *pipeline) output(in *port, d desc, to path) {
	if to.port == nil {
		p.reject(in, d, dropNotAPort, icmpNoRoute, 0)
		return
	}
	h, ip := p.header(d), p.ip(d)
	mtu := p.pathMTU(to)
	if len(ip) > mtu && (!h.is4() || be.Uint16(ip[6:])&flagDF != 0) {
		p.reject(in, d, dropTooBig, icmpTooBig, uint32(mtu))
		return
	}
	a := p.resolve(to.hop, h)
	p.traceOutput(to, ip, a.mtu != 0)
	if a.mtu == 0 {
		p.holdPacket(in, d, to)
		return
	}
	if in != nil {
		if h.is4() && ip[0] != 0x45 {
			p.updateOptions(ip, to.port)
		}
		p.forwarded++
	}
	if len(ip) > mtu {
		p.fragment(d, mtu, func(part desc) { p.emit(in, part, to, a) })
	} else {
		p.emit(in, d, to, a)
	}
}

// emit queues a packet that fits.
func (p *pipeline) emit(in *port, d desc, to path, a *adjacency) {
	if to.bounce != nil {
		d = p.encapsulate(d, to.bounce, to.hash)
	} else if h := p.header(d); in != nil && h.is4() {
		h.decrementTTL4()
	} else if in != nil {
		h[21]--
	}
	p.header(d).setMACs(a)
	p.out[a.slot] = append(p.out[a.slot], d)
}

func (p *pipeline) punt(in *port, d desc) {
	if !p.hooks.Punt(in.Index, p.ip(d)) {
		p.drop(d, dropPuntFull)
		return
	}
	p.note("route", "handed to the control plane")
	p.count(eventPunted)
	p.frames.put(d.Addr)
}

// These read a packet whose header is known to be whole.

func headerLen4(ip []byte) int { return 4 * int(ip[0]&15) }

func ttlOffset(ip []byte) int {
	if ip[0]>>4 == 4 {
		return 8
	}
	return 7
}

func source(ip []byte) netip.Addr {
	if ip[0]>>4 == 4 {
		return netip.AddrFrom4([4]byte(ip[12:]))
	}
	return netip.AddrFrom16([16]byte(ip[8:]))
}

func destination(ip []byte) netip.Addr {
	if ip[0]>>4 == 4 {
		return fib.Addr4(be.Uint32(ip[16:])).Addr()
	}
	return netip.AddrFrom16([16]byte(ip[24:]))
}

func isLinkLocal6(addr []byte) bool { return be.Uint16(addr)&0xffc0 == 0xfe80 }
