package e2e

import (
	"strings"
	"testing"
	"time"

	"carom/internal/lab/peers"
)

func TestNonstopAnswersBFD(t *testing.T) {
	t.Parallel()
	f, timers := newFork(t), bfdTimers{100, 15}
	config := timers.on(f.config(viaShortcut, f.nonstop("2m")+strings.ReplaceAll(ecmpRoutes, "] }", "], bfd = true }")), "p2", "p3")
	frr := peers.StartFRR(t, f.hosts[2], peers.FRRConfig{BFD: timers.frr("198.18.2.1", "2001:db8:2::1 local-address 2001:db8:2::2")})
	bird := peers.StartBIRD(t, f.hosts[3], "router id 198.18.3.2;\nprotocol device {}\n"+timers.bird("debug { events }; neighbor 198.18.3.1; neighbor 2001:db8:3::1;"))
	r := startRouter(t, f.r, config)
	for _, end := range []func(){func() { r.Kill() }, func() { r.cli("stop", "--keep-forwarding") }} {
		r.awaitBFD(4)
		f.goesTo(farV4, 2, 3)
		f.goesTo(farV6, 2, 3)
		end()
		time.Sleep(2 * time.Second) // longer than the peers wait
		r = startRouter(t, f.r, config)
		r.awaitTakeover()
	}
	r.awaitBFD(4)
	counters, err := frr.Query("bfdd", "show bfd peers counters")
	if check(t, err); strings.Count(counters, "Session down events: 0") != 2 || strings.Count(bird.Output(), "to Up") != 2 {
		t.Errorf("a session failed:\n%s\n%s", counters, bird.Output())
	}
}
