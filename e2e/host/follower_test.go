package host

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
)

// A client reads the offer from a packet socket. Linux must not forward it, for it has passed no filter.
func TestDHCPOfferReachesThePort(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		s.SetForwarding("1")
		s.StartGuarded(mode, "[[filter]]\nname = \"f\"\ndefault = \"drop\"\n", `filter_in = "f"`, "")
		Reaches(t, s.R, Far[0])
		server, client, beyond := OpenWire(t, s.Hosts[1], "eth0"), OpenWire(t, s.R, "p1"), OpenWire(t, s.Hosts[2], "eth0")
		offer := make([]byte, 240)
		copy(offer[28:], client.Mac)
		server.Send(client.Mac, UDP4("198.18.1.2", Far[0], nil, offer, func(ip []byte) { BE.PutUint32(ip[20:], 67<<16|68) }))
		Eventually(t, func() error {
			frame := make([]byte, 2048)
			n, _, _ := unix.Recvfrom(client.Fd, frame, unix.MSG_DONTWAIT)
			return Expect(n == 14+28+len(offer), "the offer has not come")
		})
		Reaches(t, s.R, Far[0])
		for _, ip := range beyond.Drain() {
			if len(ip) == 28+len(offer) {
				t.Error("the offer was forwarded")
			}
		}
	})
}

func TestUnnumberedPortSendsErrorsAsLinuxDoes(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	Batch(t, s.R, `addr flush dev p1 scope global
addr add 198.18.255.7/32 dev lo
route add 198.18.1.0/24 dev p1
`)
	Batch(t, s.Hosts[1], "route replace default via 198.18.255.7 dev eth0 onlink\n")
	source := func() {
		Eventually(t, func() error {
			out, _ := Ping(t, s.Hosts[1], Far[0], "-t", "1")
			return Expect(strings.Contains(out, "From 198.18.255.7 "), "%s", out)
		})
	}
	s.SetForwarding("1")
	source()
	s.SetForwarding("0")
	s.Start(dataplane.XDP, "")
	source()
}

func TestResilientGroupKeepsItsFlows(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{})
	var sinks []*Sink
	for _, host := range s.Hosts[2:] {
		IP(t, host, "route add local 198.19.0.0/16 dev lo")
		sinks = append(sinks, NewSink(t, host))
	}
	Batch(t, s.R, `nexthop add id 2 via 198.18.2.2 dev p2
nexthop add id 3 via 198.18.3.2 dev p3
nexthop add id 4 via 198.18.4.2 dev p4
nexthop add id 9 group 2/3/4 type resilient buckets 64
route add 198.19.0.0/16 nhid 9
`)
	r := s.Start(dataplane.XDP, "")
	const flows = 100
	var sends []func()
	for range flows {
		conn := UDPSocket(t, s.Hosts[1], 0)
		sends = append(sends, func() { Send(t, conn, FarV4, 1, 8) })
	}
	// round returns the host that each flow reaches, once the route has so many next hops.
	round := func(hops int) map[netip.AddrPort]int {
		Eventually(t, func() error {
			route := Get[api.Lookup](r, "/lookup?address="+FarV4).Route
			return Expect(route != nil && len(route.NextHops) == hops, "%+v", route)
		})
		for _, addr := range []string{"198.18.2.2", "198.18.3.2", "198.18.4.2"} {
			Reaches(t, s.Hosts[1], addr)
		}
		for _, send := range sends {
			send()
		}
		at := map[netip.AddrPort]int{}
		Eventually(t, func() error {
			for host, sink := range sinks {
				sink.Mu.Lock()
				for flow := range sink.BySource {
					at[flow] = host + 2
				}
				clear(sink.BySource)
				sink.Mu.Unlock()
			}
			return Expect(len(at) == flows, "%d flows have arrived", len(at))
		})
		return at
	}
	before := round(3)
	IP(t, s.R, "nexthop replace id 9 group 3/4 type resilient")
	for flow, host := range round(2) {
		if host == 2 || host != before[flow] && before[flow] != 2 {
			t.Errorf("the flow from %v has moved from host %d to host %d", flow, before[flow], host)
		}
	}
}

func TestErrorsComeFromLinuxsAddress(t *testing.T) {
	t.Parallel()
	var hosts [2]*Star
	for i := range hosts {
		hosts[i] = NewStar(t, lab.End{}, lab.End{}, lab.End{})
		hosts[i].DoInRouter(`sysctl -qw net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0
			ip address add 198.18.255.1/32 dev lo; ip address add 2001:db8:ff::1/128 dev lo; ip address add 198.18.33.1/24 dev p3
			ip route add 198.19.1.0/24 via 198.18.1.2; ip route add 198.19.2.0/24 via 198.18.1.2 src 198.18.255.1
			ip route add 198.19.3.0/24 via 198.18.33.2; ip route add 198.19.4.0/24 via inet6 2001:db8:1::2
			ip route add 2001:db8:f3::/48 via 2001:db8:3::2`)
		IP(t, hosts[i].Hosts[3], "address add 198.18.33.2/24 dev eth0")
	}
	hosts[0].SetForwarding("1")
	hosts[1].Start(dataplane.XDP, "")
	// sources says from where each sender is told that its TTL has run out. Some are told by another port than they send by.
	sources := func(s *Star) (told []string) {
		in, back := OpenWire(t, s.Hosts[1], "eth0"), OpenWire(t, s.Hosts[3], "eth0")
		for _, from := range []string{"198.19.1.9", "198.19.2.9", "198.19.3.9", "198.19.4.9"} {
			in.Send(MACOf(t, s.R, "p1"), UDP4(from, Far[0], nil, nil, func(ip []byte) { ip[8] = 1 }))
		}
		in.Send(MACOf(t, s.R, "p1"), UDP6("2001:db8:f3::9", Far[1], 0, nil, nil, func(ip []byte) { ip[7] = 1 }))
		time.Sleep(100 * time.Millisecond)
		for _, ip := range append(in.Drain(), back.Drain()...) {
			if text := DescribeError(ip); strings.HasPrefix(text, "icmp 11/0") || strings.HasPrefix(text, "icmp 3/0") {
				told = append(told, text)
			}
		}
		slices.Sort(told)
		return told
	}
	for _, change := range []string{
		"true", "sysctl -qw net.ipv4.icmp_errors_use_inbound_ifaddr=1",
		"sysctl -qw net.ipv4.icmp_errors_use_inbound_ifaddr=0; ip address del 2001:db8:1::1/64 dev p1; ip route add 2001:db8:1::/64 dev p1",
	} {
		hosts[0].DoInRouter(change)
		hosts[1].DoInRouter(change)
		Eventually(t, func() error {
			want, got := sources(hosts[0]), sources(hosts[1])
			return Expect(len(want) == 5 && slices.Equal(got, want), "after %q, Carom sends %q, and Linux %q", change, got, want)
		})
	}
}
