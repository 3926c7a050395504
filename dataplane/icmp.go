package dataplane

import (
	"net/netip"
	"slices"
	"time"

	"carom/fib"
	"carom/internal/traffic/checksum"
	"carom/internal/traffic/ratelimit"
)

// icmpError is an error message's type and code in each family.
type icmpError struct{ type4, code4, type6, code6 uint8 }

var (
	icmpNoRoute      = icmpError{3, 0, 1, 0}
	icmpUnreachable  = icmpError{3, 1, 1, 0}
	icmpNoNeighbor   = icmpError{3, 1, 1, 3}
	icmpProhibited   = icmpError{3, 13, 1, 1}
	icmpBeyondScope  = icmpError{3, 0, 1, 2}
	icmpTooBig       = icmpError{3, 4, 2, 0}
	icmpTimeExceeded = icmpError{11, 0, 3, 0}
	icmpParameter    = icmpError{12, 0, 4, 0}
)

const (
	icmpLen = 8
	// maxError4 is the size of the longest ICMP error (RFC 1812 4.3.2.3).
	maxError4 = 576
	errorTTL  = 64
	// errorTOS is the precedence "internetwork control" (RFC 1812 4.3.2.5).
	errorTOS = 0xc0
)

// reject drops a packet and tells its source why. detail is the MTU or the
// offset of the wrong byte.
func (p *pipeline) reject(in *port, d desc, why reason, e icmpError, detail uint32) {
	if in == nil { // our own error, which is no received packet
		p.count(eventICMPSuppressed)
		p.frames.put(d.Addr)
		return
	}
	ip := p.ip(d)
	if p.fabric != nil && in.area != nil && hasBounce(ip) {
		ip, detail = removeBounce(ip), detail-min(detail, bounceLen)
	}
	p.sendError(in, ip, p.addressOn(in, source(ip)), e, detail, MAC(p.header(d)[6:]))
	p.drop(d, why)
}

// sendError sends an error about a packet, which may be cut short, to its
// source. sender is the MAC address that a link-local source has.
func (p *pipeline) sendError(in *port, about []byte, from netip.Addr, e icmpError, detail uint32, sender MAC) {
	if !deservesError(about) {
		return
	}
	if p.Translator != nil {
		p.Translator.Restore(p.worker, about)
	}
	to := source(about)
	if !from.IsValid() || !p.icmp.allow(p.now(), p.ICMPRate, to, e == icmpTooBig, p.salt) || !p.frames.reserve(1) {
		p.count(eventICMPSuppressed)
		return
	}
	d := p.buildError(about, from, e, detail)
	p.count(eventICMPSent)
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
func (p *pipeline) originate(d desc) {
	if g := &p.groups[p.Table.Lookup(destination(p.ip(d)))]; len(g.hops) > 0 {
		p.output(nil, d, p.route(nil, d, g))
	} else {
		p.reject(nil, d, dropNoRoute, icmpNoRoute, 0)
	}
}

func (p *pipeline) buildError(about []byte, from netip.Addr, e icmpError, detail uint32) desc {
	size, limit := ipv6Len, minMTU6
	if from.Is4() {
		size, limit = ipv4Len, maxError4
	}
	about = about[:min(len(about), limit-size-icmpLen)]
	d := p.newFrame(size + icmpLen + len(about))
	ip := p.ip(d)
	message := ip[size:]
	clear(ip[:size+icmpLen])
	copy(message[icmpLen:], about)
	if e == icmpTooBig || e == icmpParameter {
		be.PutUint32(message[4:], detail)
	}
	if from.Is4() {
		ip[0], ip[1], ip[8], ip[9] = 0x45, errorTOS|about[1]&0x1c, errorTTL, protoICMP
		be.PutUint16(ip[2:], uint16(len(ip)))
		p.icmp.id++
		be.PutUint16(ip[4:], p.icmp.id)
		be.PutUint32(ip[12:], uint32(fib.From4(from)))
		copy(ip[16:20], about[12:])
		checksum.SetIPv4(ip)
		if message[0], message[1] = e.type4, e.code4; e == icmpParameter {
			be.PutUint32(message[4:], detail<<24)
		}
		checksum.Set(message, 2, 0)
	} else {
		ip[0], ip[6], ip[7] = 0x60, protoICMPv6, errorTTL
		be.PutUint16(ip[4:], uint16(len(message)))
		*(*[16]byte)(ip[8:]) = from.As16()
		copy(ip[24:40], about[8:])
		message[0], message[1] = e.type6, e.code6
		checksum.Set(message, 2, checksum.Pseudo(ip[8:40], protoICMPv6, len(message)))
	}
	p.header(d).setEtherType()
	return d
}

// deservesError excludes later fragments, errors and redirects (RFC 1812
// 4.3.2.7, RFC 4443 2.4).
func deservesError(ip []byte) bool {
	if ip[0]>>4 == 4 {
		at := headerLen4(ip)
		return be.Uint16(ip[6:])&fragmentMask == 0 && (ip[9] != protoICMP || at < len(ip) && !isError4(ip[at]))
	}
	protocol, at := upperLayer6(ip, nil)
	if protocol == protoFragment && at+8 <= len(ip) && be.Uint16(ip[at+2:])>>3 == 0 {
		protocol, at = ip[at], at+8
	}
	const firstInformational, redirect = 128, 137
	return protocol != protoICMPv6 || at < len(ip) && ip[at] >= firstInformational && ip[at] != redirect
}

func isError4(icmpType uint8) bool {
	return icmpType == 3 || icmpType == 4 || icmpType == 5 || icmpType == 11 || icmpType == 12
}

// addressOn returns the router's address for talking to peer: one on the port
// and in peer's subnet, else one on the port, else any.
func (s *snapshot) addressOn(on *port, peer netip.Addr) netip.Addr {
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

func (s *snapshot) isLocal(addr netip.Addr) bool {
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
	return rate > 0 && l.sources[class][uint8(mix(a.Hi, a.Lo, salt))].Take(now, max(rate/10, 1), sourceBurst) &&
		l.total[class].Take(now, rate, totalBurst)
}
