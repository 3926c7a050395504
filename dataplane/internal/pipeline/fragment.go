package pipeline

import "carom/dataplane/internal/packet"

// fragment sends an IPv4 packet in parts that fit an MTU, and frees it.
func (p *Pipeline) fragment(d Desc, mtu int, emit func(Desc)) {
	switch parts := p.IP(d).Fragments(mtu); {
	case parts == 0:
		p.forwarded--
		p.Drop(d, DropTooBig)
	case !p.Frames.Reserve(parts):
		p.forwarded--
		p.Drop(d, DropNoFrame)
	default:
		p.note("fragment", "cut to fit the MTU")
		p.count(EventFragmented)
		var part Desc
		p.IP(d).Fragment(mtu, func(size int) packet.IP {
			part = p.NewFrame(size)
			return p.IP(part)
		}, func() {
			p.Frame(part).SetEtherType()
			emit(part)
		})
		p.Frames.Put(d.Addr)
	}
}
