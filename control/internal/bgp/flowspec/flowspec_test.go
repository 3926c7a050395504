package flowspec

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"carom/internal/traffic/filter"
)

func spec(text string, is6 bool) *Spec {
	raw, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return Parse(raw, is6)
}

func rate(kind uint16, perSecond float32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(kind)<<16), math.Float32bits(perSecond))
}

var (
	discard, goOn  = rate(0x8006, 0), []byte{0x80, 7, 0, 0, 0, 0, 0, 1}
	mark, redirect = []byte{0x80, 9, 0, 0, 0, 0, 0, 46}, []byte{0x80, 8, 0, 1, 0, 0, 0, 1}
)

// The encodings are the examples of RFC 8955, 4.3, and RFC 8956, 3.8.
func TestTheRFCsExamples(t *testing.T) {
	for want, got := range map[string]*Spec{
		"ipv4 destination 192.0.2.0/24 protocol 6 port 25":                                  spec("01 18 c0 00 02 03 81 06 04 81 19", false),
		"ipv4 destination 192.0.2.0/24 source 203.0.113.0/24 port >=137&<=139 8080":         spec("01 18 c0 00 02 02 18 cb 00 71 04 03 89 45 8b 91 1f 90", false),
		"ipv4 destination 192.0.2.1/32 fragment any:0x5":                                    spec("01 20 c0 00 02 01 0c 80 05", false),
		"ipv6 destination 2001:db8::/32 source ::1234:5678:9a00:0/104 offset 64 protocol 6": spec("01 20 00 20 01 0d b8 02 68 40 12 34 56 78 9a 03 81 06", true),
		"ipv6 destination 2001:db8::/32 source ::1234:5678:9a00:0/104 offset 65":            spec("01 20 00 20 01 0d b8 02 68 41 24 68 ac f1 34", true),
	} {
		if got.Text != want || (got.flaw != nil) != got.is6 {
			t.Errorf("got %q (%v), want %q", got.Text, got.flaw, want)
		}
	}
}

func TestOrder(t *testing.T) {
	sorted := []string{
		"01 18 0a 00 00 02 08 0b", "01 18 0a 00 00 03 01 06 81 11", "01 18 0a 00 00 03 81 06 05 81 16", "01 18 0a 00 00 03 81 06", "01 18 0a 00 00 03 81 11",
		"01 18 0a 00 00", "01 18 0a 00 01", "01 08 0a", "01 10 0b 00", "02 08 0a", "03 81 06",
	}
	for i, a := range sorted {
		for j, b := range sorted {
			if got := compare(spec(a, false), spec(b, false)); (got < 0) != (i < j) || (got > 0) != (i > j) {
				t.Errorf("%s against %s: %d", a, b, got)
			}
		}
	}
}

// Random routes must select just the packets for which every component's terms hold.
func TestMatchesAreExact(t *testing.T) {
	rng, matched := rand.New(rand.NewPCG(1, 2)), 0
	number := func() uint64 { return []uint64{0, 1, 2, 5, 6, 17, 18, 40, 41, 63, 255}[rng.IntN(11)] }
	for range 3000 {
		var raw []byte
		for kind := byte(protocol); kind <= fragment; kind++ {
			if rng.IntN(6) == 0 {
				raw = append(raw, kind)
				for rng.IntN(2) == 0 {
					raw = append(raw, byte(rng.Uint32())&0x47, byte(number()))
				}
				raw = append(raw, opEnd|0x10|byte(rng.Uint32())&0x47, byte(rng.IntN(9)/8), byte(number()))
			}
		}
		s := Parse(raw, false)
		if s.flaw != nil {
			continue
		}
		f := filter.Compile("", []filter.Rule{{Matches: s.matches}, {}})
		for range 100 {
			proto, first, second, size, class, flags := []uint64{1, 6, 6, 17, 132, number()}[rng.IntN(6)], number(), number(), 40+number(), number()%64, uint64(rng.IntN(512))
			df, more, later := uint64(rng.IntN(2)), rng.IntN(4) == 0, rng.IntN(4) == 0
			ip := make([]byte, size)
			ip[0], ip[1], ip[6], ip[9], ip[21], ip[23], ip[32], ip[33] = 0x45, byte(class<<2), byte(df<<6), byte(proto), byte(first), byte(second), byte(0x50|flags>>8), byte(flags)
			if proto == 1 {
				ip[20], ip[21] = byte(first), byte(second)
			}
			kind := df
			if more {
				ip[6] |= 0x20
			}
			if ip[7] = 0; later {
				ip[7], kind = 9, kind|2
			}
			kind |= map[[2]bool]uint64{{true, false}: 4, {false, true}: 8}[[2]bool{more, later}]
			ports, icmp := !later && (proto == 6 || proto == 17), !later && proto == 1
			want := !slices.ContainsFunc(s.components, func(c component) bool {
				return !map[uint8]bool{
					protocol: c.hasNumber(proto), eitherPort: ports && (c.hasNumber(first) || c.hasNumber(second)),
					sourcePort: ports && c.hasNumber(first), destinationPort: ports && c.hasNumber(second), icmpType: icmp && c.hasNumber(first), icmpCode: icmp && c.hasNumber(second),
					tcpFlags: ports && proto == 6 && c.hasBits(flags, 0xfff), length: c.hasNumber(size), dscp: c.hasNumber(class), fragment: c.hasBits(kind, 15),
				}[c.kind]
			})
			var key filter.Key
			if !key.Read(ip) || (f.Lookup(&key, 0).Rule == 0) != want {
				t.Fatalf("%s should match %x: %v", s.Text, ip[:34], want)
			} else if want {
				matched++
			}
		}
	}
	if matched < 10000 {
		t.Errorf("only %d packets matched", matched)
	}
}

func TestAndBindsTighterThanOr(t *testing.T) {
	got := spec("05 01 07 03 0a 45 14 83 64", false).matches[0].DestinationPorts // 7, or >=10 and <=20, or >=100
	if want := []filter.Range{{First: 7, Last: 7}, {First: 10, Last: 20}, {First: 100, Last: 65535}}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestActions(t *testing.T) {
	plain, labelled, unknown := spec("01 08 0a", false), spec("01 08 00 20 0d 81 01", true), spec("01 08 0a 63 81 01", false)
	for _, c := range []struct {
		route         Route
		want, refusal string
	}{
		{Route{Spec: plain}, "accept", ""},
		{Route{plain, [][]byte{mark, discard}, nil}, "drop", ""},
		{Route{plain, [][]byte{rate(0x800c, -5)}, nil}, "drop", ""},
		{Route{plain, [][]byte{mark, rate(0x8006, 1e3), rate(0x800c, 10)}, nil}, "police+ police+ mark", ""},
		{Route{plain, [][]byte{mark, goOn}, nil}, "mark+", ""},
		{Route{plain, [][]byte{goOn}, nil}, "", ""},
		{Route{plain, [][]byte{rate(0x8006, float32(math.Inf(1)))}, nil}, "accept", ""},
		{Route{plain, [][]byte{rate(0x8006, float32(math.NaN()))}, nil}, "accept", "not a number"},
		{Route{plain, [][]byte{redirect}, nil}, "accept", "redirection"},
		{Route{plain, [][]byte{discard}, errors.New("forged")}, "", "forged"},
		{Route{labelled, [][]byte{discard}, nil}, "", "flow label"},
		{Route{labelled, [][]byte{rate(0x8006, 1e3)}, nil}, "accept", "later rules spare"},
		{Route{unknown, [][]byte{discard}, nil}, "", "type 99"},
	} {
		rules, refused := Rules([]Route{c.route})
		var got []string
		for _, r := range rules {
			got = append(got, r.Action.String()+map[bool]string{true: "+"}[r.Continue])
		}
		if strings.Join(got, " ") != c.want || (refused != nil) != (c.refusal != "") || !strings.Contains(fmt.Sprint(refused), c.refusal) {
			t.Errorf("%s %x: got %q and %v, want %q and %q", c.route.Text, c.route.Communities, got, refused, c.want, c.refusal)
		}
	}
}

func TestTheLimitLeavesOutTheLast(t *testing.T) {
	var routes []Route
	for i := MaxRules + 1; i >= 0; i-- {
		routes = append(routes, Route{Spec: Parse([]byte{1, 24, 10, byte(i >> 8), byte(i)}, false), Communities: [][]byte{discard}})
	}
	if rules, refused := Rules(routes); len(rules) != MaxRules || len(refused) != 2 || refused[0].Match != "ipv4 destination 10.16.0.0/24" {
		t.Errorf("%d rules, and %v", len(rules), refused)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte{1, 24, 192, 0, 2, 4, 3, 137, 0x45, 139, 0x91, 0x1f, 0x90, 9, 0x81, 2}, false)
	f.Add([]byte{1, 32, 0, 0x20, 1, 0xd, 0xb8, 2, 104, 65, 1, 2, 3, 4, 5, 12, 0x80, 2}, true)
	f.Fuzz(func(t *testing.T, raw []byte, is6 bool) {
		s := Parse(raw, is6)
		rules, refused := Rules([]Route{{Spec: s, Communities: [][]byte{discard}}})
		if len(rules)+len(refused) != 1 || compare(s, s) != 0 {
			t.Fatalf("%v and %v", rules, refused)
		}
		filter.Compile("", append(rules, filter.Rule{}))
	})
}
