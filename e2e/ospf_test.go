package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"carom/bench/gen"
	"carom/dataplane"
	"carom/internal/api/ospfview"
	"carom/internal/lab"
	"carom/internal/lab/peers"
)

// triangle is a star whose hosts 2 and 3 are routers, FRR and BIRD, that both
// own 198.19.0.1. The path through FRR is the cheaper.
func triangle(t testing.TB) (s *star, frr *peers.FRR, bird *peers.BIRD) {
	s = newStar(t, lab.End{}, lab.End{}, lab.End{})
	for _, peer := range s.hosts[2:] {
		ip(t, peer, "route del default")
		check(t, peer.AddAddr("lo", "198.19.0.1/32"))
	}
	frr = peers.StartFRR(t, s.hosts[2], peers.FRRConfig{OSPF: frrPort("eth0", 10) + "interface lo\n ip ospf area 0\nrouter ospf\n ospf router-id 198.18.2.2\n"})
	bird = peers.StartBIRD(t, s.hosts[3], `router id 198.18.3.2;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol ospf v2 { area 0 {
  interface "eth0" { type ptp; hello 1; dead 4; retransmit 2; authentication cryptographic; password "tell no one" { id 1; algorithm hmac sha256; }; };
  stubnet 198.19.0.1/32 { cost 1; };
}; }`)
	return s, frr, bird
}

func frrPort(name string, cost int) string {
	return fmt.Sprintf("interface %s\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf cost %d\n ip ospf hello-interval 1\n ip ospf dead-interval 4\n", name, cost)
}

const triangleConfig = `router_id = "198.18.1.1"
dataplane.mode = %q
ospf = { stub_router = { on_startup = "0s" }, redistribute = { static = {} } }
[[interface]]
name = "p1"
ospf = { passive = true }
[[interface]]
name = "p2"
ospf = { network = "point-to-point", hello = "1s", dead = "4s", retransmit = "1s" }
[[interface]]
name = "p3"
ospf = { network = "point-to-point", hello = "1s", dead = "4s", retransmit = "1s", cost = 50, keys = [{ id = 1, algorithm = "hmac-sha-256", secret = "tell no one" }] }
`

// routesBy waits until an address is routed out of a port.
func (r *router) routesBy(addr, port string) {
	r.t.Helper()
	eventually(r.t, func() error {
		route := r.routeTo(addr)
		return expect(route != nil && route.Source == "ospf" && route.NextHops[0].Interface == port, "route: %+v", route)
	})
}

func (r *router) awaitFull(n int) {
	r.t.Helper()
	r.awaitFullIn("ospf", n)
}

func (r *router) awaitFullIn(version string, n int) {
	r.t.Helper()
	eventually(r.t, func() error {
		out := r.cli("show", version, "neighbors")
		return expect(strings.Count(out, "Full") == n, "%s", out)
	})
}

func TestOSPFWithFRRAndBIRD(t *testing.T) {
	t.Parallel()
	s, _, _ := triangle(t)
	config := fmt.Sprintf(triangleConfig, dataplane.XDP)
	r := startRouter(t, s.r, config)
	r.awaitFull(2)
	r.routesBy("198.19.0.1", "p2")
	reaches(t, s.hosts[1], "198.19.0.1")
	kernelHas(t, s.r, "route show 198.19.0.1", "via 198.18.2.2")
	r.cli("route", "add", "203.0.113.0/24", "via", "198.18.1.2")
	kernelHas(t, s.hosts[2], "route show 203.0.113.0/24", "via 198.18.2.1")
	kernelHas(t, s.hosts[3], "route show 203.0.113.0/24", "via 198.18.3.1")
	for _, topic := range []string{"neighbors", "interfaces", "database", "routes"} {
		if out := r.cli("show", "ospf", topic) + r.cli("show", "ospf", topic, "--json"); !strings.Contains(out, "198.18.") || strings.Contains(out+r.Output(), "tell no one") {
			t.Error(out)
		}
	}
	r.checkMetrics()

	check(t, s.hosts[2].SetUp("eth0", false))
	r.routesBy("198.19.0.1", "p3")
	reaches(t, s.hosts[1], "198.19.0.1")
	check(t, s.hosts[2].SetUp("eth0", true))
	r.routesBy("198.19.0.1", "p2")

	// A restart forwards by the routes that it left, and withdraws what it has lost.
	kernelHas(t, s.r, "route show 198.19.0.1", "via 198.18.2.2")
	r.Kill()
	r = startRouter(t, s.r, config)
	if r.routeTo("198.19.0.1") == nil {
		t.Error("the restart took over without a route")
	}
	r.routesBy("198.19.0.1", "p2")
	kernelHas(t, s.r, "route show 203.0.113.0/24", "")
	kernelHas(t, s.hosts[3], "route show 203.0.113.0/24", "")
	reaches(t, s.hosts[1], "198.19.0.1")

	check(t, r.reload(strings.Replace(config, "cost = 50", "cost = 1", 1)))
	r.routesBy("198.19.0.1", "p3")
}

// Not parallel: it takes a whole core.
func TestAdjacenciesHoldUnderOverload(t *testing.T) {
	s, _, _ := triangle(t)
	r := startRouter(t, s.r, fmt.Sprintf(triangleConfig, dataplane.XDP))
	r.awaitFull(2)
	// The flood comes in on the very port that FRR's hellos do.
	check(t, s.hosts[2].Do(func() error {
		sender, err := gen.OpenSender("eth0")
		if err != nil {
			return err
		}
		defer sender.Close()
		_, err = sender.Run(t.Context(), gen.Load{
			Gateway: [6]byte(macOf(t, s.r, "p2")), Source: netip.MustParseAddr("198.18.2.2"),
			Destinations: []netip.Addr{netip.MustParseAddr("198.18.1.2")}, Sizes: []int{64}, Duration: 8 * time.Second,
		}, nil)
		return err
	}))
	link, err := s.hosts[2].Link("eth0")
	check(t, err)
	if c := r.counters(); c.Drops["rx_overrun"]+link.Statistics.TxDropped == 0 {
		t.Errorf("the router was not overloaded: %+v", c)
	}
	for _, n := range show[[]ospfview.Neighbor](r, "show", "ospf", "neighbors") {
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
			s, _, bird := triangle(b)
			if name == "carom" {
				startRouter(b, s.r, fmt.Sprintf(triangleConfig, dataplane.XDP))
			} else { // which has no HMAC-SHA
				bird.Kill()
				check(b, s.r.Sysctl("net/ipv4/ip_forward", "1"))
				peers.StartFRR(b, s.hosts[3], peers.FRRConfig{OSPF: frrPort("eth0", 10) + "interface lo\n ip ospf area 0\nrouter ospf\n ospf router-id 198.18.3.2\n"})
				peers.StartFRR(b, s.r, peers.FRRConfig{
					OSPF: frrPort("p1", 10) + frrPort("p2", 10) + frrPort("p3", 50) + "router ospf\n ospf router-id 198.18.1.1\n timers throttle spf 0 50 2000\n",
				})
			}
			sinks, lost := []*sink{newSink(b, s.hosts[2]), newSink(b, s.hosts[3])}, 0
			arrived := func() int { return int(sinks[0].count.Load() + sinks[1].count.Load()) }
			for b.Loop() {
				check(b, s.hosts[2].SetUp("eth0", true))
				kernelHas(b, s.r, "route show 198.19.0.1", "via 198.18.2.2")
				time.Sleep(12 * time.Second) // past every hold-down
				before, stop := arrived(), steady(b, s.hosts[1], "198.19.0.1", 1000)
				time.Sleep(200 * time.Millisecond)
				check(b, s.hosts[2].SetUp("eth0", false))
				kernelHas(b, s.r, "route show 198.19.0.1", "via 198.18.3.2")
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
	s, _, _ := triangle(t)
	ip(t, s.r, "addr add 198.18.77.1/24 scope link dev p2") // which Linux lists first
	ip(t, s.r, "addr add 198.18.88.1/32 dev lo")
	config := fmt.Sprintf(triangleConfig, dataplane.XDP)
	r := startRouter(t, s.r, config)
	r.routesBy("198.19.0.1", "p2")
	learns := func(prefix string) {
		t.Helper()
		eventually(t, func() error {
			route := ip(t, s.hosts[2], "route show "+prefix)
			return expect(strings.Contains(route, "via 198.18.2.1 "), "FRR's route to %s: %q", prefix, route)
		})
	}
	ip(t, s.r, "addr add 169.254.7.7/16 scope link dev p2")
	ip(t, s.r, "addr del 198.18.77.1/24 dev p2")
	check(t, r.reload(config+"[[interface]]\nname = \"lo\"\nospf = {}\n"))
	learns("198.18.88.1/32")
	ip(t, s.r, "addr add 198.18.89.1/24 dev lo")
	learns("198.18.89.1/32")
	if log := r.Output(); strings.Contains(log, "interface=p2 from=Point-to-point") {
		t.Error(log)
	}
	wantError(t, r.reload(config+"[[interface]]\nname = \"lo\"\nospf = {}\ncapacity = \"1Gbit\"\n"), "lo is no port")
}
