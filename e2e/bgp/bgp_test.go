package bgp

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/peers"
)

// The hold time is beyond the test's patience.
func TestBFDEndsBGPSessions(t *testing.T) {
	t.Parallel()
	for name, remote := range map[string]bool{"embedded": false, "remote": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, r := BGPWithBFD(t, PatientBFD, remote)
			r.AwaitBFD(2)
			f.GoesTo(FarV4, 2)
			undo := Silence(t, f.Hosts[2])
			f.GoesTo(FarV4, 3)
			Silence(t, f.Hosts[3])
			r.AwaitBGP("empty", func(s api.BGP) bool { return s.IPv4Prefixes+s.IPv6Prefixes == 0 })
			time.Sleep(time.Second) // the sessions end, once BGP no longer asks for them
			r.AwaitOutput("show bfd", "198.18.2.2", "198.18.3.2", "down")
			undo()
			f.GoesTo(FarV4, 2)
		})
	}
}

func TestBGPFollowsBIRDAndFRR(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	file := GoBGPGlobal(64500, 1) + GoBGPNeighbor("2001:db8:2::2", 64502, `, auth-password = "secret"`) + GoBGPNeighbor("198.18.3.2", 64502, "")
	r := f.Start(dataplane.XDP, f.Embed(file)+`bgp.announce = ["198.18.1.0/24", "2001:db8:1::/64"]`)
	bird := peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, `neighbor 2001:db8:2::1 as 64500; password "secret"`, "extended next hop;", ""))
	frr := peers.StartFRR(t, f.Hosts[3], peers.FRRConfig{BGP: `route-map plain permit 1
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
	f.GoesTo(FarV4, 2, 3)
	f.GoesTo(FarV6, 2, 3)
	f.GoesTo(OtherV4, 2)
	Eventually(t, func() error {
		out := BirdDo(t, bird, "show route protocol carom")
		return Expect(strings.Contains(out, "198.18.1.0/24") && strings.Contains(out, "2001:db8:1::/64"), "BIRD has:\n%s", out)
	})
	status := Show[api.BGP](r, "show", "bgp")
	if out, err := peers.QueryGoBGP(t, status.API, "neighbor"); strings.Count(out, "Establ") != 2 || status.IPv4Prefixes != 2 || status.Rejected > 0 {
		t.Errorf("gobgp neighbor: %s %v\n%+v", out, err, status)
	}
	body, err := r.API.Open(t.Context(), http.MethodGet, "/metrics", nil)
	Check(t, err)
	defer body.Close()
	if text, _ := io.ReadAll(body); !strings.Contains(string(text), `carom_bgp_peers{state="established"} 2`) || strings.Count(r.CLI("show", "bgp"), "established") != 2 {
		t.Errorf("%s\n%s", text, r.CLI("show", "bgp"))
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
		WantError(t, r.Reload(f.Config(dataplane.XDP, f.Embed(text))), "nothing changed", want)
	}
	Check(t, r.Reload(f.Config(dataplane.XDP, f.Embed(file+GoBGPNeighbor("198.18.1.2", 64501, "")+policy))))
	f.GoesTo(OtherV4)
	r.AwaitBGP("three peers", func(s api.BGP) bool { return len(s.Peers) == 3 && len(s.Announced) == 0 })
	Check(t, r.Reload(f.Config(dataplane.XDP, f.Embed(file))))
	f.GoesTo(OtherV4, 2)
	if strings.Contains(r.Output(), "peer down") {
		t.Error("a session dropped")
	}

	BirdDo(t, bird, "disable far")
	f.GoesTo(FarV4, 3)
	BirdDo(t, bird, "enable far")
	f.GoesTo(FarV4, 2, 3)
	frr.Configure("bgpd", "route-map plain permit 1", "set metric 50", "router bgp 64502", "address-family ipv4 unicast", "network 198.19.1.0/24 route-map plain")
	f.GoesTo(FarV4, 2)
	bird.Kill()
	f.GoesTo(FarV4, 3)
	f.GoesTo(FarV6, 3)
	frr.Kill()
	f.GoesTo(FarV4)
	f.GoesTo(FarV6)
	r.WantVerified()
	Check(t, r.Stop())
}

func TestBGPLinkLocalPeersAndLimit(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	file := GoBGPGlobal(64500, 1)
	for n := 2; n <= 3; n++ { // both have the same address, and no global one
		IP(t, f.Hosts[n], "-6 address flush dev eth0")
		Check(t, f.Hosts[n].AddAddr("eth0", "fe80::2/64"), f.R.AddAddr(fmt.Sprint("p", n), "fe80::1/64"))
		file += GoBGPNeighbor(fmt.Sprintf("fe80::2%%p%d", n), 64502, "")
	}
	r := f.Start(dataplane.XDP, f.Embed(file)+"bgp.max_prefixes = 2")
	birds := map[int]*peers.BIRD{}
	for n := 2; n <= 3; n++ {
		birds[n] = peers.StartBIRD(t, f.Hosts[n], BirdSpeaker(n, 64502, `neighbor fe80::1 as 64500; interface "eth0"`, "extended next hop;", ""))
	}
	r.AwaitBGP("over its limit", func(s api.BGP) bool { return s.IPv4Prefixes+s.IPv6Prefixes == 2 && s.OverLimit == 1 })
	if !strings.Contains(r.CLI("show", "bgp"), "1 prefixes are over the limit") || !strings.Contains(r.Output(), "raise bgp.max_prefixes") {
		t.Errorf("the limit is not visible:\n%s", r.CLI("show", "bgp"))
	}
	Check(t, r.Reload(f.Config(dataplane.XDP, f.Embed(file))))
	for _, addr := range []string{FarV4, OtherV4, FarV6} {
		f.GoesTo(addr, 2, 3)
	}
	birds[2].Kill()
	f.GoesTo(FarV4, 3)
	f.GoesTo(FarV6, 3)
	Check(t, r.Reload(f.Config(dataplane.XDP, "")))
	f.GoesTo(FarV4)
}

func TestInternalBGPResolvesThroughOtherRoutes(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	r := f.Start(dataplane.XDP, f.Embed(GoBGPGlobal(64500, 1)+GoBGPNeighbor("198.18.1.2", 64500, "")))
	peers.StartBIRD(t, f.Hosts[1], BirdSpeaker(9, 64500, "neighbor 198.18.1.1 as 64500", "next hop address 198.19.2.9;", "next hop address 2001:db8:2::2;"))
	f.GoesTo(FarV6, 2)
	Eventually(t, func() error {
		out, _ := r.Try("route", "get", OtherV4)
		return Expect(strings.Contains(out, "resolution loop"), "route get:\n%s", out)
	})
	f.GoesTo(FarV4)
	r.CLI("route", "add", "198.19.2.9", "via", "198.18.2.2", "198.18.3.2")
	f.GoesTo(FarV4, 2, 3)
	if route := r.RouteTo(FarV4); route.Source != "bgp" || route.Distance != 200 {
		t.Errorf("%+v", route)
	}
	Check(t, f.R.SetUp("p2", false))
	f.GoesTo(FarV4, 3)
	r.WantVerified()
}

func TestRemoteGoBGPRestarts(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	daemon := peers.StartGoBGP(t, f.R, GoBGPGlobal(64500, 1)+GoBGPNeighbor("198.18.2.2", 64502, ""))
	daemon.Do("global rib add 198.19.3.0/24 nexthop 198.18.3.2")
	r := f.Start(dataplane.XDP, fmt.Sprintf("bgp = { remote = %q, announce = [\"198.18.1.0/24\"] }", daemon.API))
	bird := peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500", "", ""))
	f.GoesTo("198.19.3.1", 3)
	daemon.Do("global rib add 198.19.3.0/24 nexthop 198.18.2.2")
	f.GoesTo("198.19.3.1", 2)
	daemon.Do("global rib del 198.19.3.0/24")
	f.GoesTo("198.19.3.1")
	f.GoesTo(OtherV4, 2)
	f.GoesTo(FarV4, 2)

	before := f.Sinks[2].Count.Load()
	stop := Steady(t, f.Hosts[1], FarV4, 100)
	daemon.Kill()
	r.AwaitBGP("disconnected", func(s api.BGP) bool { return !s.Connected && s.IPv4Prefixes == 2 })
	BirdDo(t, bird, "disable second")
	daemon.Start()
	r.AwaitBGP("in step", func(s api.BGP) bool { return s.Synced && s.IPv4Prefixes == 1 && s.IPv6Prefixes == 1 })
	f.Sinks[2].Await(t, int(before)+stop())
	f.GoesTo(OtherV4)
	announced := func(want bool) {
		t.Helper()
		Eventually(t, func() error {
			out := BirdDo(t, bird, "show route protocol carom")
			return Expect(strings.Contains(out, "198.18.1.0/24") == want, "BIRD has:\n%s", out)
		})
	}
	announced(true)
	r.WantVerified()
	Check(t, r.Stop())
	announced(false)
}

func TestBGPGracefulRestart(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	neighbor := strings.Replace(GoBGPNeighbor("198.18.2.2", 64502, ""), `"ipv4-unicast"`, `"ipv4-unicast", mp-graceful-restart.config.enabled = true`, 1)
	settings := f.Embed(GoBGPGlobal(64500, 1)+neighbor+"graceful-restart.config = { enabled = true, restart-time = 120 }\n") +
		"bgp.graceful_restart = true\nbgp.announce = [\"198.18.1.0/24\"]"
	settings += "\nkernel.export = \"all\"\nflows.capacity = 100\n" +
		`service = [{ address = "198.19.100.1:80", backends = ["198.18.3.2:80"], check.enabled = false }]`
	Check(t, f.R.Sysctl("net/ipv4/ip_forward", "1"))
	r := f.Start(dataplane.XDP, settings)
	bird := peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; graceful restart on", "", ""))
	awaitHeard(t, bird, "198.18.1.0/24 198.19.100.1/32")
	Eventually(t, func() error {
		return Expect(strings.Contains(IP(t, f.R, "route"), "198.19.1.0/24"), "the kernel lacks the route")
	})
	Check(t, r.Stop())
	Eventually(t, func() error {
		out := BirdDo(t, bird, "show protocols carom")
		return Expect(!strings.Contains(out, "Established"), "%s", out)
	})
	awaitHeard(t, bird, "198.18.1.0/24")
	f.GoesTo(FarV4, 2) // by Linux

	// The roles change: Carom keeps the routes of a peer that dies.
	r = f.Start(dataplane.XDP, settings)
	f.GoesTo(FarV4, 2)
	bird.Kill()
	r.AwaitBGP("down", func(s api.BGP) bool { return s.Peers[0].State != "established" })
	f.GoesTo(FarV4, 2)
}
