package service

import (
	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/packet"
)

// original finds the end of a translated packet that was changed, and what it
// was before. Errors neither refresh nor end a flow (RFC 5508 4.3).
func (b *Balancer) original(d *directory, p *packet.Packet) (_ packet.Side, _ packet.End, ok bool) {
	if !p.HasPorts() {
		return 0, packet.End{}, false
	}
	src, dst := p.End(packet.Source), p.End(packet.Destination)
	if service := d.services.find(src, p.Protocol).number; service != 0 {
		if e := b.find(dst, flowtable.FromClient, service); e != nil {
			return packet.Source, b.endpoints[e.Tags[flowtable.FromBackend].Endpoint()].End, true
		}
	} else if backend := d.backends.find(dst, p.Protocol).number; backend != 0 {
		if e := b.find(src, flowtable.FromBackend, backend); e != nil {
			return packet.Destination, b.endpoints[e.Tags[flowtable.FromClient].Endpoint()].End, true
		}
	}
	return 0, packet.End{}, false
}

// translateError turns an error about a translated packet into one about the
// packet that was sent (RFC 5508 4.2).
func (b *Balancer) translateError(d *directory, p *packet.Packet, quote []byte) Verdict {
	var quoted packet.Packet
	if !quoted.Parse(quote, true) || quoted.Addr(packet.Source) != p.Addr(packet.Destination) {
		return Untouched
	}
	side, was, ok := b.original(d, &quoted)
	if !ok {
		return Untouched
	}
	if side == packet.Source {
		p.SetAddr(packet.Destination, was.Addr)
	} else if p.Addr(packet.Source) == quoted.Addr(packet.Destination) { // from the backend itself
		p.SetAddr(packet.Source, was.Addr)
	}
	p.SetQuotedEnd(&quoted, side, was)
	return Translated
}

// Restore undoes the translation of a packet, which may be cut short, for an
// error that is to quote it. It leaves other packets as they are.
func (b *Balancer) Restore(worker int, ip []byte) {
	var p packet.Packet
	if !p.Parse(ip, true) {
		return
	}
	b.table.Enter(worker)
	if side, was, ok := b.original(b.directory.Load(), &p); ok {
		p.SetEnd(side, was)
	}
	b.table.Leave(worker)
}
