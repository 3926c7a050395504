package service

import (
	"errors"
	"slices"

	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/packet"
)

// translate handles any packet but a later fragment.
func (b *Balancer) translate(d *directory, p *packet.Packet) Verdict {
	if !p.Intact() { // it must not touch a flow, and validation will drop it
		return Untouched
	}
	verdict := Untouched
	var to uint16
	if p.HasTransport() {
		verdict, to = b.follow(d, p)
	}
	if p.First {
		b.rememberFragment(d, p, to)
	}
	if verdict == Translated {
		e := &b.endpoints[to]
		p.SetEnd(e.side(), e.End)
	} else if quote := p.Quote(); quote != nil {
		verdict = b.translateError(d, p, quote)
	}
	if verdict == Untouched && d.isServiceAddr(p.Addr(packet.Destination)) {
		return NoService
	}
	return verdict
}

// side returns the end of a packet that translation sets to the endpoint.
func (e *endpoint) side() packet.Side {
	if e.isService {
		return packet.Source
	}
	return packet.Destination
}

// follow finds or opens a packet's flow, and returns the endpoint to translate to.
func (b *Balancer) follow(d *directory, p *packet.Packet) (_ Verdict, to uint16) {
	src, dst := p.End(packet.Source), p.End(packet.Destination)
	if service := d.services.find(dst, p.Protocol).pool; service != nil {
		return b.followClient(d, service, src, p)
	}
	if backend := d.backends.find(src, p.Protocol).number; backend != 0 {
		e := b.find(dst, flowtable.FromBackend, backend)
		if e == nil {
			var verdict Verdict
			if e, verdict = b.reinstall(d, dst, flowtable.FromBackend, backend, p); verdict == TableFull {
				return verdict, 0
			}
		}
		if e != nil && track(e, flowtable.FromBackend, p) {
			return Translated, e.Tags[flowtable.FromClient].Endpoint()
		}
	}
	// A client that now connects straight to the backend, from the port of a
	// finished flow, must get its replies untranslated.
	if backend := d.backends.find(dst, p.Protocol).number; backend != 0 && opens(p) {
		b.table.Forget(src.Hi, src.Lo, flowtable.FromBackend, flowtable.TagOf(src.Port, backend))
		if e := b.find(src, flowtable.FromBackend, backend); e != nil {
			if state := e.State.Load(); !isOpen(state) {
				e.Kill(state)
			}
		}
	}
	return Untouched, 0
}

func (b *Balancer) find(client packet.End, d flowtable.Direction, endpoint uint16) *flowtable.Entry {
	return b.table.Find(client.Hi, client.Lo, d, flowtable.TagOf(client.Port, endpoint))
}

func (b *Balancer) followClient(d *directory, service *pool, client packet.End, p *packet.Packet) (_ Verdict, backend uint16) {
	for { // until the flow is not removed under our hands
		e := b.find(client, flowtable.FromClient, service.number)
		if e == nil {
			var verdict Verdict
			if e, verdict = b.reinstall(d, client, flowtable.FromClient, service.number, p); verdict == Untouched {
				e, verdict = b.open(service, client, p)
			}
			if e == nil {
				return verdict, 0
			}
		} else if state := e.State.Load(); service.mustMove(e, state, p) {
			e.Kill(state)
			continue
		}
		if track(e, flowtable.FromClient, p) {
			return Translated, e.Tags[flowtable.FromBackend].Endpoint()
		}
	}
}

// mustMove reports whether a packet needs another backend than its flow's.
func (s *pool) mustMove(e *flowtable.Entry, state uint32, p *packet.Packet) bool {
	backend := e.Tags[flowtable.FromBackend].Endpoint()
	if p.Protocol == packet.UDP || opens(p) && !flowtable.Closed(state) {
		return slices.Contains(s.down, backend) && (p.Protocol == packet.UDP || !isOpen(state))
	}
	return opens(p) && !slices.Contains(s.up, backend)
}

// reinstall gives an evicted TCP connection its entry again, as the controller
// of Basuki et al. reinstalls a rule. Untouched means that there is none.
func (b *Balancer) reinstall(d *directory, client packet.End, way flowtable.Direction, endpoint uint16, p *packet.Packet) (*flowtable.Entry, Verdict) {
	if p.Protocol != packet.TCP {
		return nil, Untouched
	}
	tag := flowtable.TagOf(client.Port, endpoint)
	if p.Payload[13]&tcpSYN != 0 { // the port is used again
		b.table.Forget(client.Hi, client.Lo, way, tag)
		return nil, Untouched
	}
	key, evicted := b.table.Recall(client.Hi, client.Lo, way, tag)
	if !evicted || !d.offers(key) {
		return nil, Untouched
	}
	e, added, err := b.table.Insert(key, flowtable.Established)
	switch {
	case errors.Is(err, flowtable.ErrFull):
		b.refused.Add(1)
		return nil, TableFull
	case err != nil || e.Key != key:
		return nil, Untouched
	case added:
		b.reinstalled.Add(1)
	}
	b.table.Forget(client.Hi, client.Lo, way, tag)
	return e, Translated
}

// offers reports whether a flow's backend is still one of its service's.
func (d *directory) offers(k flowtable.Key) bool {
	return slices.ContainsFunc(d.pools, func(p *pool) bool {
		return p.number == k.Tags[flowtable.FromClient].Endpoint() && slices.Contains(p.members, k.Tags[flowtable.FromBackend].Endpoint())
	})
}

// open chooses a backend and adds a flow.
func (b *Balancer) open(s *pool, client packet.End, p *packet.Packet) (*flowtable.Entry, Verdict) {
	var state uint32
	switch {
	case p.Protocol == packet.UDP:
		state = flowtable.Datagram
	case opens(p):
	case s.consistent && p.Payload[13]&(tcpSYN|tcpRST|tcpACK) == tcpACK:
		// The hash names the backend that another router, or a lost flow, chose.
		state = flowtable.Adopted
	default:
		return nil, NoService
	}
	if len(s.up) == 0 {
		return nil, NoBackend
	}
	var choice int
	if s.consistent {
		choice = s.maglev.Pick(client.Hi, client.Lo, client.Port)
	} else {
		choice = int((b.endpoints[s.number].turn.Add(1) - 1) % uint32(len(s.up)))
	}
	key := flowtable.Key{Hi: client.Hi, Lo: client.Lo, Tags: [2]flowtable.Tag{flowtable.TagOf(client.Port, s.number)}}
	for try := range s.up {
		key.Tags[flowtable.FromBackend] = flowtable.TagOf(client.Port, s.up[(choice+try)%len(s.up)])
		e, added, err := b.table.Insert(key, state)
		if added {
			b.created.Add(1)
		}
		if err == nil {
			return e, Translated
		} else if errors.Is(err, flowtable.ErrFull) {
			b.refused.Add(1)
			return nil, TableFull
		}
	}
	return nil, NoBackend
}
