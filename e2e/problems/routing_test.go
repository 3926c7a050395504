package problems

import (
	"fmt"
	"strings"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/peers"
)

const (
	bfdRoute   = `route = [{ prefix = "198.19.0.0/24", via = ["198.18.2.2"], bfd = true }]`
	localHop   = `route = [{ prefix = "2001:db8:f::/48", via = ["fe80::9%p2"] }]`
	collector  = `sampling = { rate = 1, sflow = ["127.0.0.1:6343"] }`
	blackhole  = `route = [{ prefix = "198.19.5.0/24", type = "blackhole" }]`
	inNSSA     = `ospf3 = { area = "0.0.0.1" }`
	nssaRouter = `router_id = "198.18.1.1"
		route = [{ prefix = "2001:db8:f::/48", type = "blackhole" }]
		ospf3 = { redistribute.static = {}, area = [{ id = "0.0.0.1", nssa = true }] }`
)

var (
	queued  = onStar(dataplane.NFQueue, "")
	withBFD = onStar(dataplane.NFQueue, bfdRoute)
	noBFD   = unset(", bfd = true")
)

var routingTroubles = []trouble{
	{"reload-undone",
		steps(queued, rewrite("dataplane.mode", blackhole+"\ndataplane.mode"), carom("reload --confirm 1s")),
		cures{"mend them, and reload": unset(blackhole)}},
	{"table-full:kernel",
		steps(onStar(dataplane.NFQueue, "dataplane.max_prefixes = 20"),
			sh("for n in $(seq 30); do echo route add blackhole 198.19.$n.0/24; done | ip -batch -")),
		cures{"raise dataplane.max_prefixes and restart": steps(rewrite("= 20", "= 200"), restart)}},
	{"kernel-route-refused", onStar(dataplane.NFQueue, localHop, sh("ip address add fe80::9/64 dev p2 nodad")), cures{
		"mend its next hop": edit("fe80::9", "fe80::8"), "remove it": unset(localHop),
	}},
	{"collector:127.0.0.1:6343", steps(onStar(dataplane.NFQueue, collector), sampled), cures{
		"take it out of sampling.sflow": unset(`, sflow = ["127.0.0.1:6343"]`),
		"start it":                      steps(takeUDP(6343), lingers(time.Minute, "collector:127.0.0.1:6343")),
	}},

	{"ospf-stranded:ospf3-0.0.0.1",
		steps(queued, sh("ip -6 address flush dev p1 scope global"),
			rewrite("\"p1\"\n", "\"p1\"\n"+inNSSA+"\n"), set(nssaRouter)),
		cures{"give lo an address, and put lo in that area": steps(sh("ip address add 2001:db8:9::1/128 dev lo"),
			edit(portP2, portP2+"[[interface]]\nname = \"lo\"\n"+inNSSA+"\n"))}},

	{"bfd-session:198.18.2.2", withBFD, cures{"that it runs BFD": bfdPeer("")}},
	{"bfd-session:198.18.2.2", onStar(dataplane.NFQueue, bfdRoute, takeUDP(3784)), cures{
		"stop its BFD": steps(undo, bfdPeer(""), bfdIsUp), "you can remove bfd": noBFD,
	}},
	{"bfd-session:198.18.2.2", steps(withBFD, bfdShutDown), cures{
		"turn it on there": steps(undo, bfdIsUp), "there, or remove bfd": noBFD,
	}},
	{"bfd-session:198.19.9.9", steps(withBFD, edit("198.18.2.2", "198.19.9.9")), cures{
		"name a neighbour": steps(bfdPeer(""), edit("198.19.9.9", "198.18.2.2"), bfdIsUp), "remove bfd": noBFD,
	}},
	{"bfd-slow-peer",
		steps(nonstopStar, bfdPeer("min tx interval 5 s;"),
			setOn("p2", `bfd = { interval = "2s", multiplier = 3 }`), set(bfdRoute)),
		cures{"raise our multiplier": steps(edit("multiplier = 3", "multiplier = 5"), bfdIsUp)}},
	// None of these gateways answers, which is another problem.
	{"bfd-limit",
		steps(queued, sh("ip address add 198.19.128.1/17 dev p2"), acknowledge("bfd-session"),
			set(manyRoutes(1025, `via = ["198.19.%d.%d"], bfd = true`))),
		cures{"take bfd off some": edit(`"198.19.129.0"], bfd = true`, `"198.19.129.0"]`)}},
}

// manyRoutes returns static routes with some keys, which may have two verbs for the last bytes of a gateway.
func manyRoutes(count int, keys string) string {
	var text strings.Builder
	for n := range count {
		own := keys
		if strings.Contains(keys, "%d") {
			own = fmt.Sprintf(keys, 129+n/256, n%256)
		}
		fmt.Fprintf(&text, "{ prefix = \"198.19.%d.%d/32\", %s },\n", n/256, n%256, own)
	}
	return "route = [" + text.String() + "]"
}

func takeUDP(port int) step {
	return func(s *scene) {
		conn := UDPSocket(s.t, s.node, port)
		s.undo = func() { _ = conn.Close() }
	}
}

// sampled sends traffic until the router has a problem.
func sampled(s *scene) {
	Eventually(s.t, func() error {
		Reaches(s.t, s.star.Hosts[1], "198.18.2.2")
		names, _ := s.problems()
		return Expect(names != nil, "there is no problem")
	})
}

func bfdPeer(timers string) step {
	return func(s *scene) {
		peers.StartBIRD(s.t, s.star.Hosts[2], `router id 198.18.2.2; protocol device {}
			protocol bfd { interface "eth0" { min rx interval 1 s; multiplier 20; `+timers+` };
			neighbor 198.18.2.1; }`)
	}
}

func bfdShutDown(s *scene) {
	const peer = "peer 198.18.2.1 interface eth0"
	frr := peers.StartFRR(s.t, s.star.Hosts[2], peers.FRRConfig{BFD: "bfd\n " + peer + "\n detect-multiplier 50\n"})
	bfdIsUp(s)
	frr.Configure("bfdd", "bfd", peer, "shutdown")
	s.undo = func() { frr.Configure("bfdd", "bfd", peer, "no shutdown") }
}

// bfdIsUp is needed because a new session has some seconds before it is a problem.
func bfdIsUp(s *scene) {
	Eventually(s.t, func() error {
		all := Get[[]api.BFDSession](s.r, "/bfd")
		return Expect(len(all) == 1 && all[0].State == "up", "%+v", all)
	})
}
