package dataplane

import (
	"net/netip"
	"time"

	"carom/fib"
	"carom/internal/traffic/checksum"
)

// The ECN field's values (RFC 3168).
const (
	ecnMask = 3
	ecnECT1 = 1
	ecnECT0 = 2
	ecnCE   = 3
)

// tunnels ends the tunnels that are for this router, and keeps forged ones out
// of the fabric. It returns the packets that go on.
func (p *pipeline) tunnels(in *port, batch []desc) []desc {
	base, self, kept := p.base(), p.fabric.address, 0
	for _, d := range batch {
		h, ok := headerAt(base, d), true
		if h.is4() && d.Len >= ethLen+ipv4Len {
			switch dst := h.be32(30); {
			case dst == self:
				d, ok = p.endTunnel(in, d)
			case in.area == nil:
				if (h[14] != 0x45 || h[23] == protoICMP || h.be16(36) == tunnelPort) && p.fabric.isRouter(dst) && isTunnelTraffic(p.ip(d)) {
					p.drop(d, dropTunnelSpoofed)
					ok = false
				}
			case h[23] == protoICMP:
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

// transport4 returns the payload of an unvalidated IPv4 packet, which may be
// cut short, if it is the start of a datagram of a protocol.
func transport4(ip []byte, protocol uint8) []byte {
	if len(ip) < ipv4Len || ip[9] != protocol || be.Uint16(ip[6:])&fragmentMask != 0 {
		return nil
	}
	end := min(int(be.Uint16(ip[2:])), len(ip))
	if headerLen4(ip) < ipv4Len || headerLen4(ip) > end {
		return nil
	}
	return ip[headerLen4(ip):end]
}

func isTunnel(ip []byte) bool {
	udp := transport4(ip, protoUDP)
	return len(udp) >= 4 && be.Uint16(udp[2:]) == tunnelPort
}

// errorMessage returns the ICMP error that an unfragmented packet is, or nil.
func errorMessage(ip []byte) []byte {
	if m := transport4(ip, protoICMP); len(m) >= icmpLen+ipv4Len && isError4(m[0]) && be.Uint16(ip[6:])&flagMF == 0 {
		return m
	}
	return nil
}

// isTunnelTraffic reports a tunnel packet, or an error about one.
func isTunnelTraffic(ip []byte) bool {
	m := errorMessage(ip)
	return isTunnel(ip) || m != nil && isTunnel(m[icmpLen:])
}

// endTunnel takes a packet for this router's tunnel address, and reports
// whether there is a packet to route.
func (p *pipeline) endTunnel(in *port, d desc) (desc, bool) {
	h, ip := p.header(d), p.ip(d)
	size, length, why := headerLen4(ip), int(be.Uint16(ip[2:])), dropTunnelMalformed
	switch {
	case in.area == nil:
		why = dropTunnelSpoofed
	case ip[0]>>4 != 4 || size < ipv4Len || length < size || length > len(ip):
		why = dropMalformed
	case size == ipv4Len && !h.checksumOK4() || size > ipv4Len && checksum.Sum(ip[:size], 0) != 0xffff:
		why = dropChecksum
	case hasBounce(ip):
		removeBounce(ip)
		return p.decapsulated(desc{Addr: d.Addr + bounceLen, Len: uint32(ethLen + length - bounceLen)}), true
	case ip[9] == protoICMP:
		if p.relayError(in, ip[:length]) {
			p.count(eventErrorRelayed)
			p.frames.put(d.Addr)
			return d, false
		}
	case !p.fabric.isRouter(be.Uint32(ip[12:])):
		why = dropTunnelSpoofed
	case unwrap(ip[:length]):
		return p.decapsulated(desc{Addr: d.Addr + tunnelLen, Len: uint32(ethLen + length - tunnelLen)}), true
	}
	p.drop(d, why)
	return d, false
}

func (p *pipeline) decapsulated(d desc) desc {
	p.header(d).setEtherType()
	p.note("tunnel", "ends here")
	p.count(eventDecapsulated)
	return d
}

// unwrap checks a GRE-in-UDP packet, and moves its TTL and congestion mark to
// the packet inside (RFC 6040 4.2).
func unwrap(ip []byte) bool {
	if len(ip) < tunnelLen+ipv4Len || ip[0] != 0x45 || ip[9] != protoUDP || be.Uint16(ip[6:])&(flagMF|fragmentMask) != 0 {
		return false
	}
	udp, inner := ip[ipv4Len:], ip[tunnelLen:]
	if be.Uint16(udp[2:]) != tunnelPort || int(be.Uint16(udp[4:])) != len(udp) ||
		be.Uint16(udp[6:]) != 0 && checksum.Sum(udp, checksum.Pseudo(ip[12:20], protoUDP, len(udp))) != 0xffff {
		return false
	}
	switch gre := be.Uint32(udp[8:]); {
	case gre == etherIPv4 && inner[0]>>4 == 4:
		ecn, ok := mergeECN(inner[1]&ecnMask, ip[1]&ecnMask)
		class, ttl := inner[1]&^ecnMask|ecn, min(inner[8], ip[8])
		// Incrementally, so that a wrong checksum stays wrong (RFC 1624).
		sum := uint64(^be.Uint16(inner[10:])) + uint64(^uint16(inner[1])) + uint64(class) + uint64(^(uint16(inner[8]-ttl) << 8))
		inner[1], inner[8] = class, ttl
		be.PutUint16(inner[10:], ^checksum.Fold(sum))
		return ok
	case gre == etherIPv6 && inner[0]>>4 == 6 && len(inner) >= ipv6Len:
		ecn, ok := mergeECN(inner[1]>>4&ecnMask, ip[1]&ecnMask)
		inner[1], inner[7] = inner[1]&^(ecnMask<<4)|ecn<<4, min(inner[7], ip[8])
		return ok
	}
	return false
}

// mergeECN fails for a congestion mark that the inner packet cannot carry.
func mergeECN(inner, outer uint8) (uint8, bool) {
	switch {
	case outer == ecnCE:
		return ecnCE, inner != 0
	case outer == ecnECT1 && inner == ecnECT0:
		return ecnECT1, true
	}
	return inner, true
}

// relayError passes an error about one of our tunnel packets on to the source
// of the packet inside (RFC 2003 4). It reports whether this was such an error.
func (p *pipeline) relayError(in *port, ip []byte) bool {
	m := errorMessage(ip)
	if m == nil || checksum.Sum(m, 0) != 0xffff {
		return false
	}
	outer := m[icmpLen:]
	stats := p.fabric.stats[fib.Addr4(be.Uint32(outer[16:])).Addr()]
	if outer[0] != 0x45 || !isTunnel(outer) || be.Uint32(outer[12:]) != p.fabric.address || stats == nil {
		return false
	}
	e, mtu := icmpUnreachable, uint32(be.Uint16(m[6:]))
	switch {
	case m[0] == icmpTimeExceeded.type4:
		e = icmpTimeExceeded
	case m[0] == icmpTooBig.type4 && m[1] == icmpTooBig.code4:
		if mtu < minMTU4+tunnelLen {
			return false
		}
		// Remembered for packets that may be fragmented, and because some
		// routers quote too little to find the source.
		if old := stats.pathMTU.Load(); old == 0 || mtu < old {
			stats.learned.Store(time.Now().Unix())
			stats.pathMTU.Store(mtu)
		}
		e, mtu = icmpTooBig, mtu-tunnelLen
	}
	inner := outer[min(tunnelLen, len(outer)):]
	switch {
	case len(inner) >= ipv4Len && inner[0]>>4 == 4 && !martian4(be.Uint32(inner[12:])):
		if e != icmpTooBig || be.Uint16(inner[6:])&flagDF != 0 {
			p.sendError(in, inner, source(ip), e, mtu, MAC{})
		}
	case len(inner) >= ipv6Len && inner[0]>>4 == 6 && !martian6(be.Uint64(inner[8:]), be.Uint64(inner[16:])):
		p.sendError(in, inner, p.addressOn(in, netip.IPv6Unspecified()), e, max(mtu, minMTU6), MAC{})
	}
	return true
}

// mendError removes the bounce from the packet that a passing error quotes.
// Its source would otherwise not recognise the packet as its own.
func (p *pipeline) mendError(d desc) desc {
	ip := p.ip(d)
	m := errorMessage(ip)
	if m == nil || !hasBounce(m[icmpLen:]) || !p.fabric.isRouter(be.Uint32(m[icmpLen+16:])) ||
		int(be.Uint16(ip[2:])) > len(ip) || checksum.Sum(m, 0) != 0xffff || checksum.Sum(ip[:headerLen4(ip)], 0) != 0xffff {
		return d
	}
	m = m[:icmpLen+copy(m[icmpLen:], removeBounce(m[icmpLen:]))]
	if mtu := be.Uint16(m[6:]); m[0] == icmpTooBig.type4 && m[1] == icmpTooBig.code4 && mtu > bounceLen {
		be.PutUint16(m[6:], mtu-bounceLen)
	}
	checksum.Set(m, 2, 0)
	length := headerLen4(ip) + len(m)
	be.PutUint16(ip[2:], uint16(length))
	checksum.SetIPv4(ip)
	return desc{Addr: d.Addr, Len: uint32(ethLen + length)}
}
