package pipeline

import (
	"cmp"

	"carom/dataplane/internal/packet"
)

// The first phase of two-phase balancing carries a packet to an intermediate
// router, by GRE in UDP or by a bounce. Both are written in the frame's headroom.

// intermediateFor returns the intermediate that the slow path tunnels a packet
// to, or nil for the shortest path.
func (p *Pipeline) intermediateFor(d Desc, g *Route, hash uint64) *intermediate {
	via, ip := &g.area.intermediates[g.ownerOf(hash, p.balancer.turn)], p.IP(d)
	p.balancer.turn++
	if len(via.Hops) > 0 {
		is4, mtu := ip.Is4(), p.pathMTU(path{Hop: pick(via.Hops, hash), bounce: via}, ip)
		switch {
		case p.fabric.SourceRoute && !ip.CanBounce(), is4 && mtu < packet.MinMTU4, !is4 && mtu < min(len(ip), packet.MinMTU6):
			p.note("balance", "no room for the encapsulation: shortest path")
			p.count(EventBalanceFallback)
			return nil
		}
	}
	via.packets[p.worker].Add(1)
	p.traceIntermediate(g, via)
	if len(via.Hops) == 0 {
		return nil
	}
	return via
}

// pathMTU returns the size of the longest packet that a path takes whole.
func (p *Pipeline) pathMTU(to path, ip packet.IP) int {
	if to.Out == nil {
		return 0
	}
	mtu := min(to.Out.MTU, 0xffff)
	switch {
	case to.bounce == nil:
		return lowerMTU(lowerMTU(mtu, to.mtu), to.Out.Family(ip).MTU)
	case p.fabric.SourceRoute:
		return mtu - packet.BounceLen
	}
	if learned := int(to.bounce.pathMTU.Load()); learned != 0 {
		mtu = min(mtu, learned)
	}
	return mtu - packet.TunnelLen
}

// lowerMTU applies a limit, unless that is 0.
func lowerMTU(mtu, limit int) int { return min(mtu, cmp.Or(limit, mtu)) }

// encapsulate addresses a packet to an intermediate and takes one from its TTL.
func (p *Pipeline) encapsulate(d Desc, via *intermediate, hash uint64) Desc {
	p.count(EventEncapsulated)
	if p.fabric.SourceRoute {
		d = Desc{Addr: d.Addr - packet.BounceLen, Len: d.Len + packet.BounceLen}
		p.IP(d).AddBounce(via.address)
		p.Frame(d).SetEtherType()
		return d
	}
	is4 := p.Frame(d).Is4()
	d = Desc{Addr: d.Addr - packet.TunnelLen, Len: d.Len + packet.TunnelLen}
	f := p.Frame(d)
	class, ttl, kind := f.Inner(is4)
	f.WriteOuter(&via.outer, packet.WireLength(d.Len), class, ttl)
	f.WriteGRE(d.Len, hash, kind)
	return d
}
