// Package classbench makes rules and traffic in the manner of Taylor and
// Turner's "ClassBench: A Packet Classification Benchmark". Three fifths of the
// rules are like an access list's, and the others like a firewall's, with many wildcards.
package classbench

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"carom/internal/traffic/filter"
)

// Rule has one value for each of the five fields.
type Rule struct {
	Source, Destination         netip.Prefix
	SourcePort, DestinationPort filter.Range
	Protocol                    uint8 // 0 for any
}

// Header is a packet's five fields.
type Header struct {
	Source, Destination         netip.Addr
	SourcePort, DestinationPort uint16
	Protocol                    uint8
}

const icmp, tcp, udp = 1, 6, 17

var (
	anyPort, highPorts = filter.Range{Last: 65535}, filter.Range{First: 1024, Last: 65535}
	services           = []uint16{20, 21, 22, 23, 25, 53, 80, 110, 123, 135, 161, 179, 389, 443, 445, 514, 993, 1433, 1521, 3306, 3389, 5060, 8080}
)

// weighted returns the value of a pair that is drawn by its weight in percent.
func weighted(rng *rand.Rand, pairs ...[2]int) int {
	n := rng.IntN(100)
	for _, pair := range pairs {
		if n -= pair[1]; n < 0 {
			return pair[0]
		}
	}
	return pairs[0][0]
}

func port(rng *rand.Rand, exact, high, other int) filter.Range {
	switch n, first := rng.IntN(100), uint16(1024+rng.IntN(30000)); {
	case n < exact*3/4:
		first = services[rng.IntN(len(services))]
		fallthrough
	case n < exact:
		return filter.Range{First: first, Last: first}
	case n < exact+high:
		return highPorts
	case n < exact+high+other:
		return filter.Range{First: first, Last: first + uint16(1+rng.IntN(1000))}
	}
	return anyPort
}

// length6 translates a prefix length of IPv4: a /24 becomes a site's /48, and a /32 a host's /128.
func length6(length int) int {
	if length > 24 {
		return length + 96
	}
	return 2 * length
}

// Rules returns n different ones, the most specific first. Their prefixes nest around some of the hosts.
func Rules(n int, hosts []netip.Addr) (rules []Rule) {
	rng, seen := rand.New(rand.NewPCG(1, uint64(n))), map[Rule]bool{}
	prefix := func(length int) netip.Prefix {
		bytes := hosts[rng.IntN(max(n/8, 1))%len(hosts)].AsSlice()
		bytes[len(bytes)-1] = byte(rng.IntN(16) * 13)
		host, _ := netip.AddrFromSlice(bytes)
		if host.Is6() {
			length = length6(length)
		}
		return netip.PrefixFrom(host, length).Masked()
	}
	narrow := func() netip.Prefix {
		return prefix(weighted(rng, [2]int{32, 60}, [2]int{30, 5}, [2]int{28, 7}, [2]int{27, 3}, [2]int{24, 14}, [2]int{23, 3}, [2]int{22, 3}, [2]int{16, 5}))
	}
	for len(rules) < n {
		r := Rule{narrow(), narrow(), anyPort, port(rng, 57, 1, 12), uint8(weighted(rng, [2]int{tcp, 80}, [2]int{udp, 10}, [2]int{icmp, 3}, [2]int{0, 7}))}
		if rng.IntN(5) >= 3 {
			r.SourcePort, r.DestinationPort = port(rng, 12, 10, 1), port(rng, 62, 8, 2)
			if side := rng.IntN(100); side < 55 {
				r.Source = prefix(0)
			} else if side < 85 {
				r.Destination = prefix(0)
			}
		}
		if r.Protocol != tcp && r.Protocol != udp {
			r.SourcePort, r.DestinationPort = anyPort, anyPort
		}
		if !seen[r] {
			rules, seen[r] = append(rules, r), true
		}
	}
	slices.SortStableFunc(rules, func(a, b Rule) int {
		return cmp.Compare(b.Source.Bits()+b.Destination.Bits(), a.Source.Bits()+a.Destination.Bits())
	})
	return rules
}

// Traffic returns n headers, each from inside a rule that is drawn at random.
// Where a rule leaves much of an address open, the header has one of the hosts, or one near the rule's own.
func Traffic(rules []Rule, hosts []netip.Addr, n int) []Header {
	rng, headers := rand.New(rand.NewPCG(2, uint64(n))), make([]Header, n)
	inside := func(p netip.Prefix) netip.Addr {
		host := hosts[rng.IntN(len(hosts))]
		if p.Bits() == 0 {
			return host
		}
		if p.Addr().Is6() {
			addr := p.Addr().As16()
			binary.BigEndian.PutUint64(addr[8:], binary.BigEndian.Uint64(addr[8:])|rng.Uint64()>>max(p.Bits()-64, 0))
			return netip.AddrFrom16(addr)
		}
		addr := p.Addr().As4()
		binary.BigEndian.PutUint32(addr[:], binary.BigEndian.Uint32(addr[:])|uint32(rng.Uint64N(1<<(32-p.Bits()))))
		return netip.AddrFrom4(addr)
	}
	within := func(r filter.Range) uint16 { return r.First + uint16(rng.IntN(int(r.Last-r.First)+1)) }
	for i := range headers {
		r := rules[rng.IntN(len(rules))]
		headers[i] = Header{inside(r.Source), inside(r.Destination), within(r.SourcePort), within(r.DestinationPort), cmp.Or(r.Protocol, udp)}
	}
	return headers
}

// Filter compiles rules that all accept, each with its own counters.
func Filter(rules []Rule) *filter.Filter {
	list := make([]filter.Rule, len(rules)+1)
	for i, r := range rules {
		m := filter.Match{Sources: []netip.Prefix{r.Source}, Destinations: []netip.Prefix{r.Destination}}
		if r.Protocol != 0 {
			m.Protocols = []filter.Range{{First: uint16(r.Protocol), Last: uint16(r.Protocol)}}
		}
		if r.SourcePort != anyPort || r.DestinationPort != anyPort {
			m.SourcePorts, m.DestinationPorts = []filter.Range{r.SourcePort}, []filter.Range{r.DestinationPort}
		}
		list[i] = filter.Rule{Matches: []filter.Match{m}, Account: uint32(1 + i)}
	}
	return filter.Compile("classbench", list)
}
