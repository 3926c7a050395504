package bgp

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

var prefixPattern = regexp.MustCompile(`(?m)^[0-9a-f.:]+/\d+`)

// birdHeard lists the prefixes that BIRD has learned by BGP.
func birdHeard(t testing.TB, b *peers.BIRD) string {
	t.Helper()
	return strings.Join(slices.Sorted(slices.Values(prefixPattern.FindAllString(BirdDo(t, b, "show route where source = RTS_BGP"), -1))), " ")
}

func awaitHeard(t testing.TB, b *peers.BIRD, want string) {
	t.Helper()
	Eventually(t, func() error { return Expect(birdHeard(t, b) == want, "BIRD has %q, want %q", birdHeard(t, b), want) })
}

// dualStackBIRD has a session for each family from host n, and announces some prefixes.
func dualStackBIRD(n, as int, password string, prefixes ...string) string {
	config := fmt.Sprintf("router id 198.18.255.%d; protocol device {}\n", n)
	for family, router := range map[string]string{"ipv4": "198.18.%d.1", "ipv6": "2001:db8:%d::1"} {
		config += "protocol static { " + family + ";"
		for _, prefix := range prefixes {
			if strings.Contains(prefix, ":") == (family == "ipv6") {
				config += " route " + prefix + " blackhole;"
			}
		}
		config += fmt.Sprintf(" }\nprotocol bgp { local as %d; neighbor %s as 64500; password %q; %s %s { import all; export where source = RTS_STATIC; }; }\n",
			as, fmt.Sprintf(router, n), password, Eager, family)
	}
	return config
}

func TestTheManualsEdgeRouter(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/bgp.md")
	Check(t, err)
	file := func(name string) string {
		_, rest, _ := strings.Cut(string(manual), "```toml\n# "+name+"\n")
		text, _, _ := strings.Cut(rest, "```")
		return text
	}
	f := NewFork(t)
	f.Hosts = append(f.Hosts, labtest.Node(t, f.Lab, "customer"))
	f.Connect(4, lab.End{})
	f.Embed(file("gobgpd.conf"))
	r := StartRouter(t, f.R, file("carom.toml"))
	if out, err := exec.Command(Binary, "check", "-c", r.ConfigPath).CombinedOutput(); err != nil || string(out) != "BGP's speaker is carom, because nothing in the file needs GoBGP\nthe configuration is valid\n" {
		t.Errorf("check: %s %v", out, err)
	}
	// The first upstream also sends what the filter must stop: a piece of our own
	// network, a prefix that is too long, and the customer's.
	first := peers.StartBIRD(t, f.Hosts[2], dualStackBIRD(2, 64501, "first", "0.0.0.0/0", "198.19.1.0/24", "2001:db8:f1::/48", "198.18.0.0/24", "198.19.2.0/25"))
	customer := peers.StartBIRD(t, f.Hosts[4], dualStackBIRD(4, 64510, "customer's secret", "203.0.113.0/24", "2001:db8:c::/48", "198.19.9.0/24"))
	second := peers.StartFRR(t, f.Hosts[3], peers.FRRConfig{BGP: `route-map longer permit 1
 set as-path prepend 64502
router bgp 64502
 no bgp ebgp-requires-policy
 no bgp network import-check
 no bgp default ipv4-unicast
 neighbor edge peer-group
 neighbor edge remote-as 64500
 neighbor edge password second
 neighbor edge timers connect 1
 neighbor 198.18.3.1 peer-group edge
 neighbor 2001:db8:3::1 peer-group edge
 address-family ipv4 unicast
  neighbor 198.18.3.1 activate
  network 198.19.1.0/24 route-map longer
 address-family ipv6 unicast
  neighbor 2001:db8:3::1 activate
  network 2001:db8:f1::/48 route-map longer`})
	awaitHeard(t, first, "198.18.0.0/23 2001:db8:1::/48 2001:db8:c::/48 203.0.113.0/24")
	awaitHeard(t, customer, "0.0.0.0/0 198.18.0.0/23 198.19.1.0/24 2001:db8:1::/48 2001:db8:f1::/48")
	Eventually(t, func() error {
		out, err := second.Query("bgpd", "show bgp ipv4 unicast neighbors 198.18.3.1 routes")
		return Expect(strings.Contains(out, "64500 64510") && strings.Contains(out, "198.18.0.0/23") && !strings.Contains(out, "64501"), "FRR has: %s %v", out, err)
	})
	r.AwaitOutput("route get "+FarV4, "backup 198.18.3.2")
	r.AwaitOutput("route get "+FarV6, "backup 2001:db8:3::2")
	r.AwaitOutput("show bgp", "198.18.0.0/23 2001:db8:1::/48")
	r.AwaitOutput("show bgp received 198.18.4.2", "198.19.9.0/24 via 198.18.4.2 path [64510] origin igp (filtered)\n203.0.113.0/24 via 198.18.4.2 path [64510] origin igp (best)\n")
	r.AwaitOutput("show bgp advertised 2001:DB8:3::2", "2001:db8:1::/48 via 2001:db8:3::1 path [64500] origin igp\n2001:db8:c::/48 via 2001:db8:3::1 path [64500 64510] origin igp\n")
	if sent := Show[[]api.BGPRoute](r, "show", "bgp", "advertised", "198.18.3.2"); len(sent) != 2 || len(Get[api.Status](r, "/status").Problems) > 0 {
		t.Errorf("sent %+v\n%s", sent, r.CLI("status"))
	}
	_, err = r.Try("show", "bgp", "received", "198.18.9.9")
	WantError(t, err, "no neighbour")

	Eventually(t, func() error {
		out, _ := Ping(t, f.Hosts[2], "198.18.0.77")
		return Expect(strings.Contains(out, "Unreachable"), "an unused address: %s", out)
	})
	f.GoesTo(FarV4, 2)
	f.GoesTo(FarV6, 2)
	// The hold time is longer than the test's patience.
	Check(t, f.Hosts[2].SetUp("eth0", false))
	f.GoesTo(FarV4, 3)
	f.GoesTo(FarV6, 3)
	awaitHeard(t, customer, "198.18.0.0/23 198.19.1.0/24 2001:db8:1::/48 2001:db8:f1::/48")
	Check(t, f.Hosts[2].SetUp("eth0", true))
	f.GoesTo(FarV4, 2)
	r.WantVerified()
}

func TestBGPFailsOverWithItsLink(t *testing.T) {
	WithEachSpeaker(t, func(t *testing.T, f *Fork, speaker func(string) string) {
		r := f.Start(dataplane.XDP, speaker(GoBGPGlobal(64500, 1)+GoBGPNeighbor("198.18.2.2", 64502, "")+GoBGPNeighbor("198.18.3.2", 64503, "")))
		peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500", "", ""))
		other := peers.StartBIRD(t, f.Hosts[3], strings.NewReplacer("198.19.2.0/24", "198.18.0.0/16",
			"export where source = RTS_STATIC", "export filter { bgp_path.prepend(64503); accept; }").Replace(BirdSpeaker(3, 64503, "neighbor 198.18.3.1 as 64500", "", "")))
		r.AwaitOutput("route get "+FarV4, "backup 198.18.3.2")
		r.AwaitOutput("status", "leak", "export policy")
		r.AwaitOutput("show bgp received 198.18.3.2", "198.18.0.0/16 via 198.18.3.2 path [64503 64503] origin igp (best)\n198.19.1.0/24 via 198.18.3.2 path [64503 64503] origin igp\n")
		r.AwaitOutput("show bgp advertised 198.18.3.2", "198.19.2.0/24 via 198.18.3.1 path [64500 64502]")
		awaitHeard(t, other, "198.19.1.0/24 198.19.2.0/24")
		f.GoesTo(FarV4, 2)
		// The other upstream's 198.18.0.0/16 covers the dead next hop, and must not stand in for it.
		Check(t, f.Hosts[2].SetUp("eth0", false))
		f.GoesTo(FarV4, 3)
		f.GoesTo(OtherV4)
		awaitHeard(t, other, "")
		if !strings.Contains(r.Output(), "leak") {
			t.Error("the log does not warn of the leak")
		}
	})
}

func TestBGPTakesTheNearerExit(t *testing.T) {
	WithEachSpeaker(t, func(t *testing.T, f *Fork, speaker func(string) string) {
		file := GoBGPGlobal(64500, 1)
		for n := 2; n <= 3; n++ {
			file += GoBGPNeighbor(fmt.Sprintf("198.18.%d.2", n), 64500, "")
			Check(t, f.Hosts[n].AddAddr("lo", fmt.Sprintf("198.18.255.%d/32", n)))
		}
		settings := speaker(file)
		config := func(costs ...int) string {
			text := "router_id = \"198.18.255.1\"\n" + settings + "[[interface]]\nname = \"p1\"\n"
			for i, cost := range costs {
				text += fmt.Sprintf("[[interface]]\nname = \"p%d\"\nospf = { network = \"point-to-point\", hello = \"1s\", dead = \"6s\", retransmit = \"1s\", cost = %d }\n", i+2, cost)
			}
			return text
		}
		r, birds := StartRouter(t, f.R, config(100, 10)), map[int]*peers.BIRD{}
		for n := 2; n <= 3; n++ {
			birds[n] = peers.StartBIRD(t, f.Hosts[n], BirdSpeaker(n, 64500, fmt.Sprintf("neighbor 198.18.%d.1 as 64500", n), fmt.Sprintf("next hop address 198.18.255.%d;", n), "")+
				`protocol ospf inside { area 0 { interface "eth0" { type ptp; hello 1; dead 6; retransmit 2; }; interface "lo" { stub; }; }; }`)
		}
		r.AwaitOutput("route get "+FarV4, "backup 198.18.255.2")
		f.GoesTo(FarV4, 3)
		Check(t, r.Reload(config(10, 10)))
		f.GoesTo(FarV4, 2, 3)
		Check(t, r.Reload(config(10, 100)))
		f.GoesTo(FarV4, 2)
		BirdDo(t, birds[2], "disable inside") // its BGP session stays
		f.GoesTo(FarV4, 3)
	})
}

func TestLongLivedStalePathsLeaveTheSet(t *testing.T) {
	WithEachSpeaker(t, func(t *testing.T, f *Fork, speaker func(string) string) {
		file, birds := GoBGPGlobal(64500, 1), map[int]*peers.BIRD{}
		for n := 2; n <= 3; n++ {
			file += strings.ReplaceAll(GoBGPNeighbor(fmt.Sprintf("198.18.%d.2", n), 64502, ""), `-unicast"`,
				`-unicast", mp-graceful-restart.config.enabled = true, long-lived-graceful-restart.config = { enabled = true, restart-time = 600 }`) +
				"graceful-restart.config = { enabled = true, long-lived-enabled = true }\n"
		}
		f.Start(dataplane.XDP, speaker(file))
		for n := 2; n <= 3; n++ {
			birds[n] = peers.StartBIRD(t, f.Hosts[n], BirdSpeaker(n, 64502,
				fmt.Sprintf("neighbor 198.18.%d.1 as 64500; graceful restart on; graceful restart time 1; long lived graceful restart on", n), "", ""))
		}
		BirdDo(t, birds[3], "disable second")
		f.GoesTo(FarV4, 2, 3)
		birds[2].Kill()
		f.GoesTo(FarV4, 3)
		f.GoesTo(OtherV4, 2)
	})
}

// A service's backend is behind BGP, and its address inside an announced prefix.
func TestBGPAnnouncementsAreTrue(t *testing.T) {
	WithEachSpeaker(t, func(t *testing.T, f *Fork, speaker func(string) string) {
		settings := speaker(GoBGPGlobal(64500, 1) + GoBGPNeighbor("198.18.2.2", 64502, ""))
		config := func(announce string) string {
			return settings + "bgp.announce = [" + announce + "]\nflows.capacity = 100\n" +
				"service = [{ address = \"198.19.100.1:80\", backends = [\"198.19.1.5:8080\"], check.interval = \"100ms\" }]"
		}
		var backend net.Listener
		Check(t, f.Hosts[2].Do(func() (err error) { backend, err = net.Listen("tcp", ":8080"); return err }))
		r := f.Start(dataplane.XDP, config(`"198.19.100.0/24"`))
		bird := peers.StartBIRD(t, f.Hosts[2], strings.Replace(BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500", "", ""), "198.19.2.0/24", "0.0.0.0/0", 1))
		awaitHeard(t, bird, "198.19.100.0/24 198.19.100.1/32")
		r.AwaitOutput("show bgp", "198.19.100.0/24 198.19.100.1/32")

		const unused = "198.19.100.7"
		f.GoesTo(OtherV4, 2)
		f.GoesTo(unused)
		for _, c := range []struct {
			prefix, via string
			hosts       []int
		}{{"198.19.96.0/20", "198.18.3.2", []int{3}}, {"0.0.0.0/0", "198.18.2.2", nil}, {"198.19.100.0/24", "198.18.3.2", []int{3}}} {
			r.CLI("route", "add", c.prefix, "via", c.via)
			f.GoesTo(unused, c.hosts...)
			r.CLI("route", "del", c.prefix)
		}

		r.Kill()
		Check(t, backend.Close())
		f.Start(dataplane.XDP, config(`"198.19.101.0/24"`))
		awaitHeard(t, bird, "198.19.101.0/24")
	})
}

// The link comes after the start, and the neighbour has no hold time and then a password.
func TestUnnumberedNeighborComesLate(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	Check(t, f.R.SetUp("p2", false))
	file := func(more string) string {
		return f.Embed(GoBGPGlobal(64500, 1)+"[[neighbors]]\nconfig = { neighbor-interface = \"p2\", peer-as = 64502"+more+" }\n") + `bgp.announce = ["198.18.1.0/24"]`
	}
	r := f.Start(dataplane.XDP, file(`, auth-password = "secret"`))
	r.AwaitOutput("status", "no neighbour is found on p2")
	for node, link := range map[*lab.Node][2]string{f.Hosts[2]: {"eth0", "fe80::2/64"}, f.R: {"p2", "fe80::1/64"}} {
		IP(t, node, "link set "+link[0]+" addrgenmode none")
		Check(t, node.SetUp(link[0], true))
		IP(t, node, "-6 address flush dev "+link[0])
		Check(t, node.AddAddr(link[0], link[1]))
	}
	bird := peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, `neighbor fe80::1 as 64500; interface "eth0"; hold time 0; password "secret"`, "extended next hop;", ""))
	f.GoesTo(FarV4, 2)
	f.GoesTo(FarV6, 2)
	awaitHeard(t, bird, "198.18.1.0/24")
	r.AwaitOutput("show bgp advertised p2", "198.18.1.0/24 via fe80::1")
	Check(t, r.Reload(f.Config(dataplane.XDP, file(`, auth-password = "another"`))))
	f.GoesTo(FarV4)
}

// GoBGP's batches have 17 paths, and Debian's gobgpd does not batch.
func TestRemoteTablesOfAnySize(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	daemon := peers.StartGoBGP(t, s.R, GoBGPGlobal(64500, 1))
	for size := 1; size <= 18; size++ {
		if daemon.Do(fmt.Sprintf("global rib add 198.19.%d.0/24 nexthop 198.18.2.2", size)); size < 16 {
			continue
		}
		r := s.Start(dataplane.XDP, fmt.Sprintf("bgp.remote = %q", daemon.API))
		r.AwaitBGP("complete", func(s api.BGP) bool { return s.IPv4Prefixes == size })
		if strings.Contains(r.Output(), "cannot follow") {
			t.Errorf("with %d paths, it took a second connection", size)
		}
		Check(t, r.Stop())
	}
}

func TestCheckWarnsOfAnOpenAPI(t *testing.T) {
	t.Parallel()
	s := &Star{Lab: &lab.Lab{Dir: t.TempDir()}, T: t}
	for address, warns := range map[string]bool{":50051": true, "198.18.1.1:50051": true, "127.0.0.1:50051": false, "[::1]:50051": false, "unix:///run/a:1": false} {
		path := s.Dir + "/carom.toml"
		Check(t, os.WriteFile(path, fmt.Appendf(nil, "%sbgp.api = %q\n[[interface]]\nname = \"a\"", s.Embed(GoBGPGlobal(64500, 1)), address), 0o600))
		if out, err := exec.Command(Binary, "check", "-c", path).CombinedOutput(); err != nil || strings.Contains(string(out), "without authentication") != warns {
			t.Errorf("%s: %s %v", address, out, err)
		}
	}
}

func TestTheManualsEdgePair(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/edge-pair.md")
	Check(t, err)
	blocks := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	l := labtest.New(t)
	nodes := []*lab.Node{labtest.Node(t, l, "first"), labtest.Node(t, l, "second")}
	Check(t, lab.Connect(lab.End{Node: nodes[0], Name: "p1", Addrs: []string{"198.18.0.1/30"}}, lab.End{Node: nodes[1], Name: "p1", Addrs: []string{"198.18.0.2/30"}}))
	neighbor := func(edge *lab.Node, port string, n, as int, routes string) *peers.BIRD {
		host := labtest.Node(t, l, fmt.Sprint("host", n))
		addrs := func(end int) []string {
			return []string{fmt.Sprintf("198.18.%d.%d/24", n, end), fmt.Sprintf("2001:db8:%d::%d/64", n, end)}
		}
		Check(t, lab.Connect(lab.End{Node: edge, Name: port, Addrs: addrs(1)}, lab.End{Node: host, Name: "eth0", Addrs: addrs(2)}))
		IP(t, host, "route add local 198.19.0.0/16 dev lo")
		IP(t, host, "route add local 2001:db8:f0::/44 dev lo")
		ipv6 := fmt.Sprintf(`protocol kernel { ipv6 { export where source = RTS_BGP; }; } protocol static { ipv6; route 2001:db8:f%d::/48 blackhole; }
			protocol bgp { local as %d; neighbor 2001:db8:%[1]d::1 as 64500; %[3]s ipv6 { import all; export where source = RTS_STATIC; }; }`, n, as, Eager)
		return peers.StartBIRD(t, host, fmt.Sprintf(`router id 198.18.%d.2; protocol device {} protocol static { ipv4; %s }
			protocol bgp { local as %d; neighbor 198.18.%[1]d.1 as 64500; %[4]s ipv4 { import all; export where source = RTS_STATIC; }; }`, n, routes, as, Eager)+ipv6)
	}
	near := neighbor(nodes[0], "p2", 2, 64501, "route 198.19.1.0/24 blackhole { bgp_community.add((64500,1)); }; route 198.19.2.0/24 blackhole;")
	far := neighbor(nodes[1], "p2", 3, 64502, "route 198.19.3.0/24 blackhole;")
	customer := neighbor(nodes[0], "p3", 4, 64510, "route 203.0.113.0/24 blackhole; route 203.0.113.7/32 blackhole { bgp_community.add((65535,666)); };")
	second := strings.NewReplacer("198.18.1.1", "198.18.1.2", "198.18.1.2", "198.18.1.1", "198.18.2.2", "198.18.3.2", "64501", "64502",
		"2001:db8:1::1", "2001:db8:1::2", "2001:db8:1::2", "2001:db8:1::1", "2001:db8:2::2", "2001:db8:3::2", ` { name = "p3" },`, "")
	var edges []*Router
	for i, node := range nodes {
		config, file := blocks[0][1], blocks[1][1]
		if i == 1 {
			config, file = second.Replace(config), regexp.MustCompile(`(?s)# The customer.*?\n\n`).ReplaceAllString(second.Replace(file), "")
		}
		path := filepath.Join(t.TempDir(), "gobgpd.conf")
		Check(t, os.WriteFile(path, []byte(file), 0o600))
		IP(t, node, fmt.Sprintf("address add 198.18.1.%d/32 dev lo", i+1))
		IP(t, node, fmt.Sprintf("address add 2001:db8:1::%d/128 dev lo", i+1))
		StartCache(t, node)
		edges = append(edges, StartRouter(t, node, strings.Replace(config, `"gobgpd.conf"`, fmt.Sprintf("%q", path), 1)))
	}
	awaitHeard(t, far, "198.18.0.0/23 2001:db8:1::/48 203.0.113.0/24")
	awaitHeard(t, near, "198.18.0.0/23 2001:db8:1::/48 203.0.113.0/24")
	awaitHeard(t, customer, "198.18.0.0/23 198.19.1.0/24 198.19.3.0/24")
	edges[1].AwaitOutput("route get 198.19.1.1", "[bgp/200] via 198.18.0.1 dev p1")
	edges[1].AwaitOutput("route get 2001:db8:f2::1", "[bgp/200] via fe80::", "dev p1")
	Reaches(t, nodes[1], "2001:db8:f2::1", "-I", "2001:db8:1::2")
	edges[0].AwaitOutput("show bgp route 198.19.2.0/24", `policy "origins"`)
	for _, r := range edges {
		r.AwaitOutput("route get 203.0.113.7", "203.0.113.7: 203.0.113.7/32", "blackhole")
		Eventually(t, func() error {
			s := Get[api.Status](r, "/status")
			return Expect(len(s.Problems) == 0, "%q", s.Problems)
		})
	}
	labtest.Run(t, nodes[0], "ping", "-c", "1", "-w", "10", "198.19.1.1")
	for _, command := range []string{"drain", "undrain"} {
		edges[0].CLI(command)
		Eventually(t, func() error {
			heard := BirdDo(t, near, "show route 203.0.113.0/24 all")
			return Expect(strings.Contains(heard, "(65535,0)") == (command == "drain") && strings.Contains(heard, "64510"), "after %s: %s", command, heard)
		})
	}

	// Every metric that an alert uses exists on such a router, but for those of limits and BFD, which it has none of.
	rules, err := os.ReadFile("../../packaging/prometheus/alerts.yml")
	Check(t, err)
	metrics := edges[0].CheckMetrics() + "\ncarom_problem{\ncarom_bgp_neighbor_prefix_limit{\ncarom_bfd_up{"
	for _, name := range regexp.MustCompile(`carom_\w+`).FindAllString(string(rules), -1) {
		if !regexp.MustCompile("\n" + name + "[ {]").MatchString(metrics) {
			t.Errorf("there is no metric %s", name)
		}
	}
}

func TestBGPTakesTheNearerExitByOSPFv3(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	file := GoBGPGlobal(64500, 1)
	for n := 2; n <= 3; n++ {
		file += GoBGPNeighbor(fmt.Sprintf("198.18.%d.2", n), 64500, "")
		peers.StartBIRD(t, f.Hosts[n],
			BirdSpeaker(n, 64500, fmt.Sprintf("neighbor 198.18.%d.1 as 64500", n), "",
				fmt.Sprintf("next hop address 2001:db8:e::%d;", n))+
				fmt.Sprintf(`protocol ospf v3 { area 0 { interface "eth0" { type ptp; hello 1; dead 6; retransmit 2; }; stubnet 2001:db8:e::%d/128; }; }`, n))
	}
	config := func(costs ...int) string {
		text := "router_id = \"198.18.255.1\"\n" + f.Embed(file) + "[[interface]]\nname = \"p1\"\n"
		for i, cost := range costs {
			text += fmt.Sprintf("[[interface]]\nname = \"p%d\"\nospf3 = { network = \"point-to-point\", hello = \"1s\", dead = \"6s\", cost = %d }\n", i+2, cost)
		}
		return text
	}
	r := StartRouter(t, f.R, config(100, 10))
	r.AwaitOutput("route get "+FarV6, "backup 2001:db8:e::2")
	f.GoesTo(FarV6, 3)
	Check(t, r.Reload(config(10, 100)))
	f.GoesTo(FarV6, 2)
}
