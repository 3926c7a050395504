package problems

import (
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
)

// The reload on trial adds a route to one file and a neighbour to the other.
func TestARestartDoesNotConfirmAReload(t *testing.T) {
	t.Parallel()
	crash := steps(kill, startAgain)
	tryFor := func(patience string) step {
		return steps(rewrite("dataplane.mode", blackhole+"\ndataplane.mode"), writeBGP(twoUpstreams),
			givePolicies, carom("reload --confirm "+patience))
	}
	refused := func(s *scene) {
		rewrite("dataplane.mode", "log.format = \"json\"\ndataplane.mode")(s)
		_, err := s.r.Try("reload", "--confirm", "1h")
		WantError(s.t, err, "needs a restart")
	}
	undone := has("reload-undone", "runs its earlier configuration")
	for name, c := range map[string]struct {
		do        step
		runsFiles bool
	}{
		"crash":              {steps(tryFor("1h"), crash), false},
		"two restarts":       {steps(tryFor("1h"), restart, crash), false},
		"after the deadline": {steps(tryFor("1s"), undone, crash), false},
		"further reload":     {steps(tryFor("1h"), set(`log.level = "debug"`), crash), false},
		"tried again":        {steps(tryFor("1h"), crash, carom("reload --confirm 1h"), crash), false},
		"confirmed":          {steps(tryFor("1h"), carom("confirm"), crash), true},
		"plain reload":       {steps(tryFor("1h"), crash, carom("reload"), crash), true},
		"files are mended":   {steps(tryFor("1h"), rewrite("64501", "64503"), crash), true},
		"needs a restart":    {steps(tryFor("1h"), refused, restart), true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := &scene{t: t}
			steps(speaking(upstream, ""), c.do)(s)
			neighbors := 1
			if c.runsFiles {
				neighbors++
				has("", "")(s)
			} else {
				undone(s)
			}
			s.r.AwaitBGP("with the right neighbours", func(b api.BGP) bool { return len(b.Peers) == neighbors })
			// As after any crash, the kernel's copy stays for a while, as a stale route.
			if route := s.r.RouteTo("198.19.5.1"); (route != nil && route.Source == "static") != c.runsFiles {
				t.Errorf("the route is %+v", route)
			}
		})
	}
}

func TestAnEarlierConfigurationThatFailsIsGivenUp(t *testing.T) {
	t.Parallel()
	s := &scene{t: t}
	steps(queued, rewrite(portP2, ""), carom("reload --confirm 1h"), kill, sh("ip link del p2"))(s)
	failing := LaunchRouter(t, s.node, s.star.ConfigBut(dataplane.NFQueue, ""))
	WantError(t, failing.AwaitReady(t.Context()), "the next start takes the files", "p2")
	steps(startAgain, has("", ""))(s)
}
