package balancing

import (
	"fmt"
	"net"
	"slices"
	"syscall"
	"testing"
	"time"

	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/labtest"
)

// BenchmarkFrozenIntermediate times how long the other routers of a ring take to
// send no more traffic to one that freezes.
func BenchmarkFrozenIntermediate(b *testing.B) {
	f := BuildFabric(b, 4, ring...)
	for site := range f.Sites {
		f.Routers[site] = StartRouter(b, f.Sites[site].Node, QuickBFD.On(f.Config(site, `balance.scheme = "valiant"`), "l0", "l1", "l2", "l3"))
		f.Sites[site].Router = f.Routers[site].Router
	}
	uses := func(site int) bool {
		return slices.ContainsFunc(area(f, site).Intermediates, func(i api.Intermediate) bool { return i.Router == f.Sites[1].ID && i.Share > 0 })
	}
	var times []time.Duration
	for b.Loop() {
		Check(b, f.Await(b.Context()))
		Eventually(b, func() error { return Expect(uses(0) && uses(2) && uses(3), "it is no intermediate") })
		time.Sleep(3 * time.Second) // past every hold-down
		began := time.Now()
		for f.Routers[1].Signal(syscall.SIGSTOP); (uses(0) || uses(2) || uses(3)) && time.Since(began) < Patience; {
			time.Sleep(2 * time.Millisecond)
		}
		times = append(times, time.Since(began))
		f.Routers[1].Signal(syscall.SIGCONT)
	}
	WorstOf(b, times)
}

// BenchmarkBalancedOnVeth floods a ring of four from one host to the opposite one, without and
// with balancing in turn. Every way there has two links, and all three routers share the sender's CPU.
func BenchmarkBalancedOnVeth(b *testing.B) {
	const rounds = 7
	f := BuildFabric(b, 4, ring...)
	for site, s := range f.Sites {
		labtest.Run(b, s.Host, "ethtool", "-K", "eth0", "gro", "on")
		f.Routers[site] = StartRouter(b, s.Node, f.Config(site, ""))
		s.Router = f.Routers[site].Router
	}
	from, to := f.Sites[0], f.Sites[2]
	delivered := func(scheme string) float64 {
		for site, r := range f.Routers {
			Check(b, r.Reload(f.Config(site, fmt.Sprintf("balance.scheme = %q", scheme))))
		}
		Check(b, f.Await(b.Context()))
		before := f.Routers[2].Port("edge").TxPackets
		labtest.Run(b, from.Host, Binary, "gen", "--tx", "eth0", "--gateway", net.HardwareAddr(MACOf(b, from.Node, "edge")).String(),
			"--source", from.HostAddr.String(), "--destination", to.HostAddr.String(), "--flows", "10000", "--duration", "500ms")
		return float64(f.Routers[2].Port("edge").TxPackets - before)
	}
	var ratios []float64
	for b.Loop() {
		for range rounds {
			ratios = append(ratios, delivered("valiant")/delivered("off"))
		}
	}
	c := f.Routers[0].Counters()
	b.ReportMetric(slices.Sorted(slices.Values(ratios))[len(ratios)/2], "of-plain")
	b.ReportMetric(float64(c.Events["shortcut"])/float64(c.Received), "by-shortcut")
	b.ReportMetric(2*float64(c.Events["encapsulated"])/float64(c.Received), "tunnelled")
}
