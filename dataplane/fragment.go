package dataplane

import "carom/internal/traffic/checksum"

// fragment cuts an IPv4 packet to fit an MTU (RFC 791), and frees it.
func (p *pipeline) fragment(d desc, mtu int, emit func(desc)) {
	ip := p.ip(d)
	header, payload := ip[:headerLen4(ip)], ip[headerLen4(ip):]
	step, field := (mtu-len(header))&^7, be.Uint16(ip[6:])
	switch {
	case step <= 0 || 8*int(field&fragmentMask)+len(ip) > 0xffff:
		p.forwarded--
		p.drop(d, dropTooBig)
		return
	case !p.frames.reserve((len(payload) + step - 1) / step):
		p.forwarded--
		p.drop(d, dropNoFrame)
		return
	}
	p.note("fragment", "cut to fit the MTU")
	p.count(eventFragmented)
	for at := 0; at < len(payload); at += step {
		data := payload[at:min(at+step, len(payload))]
		part := p.newFrame(len(header) + len(data))
		out := p.ip(part)
		copy(out[copy(out, header):], data)
		flags := field + uint16(at/8)
		if at+step < len(payload) {
			flags |= flagMF
		}
		be.PutUint16(out[2:], uint16(len(out)))
		be.PutUint16(out[6:], flags)
		checksum.SetIPv4(out)
		p.header(part).setEtherType()
		emit(part)
		if at == 0 {
			blankUncopied(header)
		}
	}
	p.frames.put(d.Addr)
}
