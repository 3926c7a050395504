package problems

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"time"

	. "carom/e2e/internal/harness"
	"carom/internal/lab/fabriclab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

const (
	balanced   = `balance.scheme = "lb-ecr"`
	inBackbone = "balancing:area-0.0.0.0"
	broken     = "guarantee-broken:area-0.0.0.0"
	behind     = `behind = { ingress = "1Mbit", egress = "1Mbit" }`
	loInV3     = "[[interface]]\nname = \"lo\"\nospf3 = { passive = true }"
	linkInV3   = `ospf3 = { network = "point-to-point", cost = 10`
)

var (
	pair         = onFabric(2, 1, 10, false, "")
	balancedPair = onFabric(2, 1, 10, false, balanced)
	// triangle guarantees its demands only with all links, and only by detours.
	triangle    = onFabric(3, 1, 0.8, false, balanced)
	dualStack   = onFabric(3, 1, 0.8, true, balanced)
	overloading = steps(onFabric(2, 1, 100, false, balanced), traffic(0, 1))
)

var fabricTroubles = []trouble{
	{"ospf-neighbor:198.18.128.2",
		steps(pair, set("ospf.max_lsas = 100"),
			atPeer(set(manyRoutes(200, `type = "blackhole"`)), set("ospf.redistribute.static = {}"))),
		cures{"raise ospf.max_lsas": edit("max_lsas = 100", "max_lsas = 1000")}},
	{"bfd-session:198.18.128.2", steps(pair, setOn("l0", "bfd = {}")), cures{
		"turn BFD on there": atPeer(setOn("l0", "bfd = {}")), "take bfd off the port": unset("bfd = {}"),
	}},

	{broken, steps(triangle, cables(false)), cures{
		"mend the link":     cables(true),
		"add capacity":      everywhere(edit(`capacity = "800000"`, `capacity = "8000000"`)),
		"lower the demands": everywhere(edit(`gress = "1000000"`, `gress = "100000"`)),
	}},
	{"edge-overload:edge", overloading, cures{
		"ingress of 1 Mbit/s: raise that": edit(`ingress = "1000000"`, `ingress = "50000000"`), "send less": undo,
	}},
	{"edge-overload:edge", steps(overloading, at(1)), cures{
		"egress of 1 Mbit/s: raise that": edit(`egress = "1000000"`, `egress = "50000000"`),
	}},
	{broken + " link-overload:l0", steps(onFabric(2, 50, 1, false, balanced), traffic(0, 1)), cures{
		"capacity: add capacity": everywhere(edit(`capacity = "1000000"`, `capacity = "100000000"`)),
	}},
	{"balance-bypassed", steps(triangle, acknowledge("edge-overload", "link-overload"), loneRoute), cures{
		"give every router its route": steps(atPeer(routeToLast("203.0.113.0/24")), detours),
		"set balance.shared_routes":   steps(set("balance.shared_routes = true"), detours),
	}},
	{"ipsec-bypassed", steps(balancedPair, forwarding, sh(ipsec)), cures{
		"remove [balance]": unset(balanced), "acknowledge this": acknowledge("ipsec-bypassed"),
	}},
	{"balancing:l0 host-rule:strict-reverse-path-rule-of-net.ipv4.conf.l0.rp_filter",
		steps(balancedPair, sh("sysctl net.ipv4.conf.l0.rp_filter=1")),
		cures{"set net.ipv4.conf.l0.rp_filter to 2": sh("sysctl net.ipv4.conf.l0.rp_filter=2")}},
	{"balancing:watch", steps(pair, takeTCP(4757), everywhere(set(balanced))), cures{"stop the program": undo}},
	{inBackbone, steps(balancedPair, watched, atPeer(sh("nft 'add table inet t; "+
		"add chain inet t c { type filter hook input priority 0; }; add rule inet t c tcp dport 4757 drop'"))),
		cures{"until it does": atPeer(noFirewall)}},
	{inBackbone, steps(balancedPair, setOn("l0", behind)), cures{"take behind off": unset(behind)}},
	{inBackbone, steps(onFabric(3, 1, 10, false, balanced), foreignAt(1), set(`balance.encap = "lsrr"`)), cures{
		"set balance.foreign_source_routes": set("balance.foreign_source_routes = true"),
	}},
	{inBackbone, steps(balancedPair, bgpBeside), cures{"run BGP there": atPeer(bgpBeside)}},
	{inBackbone, steps(dualStack, atPeer(edit(linkInV3, linkInV3+"0"))), cures{
		"make them the same": atPeer(edit(linkInV3+"0", linkInV3)),
	}},
	{inBackbone, steps(dualStack, atPeer(rewrite(loInV3, "#lo"), edit("\nospf3", "\n#ospf3"))), cures{
		"run it there": atPeer(rewrite("#lo", loInV3), edit("\n#ospf3", "\nospf3")),
	}},
}

// releaseTroubles need the binary of an earlier release.
var releaseTroubles = []trouble{
	{inBackbone, steps(onFabric(3, 1, 10, false, balanced), downgrade, set("balance.intermediate = false")), cures{
		"still an intermediate, because router 198.18.0.2 runs an older release: upgrade that": upgrade,
	}},
	{inBackbone, steps(onFabric(3, 1, 10, false, balanced), foreignAt(2), downgrade, setOn("l1", behind)), cures{
		"do not count, because router 198.18.0.2 runs an older release: upgrade that": upgrade,
	}},
}

var (
	downgrade = atPeer(func(s *scene) { s.binary = *OldCarom }, restart)
	upgrade   = atPeer(func(s *scene) { s.binary = Binary }, restart)
)

func cables(up bool) step { return func(s *scene) { Check(s.t, s.fabric.SetCables(1, 2, up)) } }

// traffic sends 5 Mbit/s from one host to another, until it is undone or for at most three minutes.
func traffic(from, to int) step {
	return func(s *scene) {
		ctx, cancel := context.WithCancel(s.t.Context())
		demands := []fabriclab.Demand{{From: from, To: to, Rate: 1}}
		s.undo = cancel
		go func() { _, _ = s.fabric.Send(ctx, demands, fabriclab.Traffic{Packets: 80000, Size: 1400, Rate: 5e6}) }()
	}
}

// loneRoute sends traffic by a static route.
// The second router has only a shorter prefix, which the first cannot check.
func loneRoute(s *scene) {
	last := s.fabric.Sites[2]
	Check(s.t, last.Host.AddAddr("lo", "203.0.113.3/32"))
	steps(at(2), carom("route add 203.0.113.0/24 via "+last.HostAddr.String()),
		atPeer(routeToLast("203.0.112.0/23")), routeToLast("203.0.113.0/24"))(s)
	last.HostAddr = netip.MustParseAddr("203.0.113.3")
	traffic(0, 2)(s)
}

func routeToLast(prefix string) step {
	return func(s *scene) {
		Eventually(s.t, func() error {
			route := s.r.RouteTo(s.fabric.Sites[2].ID.String())
			if route == nil || len(route.NextHops) == 0 {
				return errors.New("there is no route to the last router")
			}
			_, err := s.r.Try("route", "add", prefix, "via", route.NextHops[0].Address.String())
			return err
		})
	}
}

// detours waits until the traffic is balanced, and the problem has passed.
func detours(s *scene) {
	Eventually(s.t, func() error {
		return Expect(s.r.Counters().Events["encapsulated"] > 0, "no packet takes a detour")
	})
	lingers(30*time.Second, "balance-bypassed")(s)
}

// foreignAt puts BIRD in a router's place.
func foreignAt(site int) step {
	return func(s *scene) {
		Check(s.t, s.fabric.Routers[site].Stop())
		peers.StartBIRD(s.t, s.fabric.Sites[site].Node, `router id 198.18.0.9; protocol device {}
			protocol ospf { area 0 { interface "l*" { type ptp; hello 1; dead 6; retransmit 2; }; }; }`)
	}
}

// watched waits until the peer has answered, since one that never has is not suspected.
func watched(s *scene) {
	Eventually(s.t, func() error {
		out := labtest.Run(s.t, s.node, "ss", "-tiH", "dport", "4757")
		return Expect(regexp.MustCompile(`bytes_received:([2-9]|\d\d)`).MatchString(out), "%s", out)
	})
}

// bgpBeside runs BGP on a router of a fabric, with a route of its own.
func bgpBeside(s *scene) {
	path := filepath.Join(s.t.TempDir(), "gobgpd.conf")
	Check(s.t, os.WriteFile(path, []byte(GoBGPGlobal(64500, 9)), 0o600))
	set(fmt.Sprintf("bgp.config = %q\nbgp.api = \"unix://%[1]s.sock\"\n%s", path, blackhole))(s)
}
