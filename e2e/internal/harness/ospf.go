package harness

import (
	"fmt"
	"strings"
	"testing"

	"carom/internal/lab"
	"carom/internal/lab/peers"
)

// Triangle is a star whose hosts 2 and 3 are routers, FRR and BIRD, that both
// own 198.19.0.1. The path through FRR is the cheaper.
func Triangle(t testing.TB) (s *Star, frr *peers.FRR, bird *peers.BIRD) {
	s = NewStar(t, lab.End{}, lab.End{}, lab.End{})
	for _, peer := range s.Hosts[2:] {
		IP(t, peer, "route del default")
		Check(t, peer.AddAddr("lo", "198.19.0.1/32"))
	}
	frr = peers.StartFRR(t, s.Hosts[2], peers.FRRConfig{OSPF: FRRPort("eth0", 10) + "interface lo\n ip ospf area 0\nrouter ospf\n ospf router-id 198.18.2.2\n"})
	bird = peers.StartBIRD(t, s.Hosts[3], `router id 198.18.3.2;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol ospf v2 { area 0 {
  interface "eth0" { type ptp; hello 1; dead 4; retransmit 2; authentication cryptographic; password "tell no one" { id 1; algorithm hmac sha256; }; };
  stubnet 198.19.0.1/32 { cost 1; };
}; }`)
	return s, frr, bird
}

func FRRPort(name string, cost int) string {
	return fmt.Sprintf("interface %s\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf cost %d\n ip ospf hello-interval 1\n ip ospf dead-interval 4\n", name, cost)
}

const TriangleConfig = `router_id = "198.18.1.1"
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

// RoutesBy waits until an address is routed out of a port.
func (r *Router) RoutesBy(addr, port string) {
	r.T.Helper()
	Eventually(r.T, func() error {
		route := r.RouteTo(addr)
		return Expect(route != nil && route.Source == "ospf" && route.NextHops[0].Interface == port, "route: %+v", route)
	})
}

func (r *Router) AwaitFull(n int) {
	r.T.Helper()
	r.AwaitFullIn("ospf", n)
}

func (r *Router) AwaitFullIn(version string, n int) {
	r.T.Helper()
	Eventually(r.T, func() error {
		out := r.CLI("show", version, "neighbors")
		return Expect(strings.Count(out, "Full") == n, "%s", out)
	})
}
