package planetest

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/checksum"
	"carom/internal/traffic/filter"
)

// Accounts bounds those of Guarded's rules.
const Accounts = 1000

// Guarded gives a state's ports random guards, with rules about the frames of GuardFrame.
// Their policers let everything through.
func Guarded(s *pipeline.State, rng *rand.Rand) *pipeline.State {
	account := uint32(0)
	sometimes := func(ranges ...filter.Range) []filter.Range {
		if rng.IntN(3) > 0 {
			return nil
		}
		return ranges[rng.IntN(len(ranges)):][:1]
	}
	random := func(marks bool) *filter.Filter {
		rules := make([]filter.Rule, 1+rng.IntN(40))
		for i := range rules {
			n, first := rng.IntN(16), uint16(rng.Uint32())
			m := filter.Match{
				Destinations: []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("10.%d.0.0/16", n)), netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::%d/128", n, 1+rng.IntN(2)))},
				Protocols:    sometimes(filter.Range{First: 6, Last: 6}, filter.Range{First: 17, Last: 132}, filter.Range{First: 1, Last: 1}),
				SourcePorts:  sometimes(filter.Range{First: first / 2, Last: first}), DestinationPorts: sometimes(filter.Range{Last: first}),
				Lengths: sometimes(filter.Range{Last: 66}, filter.Range{First: 1280, Last: 1500}),
			}
			switch bit := uint32(1) << rng.IntN(3); rng.IntN(8) {
			case 0:
				m.TCPFlags = []filter.Bits{{Value: bit << 8, Mask: bit<<8 | 2}}
			case 1:
				m.DSCP = []filter.Bits{{Value: bit, Mask: bit}}
			case 2:
				m.Fragments = []filter.Bits{{Value: bit, Mask: bit}}
			case 3:
				m.ICMPTypes, m.ICMPCodes = []filter.Range{{Last: 127}}, sometimes(filter.Range{First: 128, Last: 255})
			}
			rules[i] = filter.Rule{Matches: []filter.Match{m}, Account: account, Rate: filter.Rate{PerSecond: 1e8, Burst: time.Second}, DSCP: uint8(i)}
			if i%8 == 3 {
				rules[i].Lists = randomLists(rng)
			}
			if account++; i < len(rules)-1 {
				rules[i].Action = []filter.Action{filter.Accept, filter.Drop, filter.Police, filter.Linux, filter.Reject, filter.Mark}[rng.IntN(6)]
				if rules[i].Continue = marks && rules[i].Action == filter.Police && i%2 == 0; rules[i].Action == filter.Mark && !marks {
					rules[i].Action = filter.Drop
				}
			}
		}
		return filter.Compile("random", rules)
	}
	changed := *s
	changed.Guards = map[string]pipeline.Guard{}
	for _, port := range s.Ports {
		g := pipeline.Guard{Reverse: uint8(rng.IntN(3))}
		for range rng.IntN(4) {
			g.In = append(g.In, random(true))
		}
		if rng.IntN(2) == 0 {
			g.Out = random(false)
		}
		changed.Guards[port.Name] = g
	}
	return &changed
}

// randomLists hold about half of the sources or destinations of GuardFrame's frames.
func randomLists(rng *rand.Rand) (lists filter.Lists) {
	var prefixes []netip.Prefix
	for n := range 16 {
		for _, form := range []string{"10.%d.0.%d/32", "2001:db8:%d::%d/128"} {
			for range 40 {
				prefixes = append(prefixes, netip.MustParsePrefix(fmt.Sprintf(form, n, rng.IntN(64))))
			}
		}
	}
	lists[rng.IntN(len(lists))] = filter.NewList(prefixes)
	return lists
}

// GuardFrame is HostFrame, sometimes from behind any of the routes, and with any traffic class.
func GuardFrame(rng *rand.Rand) []byte {
	frame := HostFrame(rng)
	if len(frame) < packet.EthLen+packet.IPv6Len {
		return frame
	}
	ip, route := packet.IP(frame[packet.EthLen:]), byte(1)
	if rng.IntN(4) == 0 {
		route = byte(rng.IntN(10))
	}
	if ip[0] == 0x45 {
		ip[1], ip[13] = byte(rng.Uint32()), route
		checksum.SetIPv4(ip)
	} else if ip.Is6() {
		ip.SetDSCP(uint8(rng.IntN(64)))
		ip[13] = route
	}
	return frame
}
