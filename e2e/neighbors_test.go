package e2e

import (
	"fmt"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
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

// Traffic for a subnet on another interface is Linux's, and must not follow our default route.
func TestOtherInterfacesAreLeftToLinux(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		config := s.config(mode, "[[route]]\nprefix = \"0.0.0.0/0\"\nvia = [\"198.18.2.2\"]\n[[route]]\nprefix = \"198.19.0.0/16\"\nvia = [\"198.18.3.2\"]")
		labtest.Run(t, s.r, "nft", "add table inet mine; add chain inet mine through { type filter hook forward priority 0; policy drop; }")
		r := startRouter(t, s.r, strings.TrimSuffix(config, "[[interface]]\nname = \"p3\"\n"))
		if !strings.Contains(r.Output(), "forward chain, so these do not filter it: mine through") {
			t.Error("no warning about the firewall")
		}
		check(t, s.r.Sysctl("net/ipv4/ip_forward", "1"))
		reaches(t, s.hosts[1], far[0])
		if _, err := ping(t, s.hosts[1], "198.18.3.2"); err == nil {
			t.Error("the firewall was bypassed towards an interface that is no port")
		}
		labtest.Run(t, s.r, "nft", "delete table inet mine")
		reaches(t, s.hosts[1], "198.18.3.2")
		if out, _ := ping(t, s.hosts[1], "198.19.0.1"); !strings.Contains(out, "Unreachable") || r.counters().Drops["egress_not_a_port"] != 1 {
			t.Error(out)
		}
	})
}
