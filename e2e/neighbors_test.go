package e2e

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"carom/dataplane"
)

func TestScanOfAbsentHosts(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		check(t, s.r.AddAddr("p2", "198.19.0.1/21"), s.hosts[2].AddAddr("eth0", "198.19.7.7/21"))
		r, got, conn := s.start(mode, ""), newSink(t, s.hosts[2]), udpSocket(t, s.hosts[1], 0)
		// The first packets to a new host wait for it.
		for i, to := range far {
			send(t, conn, to, 3, 8)
			got.await(t, 3*(i+1))
		}
		stop := steady(t, s.hosts[1], far[0], 200)
		for i := range 1000 {
			if send(t, conn, fmt.Sprintf("198.19.%d.%d", i/250, 2+i%250), 3, 8); i%50 == 49 {
				eventually(t, func() error { return expect(r.counters().Received > uint64(3*i), "the router lags") })
			}
		}
		if c := r.counters(); c.Held > 1024 || c.Drops["neighbor_queue_full"] == 0 {
			t.Errorf("counters: %+v", c)
		}
		send(t, conn, "198.19.7.7", 3, 8)
		eventually(t, func() error {
			c := r.counters()
			return expect(c.Held == 0 && c.Drops["neighbor_unresolved"] > 0 && c.Events["icmp_sent"] > 0, "counters: %+v", c)
		})
		got.await(t, 9+stop())
	})
}

// Traffic never pauses here, so there is no first packet to start a new attempt.
func TestHostIsFoundAfterAFailedResolution(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		r, got := s.start(mode, ""), newSink(t, s.hosts[2])
		for rate, to := range map[int]string{10: "198.18.2.9", 500: "2001:db8:2::9"} {
			steady(t, s.hosts[1], to, rate)
		}
		eventually(t, func() error {
			return expect(r.counters().Drops["neighbor_unresolved"] > 130, "no resolution has failed")
		})
		check(t, s.hosts[2].AddAddr("eth0", "198.18.2.9/24", "2001:db8:2::9/64"))
		eventually(t, func() error {
			got.mu.Lock()
			defer got.mu.Unlock()
			return expect(len(got.bySource) == 2, "of two flows, these arrive: %v", got.bySource)
		})
	})
}

func TestGatewayComesAndGoes(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		a, b := s.hosts[1], s.hosts[2]
		for key, value := range map[string]string{"base_reachable_time_ms": "500", "delay_first_probe_time": "1", "retrans_time_ms": "100"} {
			check(t, s.r.Sysctl("net/ipv4/neigh/p2/"+key, value))
		}
		check(t, b.AddAddr("lo", "198.19.0.1/32"))
		r, got := s.start(mode, "[[route]]\nprefix = \"198.19.0.0/16\"\nvia = [\"198.18.2.9\"]"), newSink(t, b)
		state := func(addr, want string) {
			t.Helper()
			eventually(t, func() error {
				out := ip(t, s.r, "neigh show "+addr)
				return expect(strings.Contains(out, want), "want %s: %s", want, out)
			})
		}
		flows := func() {
			t.Helper()
			before := got.count.Load()
			eventually(t, func() error { return expect(got.count.Load() > before+20, "nothing arrives") })
		}
		// One-way traffic, so that nothing but the router refreshes its entries.
		stop := steady(t, a, "198.19.0.1", 100)
		state("198.18.2.9", "INCOMPLETE")
		check(t, b.AddAddr("eth0", "198.18.2.9/24"))
		flows()
		ip(t, b, "addr del 198.18.2.9/24 dev eth0")
		eventually(t, func() error { return expect(r.counters().Held > 0, "the gateway is not missed") })
		if r.routeTo("198.19.0.1") == nil {
			t.Error("the route went with its gateway")
		}
		ip(t, b, "link set eth0 address 02:00:00:00:00:42")
		check(t, b.AddAddr("eth0", "198.18.2.9/24"))
		flows()
		stop()
		// The same for a host on the subnet.
		steady(t, a, far[0], 100)
		flows()
		ip(t, b, "link set eth0 address 02:00:00:00:00:43")
		state(far[0], "02:00:00:00:00:43")
		flows()
		// A permanent entry must stay one.
		ip(t, s.r, "neigh replace 198.18.2.9 dev p2 lladdr 02:00:00:00:00:43 nud permanent")
		state(far[0], "DELAY")
		state(far[0], "REACHABLE")
		state("198.18.2.9", "PERMANENT")
	})
}

func TestNeighborsKeepOthersFlags(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	check(t, s.r.Sysctl("net/ipv4/neigh/p2/delay_first_probe_time", "1"))
	mac := net.HardwareAddr(macOf(t, s.hosts[2], "eth0"))
	ip(t, s.r, fmt.Sprintf("neigh replace %s lladdr %s dev p2 nud stale extern_learn", far[0], mac))
	ip(t, s.r, fmt.Sprintf("neigh replace %s dev p2 managed", far[1]))
	s.start(dataplane.XDP, "")
	for _, to := range far {
		steady(t, s.hosts[1], to, 50)
	}
	eventually(t, func() error {
		out := ip(t, s.r, "neigh show dev p2")
		return expect(strings.Contains(out, "extern_learn REACHABLE") && strings.Contains(out, "managed REACHABLE"), "%s", out)
	})
}

// Linux asks for each new host at once, however many others are absent.
func TestNewHostsAreFoundDuringAScan(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		check(t, s.r.AddAddr("p2", "198.19.0.1/21"))
		r, got, conn := s.start(mode, ""), newSink(t, s.hosts[2]), udpSocket(t, s.hosts[1], 0)
		for round := range 8 {
			present := fmt.Sprint("198.19.7.", 1+round)
			check(t, s.hosts[2].AddAddr("eth0", present+"/21"))
			for i := range 200 {
				if i == 100 {
					send(t, conn, present, 3, 8)
				}
				send(t, conn, fmt.Sprintf("198.19.%d.%d", round%4, 2+i), 1, 8)
			}
			got.await(t, 3*(round+1))
		}
		if entries := strings.Count(ip(t, s.r, "neigh show dev p2"), "198.19."); entries < 700 {
			t.Errorf("%d hosts were asked for: %+v", entries, r.counters())
		}
	})
}
