package pipeline

import (
	"slices"
	"time"

	"carom/dataplane/internal/packet"
	"carom/internal/traffic/abi"
)

// A packet that comes out of a tunnel may be Linux's, or have no way on from
// here, although plain routing delivers it. It goes back, unwrapped, to the
// neighbour that brought it. What is Linux's then arrives as it would have
// without balancing: on a port, and through the host's firewall.

// decapsulated takes the packet that was inside a frame from a sender, and
// reports whether it is for the later stages.
func (p *Pipeline) decapsulated(in *Interface, d Desc, sender MAC) (Desc, bool) {
	f := p.Frame(d)
	f.SetEtherType()
	f.SetAddresses(in.MAC, sender)
	p.facts.decapsulated[p.newRow(d)] = true
	p.note("tunnel", "ends here")
	p.count(EventDecapsulated)
	if p.fabric.addresses.mayBeLinuxs(f.Destination()) && p.IP(d).HasHeader() && p.leadsToLinux(p.IP(d)) {
		p.slow(in, d)
		return d, false
	}
	return d, true
}

func (p *Pipeline) leadsToLinux(ip packet.IP) bool {
	return p.fabric.addresses.classOf(ip.Destination()) != abi.OwnerRouted
}

// handBack returns a valid packet that came out of a tunnel to its sender, if
// its route does not take it on. It reports whether it did.
func (p *Pipeline) handBack(in *Interface, d Desc, g *Route) bool {
	f, ip := p.Frame(d), p.IP(d)
	if p.fabric == nil || !p.isDecapsulated(d) || ip.TTL() <= 1 {
		return false
	}
	routed := g.action == Punt || slices.ContainsFunc(g.Hops, func(h Hop) bool { return h.Out != nil })
	if routed && !p.leadsToLinux(ip) {
		return false
	}
	p.note("tunnel", "back to the neighbour, to take the shortest path")
	p.count(EventHandedBack)
	p.forwarded++
	back := in.towards(f.SourceMAC())
	p.emit(in, d, path{}, &back)
	return true
}

// refusedMTU stands, for refusalAge, for the path MTU of a tunnel that cannot be
// delivered. Nothing fits it, so packets take the shortest path.
const (
	refusedMTU = 1
	refusalAge = 10 * time.Second
)

// salvage returns the packet that an error about a tunnel packet quotes, if it is whole.
func (p *Pipeline) salvage(d Desc, ip, inner packet.IP) (Desc, bool) {
	if !inner.HasHeader() || inner.Length() > len(inner) {
		return d, false
	}
	d = Desc{Addr: d.Addr + uint64(len(ip)-len(inner)), Len: uint32(packet.EthLen + len(inner))}
	p.Frame(d).SetEtherType()
	p.Frame(d).SetAddresses(MAC{}, MAC{})
	p.count(EventBalanceFallback)
	return d, true
}
