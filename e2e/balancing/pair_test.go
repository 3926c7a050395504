package balancing

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"carom/balancer/plan"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/fabriclab"
	"carom/internal/lab/labtest"
)

// pentagon is a ring whose edges have 1 Mbit/s and whose links 1.3, which balancing guarantees and ECMP does not.
func pentagon(t *testing.T, ipv6 bool) *Fabric {
	return BuildFabricWith(t, 5, func(n *fabriclab.Network) {
		n.IPv6, n.MTU = ipv6, 1532
		for i := range n.Routers {
			n.Routers[i].Ingress, n.Routers[i].Egress = 1e6, 1e6
		}
		for i := range n.Links {
			n.Links[i].Capacity = 1.3e6
		}
	}, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{4, 0})
}

// hasProblems waits until a router has just the problems of balancing that are named.
func hasProblems(r *Router, t *testing.T, names ...string) {
	t.Helper()
	Eventually(t, func() error {
		var got []string
		for _, p := range Get[api.Status](r, "/status").Named {
			if strings.HasPrefix(p.Text, "balancing") {
				got = append(got, p.Name)
			}
		}
		slices.Sort(got)
		slices.Sort(names)
		return Expect(slices.Equal(got, names), "the problems are %q, want %q", got, names)
	})
}

// crosses waits until traffic from one host to another crosses so many links on average.
func crosses(f *Fabric, from, to int, ipv6 bool, hops float64) {
	f.T.Helper()
	Eventually(f.T, func() error {
		m, err := f.Send(f.T.Context(), []fabriclab.Demand{{From: from, To: to, Rate: 1}}, fabriclab.Traffic{Packets: 2000, Size: 1500, IPv6: ipv6})
		got := 0.0
		for _, load := range m.Loads {
			got += load
		}
		return Expect(err == nil && m.Delivered == m.Sent && math.Abs(got-hops) < 0.08,
			"%d of %d arrived, over %.2f links, want %.2f: %v", m.Delivered, m.Sent, got, hops, err)
	})
}

// plannedHops returns the mean number of links between two hosts under a scheme.
func plannedHops(f *Fabric, scheme plan.Scheme, from, to int) (hops float64) {
	p, err := plan.Solve(f.T.Context(), f.Topology, scheme)
	Check(f.T, err)
	loads, err := p.LinkLoads(f.T.Context(), []plan.Demand{{From: from, To: to, Rate: 1}})
	Check(f.T, err)
	for _, load := range loads {
		hops += load
	}
	return hops
}

func TestPairsInBothFamilies(t *testing.T) {
	t.Parallel()
	f := pentagon(t, true)
	const pair = "balance.scheme = \"lb-pair\"\n"
	f.StartAll(pair + "balance.advise = true")
	if a := area(f, 0); a.State != "advising" || a.Throughput < 1.5*a.ECMPThroughput || len(a.Pairs) != 4 {
		t.Errorf("%+v", a)
	}
	crosses(f, 0, 2, false, 2)

	for site, path := range []string{"", "dataplane.shortcut = false", `balance.split = "packet"`, "", ""} {
		Check(t, f.Routers[site].Reload(f.Config(site, pair+path)))
	}
	for from := range 3 {
		for _, to := range []int{from + 1, from + 2} {
			hops := plannedHops(f, plan.LBPair, from, to)
			if common := plannedHops(f, plan.LBECR, from, to); to == from+1 && hops > common-0.2 {
				t.Fatalf("the test cannot tell %.2f links from lb-ecr's %.2f", hops, common)
			}
			crosses(f, from, to, false, hops)
			crosses(f, from, to, true, hops)
		}
	}

	Check(t, f.SetCables(2, 3, false))
	hasProblems(f.Routers[0], t, "guarantee-broken:area-0.0.0.0")
	Check(t, f.SetCables(2, 3, true))
	hasProblems(f.Routers[0], t)
}

func TestOverloadIsMeasuredAndNamed(t *testing.T) {
	t.Parallel()
	f := pentagon(t, false)
	f.StartAll("balance = { scheme = \"lb-pair\", demands = \"measured\" }")
	// While the edges are idle, ECMP is enough.
	Eventually(t, func() error { return Expect(area(f, 0).State == "shortest-paths", "%+v", area(f, 0)) })
	hasProblems(f.Routers[0], t)
	go f.Send(t.Context(), []fabriclab.Demand{{From: 0, To: 2, Rate: 1}}, fabriclab.Traffic{Packets: 40000, Size: 1000, Rate: 3e6}) //nolint:errcheck // the test's end stops it
	hasProblems(f.Routers[0], t, "edge-overload:edge", "guarantee-broken:area-0.0.0.0", "link-overload:"+port(f, 0, 1), "link-overload:"+port(f, 0, 4))
	// A bystander sees it all.
	Eventually(t, func() error {
		a, sent := Show[api.Balance](f.Routers[3], "show", "balance", "--links").Areas[0], 0.0
		for _, l := range a.Links {
			if l.From == "198.18.0.1" && l.Measured != nil && l.Guaranteed != nil {
				sent += *l.Measured
			}
		}
		return Expect(a.State == "balancing" && sent > 3e6 && sent < 3.4e6 && a.Edges[0].Ingress > 2.9e6 && a.Edges[0].Ingress < 4e6 &&
			strings.Contains(strings.Join(a.Warnings, " "), "link 198.18.0.1 > 198.18.0.2 carries"), "router 1 sends %v in %+v", sent, a)
	})
	if metrics := f.Routers[3].CheckMetrics(); !strings.Contains(metrics, "carom_balance_link_measured_bytes_per_second{") {
		t.Error(metrics)
	}
}

func TestStaticRoutesAreBalancedOnceAllHaveThem(t *testing.T) {
	t.Parallel()
	f := pentagon(t, false)
	f.StartAll(`balance.scheme = "lb-pair"`)
	// Host 3 has a second address, behind its router.
	Check(t, f.Sites[2].Host.AddAddr("lo", "203.0.113.3/32"))
	f.Routers[2].CLI("route", "add", "203.0.113.0/24", "via", f.Addr(2))
	f.Sites[2].HostAddr = netip.MustParseAddr("203.0.113.3")
	add := func(site, next int) {
		gateway := f.Routers[site].RouteTo(f.Sites[next].ID.String()).NextHops[0].Address
		f.Routers[site].CLI("route", "add", "203.0.113.0/24", "via", gateway.String())
	}
	add(0, 1)
	add(1, 2)
	crosses(f, 0, 2, false, 2)
	hasProblems(f.Routers[0], t, "balance-bypassed")
	if n := Get[api.Balance](f.Routers[0], "/balance").Bypassed; n == 0 {
		t.Error("no packet was counted")
	}
	add(3, 2)
	add(4, 3)
	crosses(f, 0, 2, false, plannedHops(f, plan.LBPair, 0, 2))
	crosses(f, 1, 2, false, plannedHops(f, plan.LBPair, 1, 2))
}

// BenchmarkAbilene compares every link of a live Abilene with the planner. It takes over a minute.
func BenchmarkAbilene(t *testing.B) {
	labtest.New(t)
	abilene, name := labtest.Data(t, "topo/zoo/Abilene.graphml"), fmt.Sprint("--name=abilene", os.Getpid())
	Check(t, exec.Command(Binary, "lab", "up", name, "--scheme=lb-pair", abilene).Run())
	defer exec.Command(Binary, "lab", "down", name).Run() //nolint:errcheck // nothing is left to check
	for _, traffic := range []string{"worst", "uniform", "worst -6", "uniform -6"} {
		out, err := exec.Command(Binary, append([]string{"lab", "send", name, "--json", "--packets=200000"}, strings.Fields(traffic)...)...).Output()
		var o struct {
			Sent, Delivered int
			Links           []struct{ Planned, Measured float64 }
		}
		Check(t, err, json.Unmarshal(out, &o))
		furthest := 0.0
		for _, l := range o.Links {
			// An almost idle link has too few packets for a ratio of its own.
			furthest = max(furthest, math.Abs(l.Measured-l.Planned)/max(l.Planned, o.Links[0].Planned/10))
		}
		t.Logf("%s: the busiest link has %+v, and no link is more than %.1f%% from its plan", traffic, o.Links[0], 100*furthest)
		if o.Delivered != o.Sent || furthest > 0.05 {
			t.Errorf("%s: %+v", traffic, o)
		}
	}
}

func TestOlderRoutersKeepTheirGuarantee(t *testing.T) {
	t.Parallel()
	f := pentagon(t, false)
	for site := 1; site < 5; site++ {
		f.StartSite(site, `balance.scheme = "lb-pair"`)
	}
	// Without -old-carom, it is this release that runs lb-ecr.
	older, err := f.Sites[0].Node.StartRouter(t.Context(), cmp.Or(*OldCarom, Binary), f.Config(0, `balance.scheme = "lb-ecr"`))
	Check(t, err)
	f.Sites[0].Router = older
	Check(t, f.Await(t.Context()))
	status, err := api.Get[api.Balance](t.Context(), older.API, "/balance")
	if Check(t, err); len(status.Areas[0].Warnings)+len(area(f, 1).Warnings) > 0 {
		t.Errorf("warnings: %q and %q", status.Areas[0].Warnings, area(f, 1).Warnings)
	}
	crosses(f, 0, 1, false, plannedHops(f, plan.LBECR, 0, 1))
	crosses(f, 1, 2, false, plannedHops(f, plan.LBPair, 1, 2))
	for step := 1; step < 5; step++ {
		var matrix []plan.Demand
		for from := range 5 {
			matrix = append(matrix, plan.Demand{From: from, To: (from + step) % 5, Rate: 1})
		}
		m, err := f.Measure(t.Context(), matrix, 10000)
		if Check(t, err); m.Delivered != m.Sent || slices.Max(m.Loads) > 1.08*1.3*status.Areas[0].Utilisation {
			t.Errorf("%d of %d arrived, with loads %.2f", m.Delivered, m.Sent, m.Loads)
		}
	}
}
