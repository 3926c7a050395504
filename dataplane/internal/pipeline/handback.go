package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"github.com/gaissmai/bart"

	"carom/dataplane/internal/packet"
	"carom/fib"
)

// A packet that comes out of a tunnel may be Linux's, or have no way on from
// here, although plain routing delivers it. It goes back, unwrapped, to the
// neighbour that brought it. What is Linux's then arrives as it would have
// without balancing: on a port, and through the host's firewall.

// tunnelMark replaces the destination MAC address of such a packet. No frame
// that a worker receives has it.
var tunnelMark = MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// linuxAddrs are the destinations that are Linux's. Most others miss both filters.
type linuxAddrs struct {
	hosts    [1 << 12]bool        // by a hash of the address
	nets     [1 << 16 / 64]uint64 // by its first 16 bits
	prefixes bart.Lite
}

func hostSlot(hi, lo uint64) uint64 { return (hi ^ lo) * 0x9e3779b97f4a7c15 >> 52 }

func netSlot(hi, lo uint64) uint16 {
	if hi == 0 { // IPv4
		return uint16(lo >> 16)
	}
	return uint16(hi >> 48)
}

func (l *linuxAddrs) add(prefixes ...netip.Prefix) {
	for _, p := range prefixes {
		l.prefixes.Insert(p)
		a := fib.From6(p.Masked().Addr())
		if p.IsSingleIP() {
			l.hosts[hostSlot(a.Hi, a.Lo)] = true
			continue
		}
		for i := range 1 << max(16-p.Bits(), 0) {
			slot := netSlot(a.Hi, a.Lo) + uint16(i)
			l.nets[slot/64] |= 1 << (slot % 64)
		}
	}
}

func (l *linuxAddrs) mayHold(hi, lo uint64) bool {
	net := netSlot(hi, lo)
	return l.hosts[hostSlot(hi, lo)] || l.nets[net/64]>>(net%64)&1 != 0
}

// decapsulated takes the packet that was inside a frame from a sender, and
// reports whether it is for the later stages.
func (p *Pipeline) decapsulated(in *Interface, d Desc, sender MAC) (Desc, bool) {
	f := p.Frame(d)
	f.SetEtherType()
	f.SetAddresses(tunnelMark, sender)
	p.note("tunnel", "ends here")
	p.count(EventDecapsulated)
	if p.fabric.linux.mayHold(f.Destination()) && p.IP(d).HasHeader() && p.fabric.linux.prefixes.Contains(p.IP(d).Destination()) {
		p.slow(in, d)
		return d, false
	}
	return d, true
}

// handBack returns a valid packet that came out of a tunnel to its sender, if
// its route does not take it on. It reports whether it did.
func (p *Pipeline) handBack(in *Interface, d Desc, g *Route) bool {
	f, ip := p.Frame(d), p.IP(d)
	if p.fabric == nil || f.DestinationMAC() != tunnelMark || ip.TTL() <= 1 {
		return false
	}
	routed := g.action == Punt || slices.ContainsFunc(g.Hops, func(h Hop) bool { return h.Out != nil })
	if routed && !p.fabric.linux.prefixes.Contains(ip.Destination()) {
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
