package pipeline

import (
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"carom/dataplane/internal/packet"
)

// What Carom cannot forward as Linux would is given back to Linux, as if it had
// never been taken: packets that a claim selects, and those whose route is Linux's.

// Family returns the port's settings for a packet.
func (p *Interface) Family(ip packet.IP) *Family {
	if ip.Is4() {
		return &p.IPv4
	}
	return &p.IPv6
}

// giveBack reports whether Linux took a packet to forward it. The packet is then freed.
func (p *Pipeline) giveBack(in *Interface, d Desc) bool {
	return in.Family(p.IP(d)).LinuxForwards && p.handToLinux(in, d)
}

func (p *Pipeline) handToLinux(in *Interface, d Desc) bool {
	if p.ToLinux == nil || !p.ToLinux(in, d) {
		return false
	}
	p.note("linux", "given back to Linux")
	p.count(EventGivenBack)
	if s := p.closeSample(d); s != nil {
		s.ToLinux = true
	}
	p.Frames.Put(d.Addr)
	return true
}

// giveBackIgnored returns the packets of the families that Carom forwards.
func (p *Pipeline) giveBackIgnored(in *Interface, batch []Desc) []Desc {
	return slices.DeleteFunc(batch, func(d Desc) bool {
		ignored := p.payload(d).HasHeader() && in.Family(p.IP(d)).Ignored
		if ignored && !p.giveBack(in, d) {
			p.Drop(d, DropNotAPort)
		}
		return ignored
	})
}

// yield returns the packets that no claim selects.
func (p *Pipeline) yield(in *Interface, batch []Desc) []Desc {
	return slices.DeleteFunc(batch, func(d Desc) bool {
		if !p.claimed(p.payload(d).Flow()) {
			return false
		}
		p.note("claim", "an IPsec policy selects it")
		if !p.giveBack(in, d) {
			p.Drop(d, DropNotAPort)
		}
		return true
	})
}

func (s *Snapshot) compileClaims() {
	if len(s.Claims) > 0 {
		s.claims = &bart.Table[[]Claim]{}
	}
	for _, c := range s.Claims {
		others, _ := s.claims.Get(c.Destination)
		s.claims.Insert(c.Destination, append(others, c))
	}
}

// claimed takes a fragment for whatever it could be part of.
func (s *Snapshot) claimed(f packet.Flow) bool {
	if !f.Destination.IsValid() || !s.claims.Contains(f.Destination) {
		return false
	}
	portless := f.SourcePort == 0 && f.DestinationPort == 0
	for _, claims := range s.claims.Supernets(netip.PrefixFrom(f.Destination, f.Destination.BitLen())) {
		for _, c := range claims {
			if c.Source.Contains(f.Source) && (c.Protocol == 0 || c.Protocol == f.Protocol || f.Protocol == packet.ProtoFragment) &&
				(portless || (c.SourcePort == 0 || c.SourcePort == f.SourcePort) && (c.DestinationPort == 0 || c.DestinationPort == f.DestinationPort)) {
				return true
			}
		}
	}
	return false
}

// Holds reports whether frames may still come from an earlier run's program.
func (s *Snapshot) Holds() bool { return s.hold != nil }

// GivesBack reports whether any packets would be given back to Linux.
func (s *Snapshot) GivesBack() bool {
	return s.claims != nil || s.tracks || slices.ContainsFunc(s.Routes, func(r Route) bool { return r.linux })
}
