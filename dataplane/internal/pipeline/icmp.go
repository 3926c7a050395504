package pipeline

import (
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/ratelimit"
)

// reject drops a packet and tells its source why. detail is the MTU or the
// offset of the wrong byte.
func (p *Pipeline) reject(in *Interface, d Desc, why Reason, e packet.ICMPError, detail uint32) {
	if in == nil { // our own error, which is no received packet
		p.count(EventICMPSuppressed)
		p.Frames.Put(d.Addr)
		return
	}
	ip := p.IP(d)
	if in.area != nil && ip.HasBounce() {
		ip, detail = ip.RemoveBounce(), detail-min(detail, packet.BounceLen)
	}
	p.sendError(in, ip, p.errorSource(in, ip.Source()), e, detail, p.Frame(d).SourceMAC())
	p.Drop(d, why)
}

// sendError sends an error about a packet, which may be cut short, to its
// source. sender is the MAC address that a link-local source has.
func (p *Pipeline) sendError(in *Interface, about packet.IP, from netip.Addr, e packet.ICMPError, detail uint32, sender MAC) {
	if !about.DeservesError() {
		return
	}
	if p.Translator != nil {
		p.Translator.Restore(p.worker, about)
	}
	to := about.Source()
	if !from.IsValid() || !p.icmp.allow(p.Now(), p.ICMPRate, to, e == packet.TooBig, p.salt) || !p.Frames.Reserve(1) {
		p.count(EventICMPSuppressed)
		return
	}
	d := p.NewFrame(about.ErrorSize())
	p.icmp.id++
	p.IP(d).WriteError(about, from, e, detail, p.icmp.id)
	p.Frame(d).SetEtherType()
	p.count(EventICMPSent)
	p.note("icmp", "an error goes to the source")
	trace := p.trace
	p.trace = nil
	if to.Is6() && to.IsLinkLocalUnicast() {
		a := in.towards(sender)
		p.emit(nil, d, path{}, &a)
	} else {
		p.originate(d)
	}
	p.trace = trace
}

// originate routes a packet of the router's own.
func (p *Pipeline) originate(d Desc) {
	if g := &p.Routes[p.Table.Lookup(p.IP(d).Destination())]; len(g.Hops) > 0 {
		p.output(nil, d, p.route(nil, d, g))
	} else {
		p.reject(nil, d, DropNoRoute, packet.NoRoute, 0)
	}
}

// errorSource returns the address from which Linux would tell a peer of an error about a packet that came in on a port.
// In IPv4 that goes by the route back to the peer.
func (s *Snapshot) errorSource(in *Interface, peer netip.Addr) netip.Addr {
	if !peer.Is4() || in.IPv4.ErrorsFromInbound {
		return s.addressOn(in, peer)
	}
	id := s.Table.Lookup(peer)
	hops := s.Routes[id].Hops
	switch {
	case id != 0 && s.Groups[id].Source.Is4():
		return s.Groups[id].Source
	case len(hops) == 0 || hops[0].Out == nil:
		return s.addressOn(in, peer)
	}
	back := hops[max(slices.IndexFunc(hops, func(h Hop) bool { return h.Out == in }), 0)]
	if back.Via.Is4() {
		return s.addressOn(back.Out, back.Via)
	}
	return s.addressOn(back.Out, peer)
}

func commonBits(a, b netip.Addr) int {
	x, y := fib.From6(a), fib.From6(b)
	if x.Hi != y.Hi {
		return bits.LeadingZeros64(x.Hi ^ y.Hi)
	}
	return 64 + bits.LeadingZeros64(x.Lo^y.Lo)
}

// addressOn returns the router's address for talking to peer: one on the port
// and in peer's subnet, else one on the port, else any.
func (s *Snapshot) addressOn(on *Interface, peer netip.Addr) netip.Addr {
	usable := func(a netip.Addr) bool {
		return a.Is4() == peer.Is4() && a.IsLinkLocalUnicast() == peer.IsLinkLocalUnicast()
	}
	var best netip.Addr
	for _, a := range on.Addrs {
		if a.Contains(peer) {
			return a.Addr()
		} else if !best.IsValid() && usable(a.Addr()) {
			best = a.Addr()
		}
	}
	if best.IsValid() {
		return best
	}
	// Of other interfaces' addresses Linux takes the first, which is the loopback's if that has one. In IPv6 it takes the nearest (RFC 6724).
	for _, a := range s.Addresses {
		if usable(a) && (!best.IsValid() || a.Is6() && commonBits(a, peer) > commonBits(best, peer)) {
			best = a
		}
	}
	if best.IsValid() {
		return best
	}
	if s.RouterID.IsValid() && usable(s.RouterID) && s.isLocal(s.RouterID) {
		return s.RouterID
	}
	for _, p := range s.Ports {
		for _, a := range p.Addrs {
			if usable(a.Addr()) {
				return a.Addr()
			}
		}
	}
	return best
}

func (s *Snapshot) isLocal(addr netip.Addr) bool {
	return slices.ContainsFunc(s.Local, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// icmpLimiter bounds the rate of errors. One source gets at most a tenth of
// it, and too-big errors have their own budget, so that a flood of bad packets
// does not stop others' traceroutes or path-MTU discovery.
type icmpLimiter struct {
	total   [2]ratelimit.Bucket
	sources [2][256]ratelimit.Bucket
	id      uint16
}

func (l *icmpLimiter) allow(now time.Duration, rate int, to netip.Addr, tooBig bool, salt uint64) bool {
	const sourceBurst, totalBurst = 50, 200
	class, a := 0, fib.From6(to)
	if tooBig {
		class = 1
	}
	return rate > 0 && l.sources[class][uint8(packet.Mix(a.Hi, a.Lo, salt))].Take(now, max(rate/10, 1), sourceBurst) &&
		l.total[class].Take(now, rate, totalBurst)
}
