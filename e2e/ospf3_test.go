package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// FRR and BIRD both own one address, and the router has only link-local addresses on the links to them.
// The dead interval is beyond the test's patience, so only BFD can show that a path has failed.
func TestOSPFv3WithFRRAndBIRD(t *testing.T) {
	t.Parallel()
	const shared, hostNet, areaRange = "2001:db8:f2::1", "2001:db8:1::/64", "2001:db8::/44"
	f := newFork(t)
	for n := 2; n <= 3; n++ {
		ip(t, f.hosts[n], "-6 route del default")
		ip(t, f.r, fmt.Sprintf("-6 address flush dev p%d scope global", n))
		check(t, f.hosts[n].AddAddr("lo", shared+"/128"))
	}
	ip(t, f.hosts[2], "-6 address flush dev eth0 scope global")
	peers.StartFRR(t, f.hosts[2], peers.FRRConfig{BFD: patientBFD.frr(), OSPF6: `interface lo
 ipv6 ospf6 area 0.0.0.0
 ipv6 ospf6 cost 1
interface eth0
 ipv6 ospf6 area 0.0.0.0
 ipv6 ospf6 network point-to-point
 ipv6 ospf6 hello-interval 1
 ipv6 ospf6 dead-interval 120
 ipv6 ospf6 bfd
 ipv6 ospf6 bfd profile test
router ospf6
 ospf6 router-id 198.18.2.2`})
	bird := peers.StartBIRD(t, f.hosts[3], patientBFD.bird("")+`router id 198.18.3.2;
protocol device {}
protocol kernel { ipv6 { export all; }; }
protocol ospf v3 { area 0 {
  interface "eth0" { hello 1; dead 120; wait 2; retransmit 2; bfd on; authentication cryptographic; password "tell no one" { id 1; algorithm hmac sha256; }; };
  stubnet `+shared+`/128 { cost 1; };
}; }`)
	const port = `hello = "1s", dead = "120s", retransmit = "1s"`
	config := patientBFD.on(`router_id = "198.18.1.1"
dataplane.mode = "xdp"
ospf3 = { stub_router.on_startup = "0s", redistribute.static = {}, area = [{ id = 1, ranges = [] }] }
[[interface]]
name = "p1"
ospf3 = { passive = true, area = 1 }
[[interface]]
name = "p2"
ospf3 = { `+port+`, cost = 10, network = "point-to-point" }
[[interface]]
name = "p3"
ospf3 = { `+port+`, cost = 50, priority = 0, keys = [{ id = 1, secret = "tell no one" }] }
`, "p2", "p3")
	r := startRouter(t, f.r, config)
	r.awaitFullIn("ospf3", 2)
	f.goesTo(shared, 2)
	reaches(t, f.hosts[1], shared)
	kernelHas(t, f.r, "-6 route show "+shared, "dev p2")
	// Only BIRD has an address in this prefix of its link.
	reaches(t, f.hosts[1], "2001:db8:3::2")
	kernelHas(t, f.r, "-6 route show 2001:db8:3::/64", "/64 dev p3")
	r.cli("route", "add", "2001:db8:99::/48", "via", "2001:db8:1::2")
	kernelHas(t, f.hosts[2], "-6 route show 2001:db8:99::/48", "via fe80::")
	for _, topic := range []string{"neighbors", "interfaces", "database", "routes"} {
		out := r.cli("show", "ospf3", topic) + r.cli("show", "ospf3", topic, "--json")
		if !strings.Contains(out, "fe80::") || strings.Contains(out+r.Output(), "tell no one") {
			t.Error(out)
		}
	}
	if page := r.checkMetrics(); !strings.Contains(page, "\ncarom_ospf3_full_neighbors 2\n") {
		t.Error(page)
	}

	// A reload makes the costs equal, and adds a range.
	config = strings.NewReplacer("cost = 50", "cost = 10", "[]", `[{ prefix = "`+areaRange+`" }]`).Replace(config)
	check(t, r.reload(config))
	f.goesTo(shared, 2, 3)
	kernelHas(t, f.hosts[3], "-6 route show "+areaRange, "via fe80::")
	kernelHas(t, f.hosts[3], "-6 route show "+hostNet, "")
	r.awaitOutput("route get 2001:db8:7::1", areaRange, "blackhole")
	reaches(t, f.hosts[1], shared)

	for _, command := range []string{"drain", "undrain"} {
		r.cli(command)
		eventually(t, func() error {
			state := birdDo(t, bird, "show ospf state")
			return expect(strings.Contains(state, "router 198.18.2.2 metric 65535") == (command == "drain"),
				"after %s: %s", command, state)
		})
	}

	r.awaitBFD(2)
	undo := silence(t, f.hosts[2])
	r.awaitFullIn("ospf3", 1)
	f.goesTo(shared, 3)
	undo()
	f.goesTo(shared, 2, 3)

	// A link that comes back is of no use until duplicate address detection has finished.
	check(t, f.r.Sysctl("net/ipv6/conf/p3/accept_dad", "1"), f.r.Sysctl("net/ipv6/conf/p3/dad_transmits", "2"),
		f.r.SetUp("p3", false))
	r.awaitFullIn("ospf3", 1)
	check(t, f.r.SetUp("p3", true))
	r.awaitOutput("show ospf3 interfaces", "no IPv6 link-local address")
	r.awaitFullIn("ospf3", 2)
	kernelHas(t, f.hosts[3], "-6 route show "+areaRange, "via fe80::")

	check(t, r.Stop())
	kernelHas(t, f.hosts[3], "-6 route show "+areaRange, "")
}

func TestBGPTakesTheNearerExitByOSPFv3(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	file := gobgpGlobal(64500, 1)
	for n := 2; n <= 3; n++ {
		file += gobgpNeighbor(fmt.Sprintf("198.18.%d.2", n), 64500, "")
		peers.StartBIRD(t, f.hosts[n],
			birdSpeaker(n, 64500, fmt.Sprintf("neighbor 198.18.%d.1 as 64500", n), "",
				fmt.Sprintf("next hop address 2001:db8:e::%d;", n))+
				fmt.Sprintf(`protocol ospf v3 { area 0 { interface "eth0" { type ptp; hello 1; dead 6; retransmit 2; }; stubnet 2001:db8:e::%d/128; }; }`, n))
	}
	config := func(costs ...int) string {
		text := "router_id = \"198.18.255.1\"\n" + f.embed(file) + "[[interface]]\nname = \"p1\"\n"
		for i, cost := range costs {
			text += fmt.Sprintf("[[interface]]\nname = \"p%d\"\nospf3 = { network = \"point-to-point\", hello = \"1s\", dead = \"6s\", cost = %d }\n", i+2, cost)
		}
		return text
	}
	r := startRouter(t, f.r, config(100, 10))
	r.awaitOutput("route get "+farV6, "backup 2001:db8:e::2")
	f.goesTo(farV6, 3)
	check(t, r.reload(config(10, 100)))
	f.goesTo(farV6, 2)
}

// Three routers form a triangle, in which router n reaches router m by its port pm.
func TestSleepingLinksSteerIPv6(t *testing.T) {
	t.Parallel()
	l, nodes, routers := labtest.New(t), [4]*lab.Node{}, [4]*router{}
	config := func(n, withoutIPv6 int) string {
		const link = `{ network = "point-to-point", hello = "1s", dead = "6s", retransmit = "1s" }`
		text := fmt.Sprintf("router_id = \"198.18.255.%d\"\nenergy.drain = \"300ms\"\nospf.stub_router.on_startup = \"0s\"\n"+
			"ospf3.stub_router.on_startup = \"0s\"\n[[interface]]\nname = \"lo\"\nospf3 = {}\n", n)
		for _, m := range []int{n%3 + 1, (n+1)%3 + 1} {
			text += fmt.Sprintf("[[interface]]\nname = \"p%d\"\nospf = %s\n", m, link)
			if m != withoutIPv6 {
				text += "ospf3 = " + link + "\n"
			}
		}
		return text
	}
	for n := 1; n <= 3; n++ {
		nodes[n] = mustNode(t, l, fmt.Sprint("r", n))
		check(t, nodes[n].AddAddr("lo", fmt.Sprintf("198.18.255.%d/32", n), fmt.Sprintf("2001:db8:e::%d/128", n)))
		for m := 1; m < n; m++ {
			end := func(from, to int) lab.End {
				return lab.End{Node: nodes[from], Name: fmt.Sprint("p", to),
					Addrs: []string{fmt.Sprintf("198.18.%d.%d/24", m+n, from)}}
			}
			check(t, lab.Connect(end(n, m), end(m, n)))
		}
	}
	for n := 1; n <= 3; n++ {
		routers[n] = startRouter(t, nodes[n], config(n, 0))
		routers[n].cli("energy", "sleep")
	}
	var near, far int
	eventually(t, func() error {
		for near = 1; near <= 2; near++ {
			links := get[api.Energy](routers[near], "/energy").Links
			if at := slices.IndexFunc(links, func(l api.EnergyLink) bool { return l.State == "asleep" }); at >= 0 {
				_, err := fmt.Sscanf(links[at].Interface, "p%d", &far)
				return err
			}
		}
		return expect(false, "no link sleeps: %s", routers[1].cli("show", "energy"))
	})
	third, target := 6-near-far, fmt.Sprint("2001:db8:e::", far)
	routers[near].routesBy(target, fmt.Sprint("p", third))
	reaches(t, nodes[near], target)

	check(t, routers[third].reload(config(third, far)))
	routers[near].routesBy(target, fmt.Sprint("p", far))
	routers[near].awaitOutput("show energy", "IPv6 has no way round it")
	reaches(t, nodes[near], target)
}
