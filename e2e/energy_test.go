package e2e

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/internal/api"
	"carom/internal/lab/labtest"
)

// resting returns the site and the port of each end of a link that is not awake,
// and how many of them are in a state.
func (f *fabric) resting(state func(api.EnergyLink) bool) (ends map[int]string, inState int) {
	ends = map[int]string{}
	for site, r := range f.routers {
		for _, l := range get[api.Energy](r, "/energy").Links {
			if l.State != "awake" {
				if ends[site] = l.Interface; state(l) {
					inState++
				}
			}
		}
	}
	return ends, inState
}

// awaitSleep waits until one cable sleeps, and returns its ends.
func (f *fabric) awaitSleep(poweredDown bool) (ends map[int]string) {
	f.t.Helper()
	labtest.Eventually(f.t, 2*patience, func() error {
		var asleep int
		ends, asleep = f.resting(func(l api.EnergyLink) bool { return l.State == "asleep" && l.PoweredDown == poweredDown })
		return expect(len(ends) == 2 && asleep == 2, "%d asleep of %v\n%s", asleep, ends, f.routers[0].cli("show", "energy"))
	})
	return ends
}

func (f *fabric) awaitWake() {
	f.t.Helper()
	eventually(f.t, func() error {
		ends, _ := f.resting(func(api.EnergyLink) bool { return true })
		return expect(len(ends) == 0, "not awake: %v", ends)
	})
}

func (f *fabric) command(mode string) {
	for _, r := range f.routers {
		r.cli("energy", mode)
	}
}

// In a ring of four, taking a link out in one step would make packets loop. So
// would a second step before the slowest router has followed the first.
func TestSleepingAndWakingLoseNothing(t *testing.T) {
	t.Parallel()
	f := buildFabric(t, 4, ring...)
	const settings = "energy = { drain = \"300ms\" }\nbalance.scheme = \"lb-ecr\"\n"
	f.startAll(settings)
	for site, r := range f.routers[:2] {
		check(t, r.reload(f.Config(site, settings+`ospf.spf.delay = "2s"`)))
	}
	digest, sinks, stops := f.agrees(4, ""), []*sink{}, [][]func() int{}
	for to := range f.Sites {
		sinks, stops = append(sinks, newSink(t, f.Sites[to].Host)), append(stops, nil)
		for _, from := range []int{(to + 1) % 4, (to + 2) % 4, (to + 3) % 4} {
			reaches(t, f.Sites[from].Host, f.addr(to))
			for range 10 { // enough flows to take every path
				stops[to] = append(stops[to], steady(t, f.Sites[from].Host, f.addr(to), 20))
			}
		}
	}
	f.command("sleep")
	for site, port := range f.awaitSleep(false) {
		eventually(t, func() error {
			routes := f.routers[site].cli("show", "routes", "198.19.0.0/16")
			return expect(!strings.Contains(routes, "dev "+port), "%s", routes)
		})
		if page := f.routers[site].checkMetrics(); !strings.Contains(page, fmt.Sprintf("carom_energy_link_asleep{interface=%q} 1", port)) {
			t.Error(page)
		}
	}
	asleep := f.agrees(4, digest)
	f.command("auto")
	if f.awaitWake(); f.agrees(4, asleep) != digest {
		t.Error("the weights did not return")
	}
	for to, sink := range sinks {
		sent := 0
		for _, stop := range stops[to] {
			sent += stop()
		}
		sink.await(t, sent)
		for reason, n := range f.routers[to].counters().Drops {
			if n > 0 {
				t.Errorf("router %d dropped %d packets as %s", to+1, n, reason)
			}
		}
	}
}

// A stub router advertises other costs than its configured ones, and must still confirm.
func TestAStubRouterHoldsNoStepUp(t *testing.T) {
	t.Parallel()
	const settings = `energy = { drain = "300ms" }`
	f := buildFabric(t, 4, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0}, [2]int{2, 3})
	f.startAll(settings)
	f.command("sleep")
	f.awaitSleep(false)
	f.routers[3].Kill()
	f.routers[3] = startRouter(t, f.Sites[3].Node, strings.Replace(f.Config(3, settings), `"0s"`, `"10m"`, 1))
	f.routers[3].awaitFull(1)
	reaches(t, f.Sites[3].Host, f.addr(0))
	f.command("wake")
	f.awaitWake()
}

func TestSleepingLinksWakeWhenNeeded(t *testing.T) {
	t.Parallel()
	f, now := buildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0}), time.Now()
	// The threshold is about 1,000 packets of 1,200 bytes a second.
	settings := fmt.Sprintf(`energy = { drain = "1.2s", power_down = true, wake_above = 0.01, hold = "2s", window = "%s-%s" }`,
		now.Add(-time.Hour).Format("15:04"), now.Add(time.Hour).Format("15:04"))
	f.startAll("")
	f.reloadAll(settings)
	var ends []int
	for site := range f.awaitSleep(true) {
		ends = append(ends, site)
	}
	a, b, c := ends[0], ends[1], 3-ends[0]-ends[1]

	// A cut of the way round.
	check(t, f.Sites[c].Node.SetUp(f.port(c, a), false))
	f.awaitWake()
	reaches(t, f.Sites[a].Host, f.addr(b))
	check(t, f.Sites[c].Node.SetUp(f.port(c, a), true))
	f.awaitSleep(true)

	// Load.
	newSink(t, f.Sites[b].Host)
	conn := udpSocket(t, f.Sites[a].Host, 0)
	eventually(t, func() error {
		send(t, conn, f.addr(b), 600, 1200)
		ends, _ := f.resting(func(api.EnergyLink) bool { return true })
		return expect(len(ends) == 0, "not awake: %v", ends)
	})
	f.awaitSleep(true)

	// A crash, and a restart that knows nothing of energy.
	f.routers[a].Kill()
	f.start(a, "")
	f.routers[a].awaitFull(2)
}

// The router on the way round a sleeping cable stops, whether or not it saves energy itself.
func TestAStopWakesTheWayRoundFirst(t *testing.T) {
	t.Parallel()
	const settings = `energy = { drain = "300ms", power_down = true }`
	for _, saves := range []bool{true, false} {
		t.Run(fmt.Sprint(saves), func(t *testing.T) {
			t.Parallel()
			f := buildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0})
			f.startAll(settings)
			f.command("sleep")
			ends := slices.Collect(maps.Keys(f.awaitSleep(true)))
			a, b, c := ends[0], ends[1], 3-ends[0]-ends[1]
			if !saves {
				check(t, f.routers[c].reload(f.Config(c, "")))
			}
			got := newSink(t, f.Sites[b].Host)
			reaches(t, f.Sites[a].Host, f.addr(b))
			stop := steady(t, f.Sites[a].Host, f.addr(b), 200)
			f.routers[c].Signal(syscall.SIGTERM)
			check(t, f.routers[c].Wait())
			f.routers[a].routesBy(f.addr(b), f.port(a, b))
			if got.await(t, stop()); !strings.Contains(f.routers[c].Output(), "woke the sleeping links") {
				t.Error("the router did not wait for the cable")
			}
		})
	}
}
