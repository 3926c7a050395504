package forwarding

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
)

func TestScanOfAbsentHosts(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		Check(t, s.R.AddAddr("p2", "198.19.0.1/21"), s.Hosts[2].AddAddr("eth0", "198.19.7.7/21"))
		r, got, conn := s.Start(mode, ""), NewSink(t, s.Hosts[2]), UDPSocket(t, s.Hosts[1], 0)
		// The first packets to a new host wait for it.
		for i, to := range Far {
			Send(t, conn, to, 3, 8)
			got.Await(t, 3*(i+1))
		}
		stop := Steady(t, s.Hosts[1], Far[0], 200)
		for i := range 1000 {
			if Send(t, conn, fmt.Sprintf("198.19.%d.%d", i/250, 2+i%250), 3, 8); i%50 == 49 {
				Eventually(t, func() error { return Expect(r.Counters().Received > uint64(3*i), "the router lags") })
			}
		}
		if c := r.Counters(); c.Held > 1024 || c.Drops["neighbor_queue_full"] == 0 {
			t.Errorf("counters: %+v", c)
		}
		Send(t, conn, "198.19.7.7", 3, 8)
		Eventually(t, func() error {
			c := r.Counters()
			return Expect(c.Held == 0 && c.Drops["neighbor_unresolved"] > 0 && c.Events["icmp_sent"] > 0, "counters: %+v", c)
		})
		got.Await(t, 9+stop())
	})
}

// Traffic never pauses here, so there is no first packet to start a new attempt.
func TestHostIsFoundAfterAFailedResolution(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		r, got := s.Start(mode, ""), NewSink(t, s.Hosts[2])
		for rate, to := range map[int]string{10: "198.18.2.9", 500: "2001:db8:2::9"} {
			Steady(t, s.Hosts[1], to, rate)
		}
		Eventually(t, func() error {
			return Expect(r.Counters().Drops["neighbor_unresolved"] > 130, "no resolution has failed")
		})
		Check(t, s.Hosts[2].AddAddr("eth0", "198.18.2.9/24", "2001:db8:2::9/64"))
		Eventually(t, func() error {
			got.Mu.Lock()
			defer got.Mu.Unlock()
			return Expect(len(got.BySource) == 2, "of two flows, these arrive: %v", got.BySource)
		})
	})
}

func TestGatewayComesAndGoes(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		a, b := s.Hosts[1], s.Hosts[2]
		for key, value := range map[string]string{"base_reachable_time_ms": "500", "delay_first_probe_time": "1", "retrans_time_ms": "100"} {
			Check(t, s.R.Sysctl("net/ipv4/neigh/p2/"+key, value))
		}
		Check(t, b.AddAddr("lo", "198.19.0.1/32"))
		r, got := s.Start(mode, "[[route]]\nprefix = \"198.19.0.0/16\"\nvia = [\"198.18.2.9\"]"), NewSink(t, b)
		state := func(addr, want string) {
			t.Helper()
			Eventually(t, func() error {
				out := IP(t, s.R, "neigh show "+addr)
				return Expect(strings.Contains(out, want), "want %s: %s", want, out)
			})
		}
		flows := func() {
			t.Helper()
			before := got.Count.Load()
			Eventually(t, func() error { return Expect(got.Count.Load() > before+20, "nothing arrives") })
		}
		// One-way traffic, so that nothing but the router refreshes its entries.
		stop := Steady(t, a, "198.19.0.1", 100)
		state("198.18.2.9", "INCOMPLETE")
		Check(t, b.AddAddr("eth0", "198.18.2.9/24"))
		flows()
		IP(t, b, "addr del 198.18.2.9/24 dev eth0")
		Eventually(t, func() error { return Expect(r.Counters().Held > 0, "the gateway is not missed") })
		if r.RouteTo("198.19.0.1") == nil {
			t.Error("the route went with its gateway")
		}
		IP(t, b, "link set eth0 address 02:00:00:00:00:42")
		Check(t, b.AddAddr("eth0", "198.18.2.9/24"))
		flows()
		stop()
		// The same for a host on the subnet.
		Steady(t, a, Far[0], 100)
		flows()
		IP(t, b, "link set eth0 address 02:00:00:00:00:43")
		state(Far[0], "02:00:00:00:00:43")
		flows()
		// A permanent entry must stay one.
		IP(t, s.R, "neigh replace 198.18.2.9 dev p2 lladdr 02:00:00:00:00:43 nud permanent")
		state(Far[0], "DELAY")
		state(Far[0], "REACHABLE")
		state("198.18.2.9", "PERMANENT")
	})
}

func TestNeighborsKeepOthersFlags(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	Check(t, s.R.Sysctl("net/ipv4/neigh/p2/delay_first_probe_time", "1"))
	mac := net.HardwareAddr(MACOf(t, s.Hosts[2], "eth0"))
	IP(t, s.R, fmt.Sprintf("neigh replace %s lladdr %s dev p2 nud stale extern_learn", Far[0], mac))
	IP(t, s.R, fmt.Sprintf("neigh replace %s dev p2 managed", Far[1]))
	s.Start(dataplane.XDP, "")
	for _, to := range Far {
		Steady(t, s.Hosts[1], to, 50)
	}
	Eventually(t, func() error {
		out := IP(t, s.R, "neigh show dev p2")
		return Expect(strings.Contains(out, "extern_learn REACHABLE") && strings.Contains(out, "managed REACHABLE"), "%s", out)
	})
}

// Linux asks for each new host at once, however many others are absent.
func TestNewHostsAreFoundDuringAScan(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		Check(t, s.R.AddAddr("p2", "198.19.0.1/21"))
		r, got, conn := s.Start(mode, ""), NewSink(t, s.Hosts[2]), UDPSocket(t, s.Hosts[1], 0)
		for round := range 8 {
			present := fmt.Sprint("198.19.7.", 1+round)
			Check(t, s.Hosts[2].AddAddr("eth0", present+"/21"))
			for i := range 200 {
				if i == 100 {
					Send(t, conn, present, 3, 8)
				}
				Send(t, conn, fmt.Sprintf("198.19.%d.%d", round%4, 2+i), 1, 8)
			}
			got.Await(t, 3*(round+1))
		}
		if entries := strings.Count(IP(t, s.R, "neigh show dev p2"), "198.19."); entries < 700 {
			t.Errorf("%d hosts were asked for: %+v", entries, r.Counters())
		}
	})
}
