package problems

import (
	"fmt"
	"strings"

	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/abi"
)

const (
	nonstopKey = `dataplane.nonstop = "2m"`
	ownMTU     = "198.18.9.0/24 dev p2 mtu 1400"
)

var nonstopTroubles = []trouble{
	{"nonstop", steps(nonstopStar, gro("off")), cures{
		"if its peer has GRO on": gro("on"), "remove dataplane.nonstop": unset(nonstopKey),
	}},
	{"nonstop", steps(nonstopStar, sh("ip link set p2 mtu 9000")),
		cures{"an MTU up to": sh("ip link set p2 mtu 1500")}},
	{"nonstop", steps(nonstopStar, writeBGP(restarting), set(`bgp.config = "gobgpd.conf"`)),
		cures{"set bgp.graceful_restart": set("bgp.graceful_restart = true")}},
	{"nonstop", steps(nonstopStar, peerMTU(9000), restart), cures{
		"it is not on XDP": steps(peerMTU(1500), carom("reload")),
	}},
	{"nonstop", steps(nonstopStar, set(manyLengths()), setOn("p1", `filter_in = "f"`)), cures{
		"long lists of ranges, flags or lengths": unset(`filter_in = "f"`),
	}},
	{"nonstop", steps(nonstopStar, sh("ip route add "+ownMTU)), cures{
		"subnets with their own MTU": sh("ip route del " + ownMTU),
	}},
	{"nonstop", steps(nonstopStar, neighbors(abi.Hosts/2)), cures{
		"neighbours or more": sh("ip neigh flush to 198.19.0.0/16 nud permanent"),
	}},
	{"nonstop", steps(nonstopStar, neighbors(200), set(manyHops())), cures{"next hops": unset(manyHops())}},
	{"nonstop", steps(wideStar, set(overAllPorts()), setOn("p1", `urpf = "strict"`)), cures{
		"a strict urpf": edit(`"strict"`, `"loose"`),
	}},
	// The neighbour never comes, so the earlier run's table forwards until it is disabled.
	{"nonstop",
		steps(nonstopStar, writeBGP(restarting), set("bgp.config = \"gobgpd.conf\"\n"+graceful),
			acknowledge("bgp-restart-waits"), kill, rewrite("dataplane.mode", blackhole+"\ndataplane.mode"), startAgain),
		cures{"this passes with the takeover": carom("bgp disable 198.18.2.2")}},
	{"nonstop", steps(nonstopFabric, set(`balance.encap = "lsrr"`)), cures{
		`set balance.encap = "gre-udp"`: edit(`"lsrr"`, `"gre-udp"`),
	}},
	{"nonstop", steps(nonstopFabric, set(dropUDP), setOn("l0", `filter_in = "f"`)), cures{
		"a filter inside the fabric": unset(`filter_in = "f"`),
	}},
}

func nonstopStar(s *scene) {
	s.star = NewLine(s.t)
	s.node, s.r = s.star.R, s.star.Start(ViaShortcut, s.star.Nonstop("2m"))
}

// wideStar has one port more than the reverse-path check in XDP knows of a route.
func wideStar(s *scene) {
	s.star = NewStar(s.t, make([]lab.End, abi.OriginPorts+1)...)
	s.node, s.r = s.star.R, s.star.Start(ViaShortcut, s.star.Nonstop("2m"))
}

// overAllPorts returns a route by every host of the wide star.
func overAllPorts() string {
	var via strings.Builder
	for n := range abi.OriginPorts + 1 {
		fmt.Fprintf(&via, `"198.18.%d.2", `, n+1)
	}
	return `route = [{ prefix = "198.19.0.0/24", via = [` + via.String() + `] }]`
}

func nthNeighbor(n int) string { return fmt.Sprintf("198.19.%d.%d", 1+n/250, 1+n%250) }

// neighbors gives p2 a large subnet with so many known hosts.
func neighbors(count int) step {
	commands := []string{"addr add 198.19.0.1/16 dev p2"}
	for n := range count {
		commands = append(commands, "neigh add "+nthNeighbor(n)+" lladdr 02:00:00:00:00:01 dev p2")
	}
	return func(s *scene) { Batch(s.t, s.node, strings.Join(commands, "\n")+"\n") }
}

// manyHops returns routes by the first 200 neighbours, with more next hops than XDP has room for.
// No two routes have the same set.
func manyHops() string {
	const width, choices = 16, 100
	var routes strings.Builder
	for n := range abi.Hops/width + 1 {
		via := []string{nthNeighbor(n % choices)}
		for i := 1; i < width; i++ {
			via = append(via, nthNeighbor(choices+n/choices+i))
		}
		prefix := fmt.Sprintf("10.%d.%d.0/24", n/256, n%256)
		fmt.Fprintf(&routes, "{ prefix = %q, via = [\"%s\"] },\n", prefix, strings.Join(via, `", "`))
	}
	return "route = [" + routes.String() + "]"
}

// nonstopFabric is a triangle whose first router forwards nonstop.
func nonstopFabric(s *scene) {
	triangle(s)
	for _, site := range s.fabric.Sites {
		labtest.Run(s.t, site.Host, "ethtool", "-K", "eth0", "gro", "on")
	}
	steps(rewrite("dataplane.cpus", NonstopIn(s.t, s.fabric.Lab, "2m")+"\ndataplane.cpus"), restart, has("", ""))(s)
}

// manyLengths returns a filter that no hash table can divide.
func manyLengths() string {
	var rules strings.Builder
	for n := range 1000 {
		fmt.Fprintf(&rules, "{ length = %d, action = \"drop\" },\n", 200+n)
	}
	return `filter = [{ name = "f", rule = [` + rules.String() + `] }]`
}

func gro(state string) step { return func(s *scene) { s.star.SetGRO(2, state) } }

func peerMTU(mtu int) step { return func(s *scene) { Check(s.t, s.star.Hosts[2].SetMTU("eth0", mtu)) } }
