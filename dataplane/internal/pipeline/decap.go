package pipeline

import (
	"net/netip"
	"time"

	"carom/dataplane/internal/packet"
	"carom/fib"
)

// tunnels ends the tunnels that are for this router, and keeps forged ones out
// of the fabric. It returns the packets that go on.
func (p *Pipeline) tunnels(in *Interface, batch []Desc) []Desc {
	base, self, kept := p.base(), p.fabric.address, 0
	for _, d := range batch {
		f, ok := frameAt(base, d), true
		if f.Is4() && d.Len >= packet.EthLen+packet.IPv4Len {
			switch dst := f.Destination4(); {
			case dst == self:
				d, ok = p.endTunnel(in, d)
			case in.area == nil:
				if (!f.IsPlain4() || f.Protocol4() == packet.ProtoICMP || f.DestinationPort4() == packet.TunnelPort) && p.fabric.isRouter(dst) && p.IP(d).IsTunnelTraffic() {
					p.Drop(d, DropTunnelSpoofed)
					ok = false
				}
			case f.Protocol4() == packet.ProtoICMP:
				d = p.mendError(d)
			}
		}
		if ok {
			batch[kept] = d
			kept++
		}
	}
	return batch[:kept]
}

// endTunnel takes a packet for this router's tunnel address, and reports
// whether there is a packet to route.
func (p *Pipeline) endTunnel(in *Interface, d Desc) (Desc, bool) {
	f, ip, why := p.Frame(d), p.IP(d), DropTunnelMalformed
	sender := f.SourceMAC()
	switch {
	case in.area == nil:
		why = DropTunnelSpoofed
	case !ip.WellFormed4():
		why = DropMalformed
	case f.IsPlain4() && !f.ChecksumOK4() || !f.IsPlain4() && !ip.ChecksumOK4():
		why = DropChecksum
	case ip.HasBounce():
		return p.decapsulated(in, Desc{Addr: d.Addr + packet.BounceLen, Len: uint32(packet.EthLen + ip.RemoveBounce().Length())}, sender)
	case ip.Protocol() == packet.ProtoICMP:
		if undelivered, ok := p.relayError(in, ip[:ip.Length()]); ok {
			if whole, ok := p.salvage(d, ip[:ip.Length()], undelivered); ok {
				return whole, true
			}
			p.count(EventErrorRelayed)
			p.Frames.Put(d.Addr)
			return d, false
		}
	case !p.fabric.isRouter(ip.Source4()):
		why = DropTunnelSpoofed
	case ip[:ip.Length()].Unwrap():
		return p.decapsulated(in, Desc{Addr: d.Addr + packet.TunnelLen, Len: f.Size4() - packet.TunnelLen}, sender)
	}
	p.Drop(d, why)
	return d, false
}

// relayError passes an error about one of our tunnel packets on to the source
// of the packet inside (RFC 2003 4). It reports whether this was such an error.
// That the intermediate is unreachable says nothing of the packet's destination,
// so then it gives the tunnel up for a while, and returns what is quoted of the packet.
func (p *Pipeline) relayError(in *Interface, ip packet.IP) (undelivered packet.IP, ok bool) {
	m := ip.Error4()
	if m == nil || !m.ChecksumOK() {
		return nil, false
	}
	outer := m.Quoted()
	stats := p.fabric.stats[fib.Addr4(outer.Destination4()).Addr()]
	if !outer.Is4() || outer.HasOptions() || !outer.IsTunnel() || outer.Source4() != p.fabric.address || stats == nil {
		return nil, false
	}
	e, mtu := m.Kind()
	if e == packet.TooBig {
		if mtu < packet.MinMTU4+packet.TunnelLen {
			return nil, false
		}
		// Remembered for packets that may be fragmented, and because some
		// routers quote too little to find the source.
		if old := stats.pathMTU.Load(); old == 0 || mtu < old {
			stats.learned.Store(time.Now().Unix())
			p.setPathMTU(stats, mtu)
		}
		mtu -= packet.TunnelLen
	}
	switch inner := outer[min(packet.TunnelLen, len(outer)):]; {
	case e == packet.Unreachable:
		stats.learned.Store(time.Now().Add(refusalAge - pathMTUAge).Unix())
		p.setPathMTU(stats, refusedMTU)
		return inner, true
	case !inner.HasHeader() || inner.FromMartian():
	case inner.Is6():
		p.sendError(in, inner, p.addressOn(in, netip.IPv6Unspecified()), e, max(mtu, packet.MinMTU6), MAC{})
	case e != packet.TooBig || !inner.MayFragment():
		p.sendError(in, inner, ip.Source(), e, mtu, MAC{})
	}
	return nil, true
}

func (p *Pipeline) setPathMTU(stats *bounceStats, mtu uint32) {
	if stats.pathMTU.Swap(mtu) != mtu && p.hooks.PathChanged != nil {
		p.hooks.PathChanged()
	}
}

// mendError removes the bounce from the packet that a passing error quotes.
// Its source would otherwise not recognise the packet as its own.
func (p *Pipeline) mendError(d Desc) Desc {
	ip := p.IP(d)
	m := ip.Error4()
	if m == nil || !m.Quoted().HasBounce() || !p.fabric.isRouter(m.Quoted().Destination4()) || !ip.WellFormed4() || !m.ChecksumOK() || !ip.ChecksumOK4() {
		return d
	}
	return Desc{Addr: d.Addr, Len: uint32(packet.EthLen + ip.RemoveQuotedBounce())}
}
