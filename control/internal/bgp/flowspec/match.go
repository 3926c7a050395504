package flowspec

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"carom/internal/traffic/filter"
)

// maxSize bounds the entries of one route.
const maxSize = 1024

// translate finds the matches and the text.
func (s *Spec) translate() {
	const tcp, udp = 6, 17
	m, ports := filter.Match{Version: 4}, []filter.Range(nil)
	var notUpperLayer []uint64
	if s.is6 {
		m.Version, notUpperLayer = 6, []uint64{0, 43, 44, 60}
	}
	s.Text = fmt.Sprint("ipv", m.Version)
	for _, c := range s.components {
		switch s.Text += " " + c.String(); {
		case c.offset != 0:
			s.flaw = cmp.Or(s.flaw, errors.New("a prefix with an offset cannot be matched"))
		case c.kind == flowLabel:
			s.flaw = cmp.Or(s.flaw, errors.New("the flow label cannot be matched"))
		case c.kind == destination:
			m.Destinations = []netip.Prefix{c.prefix}
		case c.kind == source:
			m.Sources = []netip.Prefix{c.prefix}
		case c.kind == protocol:
			m.Protocols = c.ranges(255, notUpperLayer...)
		case c.kind == eitherPort:
			ports = c.ranges(65535)
		case c.kind == destinationPort:
			m.DestinationPorts = c.ranges(65535)
		case c.kind == sourcePort:
			m.SourcePorts = c.ranges(65535)
		case c.kind == icmpType:
			m.ICMPTypes = c.ranges(255)
		case c.kind == icmpCode:
			m.ICMPCodes = c.ranges(255)
		case c.kind == tcpFlags:
			m.TCPFlags = filter.BitsWhere(12, func(flags uint32) bool { return c.hasBits(uint64(flags), 0xfff) })
		case c.kind == length:
			m.Lengths = c.ranges(65535)
		case c.kind == dscp:
			m.DSCP = filter.BitsWhere(6, func(class uint32) bool { return c.hasNumber(uint64(class)) })
		case c.kind == fragment:
			m.Fragments = filter.BitsWhere(3, func(bits uint32) bool { return c.hasBits(fragmentBits(bits, s.is6)) })
		}
	}
	if ports != nil || m.SourcePorts != nil || m.DestinationPorts != nil {
		m.Protocols = intersect([]filter.Range{{First: tcp, Last: tcp}, {First: udp, Last: udp}}, m.Protocols)
	}
	if s.matches = []filter.Match{m}; ports != nil {
		s.matches = []filter.Match{m, m}
		s.matches[0].SourcePorts, s.matches[1].DestinationPorts = intersect(ports, m.SourcePorts), intersect(ports, m.DestinationPorts)
	}
	if (&filter.Rule{Matches: s.matches}).Size() > maxSize {
		s.flaw = cmp.Or(s.flaw, fmt.Errorf("its lists make more than the limit of %d combinations", maxSize))
		s.matches = []filter.Match{{Version: m.Version, Sources: m.Sources, Destinations: m.Destinations}}
	}
}

// fragmentBits turns a filter's bits into those of RFC 8955 4.2.2.12, and returns which of them count.
func fragmentBits(bits uint32, is6 bool) (value, mask uint64) {
	const dontFragment, notFirst, first, last = 1, 2, 4, 8
	value = []uint64{0, first, notFirst | last, notFirst}[bits/filter.MoreFragments]
	if is6 {
		return value, notFirst | first | last
	}
	return value | uint64(bits&filter.DontFragment), dontFragment | notFirst | first | last
}

// intersect takes nil for everything in its second list.
func intersect(a, b []filter.Range) []filter.Range {
	if b == nil {
		return slices.Clone(a)
	}
	both := []filter.Range{}
	for _, x := range a {
		for _, y := range b {
			if r := (filter.Range{First: max(x.First, y.First), Last: min(x.Last, y.Last)}); r.First <= r.Last {
				both = append(both, r)
			}
		}
	}
	return both
}
