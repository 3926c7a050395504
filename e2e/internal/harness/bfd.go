package harness

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// BFDTimers are the same at both ends of a session.
type BFDTimers struct{ Ms, Multiplier int }

// The tests' timers bear a loaded machine. The benchmarks take the quick ones.
var PatientBFD, QuickBFD = BFDTimers{Ms: 100, Multiplier: 15}, BFDTimers{Ms: 50, Multiplier: 3}

func (b BFDTimers) Key() string {
	return fmt.Sprintf("bfd = { interval = \"%dms\", multiplier = %d }\n", b.Ms, b.Multiplier)
}

// On gives the key to some ports of a configuration.
func (b BFDTimers) On(config string, ports ...string) string {
	for _, port := range ports {
		line := fmt.Sprintf("name = %q\n", port)
		config = strings.Replace(config, line, line+b.Key(), 1)
	}
	return config
}

func (b BFDTimers) Bird(neighbors string) string {
	return fmt.Sprintf("protocol bfd { interface \"*\" { interval %d ms; multiplier %d; }; %s }\n", b.Ms, b.Multiplier, neighbors)
}

// Frr defines the profile "test", and sessions with some addresses.
func (b BFDTimers) Frr(addrs ...string) string {
	text := fmt.Sprintf("bfd\n profile test\n  transmit-interval %d\n  receive-interval %[1]d\n  detect-multiplier %d\n exit\n", b.Ms, b.Multiplier)
	for _, addr := range addrs {
		text += fmt.Sprintf(" peer %s interface eth0\n  profile test\n exit\n", addr)
	}
	return text
}

// Silence makes a host deaf and dumb, with its carrier up.
func Silence(t testing.TB, n *lab.Node) (undo func()) {
	t.Helper()
	labtest.Run(t, n, "nft", "table inet cut { chain i { type filter hook input priority 0; policy drop; }; "+
		"chain o { type filter hook output priority 0; policy drop; }; }")
	return func() { labtest.Run(t, n, "nft", "delete table inet cut") }
}

// AwaitBFD waits until exactly so many sessions are up, at the timers that were agreed.
func (r *Router) AwaitBFD(up int) (all []api.BFDSession) {
	r.T.Helper()
	Eventually(r.T, func() error {
		all = Get[[]api.BFDSession](r, "/bfd")
		n := len(slices.DeleteFunc(slices.Clone(all), func(s api.BFDSession) bool { return s.State != "up" || s.IntervalSeconds >= 1 }))
		return Expect(n == up, "%d sessions are up, want %d: %+v", n, up, all)
	})
	return all
}

// BGPWithBFD is a router with the neighbours of startBFDSpeakers.
func BGPWithBFD(t testing.TB, timers BFDTimers, remote bool) (*Fork, *Router) {
	f, file := NewFork(t), GoBGPGlobal(64500, 1)+GoBGPNeighbor("198.18.2.2", 64502, "")+GoBGPNeighbor("198.18.3.2", 64503, "")
	settings := f.Embed(file)
	if remote {
		settings = fmt.Sprintf("bgp.remote = %q", peers.StartGoBGP(t, f.R, file).API)
	}
	r := StartRouter(t, f.R, timers.On(f.Config(dataplane.XDP, settings), "p2", "p3"))
	StartBFDSpeakers(t, f, timers)
	r.AwaitBGP("up", func(s api.BGP) bool { return len(s.Peers) == 2 && s.Peers[0].Received > 0 && s.Peers[1].Received > 0 })
	return f, r
}

// StartBFDSpeakers announces the far network from BIRD on host 2 and, by a longer path, from FRR on host 3.
func StartBFDSpeakers(t testing.TB, f *Fork, timers BFDTimers) {
	peers.StartBIRD(t, f.Hosts[2], BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; bfd on", "", "")+timers.Bird(""))
	peers.StartFRR(t, f.Hosts[3], peers.FRRConfig{BFD: timers.Frr(), BGP: `route-map longer permit 1
 set as-path prepend 64503
router bgp 64503
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 198.18.3.1 remote-as 64500
 neighbor 198.18.3.1 timers connect 1
 neighbor 198.18.3.1 bfd profile test
 address-family ipv4 unicast
  network 198.19.1.0/24
  neighbor 198.18.3.1 route-map longer out
`})
}
