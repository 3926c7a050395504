package protocols

import (
	"fmt"
	"strings"
	"testing"

	. "carom/e2e/internal/harness"
	"carom/internal/lab/peers"
)

// FRR and BIRD both own one address, and the router has only link-local addresses on the links to them.
// The dead interval is beyond the test's patience, so only BFD can show that a path has failed.
func TestOSPFv3WithFRRAndBIRD(t *testing.T) {
	t.Parallel()
	const shared, hostNet, areaRange = "2001:db8:f2::1", "2001:db8:1::/64", "2001:db8::/44"
	f := NewFork(t)
	for n := 2; n <= 3; n++ {
		IP(t, f.Hosts[n], "-6 route del default")
		IP(t, f.R, fmt.Sprintf("-6 address flush dev p%d scope global", n))
		Check(t, f.Hosts[n].AddAddr("lo", shared+"/128"))
	}
	IP(t, f.Hosts[2], "-6 address flush dev eth0 scope global")
	peers.StartFRR(t, f.Hosts[2], peers.FRRConfig{BFD: PatientBFD.Frr(), OSPF6: `interface lo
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
	bird := peers.StartBIRD(t, f.Hosts[3], PatientBFD.Bird("")+`router id 198.18.3.2;
protocol device {}
protocol kernel { ipv6 { export all; }; }
protocol ospf v3 { area 0 {
  interface "eth0" { hello 1; dead 120; wait 2; retransmit 2; bfd on; authentication cryptographic; password "tell no one" { id 1; algorithm hmac sha256; }; };
  stubnet `+shared+`/128 { cost 1; };
}; }`)
	const port = `hello = "1s", dead = "120s", retransmit = "1s"`
	config := PatientBFD.On(`router_id = "198.18.1.1"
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
	r := StartRouter(t, f.R, config)
	r.AwaitFullIn("ospf3", 2)
	f.GoesTo(shared, 2)
	Reaches(t, f.Hosts[1], shared)
	KernelHas(t, f.R, "-6 route show "+shared, "dev p2")
	// Only BIRD has an address in this prefix of its link.
	Reaches(t, f.Hosts[1], "2001:db8:3::2")
	KernelHas(t, f.R, "-6 route show 2001:db8:3::/64", "/64 dev p3")
	r.CLI("route", "add", "2001:db8:99::/48", "via", "2001:db8:1::2")
	KernelHas(t, f.Hosts[2], "-6 route show 2001:db8:99::/48", "via fe80::")
	for _, topic := range []string{"neighbors", "interfaces", "database", "routes"} {
		out := r.CLI("show", "ospf3", topic) + r.CLI("show", "ospf3", topic, "--json")
		if !strings.Contains(out, "fe80::") || strings.Contains(out+r.Output(), "tell no one") {
			t.Error(out)
		}
	}
	if page := r.CheckMetrics(); !strings.Contains(page, "\ncarom_ospf3_full_neighbors 2\n") {
		t.Error(page)
	}

	// A reload makes the costs equal, and adds a range.
	config = strings.NewReplacer("cost = 50", "cost = 10", "[]", `[{ prefix = "`+areaRange+`" }]`).Replace(config)
	Check(t, r.Reload(config))
	f.GoesTo(shared, 2, 3)
	KernelHas(t, f.Hosts[3], "-6 route show "+areaRange, "via fe80::")
	KernelHas(t, f.Hosts[3], "-6 route show "+hostNet, "")
	r.AwaitOutput("route get 2001:db8:7::1", areaRange, "blackhole")
	Reaches(t, f.Hosts[1], shared)

	for _, command := range []string{"drain", "undrain"} {
		r.CLI(command)
		Eventually(t, func() error {
			state := BirdDo(t, bird, "show ospf state")
			return Expect(strings.Contains(state, "router 198.18.2.2 metric 65535") == (command == "drain"),
				"after %s: %s", command, state)
		})
	}

	r.AwaitBFD(2)
	undo := Silence(t, f.Hosts[2])
	r.AwaitFullIn("ospf3", 1)
	f.GoesTo(shared, 3)
	undo()
	f.GoesTo(shared, 2, 3)

	// A link that comes back is of no use until duplicate address detection has finished.
	Check(t, f.R.Sysctl("net/ipv6/conf/p3/accept_dad", "1"), f.R.Sysctl("net/ipv6/conf/p3/dad_transmits", "2"),
		f.R.SetUp("p3", false))
	r.AwaitFullIn("ospf3", 1)
	Check(t, f.R.SetUp("p3", true))
	r.AwaitOutput("show ospf3 interfaces", "no IPv6 link-local address")
	r.AwaitFullIn("ospf3", 2)
	KernelHas(t, f.Hosts[3], "-6 route show "+areaRange, "via fe80::")

	Check(t, r.Stop())
	KernelHas(t, f.Hosts[3], "-6 route show "+areaRange, "")
}
