package e2e

import (
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/peers"
)

// fork is a star in which host 1 sends, and hosts 2 and 3 each own the far networks.
type fork struct {
	*star
	flows []*net.UDPConn
	sinks map[int]*sink
}

const farV4, farV6, otherV4 = "198.19.1.1", "2001:db8:f1::1", "198.19.2.1"

func newFork(t testing.TB) *fork {
	f := &fork{star: newStar(t, lab.End{}, lab.End{}, lab.End{}), sinks: map[int]*sink{}}
	for _, n := range []int{2, 3} {
		ip(t, f.hosts[n], "route add local 198.19.0.0/16 dev lo")
		ip(t, f.hosts[n], "route add local 2001:db8:f0::/44 dev lo")
		f.sinks[n] = newSink(t, f.hosts[n])
	}
	for range 32 {
		f.flows = append(f.flows, udpSocket(t, f.hosts[1], 0))
	}
	return f
}

// goesTo waits until all of a round of flows to an address arrive, at exactly
// these hosts, or without hosts until none do.
func (f *fork) goesTo(addr string, hosts ...int) {
	f.t.Helper()
	eventually(f.t, func() error {
		before := map[int]int64{2: f.sinks[2].count.Load(), 3: f.sinks[3].count.Load()}
		for _, conn := range f.flows {
			send(f.t, conn, addr, 1, 8)
		}
		got, total := map[int]int64{}, int64(0)
		for end := time.Now().Add(200 * time.Millisecond); total < int64(len(f.flows)) && time.Now().Before(end); {
			time.Sleep(5 * time.Millisecond)
			total = 0
			for n, s := range f.sinks {
				if count := s.count.Load() - before[n]; count > 0 {
					got[n], total = count, total+count
				}
			}
		}
		return expect(slices.Equal(slices.Sorted(maps.Keys(got)), hosts) && total == int64(len(f.flows)*min(len(hosts), 1)),
			"packets to %s reached hosts %v, want %v", addr, got, hosts)
	})
}

func gobgpGlobal(as, n int) string {
	return fmt.Sprintf("[global.config]\nas = %d\nrouter-id = \"198.18.255.%d\"\n[global.use-multiple-paths.config]\nenabled = true\n", as, n)
}

// gobgpNeighbor waits for the peer to connect, which GoBGP itself does only after a long pause.
func gobgpNeighbor(addr string, as int, more string) string {
	return fmt.Sprintf(`[[neighbors]]
config = { neighbor-address = %q, peer-as = %d%s }
transport.config.passive-mode = true
afi-safis = [{ config.afi-safi-name = "ipv4-unicast" }, { config.afi-safi-name = "ipv6-unicast" }]
`, addr, as, more)
}

// birdSpeaker announces the far networks from host n.
func birdSpeaker(n, as int, session, ipv4, ipv6 string) string {
	return fmt.Sprintf(`router id 198.18.255.%d;
protocol device {}
protocol static far { ipv4; route 198.19.1.0/24 blackhole; }
protocol static second { ipv4; route 198.19.2.0/24 blackhole; }
protocol static far6 { ipv6; route 2001:db8:f1::/48 blackhole; }
protocol bgp carom { local as %d; %s; connect delay time 1; connect retry time 1; error wait time 1, 1;
  ipv4 { import all; export where source = RTS_STATIC; %s }; ipv6 { import all; export where source = RTS_STATIC; %s }; }
`, n, as, session, ipv4, ipv6)
}

func birdDo(t testing.TB, b *peers.BIRD, command string) string {
	t.Helper()
	out, err := b.Query(command)
	check(t, err)
	return out
}

// embed writes a GoBGP file, and returns the settings that run it.
func (s *star) embed(text string) string {
	path := filepath.Join(s.Dir, "gobgpd.conf")
	check(s.t, os.WriteFile(path, []byte(text), 0o600))
	return fmt.Sprintf("bgp.config = %q\n", path)
}

func (r *router) awaitBGP(what string, ok func(api.BGP) bool) {
	r.t.Helper()
	eventually(r.t, func() error {
		s, err := api.Get[api.BGP](r.t.Context(), r.API, "/bgp")
		return expect(err == nil && ok(s), "not %s: %+v, %v", what, s, err)
	})
}

func (r *router) wantVerified() {
	r.t.Helper()
	if v := show[api.Verification](r, "route", "verify"); v.Mismatches > 0 || v.Checked == 0 {
		r.t.Errorf("route verify: %+v", v)
	}
}

func TestBGPFollowsBIRDAndFRR(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	file := gobgpGlobal(64500, 1) + gobgpNeighbor("2001:db8:2::2", 64502, `, auth-password = "secret"`) + gobgpNeighbor("198.18.3.2", 64502, "")
	r := f.start(dataplane.XDP, f.embed(file)+`bgp.announce = ["198.18.1.0/24", "2001:db8:1::/64"]`)
	bird := peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, `neighbor 2001:db8:2::1 as 64500; password "secret"`, "extended next hop;", ""))
	frr := peers.StartFRR(t, f.hosts[3], peers.FRRConfig{BGP: `route-map plain permit 1
 set metric 0
router bgp 64502
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 198.18.3.1 remote-as 64500
 neighbor 198.18.3.1 timers connect 1
 address-family ipv4 unicast
  network 198.19.1.0/24
 address-family ipv6 unicast
  neighbor 198.18.3.1 activate
  network 2001:db8:f1::/48`})
	f.goesTo(farV4, 2, 3)
	f.goesTo(farV6, 2, 3)
	f.goesTo(otherV4, 2)
	eventually(t, func() error {
		out := birdDo(t, bird, "show route protocol carom")
		return expect(strings.Contains(out, "198.18.1.0/24") && strings.Contains(out, "2001:db8:1::/64"), "BIRD has:\n%s", out)
	})
	status := show[api.BGP](r, "show", "bgp")
	if out, err := peers.QueryGoBGP(t, status.API, "neighbor"); strings.Count(out, "Establ") != 2 || status.IPv4Prefixes != 2 || status.Rejected > 0 {
		t.Errorf("gobgp neighbor: %s %v\n%+v", out, err, status)
	}
	body, err := r.API.Open(t.Context(), http.MethodGet, "/metrics", nil)
	check(t, err)
	defer body.Close()
	if text, _ := io.ReadAll(body); !strings.Contains(string(text), `carom_bgp_peers{state="established"} 2`) || strings.Count(r.cli("show", "bgp"), "established") != 2 {
		t.Errorf("%s\n%s", text, r.cli("show", "bgp"))
	}

	// A policy and a new neighbour arrive without a session dropping.
	const policy = `[global.apply-policy.config]
import-policy-list = ["filter"]
[[defined-sets.prefix-sets]]
prefix-set-name = "other"
prefix-list = [{ ip-prefix = "198.19.2.0/24" }]
[[policy-definitions]]
name = "filter"
statements = [{ conditions.match-prefix-set.prefix-set = "other", actions.route-disposition = "reject-route" }]
`
	for text, want := range map[string]string{
		strings.Replace(file, "as = 64500", "as = 64499", 1):         "needs a restart",
		file + strings.Replace(policy, `["filter"]`, `["flter"]`, 1): "flter",
	} {
		wantError(t, r.reload(f.config(dataplane.XDP, f.embed(text))), "nothing changed", want)
	}
	check(t, r.reload(f.config(dataplane.XDP, f.embed(file+gobgpNeighbor("198.18.1.2", 64501, "")+policy))))
	f.goesTo(otherV4)
	r.awaitBGP("three peers", func(s api.BGP) bool { return len(s.Peers) == 3 && len(s.Announced) == 0 })
	check(t, r.reload(f.config(dataplane.XDP, f.embed(file))))
	f.goesTo(otherV4, 2)
	if strings.Contains(r.Output(), "peer down") {
		t.Error("a session dropped")
	}

	birdDo(t, bird, "disable far")
	f.goesTo(farV4, 3)
	birdDo(t, bird, "enable far")
	f.goesTo(farV4, 2, 3)
	frr.Configure("bgpd", "route-map plain permit 1", "set metric 50", "router bgp 64502", "address-family ipv4 unicast", "network 198.19.1.0/24 route-map plain")
	f.goesTo(farV4, 2)
	bird.Kill()
	f.goesTo(farV4, 3)
	f.goesTo(farV6, 3)
	frr.Kill()
	f.goesTo(farV4)
	f.goesTo(farV6)
	r.wantVerified()
	check(t, r.Stop())
}

func TestBGPLinkLocalPeersAndLimit(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	file := gobgpGlobal(64500, 1)
	for n := 2; n <= 3; n++ { // both have the same address, and no global one
		ip(t, f.hosts[n], "-6 address flush dev eth0")
		check(t, f.hosts[n].AddAddr("eth0", "fe80::2/64"), f.r.AddAddr(fmt.Sprint("p", n), "fe80::1/64"))
		file += gobgpNeighbor(fmt.Sprintf("fe80::2%%p%d", n), 64502, "")
	}
	r := f.start(dataplane.XDP, f.embed(file)+"bgp.max_prefixes = 2")
	birds := map[int]*peers.BIRD{}
	for n := 2; n <= 3; n++ {
		birds[n] = peers.StartBIRD(t, f.hosts[n], birdSpeaker(n, 64502, `neighbor fe80::1 as 64500; interface "eth0"`, "extended next hop;", ""))
	}
	r.awaitBGP("over its limit", func(s api.BGP) bool { return s.IPv4Prefixes+s.IPv6Prefixes == 2 && s.OverLimit == 1 })
	if !strings.Contains(r.cli("show", "bgp"), "1 prefixes are over the limit") || !strings.Contains(r.Output(), "raise bgp.max_prefixes") {
		t.Errorf("the limit is not visible:\n%s", r.cli("show", "bgp"))
	}
	check(t, r.reload(f.config(dataplane.XDP, f.embed(file))))
	for _, addr := range []string{farV4, otherV4, farV6} {
		f.goesTo(addr, 2, 3)
	}
	birds[2].Kill()
	f.goesTo(farV4, 3)
	f.goesTo(farV6, 3)
	check(t, r.reload(f.config(dataplane.XDP, "")))
	f.goesTo(farV4)
}

func TestInternalBGPResolvesThroughOtherRoutes(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	r := f.start(dataplane.XDP, f.embed(gobgpGlobal(64500, 1)+gobgpNeighbor("198.18.1.2", 64500, "")))
	peers.StartBIRD(t, f.hosts[1], birdSpeaker(9, 64500, "neighbor 198.18.1.1 as 64500", "next hop address 198.19.2.9;", "next hop address 2001:db8:2::2;"))
	f.goesTo(farV6, 2)
	eventually(t, func() error {
		out, _ := r.try("route", "get", otherV4)
		return expect(strings.Contains(out, "resolution loop"), "route get:\n%s", out)
	})
	f.goesTo(farV4)
	r.cli("route", "add", "198.19.2.9", "via", "198.18.2.2", "198.18.3.2")
	f.goesTo(farV4, 2, 3)
	if route := r.routeTo(farV4); route.Source != "bgp" || route.Distance != 200 {
		t.Errorf("%+v", route)
	}
	check(t, f.r.SetUp("p2", false))
	f.goesTo(farV4, 3)
	r.wantVerified()
}

func TestRemoteGoBGPRestarts(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	daemon := peers.StartGoBGP(t, f.r, gobgpGlobal(64500, 1)+gobgpNeighbor("198.18.2.2", 64502, ""))
	daemon.Do("global rib add 198.19.3.0/24 nexthop 198.18.3.2")
	r := f.start(dataplane.XDP, fmt.Sprintf("bgp = { remote = %q, announce = [\"198.18.1.0/24\"] }", daemon.API))
	bird := peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500", "", ""))
	f.goesTo("198.19.3.1", 3)
	daemon.Do("global rib add 198.19.3.0/24 nexthop 198.18.2.2")
	f.goesTo("198.19.3.1", 2)
	daemon.Do("global rib del 198.19.3.0/24")
	f.goesTo("198.19.3.1")
	f.goesTo(otherV4, 2)
	f.goesTo(farV4, 2)

	before := f.sinks[2].count.Load()
	stop := steady(t, f.hosts[1], farV4, 100)
	daemon.Kill()
	r.awaitBGP("disconnected", func(s api.BGP) bool { return !s.Connected && s.IPv4Prefixes == 2 })
	birdDo(t, bird, "disable second")
	daemon.Start()
	r.awaitBGP("in step", func(s api.BGP) bool { return s.Synced && s.IPv4Prefixes == 1 && s.IPv6Prefixes == 1 })
	f.sinks[2].await(t, int(before)+stop())
	f.goesTo(otherV4)
	announced := func(want bool) {
		t.Helper()
		eventually(t, func() error {
			out := birdDo(t, bird, "show route protocol carom")
			return expect(strings.Contains(out, "198.18.1.0/24") == want, "BIRD has:\n%s", out)
		})
	}
	announced(true)
	r.wantVerified()
	check(t, r.Stop())
	announced(false)
}

func TestBGPGracefulRestart(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	neighbor := strings.Replace(gobgpNeighbor("198.18.2.2", 64502, ""), `"ipv4-unicast"`, `"ipv4-unicast", mp-graceful-restart.config.enabled = true`, 1)
	settings := f.embed(gobgpGlobal(64500, 1)+neighbor+"graceful-restart.config = { enabled = true, restart-time = 120 }\n") +
		"bgp.graceful_restart = true\nbgp.announce = [\"198.18.1.0/24\"]"
	settings += "\nkernel.export = \"all\"\nflows.capacity = 100\n" +
		`service = [{ address = "198.19.100.1:80", backends = ["198.18.3.2:80"], check.enabled = false }]`
	check(t, f.r.Sysctl("net/ipv4/ip_forward", "1"))
	r := f.start(dataplane.XDP, settings)
	bird := peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; graceful restart on", "", ""))
	awaitHeard(t, bird, "198.18.1.0/24 198.19.100.1/32")
	eventually(t, func() error {
		return expect(strings.Contains(ip(t, f.r, "route"), "198.19.1.0/24"), "the kernel lacks the route")
	})
	check(t, r.Stop())
	eventually(t, func() error {
		out := birdDo(t, bird, "show protocols carom")
		return expect(!strings.Contains(out, "Established"), "%s", out)
	})
	awaitHeard(t, bird, "198.18.1.0/24")
	f.goesTo(farV4, 2) // by Linux

	// The roles change: Carom keeps the routes of a peer that dies.
	r = f.start(dataplane.XDP, settings)
	f.goesTo(farV4, 2)
	bird.Kill()
	r.awaitBGP("down", func(s api.BGP) bool { return s.Peers[0].State != "established" })
	f.goesTo(farV4, 2)
}
