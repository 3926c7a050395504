package filters

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/peers"
)

func flowNeighbor(addr string, as int) string {
	return strings.Replace(GoBGPNeighbor(addr, as, ""), "}]", `}, { config.afi-safi-name = "ipv4-flowspec" }, { config.afi-safi-name = "ipv6-flowspec" }]`, 1)
}

// BIRD is a customer with the far networks. Its rules for anything else must be refused.
const birdFlows = `
flow4 table f4; flow6 table f6;
protocol static flows { flow4 { table f4; };
  route flow4 { dst 198.19.1.1/32; proto 17; dport 9000; sport 7001; };
  route flow4 { dst 198.19.1.0/24; port 7000..7002; } { bgp_ext_community.add((generic, 0x80060000, 0)); };
  route flow4 { dst 198.19.2.0/24; sport 7003; } { bgp_ext_community.add((generic, 0x80090000, 46)); };
  route flow4 { dst 198.19.2.0/24; sport 7004; } { bgp_ext_community.add((generic, 0x800c0000, 0x3f800000)); };
  route flow4 { dst 198.19.2.0/24; sport 7005; } { bgp_ext_community.add((generic, 0x80080001, 1)); };
  route flow4 { dst 198.18.1.0/24; } { bgp_ext_community.add((generic, 0x80060000, 0)); };
  route flow4 { proto 17; } { bgp_ext_community.add((generic, 0x80060000, 0)); };
}
protocol static flows6 { flow6 { table f6; };
  route flow6 { dst 2001:db8:f1::/48; next header 17; sport 7000; } { bgp_ext_community.add((generic, 0x80060000, 0)); };
  route flow6 { dst 2001:db8:f1::/48; label 5; } { bgp_ext_community.add((generic, 0x80060000, 0)); };
}
`

const exaFlows = `neighbor 198.18.3.1 { router-id 198.18.255.3; local-address 198.18.3.2; local-as 64503; peer-as 64500;
  family { ipv4 unicast; ipv4 flow; ipv6 flow; }
  static { route 198.19.1.128/25 next-hop self; }
  flow {
    route own { match { destination 198.19.1.129/32; protocol udp; source-port >7009&<7011; } then { discard; } }
    route limit { match { destination 198.19.1.129/32; protocol tcp; tcp-flags [ syn ]; } then { rate-limit 9600; } }
    route foreign { match { destination 198.19.2.0/24; source-port =7010; } then { discard; } }
  }
}`

// passes waits until, of datagrams to an address from some ports, just those from the wanted ones arrive.
func passes(f *Fork, host int, to string, ports []int, want ...int) {
	f.T.Helper()
	from, wire, mac := OpenWire(f.T, f.Hosts[1], "eth0"), OpenWire(f.T, f.Hosts[host], "eth0"), MACOf(f.T, f.R, "p1")
	Eventually(f.T, func() error {
		wire.Drain()
		for _, port := range ports {
			if netip.MustParseAddr(to).Is4() {
				from.Send(mac, UDP4("198.18.1.2", to, nil, make([]byte, 8), func(ip []byte) { BE.PutUint16(ip[20:], uint16(port)) }))
			} else {
				from.Send(mac, UDP6("2001:db8:1::2", to, 0, nil, make([]byte, 8), func(ip []byte) { BE.PutUint16(ip[40:], uint16(port)) }))
			}
		}
		time.Sleep(50 * time.Millisecond)
		var got []int
		for _, ip := range wire.Drain() {
			if ip[0] == 0x45 && ip[9] == 17 || ip[0]>>4 == 6 && ip[6] == 17 {
				got = append(got, int(BE.Uint16(ip[len(ip)-16:]))+100_000*int(ip[1]>>2)) // with the DSCP of IPv4
			}
		}
		slices.Sort(got)
		return Expect(slices.Equal(got, want), "to %s, ports %v passed, want %v", to, got, want)
	})
}

func TestFlowSpecFromBIRDAndExaBGP(t *testing.T) {
	WithEachSpeaker(t, func(t *testing.T, f *Fork, speaker func(string) string) {
		settings := speaker(GoBGPGlobal(64500, 1)+flowNeighbor("198.18.2.2", 64502)+flowNeighbor("198.18.3.2", 64503)) + "bgp.flowspec = true\n"
		r := f.Start(ViaShortcut, settings)
		customer := peers.StartBIRD(t, f.Hosts[2], birdFlows+BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; flow4 { table f4; import none; export all; }; flow6 { table f6; import none; export all; }", "", "next hop address 2001:db8:2::2;"))
		passes(f, 2, FarV4, []int{6999, 7000, 7001, 7002, 7003}, 6999, 7001, 7003)
		passes(f, 2, FarV6, []int{7000, 7001}, 7001)
		passes(f, 2, OtherV4, []int{7002, 7003, 7005}, 7002, 7005, 4_607_003)
		passes(f, 2, OtherV4, []int{7004, 7004, 7004, 7004}, 7004)
		r.AwaitOutput("show filters", "police 1pps", "mark dscp 46", "redirection is not supported", "flow label cannot be matched",
			"198.18.1.0/24 (not enforced: no BGP route covers", "protocol 17 (not enforced: it has no destination")
		r.AwaitOutput("status", "FlowSpec rules are not enforced")
		r.AwaitShortcut(true, "")

		// A more specific route from another AS makes the rule for the whole /24 invalid.
		other := peers.StartExaBGP(t, f.Hosts[3], exaFlows)
		passes(f, 3, "198.19.1.129", []int{7009, 7010, 7011}, 7009, 7011)
		passes(f, 2, FarV4, []int{7000}, 7000)
		passes(f, 2, OtherV4, []int{7010}, 7010)
		r.AwaitOutput("show filters", "police 76.8kbit", "198.19.1.128/25 is from another AS", "198.19.2.0/24, is not its sender's")
		Check(t, r.Reload(f.Config(dataplane.XDP, settings+"bgp.flowspec_trusted = [\"198.18.3.2\"]\n")))
		passes(f, 2, OtherV4, []int{7009, 7010}, 7009)

		other.Kill()
		passes(f, 2, OtherV4, []int{7010}, 7010)
		passes(f, 2, FarV4, []int{7000, 7001}, 7001)
		BirdDo(t, customer, "disable flows")
		passes(f, 2, FarV4, []int{7000, 7001}, 7000, 7001)
		Check(t, r.Reload(f.Config(dataplane.XDP, strings.Replace(settings, "flowspec = true", "flowspec = false", 1))))
		passes(f, 2, FarV6, []int{7000, 7001}, 7000, 7001)
		r.AwaitOutput("show filters", "no filters")
	})
}

// BenchmarkFlowSpec times a rule from its UPDATE to the last packet that gets through, beside others.
func BenchmarkFlowSpec(b *testing.B) {
	for _, others := range []int{0, 4000} {
		b.Run(fmt.Sprint(others), func(b *testing.B) {
			f := NewFork(b)
			r := f.Start(ViaShortcut, f.Embed(GoBGPGlobal(64500, 1)+flowNeighbor("198.18.2.2", 64502))+"bgp.flowspec = true\n")
			session := f.OpenSession(2, bgp.RF_FS_IPv4_UC)
			write := func(message []byte) { _, err := session.Write(message); Check(b, err) }
			discard := func(to string, port int) {
				components, err := bgp.ParseFlowSpecComponents(bgp.RF_FS_IPv4_UC, fmt.Sprintf("destination %s/32 destination-port ==%d", to, port))
				Check(b, err)
				write(Serialize(b, bgp.NewBGPUpdateMessage(nil, []bgp.PathAttributeInterface{
					bgp.NewPathAttributeOrigin(0), bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(2, []uint32{64502})}),
					bgp.NewPathAttributeMpReachNLRI("", []bgp.AddrPrefixInterface{bgp.NewFlowSpecIPv4Unicast(components)}),
					bgp.NewPathAttributeExtendedCommunities([]bgp.ExtendedCommunityInterface{bgp.NewTrafficRateExtended(0, 0)}),
				}, nil)))
			}
			write(Updates(b, 2, []netip.Prefix{netip.MustParsePrefix("198.19.0.0/16")}))
			for i := range others {
				discard(fmt.Sprintf("198.19.%d.%d", 100+i/200, i%200), 1+i%50)
			}
			Eventually(b, func() error {
				filters := Get[[]api.Filter](r, "/filters")
				return Expect(others == 0 || len(filters) == 1 && len(filters[0].Rules) == others+1, "the rules have not all come")
			})
			var delays []float64
			for i := range 15 {
				to, got := fmt.Sprint("198.19.1.", 1+i), &f.Sinks[2].Count
				f.GoesTo(to, 2)
				time.Sleep(100 * time.Millisecond)
				discard(to, SinkPort)
				start, last := time.Now(), time.Duration(0)
				for time.Since(start) < last+150*time.Millisecond && time.Since(start) < Patience {
					before := got.Load()
					Send(b, f.Flows[0], to, 1, 8)
					if time.Sleep(500 * time.Microsecond); got.Load() > before {
						last = time.Since(start)
					}
				}
				delays = append(delays, last.Seconds()*1e3)
			}
			slices.Sort(delays)
			b.ReportMetric(delays[len(delays)/2], "ms-median")
			b.ReportMetric(delays[len(delays)-1], "ms-longest")
		})
	}
}
