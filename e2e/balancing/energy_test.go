package balancing

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// resting returns the site and the port of each end of a link that is not awake,
// and how many of them are in a state.
func resting(f *Fabric, state func(api.EnergyLink) bool) (ends map[int]string, inState int) {
	ends = map[int]string{}
	for site, r := range f.Routers {
		for _, l := range Get[api.Energy](r, "/energy").Links {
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
func awaitSleep(f *Fabric, poweredDown bool) (ends map[int]string) {
	f.T.Helper()
	labtest.Eventually(f.T, 2*Patience, func() error {
		var asleep int
		ends, asleep = resting(f, func(l api.EnergyLink) bool { return l.State == "asleep" && l.PoweredDown == poweredDown })
		return Expect(len(ends) == 2 && asleep == 2, "%d asleep of %v\n%s", asleep, ends, f.Routers[0].CLI("show", "energy"))
	})
	return ends
}

func awaitWake(f *Fabric) {
	f.T.Helper()
	Eventually(f.T, func() error {
		ends, _ := resting(f, func(api.EnergyLink) bool { return true })
		return Expect(len(ends) == 0, "not awake: %v", ends)
	})
}

func command(f *Fabric, mode string) {
	for _, r := range f.Routers {
		r.CLI("energy", mode)
	}
}

// In a ring of four, taking a link out in one step would make packets loop. So
// would a second step before the slowest router has followed the first.
func TestSleepingAndWakingLoseNothing(t *testing.T) {
	t.Parallel()
	f := BuildFabric(t, 4, ring...)
	const settings = "energy = { drain = \"300ms\" }\nbalance.scheme = \"lb-ecr\"\n"
	f.StartAll(settings)
	for site, r := range f.Routers[:2] {
		Check(t, r.Reload(f.Config(site, settings+`ospf.spf.delay = "2s"`)))
	}
	digest, sinks, stops := agrees(f, 4, ""), []*Sink{}, [][]func() int{}
	for to := range f.Sites {
		sinks, stops = append(sinks, NewSink(t, f.Sites[to].Host)), append(stops, nil)
		for _, from := range []int{(to + 1) % 4, (to + 2) % 4, (to + 3) % 4} {
			Reaches(t, f.Sites[from].Host, f.Addr(to))
			for range 10 { // enough flows to take every path
				stops[to] = append(stops[to], Steady(t, f.Sites[from].Host, f.Addr(to), 20))
			}
		}
	}
	command(f, "sleep")
	for site, port := range awaitSleep(f, false) {
		Eventually(t, func() error {
			routes := f.Routers[site].CLI("show", "routes", "198.19.0.0/16")
			return Expect(!strings.Contains(routes, "dev "+port), "%s", routes)
		})
		if page := f.Routers[site].CheckMetrics(); !strings.Contains(page, fmt.Sprintf("carom_energy_link_asleep{interface=%q} 1", port)) {
			t.Error(page)
		}
	}
	asleep := agrees(f, 4, digest)
	command(f, "auto")
	if awaitWake(f); agrees(f, 4, asleep) != digest {
		t.Error("the weights did not return")
	}
	for to, sink := range sinks {
		sent := 0
		for _, stop := range stops[to] {
			sent += stop()
		}
		sink.Await(t, sent)
		for reason, n := range f.Routers[to].Counters().Drops {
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
	f := BuildFabric(t, 4, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0}, [2]int{2, 3})
	f.StartAll(settings)
	command(f, "sleep")
	awaitSleep(f, false)
	f.Routers[3].Kill()
	f.Routers[3] = StartRouter(t, f.Sites[3].Node, strings.Replace(f.Config(3, settings), `"0s"`, `"10m"`, 1))
	f.Routers[3].AwaitFull(1)
	Reaches(t, f.Sites[3].Host, f.Addr(0))
	command(f, "wake")
	awaitWake(f)
}

func TestSleepingLinksWakeWhenNeeded(t *testing.T) {
	t.Parallel()
	f, now := BuildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0}), time.Now()
	// The threshold is about 1,000 packets of 1,200 bytes a second.
	settings := fmt.Sprintf(`energy = { drain = "1.2s", power_down = true, wake_above = 0.01, hold = "2s", window = "%s-%s" }`,
		now.Add(-time.Hour).Format("15:04"), now.Add(time.Hour).Format("15:04"))
	f.StartAll("")
	f.ReloadAll(settings)
	var ends []int
	for site := range awaitSleep(f, true) {
		ends = append(ends, site)
	}
	a, b, c := ends[0], ends[1], 3-ends[0]-ends[1]

	// A cut of the way round.
	Check(t, f.Sites[c].Node.SetUp(port(f, c, a), false))
	awaitWake(f)
	Reaches(t, f.Sites[a].Host, f.Addr(b))
	Check(t, f.Sites[c].Node.SetUp(port(f, c, a), true))
	awaitSleep(f, true)

	// Load.
	NewSink(t, f.Sites[b].Host)
	conn := UDPSocket(t, f.Sites[a].Host, 0)
	Eventually(t, func() error {
		Send(t, conn, f.Addr(b), 600, 1200)
		ends, _ := resting(f, func(api.EnergyLink) bool { return true })
		return Expect(len(ends) == 0, "not awake: %v", ends)
	})
	awaitSleep(f, true)

	// A crash, and a restart that knows nothing of energy.
	f.Routers[a].Kill()
	f.StartSite(a, "")
	f.Routers[a].AwaitFull(2)
}

// The router on the way round a sleeping cable stops, whether or not it saves energy itself.
func TestAStopWakesTheWayRoundFirst(t *testing.T) {
	t.Parallel()
	const settings = `energy = { drain = "300ms", power_down = true }`
	for _, saves := range []bool{true, false} {
		t.Run(fmt.Sprint(saves), func(t *testing.T) {
			t.Parallel()
			f := BuildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0})
			f.StartAll(settings)
			command(f, "sleep")
			ends := slices.Collect(maps.Keys(awaitSleep(f, true)))
			a, b, c := ends[0], ends[1], 3-ends[0]-ends[1]
			if !saves {
				Check(t, f.Routers[c].Reload(f.Config(c, "")))
			}
			got := NewSink(t, f.Sites[b].Host)
			Reaches(t, f.Sites[a].Host, f.Addr(b))
			stop := Steady(t, f.Sites[a].Host, f.Addr(b), 200)
			f.Routers[c].Signal(syscall.SIGTERM)
			Check(t, f.Routers[c].Wait())
			f.Routers[a].RoutesBy(f.Addr(b), port(f, a, b))
			if got.Await(t, stop()); !strings.Contains(f.Routers[c].Output(), "woke the sleeping links") {
				t.Error("the router did not wait for the cable")
			}
		})
	}
}

// Three routers form a triangle, in which router n reaches router m by its port pm.
func TestSleepingLinksSteerIPv6(t *testing.T) {
	t.Parallel()
	l, nodes, routers := labtest.New(t), [4]*lab.Node{}, [4]*Router{}
	config := func(n, withoutIPv6 int) string {
		const link = `{ network = "point-to-point", hello = "1s", dead = "6s", retransmit = "1s" }`
		text := fmt.Sprintf("router_id = \"198.18.255.%d\"\nenergy.drain = \"300ms\"\nospf.stub_router.on_startup = \"0s\"\n"+
			"ospf3.stub_router.on_startup = \"0s\"\n[[interface]]\nname = \"lo\"\nospf3 = {}\n", n)
		for _, m := range []int{n%3 + 1, (n+1)%3 + 1} {
			text += fmt.Sprintf("[[interface]]\nname = \"p%d\"\nospf = %s\n", m, link)
			if m != withoutIPv6 {
				text += "ospf3 = " + link + "\n"
			}
		}
		return text
	}
	for n := 1; n <= 3; n++ {
		nodes[n] = labtest.Node(t, l, fmt.Sprint("r", n))
		Check(t, nodes[n].AddAddr("lo", fmt.Sprintf("198.18.255.%d/32", n), fmt.Sprintf("2001:db8:e::%d/128", n)))
		for m := 1; m < n; m++ {
			end := func(from, to int) lab.End {
				return lab.End{Node: nodes[from], Name: fmt.Sprint("p", to),
					Addrs: []string{fmt.Sprintf("198.18.%d.%d/24", m+n, from)}}
			}
			Check(t, lab.Connect(end(n, m), end(m, n)))
		}
	}
	for n := 1; n <= 3; n++ {
		routers[n] = StartRouter(t, nodes[n], config(n, 0))
		routers[n].CLI("energy", "sleep")
	}
	var near, far int
	Eventually(t, func() error {
		for near = 1; near <= 2; near++ {
			links := Get[api.Energy](routers[near], "/energy").Links
			if at := slices.IndexFunc(links, func(l api.EnergyLink) bool { return l.State == "asleep" }); at >= 0 {
				_, err := fmt.Sscanf(links[at].Interface, "p%d", &far)
				return err
			}
		}
		return Expect(false, "no link sleeps: %s", routers[1].CLI("show", "energy"))
	})
	third, target := 6-near-far, fmt.Sprint("2001:db8:e::", far)
	routers[near].RoutesBy(target, fmt.Sprint("p", third))
	Reaches(t, nodes[near], target)

	Check(t, routers[third].Reload(config(third, far)))
	routers[near].RoutesBy(target, fmt.Sprint("p", far))
	routers[near].AwaitOutput("show energy", "IPv6 has no way round it")
	Reaches(t, nodes[near], target)
}
