package filters

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/bench/forward"
	"carom/bench/gen"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
	"carom/internal/traffic/checksum"
)

// randomFilter returns the same rules for Carom and for nftables.
func randomFilter(rng *rand.Rand, name string) (toml, nft string) {
	toml = fmt.Sprintf("[[filter]]\nname = %q\n", name)
	for range 60 {
		is6, protocol := rng.IntN(2) == 0, []string{"tcp", "udp", "icmp", ""}[rng.IntN(4)]
		family, from, to := "ip", fmt.Sprintf("198.18.1.%d/%d", 64+8*rng.IntN(8), 29), fmt.Sprintf("198.19.%d.0/%d", 2*rng.IntN(4), 23+rng.IntN(2))
		if is6 {
			family, from, to = "ip6", fmt.Sprintf("2001:db8:1::%x/125", 64+8*rng.IntN(8)), fmt.Sprintf("2001:db8:f1:%d::/%d", 2*rng.IntN(4), 63+rng.IntN(2))
			protocol = strings.Replace(protocol, "icmp", "icmpv6", 1)
		}
		toml += "[[filter.rule]]\n"
		add := func(percent int, key, value, expression string) {
			if rng.IntN(100) < percent {
				toml, nft = toml+fmt.Sprintf("%s = %q\n", key, value), nft+expression+" "
			}
		}
		low := rng.IntN(8)
		span := fmt.Sprintf("%d-%d", low, low+1+rng.IntN(4))
		add(100, "destination", to, family+" daddr "+to)
		add(60, "source", from, family+" saddr "+from)
		add(20, "dscp", span, family+" dscp "+span)
		add(20, "length", "70-90", "meta length 70-90")
		if protocol != "" {
			add(100, "protocol", protocol, "meta l4proto "+protocol)
		}
		// nftables would read a later IPv6 fragment's data as ports.
		first := map[bool]string{false: "ip frag-off & 0x1fff == 0 ", true: "meta mark 0 "}[is6]
		switch protocol {
		case "tcp":
			add(40, "tcp_flags", "syn !ack", first+"tcp flags & (syn|ack) == syn")
			fallthrough
		case "udp":
			add(70, "destination_port", span, first+"th dport "+span)
			add(20, "source_port", fmt.Sprint(low), first+fmt.Sprint("th sport ", low))
		case "icmp", "icmpv6":
			add(70, "icmp_type", span, first+protocol+" type "+span)
		}
		action := []string{"accept", "drop", "drop"}[rng.IntN(3)]
		add(100, "action", action, "counter "+action+"\n")
	}
	return toml, nft
}

// randomProbe has a number at its end, and often options, an extension header or a fragment's offset.
func randomProbe(rng *rand.Rand, number int) (ip []byte) {
	payload, protocol, class, odd := BE.AppendUint32(make([]byte, 12+rng.IntN(40)), uint32(number)), []byte{6, 17, 1, 47}[rng.IntN(4)], byte(rng.IntN(12)), rng.IntN(8)
	transport := func(header []byte) {
		BE.PutUint32(header, uint32(rng.IntN(8))<<16|uint32(rng.IntN(12)))
		if header[12], header[13] = 0x50, byte(rng.Uint32()); protocol == 1 || protocol == 58 {
			header[0] = byte(rng.IntN(12))
		}
	}
	if rng.IntN(2) == 0 {
		options := map[int][]byte{0: {1, 1, 1, 0}}[odd]
		return UDP4(fmt.Sprint("198.18.1.", 64+rng.IntN(64)), fmt.Sprintf("198.19.%d.1", rng.IntN(8)), options, payload, func(ip []byte) {
			ip[1], ip[9] = class<<2, protocol
			BE.PutUint16(ip[6:], map[int]uint16{1: 0x2000, 2: 100}[odd])
			transport(ip[20+len(options):])
		})
	}
	if protocol == 1 {
		protocol = 58
	}
	first, extension := map[int]byte{0: 60, 1: 44, 2: 44, 3: 0}[odd], map[int][]byte{
		0: {protocol, 0, 1, 4, 0, 0, 0, 0}, 1: {60, 0, 0, 1, 0, 0, 0, 1, protocol, 0, 1, 4, 0, 0, 0, 0}, 2: {protocol, 0, 1, 0, 0, 0, 0, 1}, 3: {protocol, 0, 1, 4, 0, 0, 0, 0},
	}[odd]
	return UDP6(fmt.Sprintf("2001:db8:1::%x", 64+rng.IntN(64)), fmt.Sprintf("2001:db8:f1:%d::1", rng.IntN(8)), first, extension, payload, func(ip []byte) {
		if BE.PutUint16(ip, 6<<12|uint16(class)<<6); extension == nil {
			ip[6] = protocol
		}
		transport(ip[40+len(extension):])
	})
}

func TestFiltersAgreeWithNftables(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s, rng := NewLine(t), rand.New(rand.NewPCG(23, uint64(len(mode))))
		IP(t, s.R, "route add 198.19.0.0/16 via 198.18.2.2")
		IP(t, s.R, "route add 2001:db8:f1::/48 via 2001:db8:2::2")
		in, nftIn := randomFilter(rng, "in")
		out, nftOut := randomFilter(rng, "out")
		var probes [][]byte
		for i := range 3000 {
			probes = append(probes, randomProbe(rng, i))
		}
		from, to, mac := OpenWire(t, s.Hosts[1], "eth0"), OpenWire(t, s.Hosts[2], "eth0"), MACOf(t, s.R, "p1")
		arrivals := func() (numbers []uint32) {
			Reaches(t, s.Hosts[1], "198.18.2.2")
			Reaches(t, s.Hosts[1], "2001:db8:2::2")
			to.Drain()
			for some := range slices.Chunk(probes, 50) {
				for _, probe := range some {
					from.Send(mac, probe)
				}
				// The option keeps the mark behind the packets that take the slowest way.
				from.Send(mac, UDP4("198.18.1.2", "198.19.99.1", []byte{1, 1, 1, 0}, []byte("the end"), nil))
				for _, got := range append(to.ReceiveUntil([]byte("the end")), to.Drain()...) {
					numbers = append(numbers, BE.Uint32(got[len(got)-4:]))
				}
			}
			return numbers
		}
		rules := filepath.Join(s.Dir, "rules.nft")
		Check(t, os.WriteFile(rules, fmt.Appendf(nil, `table inet oracle {
			chain later { type filter hook forward priority -1; frag frag-off != 0 meta mark set 1; }
			chain in { type filter hook forward priority 0; %s }
			chain out { type filter hook forward priority 1; %s }
		}`, nftIn, nftOut), 0o600))
		s.SetForwarding("1")
		labtest.Run(t, s.R, "nft", "-f", rules)
		want := slices.Sorted(slices.Values(arrivals()))
		var wantCounts []string
		for line := range strings.Lines(labtest.Run(t, s.R, "nft", "list", "ruleset")) {
			if _, counts, ok := strings.Cut(line, "counter "); ok {
				wantCounts = append(wantCounts, strings.TrimSpace(counts))
			}
		}
		labtest.Run(t, s.R, "nft", "flush", "ruleset")
		s.SetForwarding("0")

		r := s.StartGuarded(mode, in+out, `filter_in = "in"`, `filter_out = "out"`)
		got := arrivals()
		Eventually(t, func() error {
			for _, late := range to.Drain() {
				got = append(got, BE.Uint32(late[len(late)-4:]))
			}
			slices.Sort(got)
			return Expect(slices.Equal(got, want), "%d packets arrived, and through nftables %d", len(got), len(want))
		})
		var counts []string
		for _, f := range Show[[]api.Filter](r, "show", "filters") {
			for _, rule := range f.Rules[:len(f.Rules)-1] {
				counts = append(counts, fmt.Sprintf("packets %d bytes %d %s", rule.Packets, rule.Bytes, rule.Action))
			}
		}
		c := r.Settled()
		if !slices.Equal(counts, wantCounts) || len(want) < 500 || int(c.Drops["filtered"]) != len(probes)-len(want) || c.Drops["filtered"] < 500 {
			t.Errorf("%d arrived, and the rules counted\n%q, want\n%q", len(want), counts, wantCounts)
		}
		if mode == ViaShortcut && c.Events["shortcut"] < 1500 {
			t.Errorf("XDP decided on only %d packets", c.Events["shortcut"])
		}
	})
}

const edgeFilter = `
[[filter]]
name = "edge"
[[filter.rule]]
name = "no-ping"
icmp_type = "echo-request"
destination = ["198.18.2.2", "2001:db8:2::2", "198.18.3.2"]
length = "120-200"
action = "reject"
[[filter.rule]]
protocol = "udp"
destination = "198.18.2.2"
action = "linux"
`

// Host 3 is behind an interface that is no port.
func TestFilterActionsAndLinux(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		config := Guarded(strings.Replace(s.Config(mode, edgeFilter), "[[interface]]\nname = \"p3\"\n", "", 1), "p1", "filter_in = \"edge\"\nurpf = \"strict\"")
		r, got := StartRouter(t, s.R, config), NewSink(t, s.Hosts[2])
		r.AwaitOutput("status", "gives to Linux are dropped", "ip_forward=1")
		s.SetForwarding("1")
		r.AwaitOutput("status", "p1 is unfiltered whenever Carom is not running")
		for _, to := range []string{"198.18.2.2", "2001:db8:2::2", "198.18.3.2"} {
			Reaches(t, s.Hosts[1], to)
			if out, err := Ping(t, s.Hosts[1], to, "-s", "100", "-W", "20"); err == nil || !strings.Contains(out, "Packet filtered") && !strings.Contains(out, "prohibited") {
				t.Errorf("a ping to %s was not rejected: %s", to, out)
			}
		}
		trace := r.Background("trace", "--count", "1", "--dst", "198.18.2.2")
		_, _ = Ping(t, s.Hosts[1], "198.18.2.2", "-s", "100")
		if out := string(trace()); !strings.Contains(out, "edge, rule 1 (no-ping): reject") {
			t.Errorf("the trace lacks the rule: %s", out)
		}

		labtest.Run(t, s.R, "iptables", "-t", "nat", "-A", "POSTROUTING", "-o", "p2", "-j", "MASQUERADE")
		Send(t, UDPSocket(t, s.Hosts[1], 7000), "198.18.2.2", 10, 8)
		got.Await(t, 10)
		if got.Mu.Lock(); got.BySource[netip.MustParseAddrPort("[::ffff:198.18.2.1]:7000")] != 10 {
			t.Errorf("Linux did not translate: %v", got.BySource)
		}
		got.Mu.Unlock()

		from, mac := OpenWire(t, s.Hosts[1], "eth0"), MACOf(t, s.R, "p1")
		for _, to := range []string{"198.18.2.2", "198.18.3.2"} {
			from.Send(mac, UDP4("198.18.2.77", to, nil, make([]byte, 8), nil))
		}
		from.Send(mac, UDP6("2001:db8:2::77", "2001:db8:3::2", 0, nil, make([]byte, 8), nil))
		tiny := UDP4("198.18.1.2", "198.18.2.2", nil, nil, func(ip []byte) { ip[6], ip[9] = 0x20, 6 })
		checksum.SetIPv4(tiny)
		from.Send(mac, tiny)
		r.AwaitOutput("show counters", "reverse_path          3", "filter_hidden_header  1")
		r.AwaitOutput("show filters", "edge: in p1; out none", "1 no-ping  reject  4  ")
	})
}

// Each set drops the probes by another rule, and each has a rule that would accept them in the other.
func TestReloadsLetNothingSlip(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		set := func(n int) string {
			text := "[[filter]]\nname = \"f\"\n[[filter.rule]]\nname = \"kept\"\ndestination_port = 9000\nsource_port = 7001\naction = \"accept\"\n"
			text += strings.Repeat("[[filter.rule]]\nprotocol = 99\naction = \"accept\"\n", n%2*500)
			return text + fmt.Sprintf("[[filter.rule]]\ndestination_port = \"9000-%d\"\naction = \"drop\"\n[[filter.rule]]\naction = \"accept\"\n", 9000+n)
		}
		s := NewLine(t)
		r, got := s.StartGuarded(mode, set(0), `filter_in = "f"`, ""), NewSink(t, s.Hosts[2])
		Reaches(t, s.Hosts[1], "198.18.2.2")
		stop, allowed := Steady(t, s.Hosts[1], "198.18.2.2", 2000), UDPSocket(t, s.Hosts[1], 7001)
		for n := 1; n <= 10; n++ {
			Send(t, allowed, "198.18.2.2", 10, 8)
			Check(t, r.Reload(Guarded(s.Config(mode, set(n)), []string{"p1", "p2"}[n/2%2], []string{`filter_in = "f"`, `filter_out = "f"`}[n/2%2])))
		}
		WantError(t, r.Reload(s.Config(mode, set(0)+"[[filter.rule]]\nsource = \"10.0.0.1/8\"\naction = \"drop\"\n")), ":15: filter.rule.source", "host bits")
		sent := stop()
		got.Await(t, 100)
		Eventually(t, func() error {
			n := r.Counters().Drops["filtered"]
			return Expect(n == uint64(sent), "%d of %d were dropped", n, sent)
		})
		if kept := Show[[]api.Filter](r, "show", "filters")[0].Rules[0]; kept.Packets != 100 {
			t.Errorf("a rule that stayed the same lost its count: %+v", kept)
		}
	})
}

// policed offers packets at four times a policer's rate, half of them with an option that XDP leaves to a worker.
// It returns the share of the rate that passed, and the share that the burst could add.
func policed(t testing.TB, mode dataplane.Mode, rate string, perSecond float64, seconds float64) (share, burst float64) {
	s := NewLine(t)
	r := s.StartGuarded(mode, fmt.Sprintf("[[filter]]\nname = \"f\"\n[[filter.rule]]\nprotocol = 17\naction = \"police\"\nrate = %q\n", rate), `filter_in = "f"`, "")
	got, from, mac := NewSink(t, s.Hosts[2]), OpenWire(t, s.Hosts[1], "eth0"), MACOf(t, s.R, "p1")
	Reaches(t, s.Hosts[1], "198.18.2.2")
	packets := [][]byte{UDP4("198.18.1.2", "198.18.2.2", nil, make([]byte, 97), nil), UDP4("198.18.1.2", "198.18.2.2", []byte{1, 1, 1, 0}, make([]byte, 93), nil)}
	start, sent := time.Now(), 0
	for ; time.Since(start).Seconds() < seconds; time.Sleep(time.Millisecond) {
		for burst := 0; burst < 200 && float64(sent) < 4*perSecond*time.Since(start).Seconds(); burst, sent = burst+1, sent+1 {
			from.Send(mac, packets[sent%2])
		}
	}
	var rule api.FilterRule
	Eventually(t, func() error {
		rule = Get[[]api.Filter](r, "/filters")[0].Rules[0]
		return Expect(rule.Packets+r.Counters().Drops["rx_overrun"] == uint64(sent), "%+v of %d", rule, sent)
	})
	elapsed := time.Since(start).Seconds()
	got.Await(t, int(rule.Packets-rule.Excess))
	if n := r.Settled().Drops["policed"]; n != rule.Excess {
		t.Errorf("%d were policed, and the rule says %+v", n, rule)
	}
	return float64(got.Count.Load()) / perSecond / elapsed, (0.04 + 1/perSecond) / elapsed
}

func TestPolicersLetNoMoreThrough(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		if share, burst := policed(t, mode, "500kbit", 500, 1); share > 1+burst || share == 0 {
			t.Errorf("%.3f of the rate passed", share)
		}
	})
}

func BenchmarkPolicer(b *testing.B) {
	for _, mode := range []dataplane.Mode{ViaShortcut, dataplane.XDP, dataplane.NFQueue} {
		for rate, perSecond := range map[string]float64{"1000pps": 1000, "10Mbit": 10000} {
			b.Run(fmt.Sprint(mode, "/", rate), func(b *testing.B) {
				share, _ := policed(b, mode, rate, perSecond, 3)
				b.ReportMetric(share, "of-the-rate")
			})
		}
	}
}

// BenchmarkDropAgainstNftables floods a router whose last rule of some drops it all, and reports the median rates.
// nftables has its rules in the earliest hook.
func BenchmarkDropAgainstNftables(b *testing.B) {
	labtest.New(b) // skips without privileges
	table, file := []netip.Prefix{netip.MustParsePrefix("198.19.0.0/16")}, filepath.Join(b.TempDir(), "table.txt")
	Check(b, tablegen.Write(file, table))
	for _, rules := range []int{1, 1000} {
		b.Run(fmt.Sprint(rules), func(b *testing.B) {
			toml, nft, rigs := "[[filter]]\nname = \"f\"\n", "", [2]*forward.Rig{}
			for i := rules - 1; i >= 0; i-- {
				from := fmt.Sprintf("198.%d.%d.0/24", 18+i/250*2, 1+i%250)
				toml += fmt.Sprintf("[[filter.rule]]\nsource = %q\ndestination_port = %d\naction = \"drop\"\n", from, 9+i)
				nft += fmt.Sprintf("ip saddr %s udp dport %d counter drop\n", from, 9+i)
			}
			for i := range rigs {
				var err error
				rigs[i], err = forward.NewRig(table, file)
				Check(b, err)
				b.Cleanup(rigs[i].Close)
			}
			r, path := StartRouter(b, rigs[0].Router, Guarded(rigs[0].Config(""), forward.In, `filter_in = "f"`)+toml), filepath.Join(b.TempDir(), "rules")
			Check(b, rigs[0].PinXDP(), rigs[1].SteerReceive(), os.WriteFile(path, []byte("table netdev t { chain c { type filter hook ingress device \"in\" priority 0\n"+nft+"}\n}\n"), 0o600))
			labtest.Run(b, rigs[1].Router, "nft", "-f", path)
			dropped := [2]func() uint64{func() uint64 { return r.Counters().Drops["filtered"] }, func() (n uint64) {
				out := labtest.Run(b, rigs[1].Router, "nft", "list", "ruleset")
				_, _ = fmt.Sscan(out[strings.LastIndex(out, "packets ")+8:], &n)
				return n
			}}
			var rates, offered [2][]float64
			for range 5 {
				for i, rig := range rigs {
					before := dropped[i]()
					trial, err := rig.Send(b.Context(), gen.Load{Destinations: forward.Destinations(table, "ipv4"), Sizes: []int{64}, Duration: 500 * time.Millisecond})
					Check(b, err)
					rates[i], offered[i] = append(rates[i], float64(dropped[i]()-before)/trial.Seconds/1e6), append(offered[i], float64(trial.Sent)/trial.Seconds/1e6)
				}
			}
			for i, name := range []string{"carom", "nftables"} {
				b.ReportMetric(slices.Sorted(slices.Values(rates[i]))[2], name+"-Mpps")
				b.ReportMetric(slices.Sorted(slices.Values(offered[i]))[2], name+"-offered")
			}
		})
	}
}
