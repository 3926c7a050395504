package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/peers"
)

const (
	noExport = "apply-policy.config.default-export-policy = \"reject-route\"\n"
	eager    = "connect delay time 1; connect retry time 1; error wait time 1, 1;"
)

var prefixPattern = regexp.MustCompile(`(?m)^[0-9a-f.:]+/\d+`)

// birdHeard lists the prefixes that BIRD has learned by BGP.
func birdHeard(t testing.TB, b *peers.BIRD) string {
	t.Helper()
	return strings.Join(slices.Sorted(slices.Values(prefixPattern.FindAllString(birdDo(t, b, "show route where source = RTS_BGP"), -1))), " ")
}

func awaitHeard(t testing.TB, b *peers.BIRD, want string) {
	t.Helper()
	eventually(t, func() error { return expect(birdHeard(t, b) == want, "BIRD has %q, want %q", birdHeard(t, b), want) })
}

// awaitOutput waits until a command prints all the parts.
func (r *router) awaitOutput(command string, parts ...string) {
	r.t.Helper()
	eventually(r.t, func() error {
		out, err := r.try(strings.Fields(command)...)
		return expect(!slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) }), "carom %s lacks one of %q: %v\n%s", command, parts, err, out)
	})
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
			as, fmt.Sprintf(router, n), password, eager, family)
	}
	return config
}

func TestTheManualsEdgeRouter(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../docs/bgp.md")
	check(t, err)
	file := func(name string) string {
		_, rest, _ := strings.Cut(string(manual), "```toml\n# "+name+"\n")
		text, _, _ := strings.Cut(rest, "```")
		return text
	}
	f := newFork(t)
	f.hosts = append(f.hosts, mustNode(t, f.Lab, "customer"))
	f.connect(4, lab.End{})
	f.embed(file("gobgpd.conf"))
	r := startRouter(t, f.r, file("carom.toml"))
	if out, err := exec.Command(binary, "check", "-c", r.ConfigPath).CombinedOutput(); err != nil || string(out) != "BGP's speaker is carom, because nothing in the file needs GoBGP\nthe configuration is valid\n" {
		t.Errorf("check: %s %v", out, err)
	}
	// The first upstream also sends what the filter must stop: a piece of our own
	// network, a prefix that is too long, and the customer's.
	first := peers.StartBIRD(t, f.hosts[2], dualStackBIRD(2, 64501, "first", "0.0.0.0/0", "198.19.1.0/24", "2001:db8:f1::/48", "198.18.0.0/24", "198.19.2.0/25"))
	customer := peers.StartBIRD(t, f.hosts[4], dualStackBIRD(4, 64510, "customer's secret", "203.0.113.0/24", "2001:db8:c::/48", "198.19.9.0/24"))
	second := peers.StartFRR(t, f.hosts[3], peers.FRRConfig{BGP: `route-map longer permit 1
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
	eventually(t, func() error {
		out, err := second.Query("bgpd", "show bgp ipv4 unicast neighbors 198.18.3.1 routes")
		return expect(strings.Contains(out, "64500 64510") && strings.Contains(out, "198.18.0.0/23") && !strings.Contains(out, "64501"), "FRR has: %s %v", out, err)
	})
	r.awaitOutput("route get "+farV4, "backup 198.18.3.2")
	r.awaitOutput("route get "+farV6, "backup 2001:db8:3::2")
	r.awaitOutput("show bgp", "198.18.0.0/23 2001:db8:1::/48")
	r.awaitOutput("show bgp received 198.18.4.2", "198.19.9.0/24 via 198.18.4.2 path [64510] origin igp (filtered)\n203.0.113.0/24 via 198.18.4.2 path [64510] origin igp (best)\n")
	r.awaitOutput("show bgp advertised 2001:DB8:3::2", "2001:db8:1::/48 via 2001:db8:3::1 path [64500] origin igp\n2001:db8:c::/48 via 2001:db8:3::1 path [64500 64510] origin igp\n")
	if sent := show[[]api.BGPRoute](r, "show", "bgp", "advertised", "198.18.3.2"); len(sent) != 2 || len(get[api.Status](r, "/status").Problems) > 0 {
		t.Errorf("sent %+v\n%s", sent, r.cli("status"))
	}
	_, err = r.try("show", "bgp", "received", "198.18.9.9")
	wantError(t, err, "no neighbour")

	eventually(t, func() error {
		out, _ := ping(t, f.hosts[2], "198.18.0.77")
		return expect(strings.Contains(out, "Unreachable"), "an unused address: %s", out)
	})
	f.goesTo(farV4, 2)
	f.goesTo(farV6, 2)
	// The hold time is longer than the test's patience.
	check(t, f.hosts[2].SetUp("eth0", false))
	f.goesTo(farV4, 3)
	f.goesTo(farV6, 3)
	awaitHeard(t, customer, "198.18.0.0/23 198.19.1.0/24 2001:db8:1::/48 2001:db8:f1::/48")
	check(t, f.hosts[2].SetUp("eth0", true))
	f.goesTo(farV4, 2)
	r.wantVerified()
}

// withEachSpeaker runs a test with GoBGP embedded, and with Debian's gobgpd beside the router.
func withEachSpeaker(t *testing.T, test func(t *testing.T, f *fork, speaker func(file string) (settings string))) {
	t.Parallel()
	for _, mode := range []string{"embedded", "remote"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			f := newFork(t)
			test(t, f, func(file string) string {
				if mode == "embedded" {
					return f.embed(file)
				}
				return fmt.Sprintf("bgp.remote = %q\n", peers.StartGoBGP(t, f.r, file).API)
			})
		})
	}
}

func TestBGPFailsOverWithItsLink(t *testing.T) {
	withEachSpeaker(t, func(t *testing.T, f *fork, speaker func(string) string) {
		r := f.start(dataplane.XDP, speaker(gobgpGlobal(64500, 1)+gobgpNeighbor("198.18.2.2", 64502, "")+gobgpNeighbor("198.18.3.2", 64503, "")))
		peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500", "", ""))
		other := peers.StartBIRD(t, f.hosts[3], strings.NewReplacer("198.19.2.0/24", "198.18.0.0/16",
			"export where source = RTS_STATIC", "export filter { bgp_path.prepend(64503); accept; }").Replace(birdSpeaker(3, 64503, "neighbor 198.18.3.1 as 64500", "", "")))
		r.awaitOutput("route get "+farV4, "backup 198.18.3.2")
		r.awaitOutput("status", "leak", "export policy")
		r.awaitOutput("show bgp received 198.18.3.2", "198.18.0.0/16 via 198.18.3.2 path [64503 64503] origin igp (best)\n198.19.1.0/24 via 198.18.3.2 path [64503 64503] origin igp\n")
		r.awaitOutput("show bgp advertised 198.18.3.2", "198.19.2.0/24 via 198.18.3.1 path [64500 64502]")
		awaitHeard(t, other, "198.19.1.0/24 198.19.2.0/24")
		f.goesTo(farV4, 2)
		// The other upstream's 198.18.0.0/16 covers the dead next hop, and must not stand in for it.
		check(t, f.hosts[2].SetUp("eth0", false))
		f.goesTo(farV4, 3)
		f.goesTo(otherV4)
		awaitHeard(t, other, "")
		if !strings.Contains(r.Output(), "leak") {
			t.Error("the log does not warn of the leak")
		}
	})
}

func TestBGPTakesTheNearerExit(t *testing.T) {
	withEachSpeaker(t, func(t *testing.T, f *fork, speaker func(string) string) {
		file := gobgpGlobal(64500, 1)
		for n := 2; n <= 3; n++ {
			file += gobgpNeighbor(fmt.Sprintf("198.18.%d.2", n), 64500, "")
			check(t, f.hosts[n].AddAddr("lo", fmt.Sprintf("198.18.255.%d/32", n)))
		}
		settings := speaker(file)
		config := func(costs ...int) string {
			text := "router_id = \"198.18.255.1\"\n" + settings + "[[interface]]\nname = \"p1\"\n"
			for i, cost := range costs {
				text += fmt.Sprintf("[[interface]]\nname = \"p%d\"\nospf = { network = \"point-to-point\", hello = \"1s\", dead = \"6s\", retransmit = \"1s\", cost = %d }\n", i+2, cost)
			}
			return text
		}
		r, birds := startRouter(t, f.r, config(100, 10)), map[int]*peers.BIRD{}
		for n := 2; n <= 3; n++ {
			birds[n] = peers.StartBIRD(t, f.hosts[n], birdSpeaker(n, 64500, fmt.Sprintf("neighbor 198.18.%d.1 as 64500", n), fmt.Sprintf("next hop address 198.18.255.%d;", n), "")+
				`protocol ospf inside { area 0 { interface "eth0" { type ptp; hello 1; dead 6; retransmit 2; }; interface "lo" { stub; }; }; }`)
		}
		r.awaitOutput("route get "+farV4, "backup 198.18.255.2")
		f.goesTo(farV4, 3)
		check(t, r.reload(config(10, 10)))
		f.goesTo(farV4, 2, 3)
		check(t, r.reload(config(10, 100)))
		f.goesTo(farV4, 2)
		birdDo(t, birds[2], "disable inside") // its BGP session stays
		f.goesTo(farV4, 3)
	})
}

func TestLongLivedStalePathsLeaveTheSet(t *testing.T) {
	withEachSpeaker(t, func(t *testing.T, f *fork, speaker func(string) string) {
		file, birds := gobgpGlobal(64500, 1), map[int]*peers.BIRD{}
		for n := 2; n <= 3; n++ {
			file += strings.ReplaceAll(gobgpNeighbor(fmt.Sprintf("198.18.%d.2", n), 64502, ""), `-unicast"`,
				`-unicast", mp-graceful-restart.config.enabled = true, long-lived-graceful-restart.config = { enabled = true, restart-time = 600 }`) +
				"graceful-restart.config = { enabled = true, long-lived-enabled = true }\n"
		}
		f.start(dataplane.XDP, speaker(file))
		for n := 2; n <= 3; n++ {
			birds[n] = peers.StartBIRD(t, f.hosts[n], birdSpeaker(n, 64502,
				fmt.Sprintf("neighbor 198.18.%d.1 as 64500; graceful restart on; graceful restart time 1; long lived graceful restart on", n), "", ""))
		}
		birdDo(t, birds[3], "disable second")
		f.goesTo(farV4, 2, 3)
		birds[2].Kill()
		f.goesTo(farV4, 3)
		f.goesTo(otherV4, 2)
	})
}

// A service's backend is behind BGP, and its address inside an announced prefix.
func TestBGPAnnouncementsAreTrue(t *testing.T) {
	withEachSpeaker(t, func(t *testing.T, f *fork, speaker func(string) string) {
		settings := speaker(gobgpGlobal(64500, 1) + gobgpNeighbor("198.18.2.2", 64502, ""))
		config := func(announce string) string {
			return settings + "bgp.announce = [" + announce + "]\nflows.capacity = 100\n" +
				"service = [{ address = \"198.19.100.1:80\", backends = [\"198.19.1.5:8080\"], check.interval = \"100ms\" }]"
		}
		var backend net.Listener
		check(t, f.hosts[2].Do(func() (err error) { backend, err = net.Listen("tcp", ":8080"); return err }))
		r := f.start(dataplane.XDP, config(`"198.19.100.0/24"`))
		bird := peers.StartBIRD(t, f.hosts[2], strings.Replace(birdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500", "", ""), "198.19.2.0/24", "0.0.0.0/0", 1))
		awaitHeard(t, bird, "198.19.100.0/24 198.19.100.1/32")
		r.awaitOutput("show bgp", "198.19.100.0/24 198.19.100.1/32")

		const unused = "198.19.100.7"
		f.goesTo(otherV4, 2)
		f.goesTo(unused)
		for _, c := range []struct {
			prefix, via string
			hosts       []int
		}{{"198.19.96.0/20", "198.18.3.2", []int{3}}, {"0.0.0.0/0", "198.18.2.2", nil}, {"198.19.100.0/24", "198.18.3.2", []int{3}}} {
			r.cli("route", "add", c.prefix, "via", c.via)
			f.goesTo(unused, c.hosts...)
			r.cli("route", "del", c.prefix)
		}

		r.Kill()
		check(t, backend.Close())
		f.start(dataplane.XDP, config(`"198.19.101.0/24"`))
		awaitHeard(t, bird, "198.19.101.0/24")
	})
}

// The link comes after the start, and the neighbour has no hold time and then a password.
func TestUnnumberedNeighborComesLate(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	check(t, f.r.SetUp("p2", false))
	file := func(more string) string {
		return f.embed(gobgpGlobal(64500, 1)+"[[neighbors]]\nconfig = { neighbor-interface = \"p2\", peer-as = 64502"+more+" }\n") + `bgp.announce = ["198.18.1.0/24"]`
	}
	r := f.start(dataplane.XDP, file(`, auth-password = "secret"`))
	r.awaitOutput("status", "no neighbour is found on p2")
	for node, link := range map[*lab.Node][2]string{f.hosts[2]: {"eth0", "fe80::2/64"}, f.r: {"p2", "fe80::1/64"}} {
		ip(t, node, "link set "+link[0]+" addrgenmode none")
		check(t, node.SetUp(link[0], true))
		ip(t, node, "-6 address flush dev "+link[0])
		check(t, node.AddAddr(link[0], link[1]))
	}
	bird := peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, `neighbor fe80::1 as 64500; interface "eth0"; hold time 0; password "secret"`, "extended next hop;", ""))
	f.goesTo(farV4, 2)
	f.goesTo(farV6, 2)
	awaitHeard(t, bird, "198.18.1.0/24")
	r.awaitOutput("show bgp advertised p2", "198.18.1.0/24 via fe80::1")
	check(t, r.reload(f.config(dataplane.XDP, file(`, auth-password = "another"`))))
	f.goesTo(farV4)
}

// GoBGP's batches have 17 paths, and Debian's gobgpd does not batch.
func TestRemoteTablesOfAnySize(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	daemon := peers.StartGoBGP(t, s.r, gobgpGlobal(64500, 1))
	for size := 1; size <= 18; size++ {
		if daemon.Do(fmt.Sprintf("global rib add 198.19.%d.0/24 nexthop 198.18.2.2", size)); size < 16 {
			continue
		}
		r := s.start(dataplane.XDP, fmt.Sprintf("bgp.remote = %q", daemon.API))
		r.awaitBGP("complete", func(s api.BGP) bool { return s.IPv4Prefixes == size })
		if strings.Contains(r.Output(), "cannot follow") {
			t.Errorf("with %d paths, it took a second connection", size)
		}
		check(t, r.Stop())
	}
}

func TestCheckWarnsOfAnOpenAPI(t *testing.T) {
	t.Parallel()
	s := &star{Lab: &lab.Lab{Dir: t.TempDir()}, t: t}
	for address, warns := range map[string]bool{":50051": true, "198.18.1.1:50051": true, "127.0.0.1:50051": false, "[::1]:50051": false, "unix:///run/a:1": false} {
		path := s.Dir + "/carom.toml"
		check(t, os.WriteFile(path, fmt.Appendf(nil, "%sbgp.api = %q\n[[interface]]\nname = \"a\"", s.embed(gobgpGlobal(64500, 1)), address), 0o600))
		if out, err := exec.Command(binary, "check", "-c", path).CombinedOutput(); err != nil || strings.Contains(string(out), "without authentication") != warns {
			t.Errorf("%s: %s %v", address, out, err)
		}
	}
}
