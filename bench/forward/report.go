package forward

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"carom/internal/tables/tablegen"
)

// Flags registers the options, all but Routers, with their defaults.
func (o *Options) Flags(flags *pflag.FlagSet) {
	flags.StringVar(&o.TableFile, "table", "", "the full table, as a route file (default: a generated one)")
	flags.StringSliceVar(&o.Tables, "tables", []string{"full", "one"}, "the tables to measure with: full, and one route")
	flags.StringSliceVar(&o.Families, "families", []string{"ipv4", "ipv6"}, "the address families")
	flags.StringSliceVar(&o.Sizes, "sizes", []string{"64", "512", "1518", "imix"}, "frame sizes, with the check sequence")
	flags.DurationVar(&o.Trial, "trial", 250*time.Millisecond, "the length of one trial; RFC 2544 asks for 60s")
	flags.IntVar(&o.Rounds, "rounds", 3, "trials under overload, and searches for the no-loss rate")
	flags.BoolVar(&o.Search, "search", true, "also find the no-loss rate, and the latency at half of it")
	flags.BoolVar(&o.Peak, "peak", false, "also find the most that is delivered at any offered rate")
	flags.BoolVar(&o.Zipf, "zipf", false, tablegen.ZipfUsage)
}

// Write prints results as rows of tab-separated cells.
func Write(w io.Writer, results []Result) {
	fmt.Fprintln(w, "TABLE\tFAMILY\tSIZE\tROUTER\tMPPS\tRANGE\tVS LINUX\tCYCLES\tNO LOSS\tP50 µs\tP99 µs")
	for _, r := range results {
		ratio, cycles, noLoss, p50, p99, mark := "-", "-", "-", "-", "-", ""
		if r.OverLinux > 0 {
			ratio = fmt.Sprintf("%.2f", r.OverLinux)
		}
		if r.Cycles > 0 {
			cycles = fmt.Sprintf("%.0f", r.Cycles)
		}
		if r.Latency != nil {
			noLoss, p50, p99 = fmt.Sprintf("%.3f", r.NoLossRate/1e6), fmt.Sprint(r.Latency.P50), fmt.Sprint(r.Latency.P99)
		}
		if r.GeneratorLimited {
			mark = "*"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%.3f%s\t%.2f-%.2f\t%s\t%s\t%s\t%s\t%s\n",
			r.Table, r.Family, r.Size, r.Router, r.Rate/1e6, mark, r.MinRate/1e6, r.MaxRate/1e6, ratio, cycles, noLoss, p50, p99)
	}
	for _, r := range results {
		if r.PeakRate > 0 {
			fmt.Fprintf(w, "%s (%s, %s, %s) peaks at %.3f Mpps, and delivers %.2f of that when offered %.2f.\n",
				r.Router, r.Table, r.Family, r.Size, r.PeakRate/1e6, r.Rate/r.PeakRate, r.Offered/1e6)
		}
	}
	if slices.ContainsFunc(results, func(r Result) bool { return r.GeneratorLimited }) {
		fmt.Fprintln(w, "* The generator was the limit: the router can do more.")
	}
}
