package e2e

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
	"carom/internal/api"
	"carom/internal/lab/fabriclab"
	"carom/internal/lab/labtest"
)

// pentagon is a ring whose edges have 1 Mbit/s and whose links 1.3, which balancing guarantees and ECMP does not.
func pentagon(t *testing.T, ipv6 bool) *fabric {
	return buildFabricWith(t, 5, func(n *fabriclab.Network) {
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
func (r *router) hasProblems(t *testing.T, names ...string) {
	t.Helper()
	eventually(t, func() error {
		var got []string
		for _, p := range get[api.Status](r, "/status").Named {
			if strings.HasPrefix(p.Text, "balancing") {
				got = append(got, p.Name)
			}
		}
		slices.Sort(got)
		slices.Sort(names)
		return expect(slices.Equal(got, names), "the problems are %q, want %q", got, names)
	})
}

// crosses waits until traffic from one host to another crosses so many links on average.
func (f *fabric) crosses(from, to int, ipv6 bool, hops float64) {
	f.t.Helper()
	eventually(f.t, func() error {
		m, err := f.Send(f.t.Context(), []fabriclab.Demand{{From: from, To: to, Rate: 1}}, fabriclab.Traffic{Packets: 2000, Size: 1500, IPv6: ipv6})
		got := 0.0
		for _, load := range m.Loads {
			got += load
		}
		return expect(err == nil && m.Delivered == m.Sent && math.Abs(got-hops) < 0.08,
			"%d of %d arrived, over %.2f links, want %.2f: %v", m.Delivered, m.Sent, got, hops, err)
	})
}

// plannedHops returns the mean number of links between two hosts under a scheme.
func (f *fabric) plannedHops(scheme plan.Scheme, from, to int) (hops float64) {
	p, err := plan.Solve(f.t.Context(), f.Topology, scheme)
	check(f.t, err)
	loads, err := p.LinkLoads(f.t.Context(), []plan.Demand{{From: from, To: to, Rate: 1}})
	check(f.t, err)
	for _, load := range loads {
		hops += load
	}
	return hops
}

func TestPairsInBothFamilies(t *testing.T) {
	t.Parallel()
	f := pentagon(t, true)
	const pair = "balance.scheme = \"lb-pair\"\n"
	f.startAll(pair + "balance.advise = true")
	if a := f.area(0); a.State != "advising" || a.Throughput < 1.5*a.ECMPThroughput || len(a.Pairs) != 4 {
		t.Errorf("%+v", a)
	}
	f.crosses(0, 2, false, 2)

	for site, path := range []string{"", "dataplane.shortcut = false", `balance.split = "packet"`, "", ""} {
		check(t, f.routers[site].reload(f.Config(site, pair+path)))
	}
	for from := range 3 {
		for _, to := range []int{from + 1, from + 2} {
			hops := f.plannedHops(plan.LBPair, from, to)
			if common := f.plannedHops(plan.LBECR, from, to); to == from+1 && hops > common-0.2 {
				t.Fatalf("the test cannot tell %.2f links from lb-ecr's %.2f", hops, common)
			}
			f.crosses(from, to, false, hops)
			f.crosses(from, to, true, hops)
		}
	}

	check(t, f.SetCables(2, 3, false))
	f.routers[0].hasProblems(t, "guarantee-broken:area-0.0.0.0")
	check(t, f.SetCables(2, 3, true))
	f.routers[0].hasProblems(t)
}

func TestOverloadIsMeasuredAndNamed(t *testing.T) {
	t.Parallel()
	f := pentagon(t, false)
	f.startAll("balance = { scheme = \"lb-pair\", demands = \"measured\" }")
	// While the edges are idle, ECMP is enough.
	eventually(t, func() error { return expect(f.area(0).State == "shortest-paths", "%+v", f.area(0)) })
	f.routers[0].hasProblems(t)
	go f.Send(t.Context(), []fabriclab.Demand{{From: 0, To: 2, Rate: 1}}, fabriclab.Traffic{Packets: 40000, Size: 1000, Rate: 3e6}) //nolint:errcheck // the test's end stops it
	f.routers[0].hasProblems(t, "edge-overload:edge", "guarantee-broken:area-0.0.0.0", "link-overload:"+f.port(0, 1), "link-overload:"+f.port(0, 4))
	// A bystander sees it all.
	eventually(t, func() error {
		a, sent := show[api.Balance](f.routers[3], "show", "balance", "--links").Areas[0], 0.0
		for _, l := range a.Links {
			if l.From == "198.18.0.1" && l.Measured != nil && l.Guaranteed != nil {
				sent += *l.Measured
			}
		}
		return expect(a.State == "balancing" && sent > 3e6 && sent < 3.4e6 && a.Edges[0].Ingress > 2.9e6 && a.Edges[0].Ingress < 4e6 &&
			strings.Contains(strings.Join(a.Warnings, " "), "link 198.18.0.1 > 198.18.0.2 carries"), "router 1 sends %v in %+v", sent, a)
	})
	if metrics := f.routers[3].checkMetrics(); !strings.Contains(metrics, "carom_balance_link_measured_bytes_per_second{") {
		t.Error(metrics)
	}
}

func TestStaticRoutesAreBalancedOnceAllHaveThem(t *testing.T) {
	t.Parallel()
	f := pentagon(t, false)
	f.startAll(`balance.scheme = "lb-pair"`)
	// Host 3 has a second address, behind its router.
	check(t, f.Sites[2].Host.AddAddr("lo", "203.0.113.3/32"))
	f.routers[2].cli("route", "add", "203.0.113.0/24", "via", f.addr(2))
	f.Sites[2].HostAddr = netip.MustParseAddr("203.0.113.3")
	add := func(site, next int) {
		gateway := f.routers[site].routeTo(f.Sites[next].ID.String()).NextHops[0].Address
		f.routers[site].cli("route", "add", "203.0.113.0/24", "via", gateway.String())
	}
	add(0, 1)
	add(1, 2)
	f.crosses(0, 2, false, 2)
	f.routers[0].hasProblems(t, "balance-bypassed")
	if n := get[api.Balance](f.routers[0], "/balance").Bypassed; n == 0 {
		t.Error("no packet was counted")
	}
	add(3, 2)
	add(4, 3)
	f.crosses(0, 2, false, f.plannedHops(plan.LBPair, 0, 2))
	f.crosses(1, 2, false, f.plannedHops(plan.LBPair, 1, 2))
}

// BenchmarkAbilene compares every link of a live Abilene with the planner. It takes over a minute.
func BenchmarkAbilene(t *testing.B) {
	labtest.New(t)
	abilene, name := labtest.Data(t, "topo/zoo/Abilene.graphml"), fmt.Sprint("--name=abilene", os.Getpid())
	check(t, exec.Command(binary, "lab", "up", name, "--scheme=lb-pair", abilene).Run())
	defer exec.Command(binary, "lab", "down", name).Run() //nolint:errcheck // nothing is left to check
	for _, traffic := range []string{"worst", "uniform", "worst -6", "uniform -6"} {
		out, err := exec.Command(binary, append([]string{"lab", "send", name, "--json", "--packets=200000"}, strings.Fields(traffic)...)...).Output()
		var o struct {
			Sent, Delivered int
			Links           []struct{ Planned, Measured float64 }
		}
		check(t, err, json.Unmarshal(out, &o))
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
		f.start(site, `balance.scheme = "lb-pair"`)
	}
	// Without -old-carom, it is this release that runs lb-ecr.
	older, err := f.Sites[0].Node.StartRouter(t.Context(), cmp.Or(*oldCarom, binary), f.Config(0, `balance.scheme = "lb-ecr"`))
	check(t, err)
	f.Sites[0].Router = older
	check(t, f.Await(t.Context()))
	status, err := api.Get[api.Balance](t.Context(), older.API, "/balance")
	if check(t, err); len(status.Areas[0].Warnings)+len(f.area(1).Warnings) > 0 {
		t.Errorf("warnings: %q and %q", status.Areas[0].Warnings, f.area(1).Warnings)
	}
	f.crosses(0, 1, false, f.plannedHops(plan.LBECR, 0, 1))
	f.crosses(1, 2, false, f.plannedHops(plan.LBPair, 1, 2))
	for step := 1; step < 5; step++ {
		var matrix []plan.Demand
		for from := range 5 {
			matrix = append(matrix, plan.Demand{From: from, To: (from + step) % 5, Rate: 1})
		}
		m, err := f.Measure(t.Context(), matrix, 10000)
		if check(t, err); m.Delivered != m.Sent || slices.Max(m.Loads) > 1.08*1.3*status.Areas[0].Utilisation {
			t.Errorf("%d of %d arrived, with loads %.2f", m.Delivered, m.Sent, m.Loads)
		}
	}
}
