package e2e

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"carom/internal/lab/labtest"
)

// BenchmarkBalancedOnVeth floods a ring of four from one host to the opposite one, without and
// with balancing in turn. Every way there has two links, and all three routers share the sender's CPU.
func BenchmarkBalancedOnVeth(b *testing.B) {
	const rounds = 7
	f := buildFabric(b, 4, ring...)
	for site, s := range f.Sites {
		labtest.Run(b, s.Host, "ethtool", "-K", "eth0", "gro", "on")
		f.routers[site] = startRouter(b, s.Node, f.Config(site, ""))
		s.Router = f.routers[site].Router
	}
	from, to := f.Sites[0], f.Sites[2]
	delivered := func(scheme string) float64 {
		for site, r := range f.routers {
			check(b, r.reload(f.Config(site, fmt.Sprintf("balance.scheme = %q", scheme))))
		}
		check(b, f.Await(b.Context()))
		before := f.routers[2].port("edge").TxPackets
		labtest.Run(b, from.Host, binary, "gen", "--tx", "eth0", "--gateway", net.HardwareAddr(macOf(b, from.Node, "edge")).String(),
			"--source", from.HostAddr.String(), "--destination", to.HostAddr.String(), "--flows", "10000", "--duration", "500ms")
		return float64(f.routers[2].port("edge").TxPackets - before)
	}
	var ratios []float64
	for b.Loop() {
		for range rounds {
			ratios = append(ratios, delivered("valiant")/delivered("off"))
		}
	}
	c := f.routers[0].counters()
	b.ReportMetric(slices.Sorted(slices.Values(ratios))[len(ratios)/2], "of-plain")
	b.ReportMetric(float64(c.Events["shortcut"])/float64(c.Received), "by-shortcut")
	b.ReportMetric(2*float64(c.Events["encapsulated"])/float64(c.Received), "tunnelled")
}
