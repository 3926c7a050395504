package protocols

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"carom/bench/gen"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api/ospfview"
	"carom/internal/lab/peers"
)

func TestOSPFWithFRRAndBIRD(t *testing.T) {
	t.Parallel()
	s, _, _ := Triangle(t)
	config := fmt.Sprintf(TriangleConfig, dataplane.XDP)
	r := StartRouter(t, s.R, config)
	r.AwaitFull(2)
	r.RoutesBy("198.19.0.1", "p2")
	Reaches(t, s.Hosts[1], "198.19.0.1")
	KernelHas(t, s.R, "route show 198.19.0.1", "via 198.18.2.2")
	r.CLI("route", "add", "203.0.113.0/24", "via", "198.18.1.2")
	KernelHas(t, s.Hosts[2], "route show 203.0.113.0/24", "via 198.18.2.1")
	KernelHas(t, s.Hosts[3], "route show 203.0.113.0/24", "via 198.18.3.1")
	for _, topic := range []string{"neighbors", "interfaces", "database", "routes"} {
		if out := r.CLI("show", "ospf", topic) + r.CLI("show", "ospf", topic, "--json"); !strings.Contains(out, "198.18.") || strings.Contains(out+r.Output(), "tell no one") {
			t.Error(out)
		}
	}
	r.CheckMetrics()

	Check(t, s.Hosts[2].SetUp("eth0", false))
	r.RoutesBy("198.19.0.1", "p3")
	Reaches(t, s.Hosts[1], "198.19.0.1")
	Check(t, s.Hosts[2].SetUp("eth0", true))
	r.RoutesBy("198.19.0.1", "p2")

	// A restart forwards by the routes that it left, and withdraws what it has lost.
	KernelHas(t, s.R, "route show 198.19.0.1", "via 198.18.2.2")
	r.Kill()
	r = StartRouter(t, s.R, config)
	if r.RouteTo("198.19.0.1") == nil {
		t.Error("the restart took over without a route")
	}
	r.RoutesBy("198.19.0.1", "p2")
	KernelHas(t, s.R, "route show 203.0.113.0/24", "")
	KernelHas(t, s.Hosts[3], "route show 203.0.113.0/24", "")
	Reaches(t, s.Hosts[1], "198.19.0.1")

	Check(t, r.Reload(strings.Replace(config, "cost = 50", "cost = 1", 1)))
	r.RoutesBy("198.19.0.1", "p3")
}

// Not parallel: it takes a whole core.
func TestAdjacenciesHoldUnderOverload(t *testing.T) {
	s, _, _ := Triangle(t)
	r := StartRouter(t, s.R, fmt.Sprintf(TriangleConfig, dataplane.XDP))
	r.AwaitFull(2)
	// The flood comes in on the very port that FRR's hellos do.
	Check(t, s.Hosts[2].Do(func() error {
		sender, err := gen.OpenSender("eth0")
		if err != nil {
			return err
		}
		defer sender.Close()
		_, err = sender.Run(t.Context(), gen.Load{
			Gateway: [6]byte(MACOf(t, s.R, "p2")), Source: netip.MustParseAddr("198.18.2.2"),
			Destinations: []netip.Addr{netip.MustParseAddr("198.18.1.2")}, Sizes: []int{64}, Duration: 8 * time.Second,
		}, nil)
		return err
	}))
	link, err := s.Hosts[2].Link("eth0")
	Check(t, err)
	if c := r.Counters(); c.Drops["rx_overrun"]+link.Statistics.TxDropped == 0 {
		t.Errorf("the router was not overloaded: %+v", c)
	}
	for _, n := range Show[[]ospfview.Neighbor](r, "show", "ospf", "neighbors") {
		if n.State != "Full" || n.StateSeconds < 7 {
			t.Errorf("%+v", n)
		}
	}
}

// BenchmarkLinkCut counts the packets, of 1,000 a second, that a cut link costs
// Carom, and FRR in its place.
func BenchmarkLinkCut(b *testing.B) {
	for _, name := range []string{"carom", "frr"} {
		b.Run(name, func(b *testing.B) {
			s, _, bird := Triangle(b)
			if name == "carom" {
				StartRouter(b, s.R, fmt.Sprintf(TriangleConfig, dataplane.XDP))
			} else { // which has no HMAC-SHA
				bird.Kill()
				Check(b, s.R.Sysctl("net/ipv4/ip_forward", "1"))
				peers.StartFRR(b, s.Hosts[3], peers.FRRConfig{OSPF: FRRPort("eth0", 10) + "interface lo\n ip ospf area 0\nrouter ospf\n ospf router-id 198.18.3.2\n"})
				peers.StartFRR(b, s.R, peers.FRRConfig{
					OSPF: FRRPort("p1", 10) + FRRPort("p2", 10) + FRRPort("p3", 50) + "router ospf\n ospf router-id 198.18.1.1\n timers throttle spf 0 50 2000\n",
				})
			}
			sinks, lost := []*Sink{NewSink(b, s.Hosts[2]), NewSink(b, s.Hosts[3])}, 0
			arrived := func() int { return int(sinks[0].Count.Load() + sinks[1].Count.Load()) }
			for b.Loop() {
				Check(b, s.Hosts[2].SetUp("eth0", true))
				KernelHas(b, s.R, "route show 198.19.0.1", "via 198.18.2.2")
				time.Sleep(12 * time.Second) // past every hold-down
				before, stop := arrived(), Steady(b, s.Hosts[1], "198.19.0.1", 1000)
				time.Sleep(200 * time.Millisecond)
				Check(b, s.Hosts[2].SetUp("eth0", false))
				KernelHas(b, s.R, "route show 198.19.0.1", "via 198.18.3.2")
				time.Sleep(200 * time.Millisecond)
				sent := stop()
				time.Sleep(200 * time.Millisecond)
				lost += sent - (arrived() - before)
			}
			b.ReportMetric(float64(lost)/float64(b.N), "lost/cut")
		})
	}
}

// Addresses come and go on the port that faces FRR, and lo is added by a reload.
func TestOSPFFollowsAddresses(t *testing.T) {
	t.Parallel()
	s, _, _ := Triangle(t)
	IP(t, s.R, "addr add 198.18.77.1/24 scope link dev p2") // which Linux lists first
	IP(t, s.R, "addr add 198.18.88.1/32 dev lo")
	config := fmt.Sprintf(TriangleConfig, dataplane.XDP)
	r := StartRouter(t, s.R, config)
	r.RoutesBy("198.19.0.1", "p2")
	learns := func(prefix string) {
		t.Helper()
		Eventually(t, func() error {
			route := IP(t, s.Hosts[2], "route show "+prefix)
			return Expect(strings.Contains(route, "via 198.18.2.1 "), "FRR's route to %s: %q", prefix, route)
		})
	}
	IP(t, s.R, "addr add 169.254.7.7/16 scope link dev p2")
	IP(t, s.R, "addr del 198.18.77.1/24 dev p2")
	Check(t, r.Reload(config+"[[interface]]\nname = \"lo\"\nospf = {}\n"))
	learns("198.18.88.1/32")
	IP(t, s.R, "addr add 198.18.89.1/24 dev lo")
	learns("198.18.89.1/32")
	if log := r.Output(); strings.Contains(log, "interface=p2 from=Point-to-point") {
		t.Error(log)
	}
	WantError(t, r.Reload(config+"[[interface]]\nname = \"lo\"\nospf = {}\ncapacity = \"1Gbit\"\n"), "lo is no port")
}
