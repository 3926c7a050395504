package balancing

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"carom/bench/forward"
	"carom/bench/gen"
	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
)

// BenchmarkServiceAgainstDNAT sends the same UDP flows to a service with four
// backends in Carom and in nftables, in turns, and reports the median rates.
func BenchmarkServiceAgainstDNAT(b *testing.B) {
	const flows, rounds = 50_000, 5
	labtest.New(b) // skips without privileges
	table, file := []netip.Prefix{netip.MustParsePrefix("198.19.0.0/16")}, filepath.Join(b.TempDir(), "table.txt")
	Check(b, tablegen.Write(file, table))
	names, rigs := []string{"carom", "nftables"}, make([]*forward.Rig, 2)
	for i := range rigs {
		rig, err := forward.NewRig(table, file)
		Check(b, err)
		b.Cleanup(rig.Close)
		rigs[i] = rig
	}
	StartRouter(b, rigs[0].Router, rigs[0].Config("")+`[[service]]
address = "198.18.100.1:9"
protocol = "udp"
backends = ["198.19.0.1", "198.19.0.2", "198.19.0.3", "198.19.0.4"]
`)
	Check(b, rigs[0].PinXDP(), forward.Linux.Start(b.Context(), rigs[1]))
	labtest.Run(b, rigs[1].Router, "nft", `table ip balance { chain in4 { type nat hook prerouting priority dstnat; `+
		`ip daddr 198.18.100.1 udp dport 9 dnat to numgen inc mod 4 map { 0: 198.19.0.1, 1: 198.19.0.2, 2: 198.19.0.3, 3: 198.19.0.4 }; }; }`)
	load := gen.Load{Destinations: []netip.Addr{netip.MustParseAddr("198.18.100.1")}, Flows: flows, Sizes: []int{64}, Duration: time.Second}
	rates := make([][]float64, len(rigs))
	for b.Loop() {
		for round := range 1 + rounds { // the first opens the flows
			for i, rig := range rigs {
				trial, err := rig.Send(b.Context(), load)
				if Check(b, err); trial.Received == 0 {
					b.Fatalf("%s delivered nothing", names[i])
				} else if round > 0 {
					rates[i] = append(rates[i], float64(trial.Received)/trial.Seconds/1e6)
				}
			}
		}
	}
	for i, name := range names {
		slices.Sort(rates[i])
		b.ReportMetric(rates[i][len(rates[i])/2], fmt.Sprint(name, "-Mpps"))
	}
}
