package bgp

import (
	"fmt"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/peers"
)

func awaitBIRD(t testing.TB, b *peers.BIRD, command, part string, present bool) {
	t.Helper()
	Eventually(t, func() error {
		out, _ := b.Query(command) // it fails for a route that is absent
		return Expect(strings.Contains(out, part) == present, "BIRD's %q should have %q: %v\n%s", command, part, present, out)
	})
}

func refuses(r *Router, command string, parts ...string) {
	r.T.Helper()
	out, err := r.Try(strings.Fields(command)...)
	if err != nil {
		err = fmt.Errorf("%s%w", out, err)
	}
	WantError(r.T, err, parts...)
}

func TestOrdersOutlastReloadsAndRestarts(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	file := GoBGPGlobal(64500, 1) + GoBGPNeighbor("198.18.2.2", 64502, "") + GoBGPNeighbor("198.18.3.2", 64503, "")
	settings := f.Embed(file) + `bgp.announce = ["198.18.1.0/24"]`
	r := f.Start(dataplane.XDP, settings)
	bird := peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500", "", ""))
	peers.StartBIRD(t, f.Hosts[3], BirdSpeaker(3, 64503, "neighbor 198.18.3.1 as 64500", "", ""))
	f.GoesTo(FarV4, 2, 3)
	r.AwaitOutput("show bgp route "+FarV4, "198.19.1.0/24\n* from 198.18.", "best: it ", "shares the traffic", "it came from this neighbour")
	r.AwaitOutput("show bgp neighbor 198.18.2.2", "AS64502, ebgp", "established for", "four-byte-as", "ipv6-unicast")
	if out := r.CLI("show", "bgp", "received", "198.18.2.2", "198.19.2.0/23"); strings.Count(out, "\n") != 1 || !strings.HasPrefix(out, "198.19.2.0/24") {
		t.Errorf("the routes inside a prefix are\n%s", out)
	}
	refuses(r, "bgp disable 198.18.9.9", "no neighbour")
	refuses(r, "bgp blackhole add 198.19.2.1/24", "host bits")
	refuses(r, "bgp blackhole add 0.0.0.0/0", "everything")
	refuses(r, "bgp blackhole del 198.19.2.1", "not blackholed")
	refuses(r, "show bgp route 198.19.77.0/24", "no path")

	verify := f.Lossless(1000, OtherV4)
	r.CLI("drain")
	awaitBIRD(t, bird, "show route all 198.18.1.0/24", "(65535,0)", true)
	verify()
	r.CLI("bgp", "disable", "198.18.3.2")
	r.CLI("bgp", "blackhole", "add", OtherV4)
	inForce := func() {
		t.Helper()
		f.GoesTo(FarV4, 2)
		f.GoesTo(OtherV4)
		awaitBIRD(t, bird, "show route all "+OtherV4+"/32", "(65535,666) (65535,0)", true)
		r.AwaitOutput("status", "is drained", "198.18.3.2 is disabled", OtherV4+"/32 is blackholed")
		if out := r.CheckMetrics(); !strings.Contains(out, `carom_bgp_neighbor_up{neighbor="198.18.3.2"} 0`) {
			t.Errorf("the metrics do not say which neighbour is down:\n%s", out)
		}
	}
	inForce()
	Check(t, r.Reload(f.Config(dataplane.XDP, settings)))
	inForce()
	r.Kill()
	r = f.Start(dataplane.XDP, settings)
	inForce()
	refuses(r, "bgp clear 198.18.3.2", "is disabled")

	r.CLI("undrain")
	r.CLI("bgp", "enable", "198.18.3.2")
	r.CLI("bgp", "blackhole", "del", OtherV4)
	f.GoesTo(OtherV4, 2, 3)
	awaitBIRD(t, bird, "show route all", "(65535,", false)
	r.CLI("bgp", "clear", "198.18.2.2")
	r.AwaitOutput("show bgp neighbor 198.18.2.2", "established for", "sent administrative reset")
	if orders := Get[api.Status](r, "/status").Orders; len(orders) > 0 {
		t.Errorf("these orders are left: %q", orders)
	}
	Check(t, r.Reload(f.Config(dataplane.XDP, f.Embed(strings.Replace(file, "64503", "64599", 1)))))
	r.AwaitOutput("show bgp", "198.18.3.2: sent bad peer AS: it says that it is AS 64503, and peer-as is 64599")
}

func TestOriginating(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	customer := strings.Replace(GoBGPNeighbor("198.18.3.2", 64503, ""), `"ipv4-unicast"`,
		`"ipv4-unicast", ipv4-unicast.config.send-default-route = true, prefix-limit.config = { max-prefixes = 1, restart-timer = 1.0 }`, 1)
	customer += "apply-policy.config.default-export-policy = \"reject-route\"\n"
	settings := f.Embed(GoBGPGlobal(64500, 1)+GoBGPNeighbor("198.18.2.2", 64502, "")+customer) + `bgp.redistribute = ["static"]
bgp.announce_if_reachable = ["198.18.0.0/22"]
bgp.roles = { "198.18.2.2" = "customer" }
`
	r := f.Start(dataplane.XDP, settings)
	upstream := peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; local role provider", "", ""))
	awaitHeard(t, upstream, "198.18.0.0/22")
	r.AwaitOutput("show bgp route "+FarV4, "only-to-customer 64502")
	r.CLI("route", "add", "203.0.113.0/24", "via", "198.18.1.2")
	awaitHeard(t, upstream, "198.18.0.0/22 203.0.113.0/24")
	// The links to the two neighbours lie inside the prefix too, and must not count.
	Check(t, f.Hosts[1].SetUp("eth0", false))
	awaitHeard(t, upstream, "")
	Check(t, f.Hosts[1].SetUp("eth0", true))
	awaitHeard(t, upstream, "198.18.0.0/22 203.0.113.0/24")

	below := peers.StartBIRD(t, f.Hosts[3], BirdSpeaker(3, 64503, "neighbor 198.18.3.1 as 64500", "", ""))
	r.AwaitOutput("show bgp neighbor 198.18.3.2", "sent too many prefixes")
	BirdDo(t, below, "disable second")
	awaitBIRD(t, below, "show route where source = RTS_BGP", "0.0.0.0/0", true)

	for wrong, want := range map[string]string{
		strings.Replace(settings, `"customer"`, `"boss"`, 1):         "is not a role",
		strings.Replace(settings, `"198.18.2.2" =`, `"nobody" =`, 1): "no neighbour or peer group",
		strings.Replace(settings, `"static"`, `"rip"`, 1):            "cannot be redistributed",
		settings + `bgp.speaker = "gobgp"`:                           "needs Carom's own speaker",
	} {
		WantError(t, r.Reload(f.Config(dataplane.XDP, wrong)), want)
	}
}

// FRR finds its neighbour by router advertisements. It also has ADD-PATH and extended messages.
func TestUnnumberedWithFRR(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	// With a /30 or /31 there, FRR would call that address instead.
	IP(t, f.Hosts[2], "-4 address flush dev eth0")
	r := f.Start(dataplane.XDP, f.Embed(GoBGPGlobal(64500, 1)+`[[neighbors]]
config = { neighbor-interface = "p2", peer-as = 64502 }
afi-safis = [{ config.afi-safi-name = "ipv4-unicast", add-paths.config = { receive = true, send-max = 2 } }]
`)+`bgp.announce = ["198.18.1.0/24"]`)
	frr := peers.StartFRR(t, f.Hosts[2], peers.FRRConfig{BGP: `router bgp 64502
 bgp router-id 198.18.255.2
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor eth0 interface remote-as external
 neighbor eth0 timers connect 1
 address-family ipv4 unicast
  neighbor eth0 addpath-tx-all-paths
  network 198.19.1.0/24`})
	f.GoesTo(FarV4, 2)
	r.AwaitOutput("show bgp neighbor p2", "add-path-receive add-path-send extended-messages extended-next-hop")
	Eventually(t, func() error {
		out, err := frr.Query("bgpd", "show bgp ipv4 unicast 198.18.1.0/24")
		return Expect(strings.Contains(out, "valid, external, best"), "%s %v", out, err)
	})
}

// ExaBGP sends what no router would make. BIRD, beyond us, must get the routes that RFC 7606 spares.
func TestOddAttributesFromExaBGP(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	r := f.Start(dataplane.XDP, f.Embed(GoBGPGlobal(64500, 1)+GoBGPNeighbor("198.18.2.2", 64502, "")+GoBGPNeighbor("198.18.3.2", 64503, "")))
	bird := peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; enable as4 off", "", ""))
	peers.StartExaBGP(t, f.Hosts[3], `neighbor 198.18.3.1 {
	router-id 198.18.255.3; local-address 198.18.3.2; local-as 64503; peer-as 64500;
	family { ipv4 unicast; }
	static {
		route 198.19.11.0/24 next-hop self as-path [ 64503 4200000001 ];
		route 198.19.12.0/24 next-hop self attribute [ 0xf0 0xc0 0x050000000100 ];
		route 198.19.13.0/24 next-hop self attribute [ 0x23 0xc0 0x0001 ];
		route 198.19.14.0/24 next-hop self attribute [ 0xf1 0x80 0x01 ];
	}
}`)
	awaitHeard(t, bird, "198.19.11.0/24 198.19.12.0/24 198.19.14.0/24")
	awaitBIRD(t, bird, "show route all 198.19.11.0/24", "64500 64503 4200000001", true)
	awaitBIRD(t, bird, "show route all 198.19.12.0/24", "05 00 00 00 01 00", true)
	r.AwaitOutput("show bgp neighbor 198.18.3.2", "established for", "attribute 35", "withdrew its routes")
}
