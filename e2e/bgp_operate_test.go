package e2e

import (
	"fmt"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab/peers"
)

func awaitBIRD(t testing.TB, b *peers.BIRD, command, part string, present bool) {
	t.Helper()
	eventually(t, func() error {
		out, _ := b.Query(command) // it fails for a route that is absent
		return expect(strings.Contains(out, part) == present, "BIRD's %q should have %q: %v\n%s", command, part, present, out)
	})
}

func (r *router) refuses(command string, parts ...string) {
	r.t.Helper()
	out, err := r.try(strings.Fields(command)...)
	if err != nil {
		err = fmt.Errorf("%s%w", out, err)
	}
	wantError(r.t, err, parts...)
}

func TestOrdersOutlastReloadsAndRestarts(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	file := gobgpGlobal(64500, 1) + gobgpNeighbor("198.18.2.2", 64502, "") + gobgpNeighbor("198.18.3.2", 64503, "")
	settings := f.embed(file) + `bgp.announce = ["198.18.1.0/24"]`
	r := f.start(dataplane.XDP, settings)
	bird := peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500", "", ""))
	peers.StartBIRD(t, f.hosts[3], birdSpeaker(3, 64503, "neighbor 198.18.3.1 as 64500", "", ""))
	f.goesTo(farV4, 2, 3)
	r.awaitOutput("show bgp route "+farV4, "198.19.1.0/24\n* from 198.18.", "best: it ", "shares the traffic", "it came from this neighbour")
	r.awaitOutput("show bgp neighbor 198.18.2.2", "AS64502, ebgp", "established for", "four-byte-as", "ipv6-unicast")
	if out := r.cli("show", "bgp", "received", "198.18.2.2", "198.19.2.0/23"); strings.Count(out, "\n") != 1 || !strings.HasPrefix(out, "198.19.2.0/24") {
		t.Errorf("the routes inside a prefix are\n%s", out)
	}
	r.refuses("bgp disable 198.18.9.9", "no neighbour")
	r.refuses("bgp blackhole add 198.19.2.1/24", "host bits")
	r.refuses("bgp blackhole add 0.0.0.0/0", "everything")
	r.refuses("bgp blackhole del 198.19.2.1", "not blackholed")
	r.refuses("show bgp route 198.19.77.0/24", "no path")

	verify := f.lossless(1000, otherV4)
	r.cli("drain")
	awaitBIRD(t, bird, "show route all 198.18.1.0/24", "(65535,0)", true)
	verify()
	r.cli("bgp", "disable", "198.18.3.2")
	r.cli("bgp", "blackhole", "add", otherV4)
	inForce := func() {
		t.Helper()
		f.goesTo(farV4, 2)
		f.goesTo(otherV4)
		awaitBIRD(t, bird, "show route all "+otherV4+"/32", "(65535,666) (65535,0)", true)
		r.awaitOutput("status", "is drained", "198.18.3.2 is disabled", otherV4+"/32 is blackholed")
		if out := r.checkMetrics(); !strings.Contains(out, `carom_bgp_neighbor_up{neighbor="198.18.3.2"} 0`) {
			t.Errorf("the metrics do not say which neighbour is down:\n%s", out)
		}
	}
	inForce()
	check(t, r.reload(f.config(dataplane.XDP, settings)))
	inForce()
	r.Kill()
	r = f.start(dataplane.XDP, settings)
	inForce()
	r.refuses("bgp clear 198.18.3.2", "is disabled")

	r.cli("undrain")
	r.cli("bgp", "enable", "198.18.3.2")
	r.cli("bgp", "blackhole", "del", otherV4)
	f.goesTo(otherV4, 2, 3)
	awaitBIRD(t, bird, "show route all", "(65535,", false)
	r.cli("bgp", "clear", "198.18.2.2")
	r.awaitOutput("show bgp neighbor 198.18.2.2", "established for", "sent administrative reset")
	if orders := get[api.Status](r, "/status").Orders; len(orders) > 0 {
		t.Errorf("these orders are left: %q", orders)
	}
	check(t, r.reload(f.config(dataplane.XDP, f.embed(strings.Replace(file, "64503", "64599", 1)))))
	r.awaitOutput("show bgp", "198.18.3.2: sent bad peer AS: it says that it is AS 64503, and peer-as is 64599")
}

func TestOriginating(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	customer := strings.Replace(gobgpNeighbor("198.18.3.2", 64503, ""), `"ipv4-unicast"`,
		`"ipv4-unicast", ipv4-unicast.config.send-default-route = true, prefix-limit.config = { max-prefixes = 1, restart-timer = 1.0 }`, 1)
	customer += "apply-policy.config.default-export-policy = \"reject-route\"\n"
	settings := f.embed(gobgpGlobal(64500, 1)+gobgpNeighbor("198.18.2.2", 64502, "")+customer) + `bgp.redistribute = ["static"]
bgp.announce_if_reachable = ["198.18.0.0/22"]
bgp.roles = { "198.18.2.2" = "customer" }
`
	r := f.start(dataplane.XDP, settings)
	upstream := peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; local role provider", "", ""))
	awaitHeard(t, upstream, "198.18.0.0/22")
	r.awaitOutput("show bgp route "+farV4, "only-to-customer 64502")
	r.cli("route", "add", "203.0.113.0/24", "via", "198.18.1.2")
	awaitHeard(t, upstream, "198.18.0.0/22 203.0.113.0/24")
	// The links to the two neighbours lie inside the prefix too, and must not count.
	check(t, f.hosts[1].SetUp("eth0", false))
	awaitHeard(t, upstream, "")
	check(t, f.hosts[1].SetUp("eth0", true))
	awaitHeard(t, upstream, "198.18.0.0/22 203.0.113.0/24")

	below := peers.StartBIRD(t, f.hosts[3], birdSpeaker(3, 64503, "neighbor 198.18.3.1 as 64500", "", ""))
	r.awaitOutput("show bgp neighbor 198.18.3.2", "sent too many prefixes")
	birdDo(t, below, "disable second")
	awaitBIRD(t, below, "show route where source = RTS_BGP", "0.0.0.0/0", true)

	for wrong, want := range map[string]string{
		strings.Replace(settings, `"customer"`, `"boss"`, 1):         "is not a role",
		strings.Replace(settings, `"198.18.2.2" =`, `"nobody" =`, 1): "no neighbour or peer group",
		strings.Replace(settings, `"static"`, `"rip"`, 1):            "cannot be redistributed",
		settings + `bgp.speaker = "gobgp"`:                           "needs Carom's own speaker",
	} {
		wantError(t, r.reload(f.config(dataplane.XDP, wrong)), want)
	}
}

// FRR finds its neighbour by router advertisements. It also has ADD-PATH and extended messages.
func TestUnnumberedWithFRR(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	// With a /30 or /31 there, FRR would call that address instead.
	ip(t, f.hosts[2], "-4 address flush dev eth0")
	r := f.start(dataplane.XDP, f.embed(gobgpGlobal(64500, 1)+`[[neighbors]]
config = { neighbor-interface = "p2", peer-as = 64502 }
afi-safis = [{ config.afi-safi-name = "ipv4-unicast", add-paths.config = { receive = true, send-max = 2 } }]
`)+`bgp.announce = ["198.18.1.0/24"]`)
	frr := peers.StartFRR(t, f.hosts[2], peers.FRRConfig{BGP: `router bgp 64502
 bgp router-id 198.18.255.2
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor eth0 interface remote-as external
 neighbor eth0 timers connect 1
 address-family ipv4 unicast
  neighbor eth0 addpath-tx-all-paths
  network 198.19.1.0/24`})
	f.goesTo(farV4, 2)
	r.awaitOutput("show bgp neighbor p2", "add-path-receive add-path-send extended-messages extended-next-hop")
	eventually(t, func() error {
		out, err := frr.Query("bgpd", "show bgp ipv4 unicast 198.18.1.0/24")
		return expect(strings.Contains(out, "valid, external, best"), "%s %v", out, err)
	})
}

// ExaBGP sends what no router would make. BIRD, beyond us, must get the routes that RFC 7606 spares.
func TestOddAttributesFromExaBGP(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	r := f.start(dataplane.XDP, f.embed(gobgpGlobal(64500, 1)+gobgpNeighbor("198.18.2.2", 64502, "")+gobgpNeighbor("198.18.3.2", 64503, "")))
	bird := peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; enable as4 off", "", ""))
	peers.StartExaBGP(t, f.hosts[3], `neighbor 198.18.3.1 {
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
	r.awaitOutput("show bgp neighbor 198.18.3.2", "established for", "attribute 35", "withdrew its routes")
}
