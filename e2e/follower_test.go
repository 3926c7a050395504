package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
)

// A client reads the offer from a packet socket. Linux must not forward it, for it has passed no filter.
func TestDHCPOfferReachesThePort(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		s.setForwarding("1")
		s.startGuarded(mode, "[[filter]]\nname = \"f\"\ndefault = \"drop\"\n", `filter_in = "f"`, "")
		reaches(t, s.r, far[0])
		server, client, beyond := openWire(t, s.hosts[1], "eth0"), openWire(t, s.r, "p1"), openWire(t, s.hosts[2], "eth0")
		offer := make([]byte, 240)
		copy(offer[28:], client.mac)
		server.send(client.mac, udp4("198.18.1.2", far[0], nil, offer, func(ip []byte) { be.PutUint32(ip[20:], 67<<16|68) }))
		eventually(t, func() error {
			frame := make([]byte, 2048)
			n, _, _ := unix.Recvfrom(client.fd, frame, unix.MSG_DONTWAIT)
			return expect(n == 14+28+len(offer), "the offer has not come")
		})
		reaches(t, s.r, far[0])
		for _, ip := range beyond.drain() {
			if len(ip) == 28+len(offer) {
				t.Error("the offer was forwarded")
			}
		}
	})
}

func TestUnnumberedPortSendsErrorsAsLinuxDoes(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	batch(t, s.r, `addr flush dev p1 scope global
addr add 198.18.255.7/32 dev lo
route add 198.18.1.0/24 dev p1
`)
	batch(t, s.hosts[1], "route replace default via 198.18.255.7 dev eth0 onlink\n")
	source := func() {
		eventually(t, func() error {
			out, _ := ping(t, s.hosts[1], far[0], "-t", "1")
			return expect(strings.Contains(out, "From 198.18.255.7 "), "%s", out)
		})
	}
	s.setForwarding("1")
	source()
	s.setForwarding("0")
	s.start(dataplane.XDP, "")
	source()
}

func TestResilientGroupKeepsItsFlows(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{})
	var sinks []*sink
	for _, host := range s.hosts[2:] {
		ip(t, host, "route add local 198.19.0.0/16 dev lo")
		sinks = append(sinks, newSink(t, host))
	}
	batch(t, s.r, `nexthop add id 2 via 198.18.2.2 dev p2
nexthop add id 3 via 198.18.3.2 dev p3
nexthop add id 4 via 198.18.4.2 dev p4
nexthop add id 9 group 2/3/4 type resilient buckets 64
route add 198.19.0.0/16 nhid 9
`)
	r := s.start(dataplane.XDP, "")
	const flows = 100
	var sends []func()
	for range flows {
		conn := udpSocket(t, s.hosts[1], 0)
		sends = append(sends, func() { send(t, conn, farV4, 1, 8) })
	}
	// round returns the host that each flow reaches, once the route has so many next hops.
	round := func(hops int) map[netip.AddrPort]int {
		eventually(t, func() error {
			route := get[api.Lookup](r, "/lookup?address="+farV4).Route
			return expect(route != nil && len(route.NextHops) == hops, "%+v", route)
		})
		for _, addr := range []string{"198.18.2.2", "198.18.3.2", "198.18.4.2"} {
			reaches(t, s.hosts[1], addr)
		}
		for _, send := range sends {
			send()
		}
		at := map[netip.AddrPort]int{}
		eventually(t, func() error {
			for host, sink := range sinks {
				sink.mu.Lock()
				for flow := range sink.bySource {
					at[flow] = host + 2
				}
				clear(sink.bySource)
				sink.mu.Unlock()
			}
			return expect(len(at) == flows, "%d flows have arrived", len(at))
		})
		return at
	}
	before := round(3)
	ip(t, s.r, "nexthop replace id 9 group 3/4 type resilient")
	for flow, host := range round(2) {
		if host == 2 || host != before[flow] && before[flow] != 2 {
			t.Errorf("the flow from %v has moved from host %d to host %d", flow, before[flow], host)
		}
	}
}

func TestErrorsComeFromLinuxsAddress(t *testing.T) {
	t.Parallel()
	var hosts [2]*star
	for i := range hosts {
		hosts[i] = newStar(t, lab.End{}, lab.End{}, lab.End{})
		hosts[i].do(`sysctl -qw net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0
			ip address add 198.18.255.1/32 dev lo; ip address add 2001:db8:ff::1/128 dev lo; ip address add 198.18.33.1/24 dev p3
			ip route add 198.19.1.0/24 via 198.18.1.2; ip route add 198.19.2.0/24 via 198.18.1.2 src 198.18.255.1
			ip route add 198.19.3.0/24 via 198.18.33.2; ip route add 198.19.4.0/24 via inet6 2001:db8:1::2
			ip route add 2001:db8:f3::/48 via 2001:db8:3::2`)
		ip(t, hosts[i].hosts[3], "address add 198.18.33.2/24 dev eth0")
	}
	hosts[0].setForwarding("1")
	hosts[1].start(dataplane.XDP, "")
	// sources says from where each sender is told that its TTL has run out. Some are told by another port than they send by.
	sources := func(s *star) (told []string) {
		in, back := openWire(t, s.hosts[1], "eth0"), openWire(t, s.hosts[3], "eth0")
		for _, from := range []string{"198.19.1.9", "198.19.2.9", "198.19.3.9", "198.19.4.9"} {
			in.send(macOf(t, s.r, "p1"), udp4(from, far[0], nil, nil, func(ip []byte) { ip[8] = 1 }))
		}
		in.send(macOf(t, s.r, "p1"), udp6("2001:db8:f3::9", far[1], 0, nil, nil, func(ip []byte) { ip[7] = 1 }))
		time.Sleep(100 * time.Millisecond)
		for _, ip := range append(in.drain(), back.drain()...) {
			if text := describeError(ip); strings.HasPrefix(text, "icmp 11/0") || strings.HasPrefix(text, "icmp 3/0") {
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
		hosts[0].do(change)
		hosts[1].do(change)
		eventually(t, func() error {
			want, got := sources(hosts[0]), sources(hosts[1])
			return expect(len(want) == 5 && slices.Equal(got, want), "after %q, Carom sends %q, and Linux %q", change, got, want)
		})
	}
}
