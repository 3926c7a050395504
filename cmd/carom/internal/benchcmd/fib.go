package benchcmd

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"net/netip"
	"os"

	"github.com/spf13/cobra"

	"carom/bench/fibbench"
	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/fibcmd"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/routefile"
	"carom/internal/tables/tablegen"
	"carom/internal/text/chart"
)

const maxFIBProbes = 64_000_000

func newBenchFIB() *cobra.Command {
	var opts fibbench.Options
	var table, churn, svg string
	cmd := &cobra.Command{
		Use:   "fib",
		Short: "Compare the forwarding tables on lookup, load, updates and memory",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if opts.Algorithms, err = fibcmd.ChosenAlgorithms(opts.Algorithms); err != nil {
				return err
			}
			if opts.Probes < 1 || opts.Probes > maxFIBProbes {
				return cli.Usagef("--probes %d: use 1 to %d", opts.Probes, maxFIBProbes)
			}
			if churn != "" {
				routes, err := fibcmd.LoadRoutes(cmd, churn, routefile.Options{NoNextHops: true})
				if err != nil {
					return err
				}
				opts.Churn = func(yield func(netip.Prefix, bool) bool) {
					routes.All()(func(p netip.Prefix, target *routefile.Target) bool { return yield(p, target != nil) })
				}
			}
			if opts.Prefixes, err = tablegen.Table(table); err != nil {
				return err
			}
			opts.Starting = func(name string) { cmd.PrintErrf("measuring %s with %d prefixes\n", name, len(opts.Prefixes)) }
			results, err := fibbench.Run(cmd.Context(), opts)
			if err != nil {
				return err
			}
			err = cli.Report(cmd, results, func(w io.Writer, results map[string]fibbench.Result) { printFIBBench(w, opts.Algorithms, results) })
			if err != nil || svg == "" {
				return err
			}
			return drawFIBBench(svg, opts.Algorithms, results)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&table, "table", "", "a route file (default: a generated table like the Internet's)")
	flags.StringSliceVar(&opts.Algorithms, "fib", algorithms.Names(), "the algorithms to measure")
	flags.StringVar(&churn, "churn", "", "a route file of updates (default: withdraw and announce random prefixes)")
	flags.IntVar(&opts.Probes, "probes", 4_000_000, "addresses of each family to look up in a pass")
	flags.StringVar(&svg, "svg", "", "also draw the lookup times in this file")
	return cli.JSONFlag(cmd)
}

func printFIBBench(w io.Writer, names []string, results map[string]fibbench.Result) {
	spread := func(best, worst float64) string {
		if best == 0 {
			return "-"
		}
		return fmt.Sprintf("%.1f (%.1f)", best, worst)
	}
	lookups := func(name string, l fibbench.Lookups, more ...any) {
		cli.Row(w, append([]any{name, spread(l.IPv4, l.IPv4Worst), spread(l.IPv6, l.IPv6Worst), int(l.UpdatesPerSecond)}, more...)...)
	}
	megabytes := func(n int) string { return fmt.Sprintf("%.1f", float64(n)/1e6) }
	cli.Row(w, "IDLE", "IPV4 NS (WORST)", "IPV6 NS (WORST)", "UPDATES/S", "LOAD S", "IPV4 MB", "IPV6 MB", "WRITER MB")
	for _, name := range names {
		r := results[name]
		lookups(name, r.Lookups, fmt.Sprintf("%.2f", r.LoadSeconds), megabytes(r.IPv4Bytes), megabytes(r.IPv6Bytes), megabytes(r.WriterBytes))
	}
	if results[names[0]].Churn == nil {
		fmt.Fprintln(w, "\nLookups under churn need a second CPU.")
		return
	}
	cli.Row(w, "\nUNDER CHURN", "IPV4 NS (WORST)", "IPV6 NS (WORST)", "UPDATES/S", "IPV4 OF IDLE", "IPV6 OF IDLE")
	percent := func(share float64) string {
		if share == 0 {
			return "-"
		}
		return fmt.Sprintf("%.0f%%", 100*share)
	}
	for _, name := range names {
		lookups(name, *results[name].Churn, percent(results[name].IPv4ChurnShare), percent(results[name].IPv6ChurnShare))
	}
}

func drawFIBBench(path string, names []string, results map[string]fibbench.Result) error {
	bars := chart.Bars{
		Title:  "Lookup time, best of five passes",
		Groups: []string{"IPv4", "IPv4 under churn", "IPv6", "IPv6 under churn"},
		Y:      chart.Axis{Label: "ns per lookup"},
	}
	for _, name := range names {
		r, churn, series := results[name], fibbench.Lookups{}, chart.Series{Name: name}
		if r.Churn != nil {
			churn = *r.Churn
		}
		for _, ns := range []float64{r.IPv4, churn.IPv4, r.IPv6, churn.IPv6} {
			if ns == 0 {
				ns = math.NaN()
			}
			series.Points = append(series.Points, chart.Point{Y: ns})
		}
		bars.Series = append(bars.Series, series)
	}
	var svg bytes.Buffer
	if err := bars.WriteSVG(&svg); err != nil {
		return err
	}
	return os.WriteFile(path, svg.Bytes(), 0o666)
}
