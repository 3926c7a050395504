package pipeline

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"carom/bench/internal/classbench"
	"carom/dataplane"
	"carom/internal/tables/tablegen"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/checksum"
	"carom/internal/traffic/filter"
)

// hosts are addresses from all over the table.
func (f family) hosts() []netip.Addr { return tablegen.DrawFor(f.Zipf)(3, f.prefixes, f.Packets) }

// withHeaders returns frames of the plain size, which has room for TCP's header, each with some fields.
func (f family) withHeaders(header func(frame int) classbench.Header) [][]byte {
	const ip = 14
	plain, is4 := f.plain()[0], f.prefixes[0].Addr().Is4()
	protocol, addresses, transport := ip+6, ip+8, ip+40
	if is4 {
		protocol, addresses, transport = ip+9, ip+12, ip+20
	}
	frames := slices.Collect(slices.Chunk(slices.Repeat(plain, f.Packets), len(plain)))
	for i, frame := range frames {
		h := header(i)
		frame[protocol] = h.Protocol
		copy(frame[addresses:], append(h.Source.AsSlice(), h.Destination.AsSlice()...))
		binary.BigEndian.PutUint32(frame[transport:], uint32(h.SourcePort)<<16|uint32(h.DestinationPort))
		if is4 {
			checksum.SetIPv4(frame[ip:])
		}
	}
	return frames
}

// fromEverywhere is the plain traffic with other sources.
func (f family) fromEverywhere() [][]byte {
	const udp, discard = 17, 9
	sources, destinations := f.hosts(), tablegen.DrawFor(f.Zipf)(1, f.prefixes, f.Packets)
	return f.withHeaders(func(i int) classbench.Header {
		return classbench.Header{
			Source: sources[i], Destination: destinations[i],
			SourcePort: uint16(i), DestinationPort: discard, Protocol: udp,
		}
	})
}

// reverseChecked has every route lead out by the port that the packets come in on, so a strict check passes them.
func (f family) reverseChecked() (*dataplane.State, [][]byte) {
	s := plainState(f.table, 1)
	slices.Reverse(s.Ports)
	s.Guards = map[string]dataplane.Guard{"out": {Reverse: abi.ReverseStrict}}
	return s, f.fromEverywhere()
}

// listed has one rule with a list of 500,000 prefixes, half of them single addresses. It holds a few percent of the sources.
func (f family) listed() (*dataplane.State, [][]byte) {
	var prefixes []netip.Prefix
	for i, addr := range tablegen.Probes(4, f.prefixes, 500_000) {
		prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()-i%2*5))
	}
	rules := []filter.Rule{{Matches: []filter.Match{{}}, Lists: filter.Lists{filter.NewList(prefixes)}, Account: 1}, {}}
	s := plainState(f.table, 1)
	s.Guards = map[string]dataplane.Guard{"in": {In: []*filter.Filter{filter.Compile("list", rules)}}}
	return s, f.fromEverywhere()
}

// rulesAndTraffic returns a filter, and headers between routed addresses that hit all of its rules.
func (f family) rulesAndTraffic(n int) (*filter.Filter, []classbench.Header) {
	hosts := f.hosts()
	rules := classbench.Rules(n, hosts)
	headers := slices.DeleteFunc(classbench.Traffic(rules, hosts, f.Packets), func(h classbench.Header) bool {
		return f.table.Lookup(h.Destination) == 0 || f.table.Lookup(h.Source) == 0
	})
	return classbench.Filter(rules), headers
}

func (f family) filtered(n int) (*dataplane.State, [][]byte) {
	rules, headers := f.rulesAndTraffic(n)
	s := plainState(f.table, 1)
	s.Guards = map[string]dataplane.Guard{"in": {In: []*filter.Filter{rules}}}
	return s, f.withHeaders(func(i int) classbench.Header { return headers[i%len(headers)] })
}

// edge has eight VLANs on one wire, each with a strict reverse-path check, a filter of 1,000 rules and sampling.
// Each route has four gateways on one of them, and a packet comes in on the VLAN of its source's route.
func (f family) edge() (*dataplane.State, [][]byte) {
	rules, headers := f.rulesAndTraffic(1000)
	s := vlanState(f.table)
	s.Ports[0], s.Ports[1] = s.Ports[1], s.Ports[0]
	s.Guards, s.SampleRates = map[string]dataplane.Guard{}, map[string]uint32{}
	for _, port := range s.Ports {
		if port.Stack != nil {
			s.Guards[port.Name] = dataplane.Guard{Reverse: abi.ReverseStrict, In: []*filter.Filter{rules}}
			s.SampleRates[port.Name] = 1000
		}
	}
	for id := 1; id <= NextHops; id++ {
		group := &s.Groups[id]
		for i := 1; i < 4; i++ {
			next := dataplane.NextHop{Ifindex: group.NextHops[0].Ifindex, Addr: gateway(id + i).Addr}
			group.NextHops, s.Neighbors[next] = append(group.NextHops, next), dataplane.MAC{2, 0, 0, 0, byte(i), byte(id)}
		}
	}
	header := func(i int) classbench.Header { return headers[i%len(headers)] }
	return s, tagged(f.withHeaders(header), func(i int) int { return 1 + int(f.table.Lookup(header(i).Source))%vlans })
}
