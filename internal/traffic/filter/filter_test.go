package filter

import (
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// sample is a packet as a person would describe it.
type sample struct {
	from, to                netip.Addr
	protocol                uint16
	headers                 []uint16 // IPv6's extension headers, or so many words of IPv4 options
	sourcePort, port, flags uint16   // the ports are also ICMP's type and code
	dscp, fragment          uint32
	padding                 int
}

func pickOne[T netip.Addr | uint16 | uint32 | int](rng *rand.Rand, list ...T) T {
	return list[rng.IntN(len(list))]
}

// nearAddress differs from the others of its family in a few bits, anywhere.
func nearAddress(rng *rand.Rand, is6 bool) netip.Addr {
	b := make([]byte, map[bool]int{false: 4, true: 16}[is6])
	for b[0] = 32; rng.IntN(3) > 0; {
		b[rng.IntN(len(b))] ^= 1 << pickOne(rng, 0, 4, 7)
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

func nearNumber(rng *rand.Rand) uint16 { return pickOne[uint16](rng, 0, 1, 3, 8, 53, 80, 255) }

func randomSample(rng *rand.Rand) sample {
	is6 := rng.IntN(2) == 0
	s := sample{
		from: nearAddress(rng, is6), to: nearAddress(rng, is6), protocol: pickOne[uint16](rng, 6, 6, 17, 17, 1, 58, 132, 47),
		sourcePort: nearNumber(rng), port: nearNumber(rng), flags: uint16(rng.IntN(1 << 12)), dscp: uint32(rng.IntN(64)),
		fragment: pickOne[uint32](rng, 0, 0, 0, MoreFragments, LaterFragment, LaterFragment|MoreFragments), padding: rng.IntN(60),
	}
	if HasPorts(uint8(s.protocol)) && rng.IntN(2) == 0 {
		s.port = pickOne(rng, 65535, 1024, uint16(rng.Uint32()))
	}
	for rng.IntN(4) == 0 && len(s.headers) < 8 {
		s.headers = append(s.headers, pickOne[uint16](rng, protoHopByHop, protoRouting, protoAH, protoOptions))
	}
	if is6 && s.fragment != 0 {
		s.headers = append(s.headers, protoFragment)
	} else if !is6 && rng.IntN(2) == 0 {
		s.fragment |= DontFragment
	}
	return s
}

func (s sample) isICMP() bool { return s.protocol == map[bool]uint16{false: 1, true: 58}[s.from.Is6()] }

func (s sample) bytes() []byte {
	rest := make([]byte, 20+s.padding)
	be.PutUint32(rest, uint32(s.sourcePort)<<16|uint32(s.port))
	if be.PutUint16(rest[12:], 5<<12|s.flags); s.isICMP() {
		rest[0], rest[1] = byte(s.sourcePort), byte(s.port)
	}
	offset, more, next := uint16(s.fragment&LaterFragment), uint16(s.fragment&MoreFragments/MoreFragments), byte(s.protocol)
	if s.from.Is4() {
		ip := slices.Concat([]byte{0x45 + byte(len(s.headers)), byte(s.dscp<<2 | 3), 0, 0, 0, 0, 0, 0, 64, next, 0, 0}, s.from.AsSlice(), s.to.AsSlice(), make([]byte, 4*len(s.headers)), rest)
		be.PutUint16(ip[6:], uint16(s.fragment&DontFragment)<<14|more<<13|offset)
		return ip
	}
	for _, kind := range slices.Backward(s.headers) {
		header := append([]byte{next, 1}, make([]byte, map[uint16]int{protoAH: 10, protoFragment: 6, protoHopByHop: 14, protoRouting: 14, protoOptions: 14}[kind])...)
		if kind == protoFragment {
			be.PutUint16(header[2:], offset<<3|more)
		}
		rest, next = append(header, rest...), byte(kind)
	}
	return slices.Concat(be.AppendUint32(nil, 6<<28|s.dscp<<22|0x3fffff), []byte{0, 0, next, 64}, s.from.AsSlice(), s.to.AsSlice(), rest)
}

// selects is the manual's definition.
func (m Match) selects(s sample, length int) bool {
	inPrefixes := func(list []netip.Prefix, a netip.Addr) bool {
		return list == nil || slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Contains(a) })
	}
	inRanges := func(list []Range, has bool, n uint16) bool {
		return list == nil || has && slices.ContainsFunc(list, func(r Range) bool { return r.First <= n && n <= r.Last })
	}
	inBits := func(list []Bits, has bool, n uint32) bool {
		return list == nil || has && slices.ContainsFunc(list, func(b Bits) bool { return n&b.Mask == b.Value })
	}
	first := s.fragment&LaterFragment == 0
	ports, icmp := first && slices.Contains([]uint16{6, 17, 132}, s.protocol), first && s.isICMP()
	hasHeader := s.from.Is6() && slices.ContainsFunc(s.headers, func(h uint16) bool { return slices.Contains(m.Protocols, Range{h, h}) })
	return (m.Version == 0 || (m.Version == 6) == s.from.Is6()) && inPrefixes(m.Sources, s.from) && inPrefixes(m.Destinations, s.to) &&
		(hasHeader || inRanges(m.Protocols, true, s.protocol)) && inRanges(m.SourcePorts, ports, s.sourcePort) && inRanges(m.DestinationPorts, ports, s.port) &&
		inRanges(m.ICMPTypes, icmp, s.sourcePort) && inRanges(m.ICMPCodes, icmp, s.port) && inRanges(m.Lengths, true, uint16(length)) &&
		inBits(m.TCPFlags, first && s.protocol == 6, uint32(s.flags)) && inBits(m.DSCP, true, s.dscp) && inBits(m.Fragments, true, s.fragment)
}

func some[T netip.Prefix | Range | Bits](rng *rand.Rand, percent int, element func() T) (list []T) {
	for ; rng.IntN(100) < percent; percent = 20 {
		list = append(list, element())
	}
	return list
}

func randomRules(rng *rand.Rand, n int) []Rule {
	rules, addresses := make([]Rule, n+1), pickOne(rng, 0, 50, 90, 100)
	for i := range n {
		is6 := rng.IntN(2) == 0
		prefix := func() netip.Prefix {
			a := nearAddress(rng, is6 != (rng.IntN(20) == 0))
			return netip.PrefixFrom(a, a.BitLen()-pickOne(rng, 0, 0, 8, rng.IntN(a.BitLen()+1))).Masked()
		}
		number := func() Range {
			first := nearNumber(rng)
			return Range{first, max(first, pickOne(rng, 0, 0, nearNumber(rng), 65535))}
		}
		small := func() Range { r := number(); return Range{r.First, min(r.Last, 255)} }
		bits := func(width int) func() Bits {
			return func() Bits { mask := rng.Uint32N(1<<width) & rng.Uint32(); return Bits{rng.Uint32() & mask, mask} }
		}
		for range 1 + rng.IntN(20)/19 {
			rules[i].Matches = append(rules[i].Matches, Match{
				Version: pickOne(rng, 0, 0, 0, 4, 6), Sources: some(rng, addresses, prefix), Destinations: some(rng, addresses, prefix),
				Protocols: some(rng, 50, func() Range {
					p := pickOne[uint16](rng, 1, 6, 6, 17, 43, 44, 51, 58)
					return Range{p, p + pickOne[uint16](rng, 0, 0, 0, 20)}
				}),
				SourcePorts: some(rng, 20, number), DestinationPorts: some(rng, 60, number), ICMPTypes: some(rng, 10, small), ICMPCodes: some(rng, 5, small),
				Lengths: some(rng, 20, number), TCPFlags: some(rng, 20, bits(12)), DSCP: some(rng, 40, bits(6)), Fragments: some(rng, 20, bits(3)),
			})
		}
	}
	return rules
}

func TestAgreesWithALinearScan(t *testing.T) {
	matched := 0
	for seed := range uint64(40) {
		rng := rand.New(rand.NewPCG(seed, 1))
		rules := randomRules(rng, []int{0, 1, 10, 100, 100, 300, 1000, 5000}[seed%8])
		listed := giveLists(rng, rules[:len(rules)-1])
		f := Compile("random", rules)
		unreachable, batches, wanted := f.Unreachable(), [2]*Batch{{}, {}}, [2][]int{}
		for max(len(wanted[0]), len(wanted[1])) < BatchSize-int(seed) {
			var key Key
			s := randomSample(rng)
			ip := s.bytes()
			scan := func(from int) int {
				selects := func(m Match) bool { return m.selects(s, len(ip)) }
				for from < len(rules)-1 && (!slices.ContainsFunc(rules[from].Matches, selects) || !listed(rules[from].Lists, s)) {
					from++
				}
				return from
			}
			want, ok := scan(0), key.Read(ip)
			if _, warned := unreachable[want]; !ok || warned || int(f.Lookup(&key, 0).Rule) != want {
				t.Fatalf("seed %d: %+v (readable %v) matched %d, want %d (said to be unreachable: %v): %+v", seed, s, ok, f.Lookup(&key, 0).Rule, want, warned, rules[want])
			}
			if want < len(rules)-1 {
				if matched++; int(f.Lookup(&key, uint32(want+1)).Rule) != scan(want+1) {
					t.Fatalf("seed %d: %+v has the wrong second match", seed, s)
				}
			}
			family := familyOf(key.Is6)
			b, i := batches[family], len(wanted[family])
			b.Addresses[i], b.Addresses6[i], b.Numbers[i], b.Bits[i] = key.Addresses[0], key.Addresses, key.Numbers, key.Bits
			wanted[family] = append(wanted[family], want)
		}
		eachImplementation(func(name string) {
			f.Lookup4(batches[0], len(wanted[0]))
			f.Lookup6(batches[1], len(wanted[1]))
			for family, b := range batches {
				for i, want := range wanted[family] {
					if got := f.Found(b, i).Rule; int(got) != want {
						t.Fatalf("seed %d: %s: key %d of family %d matched %d, want %d", seed, name, i, family, got, want)
					}
				}
			}
		})
	}
	if matched < 5000 {
		t.Errorf("only %d packets matched a rule", matched)
	}
}

func eachImplementation(test func(name string)) {
	test("the best for this processor")
	best4, best6 := loops4, loops6
	defer func() { loops4, loops6 = best4, best6 }()
	loops4, loops6 = portable4, portable6
	test("portable")
}

func TestHiddenHeadersAreRefused(t *testing.T) {
	v4, v6 := netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("2001:db8::1")
	for _, addr := range []netip.Addr{v4, v6} {
		for protocol, least := range map[uint16]int{6: 20, 17: 8, 132: 12} {
			s := sample{from: addr, to: addr, protocol: protocol, fragment: MoreFragments, headers: []uint16{protoFragment, protoOptions}}
			ip := s.bytes()
			for size := map[bool]int{true: 28, false: 40}[addr.Is4()]; size <= len(ip); size++ {
				if got, want := new(Key).Read(ip[:size]), size >= len(ip)-20+least; got != want {
					t.Errorf("%s, protocol %d, %d of %d bytes: readable %v", addr, protocol, size, len(ip), got)
				}
			}
		}
	}
	overlap := sample{from: v4, to: v4, protocol: 6}.bytes()
	if overlap[7] = 1; new(Key).Read(overlap) {
		t.Error("a fragment that overwrites TCP's flags is readable")
	}
}

func FuzzKey(f *testing.F) {
	rng := rand.New(rand.NewPCG(1, 1))
	rules := Compile("random", randomRules(rng, 50))
	for range 50 {
		f.Add(randomSample(rng).bytes())
	}
	f.Fuzz(func(t *testing.T, ip []byte) {
		var key Key
		if len(ip) >= 60 && len(ip) < 1<<16 && key.Read(ip) && (key.Length() != len(ip) || int(rules.Lookup(&key, 0).Rule) >= len(rules.Rules)) {
			t.Errorf("%+v", key)
		}
	})
}

func TestUnreachable(t *testing.T) {
	from := func(prefix string, ports ...Range) Rule {
		return Rule{Matches: []Match{{Sources: []netip.Prefix{netip.MustParsePrefix(prefix)}, DestinationPorts: ports}}}
	}
	got := Compile("", []Rule{
		from("10.0.0.0/8", Range{10, 20}), from("10.1.0.0/16", Range{12, 20}), from("10.1.0.0/16", Range{12, 21}), from("10.0.0.0/7", Range{10, 20}),
		from("2001:db8::/96"), from("2001:db8::1/128", Range{1, 1}), from("2001:db8::/95"),
		{Matches: []Match{{Protocols: []Range{{1, 1}}, SourcePorts: []Range{{1, 1}}}}}, {},
	}).Unreachable()
	if want := map[int]int{1: 0, 5: 4, 7: -1}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestBitsWhere(t *testing.T) {
	for seed := range uint32(200) {
		holds := func(v uint32) bool { return (v&seed)*2654435761>>29 < seed%9 }
		list := BitsWhere(8, holds)
		for v := range uint32(256) {
			if slices.ContainsFunc(list, func(b Bits) bool { return v&b.Mask == b.Value }) != holds(v) {
				t.Fatalf("seed %d, value %d: %v", seed, v, list)
			}
		}
	}
}

// Four workers offer ten times the rate, on a clock that they advance together.
func TestPolicerHoldsItsRateOverAllWorkers(t *testing.T) {
	const packets, length = 400_000, 100
	for _, rate := range []Rate{{PerSecond: 1}, {PerSecond: 1000}, {PerSecond: 50e6}, {PerSecond: 1250, Bytes: true}, {PerSecond: 5e9, Bytes: true}} {
		rate.Burst = time.Duration(10 * float64(time.Second) / rate.PerSecond * length)
		e, gap := Compile("", []Rule{{Action: Police, Rate: rate}}).Lookup(&Key{}, 0), float64(time.Second)/rate.PerSecond/10
		if rate.Bytes {
			gap *= length
		}
		var offered, admitted atomic.Int64
		var workers sync.WaitGroup
		meters := &Meters{}
		for range 4 {
			workers.Go(func() {
				for n := offered.Add(1); n <= packets; n = offered.Add(1) {
					if meters.Admits(e, length, time.Hour+time.Duration(float64(n)*gap)) {
						admitted.Add(1)
					}
				}
			})
		}
		if workers.Wait(); math.Abs(float64(admitted.Load())/(packets/10)-1) > 0.03 {
			t.Errorf("%+v: %d of %d packets passed", rate, admitted.Load(), packets)
		}
	}
}
