package pipeline

import "carom/dataplane/internal/packet"

// slow forwards any packet, by RFC 1812 and RFC 8200.
func (p *Pipeline) slow(in *Interface, d Desc) {
	in = p.portOf(in, d)
	d, ok := p.validate(in, d)
	if !ok {
		return
	}
	ip := p.IP(d)
	id := p.Table.Lookup(ip.Destination())
	g := &p.Routes[id]
	p.traceLookup(ip.Destination(), id)
	g = p.routeInHold(d, ip, g)
	switch {
	case p.handBack(in, d, g):
	case (g.linux || g.Tracked) && p.giveBack(in, d):
	case g.Tracked:
		p.Drop(d, DropNotAPort)
	case g.action == Blackhole:
		p.Drop(d, DropBlackhole)
	case g.action == Unreachable:
		p.reject(in, d, DropUnreachable, packet.Unreachable, 0)
	case g.action == Prohibit:
		p.reject(in, d, DropProhibited, packet.Prohibited, 0)
	case g.action == Throw, g.action == Forward && len(g.Hops) == 0:
		p.reject(in, d, DropNoRoute, packet.NoRoute, 0)
	case ip.TTL() <= 1:
		p.reject(in, d, DropTTL, packet.TimeExceeded, 0)
	case g.action == Punt:
		p.punt(in, d)
	default:
		if g.watched {
			p.hooks.Seen(ip.Source(), ip.Destination())
		}
		p.output(in, d, p.route(in, d, g))
	}
}

// validate reports whether a packet may be routed, and otherwise drops it.
func (p *Pipeline) validate(in *Interface, d Desc) (Desc, bool) {
	switch f := p.Frame(d); {
	case d.Len >= packet.EthLen+packet.IPv4Len && f.Is4():
		return p.validate4(in, d)
	case d.Len >= packet.EthLen+packet.IPv6Len && f.Is6():
		return p.validate6(in, d)
	}
	p.Drop(d, DropMalformed)
	return d, false
}

// validate4 checks an IPv4 header (RFC 1812 5.2.2) and cuts off the padding.
func (p *Pipeline) validate4(in *Interface, d Desc) (Desc, bool) {
	switch ip := p.IP(d); {
	case !ip.WellFormed4():
		p.Drop(d, DropMalformed)
	case !ip.ChecksumOK4():
		p.Drop(d, DropChecksum)
	case ip.FromMartian() || ip.ToMartian():
		p.Drop(d, DropMartian)
	default:
		d.Len = uint32(packet.EthLen + ip.Length())
		switch loose, strict, bad := ip.CheckOptions(); {
		case bad != 0:
			p.reject(in, d, DropBadOption, packet.Parameter, uint32(bad))
		// A strict route names every router, and this one is not named.
		case strict || loose && !p.allowsLooseRoute(in, ip):
			p.Drop(d, DropSourceRoute)
		default:
			return d, true
		}
	}
	return d, false
}

func (p *Pipeline) allowsLooseRoute(in *Interface, ip packet.IP) bool {
	if p.passing != nil && p.passing.isRouter(ip.Destination4()) {
		return in.area != nil && ip.HasBounce()
	}
	return p.SourceRoutes
}

// validate6 checks an IPv6 header and cuts off the padding.
func (p *Pipeline) validate6(in *Interface, d Desc) (Desc, bool) {
	if !p.IP(d).WellFormed6() {
		p.Drop(d, DropMalformed)
		return d, false
	}
	d.Len = uint32(packet.EthLen + p.IP(d).Length())
	switch ip := p.IP(d); {
	case ip.ToMartian():
		p.Drop(d, DropMartian)
	case ip.FromLinkLocal6():
		p.reject(in, d, DropMartian, packet.BeyondScope, 0)
	case ip.FromMartian():
		p.Drop(d, DropMartian)
	case !p.SourceRoutes && ip.HasSourceRoute6():
		p.Drop(d, DropSourceRoute)
	default:
		return d, true
	}
	return d, false
}

// path is where a packet goes next.
type path struct {
	*Hop
	// bounce is the intermediate that the packet is sent by way of, or nil.
	bounce *intermediate
	hash   uint64
	mtu    int // the route's, or 0
}

// route chooses the path of a packet. in is nil for the router's own packets.
func (p *Pipeline) route(in *Interface, d Desc, g *Route) path {
	to := path{hash: p.flowHash(d), mtu: g.mtu}
	hops := g.Hops
	if in != nil && in.edge && g.area != nil {
		if to.bounce = p.intermediateFor(d, g, to.hash); to.bounce != nil {
			hops = to.bounce.Hops
		}
	}
	to.Hop = pick(hops, to.hash)
	return to
}

// flowHash hashes any valid packet.
func (p *Pipeline) flowHash(d Desc) uint64 {
	if ip := p.IP(d); ip.HasOptions() {
		return ip.HashWithOptions(p.salt)
	}
	return p.Frame(d).Hash(d.Len, p.salt)
}

// output sends a routed packet, or holds it until its next hop is resolved.
func (p *Pipeline) output(in *Interface, d Desc, to path) {
	if to.Out == nil {
		p.reject(in, d, DropNotAPort, packet.NoRoute, 0)
		return
	}
	f, ip := p.Frame(d), p.IP(d)
	mtu := p.pathMTU(to, ip)
	a, tooBig := p.resolve(to.Hop, f), len(ip) > mtu && !ip.MayFragment()
	if in != nil && to.Out.Out != nil && !p.letsOut(in, d, to.Out, a.MTU != 0 && !tooBig) {
		return
	}
	if tooBig {
		p.reject(in, d, DropTooBig, packet.TooBig, uint32(mtu))
		return
	}
	p.traceOutput(to, ip, a.MTU != 0)
	if a.MTU == 0 {
		p.holdPacket(in, d, to)
		return
	}
	if in != nil {
		if ip.HasOptions() {
			p.updateOptions(ip, to.Out)
		}
		p.forwarded++
	}
	if len(ip) > mtu {
		p.fragment(d, mtu, func(part Desc) { p.emit(in, part, to, a) })
	} else {
		p.emit(in, d, to, a)
	}
}

func (p *Pipeline) updateOptions(ip packet.IP, out *Interface) {
	if self := p.addressOn(out, ip.Destination()); self.IsValid() {
		ip.UpdateOptions(self, p.isLocal)
	}
}

// emit queues a packet that fits.
func (p *Pipeline) emit(in *Interface, d Desc, to path, a *Adjacency) {
	if to.bounce != nil {
		d = p.encapsulate(d, to.bounce, to.hash)
	} else if f := p.Frame(d); in != nil && f.Is4() {
		f.DecrementTTL4()
	} else if in != nil {
		f.DecrementHopLimit6()
	}
	p.Frame(d).SetMACs(a.MACs0, a.MACs1)
	p.push(a.Slot, d)
}

func (p *Pipeline) punt(in *Interface, d Desc) {
	if !p.hooks.Punt(in.Index, p.IP(d)) {
		p.Drop(d, DropPuntFull)
		return
	}
	p.note("route", "handed to the control plane")
	p.count(EventPunted)
	p.Frames.Put(d.Addr)
}
