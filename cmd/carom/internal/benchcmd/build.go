package benchcmd

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/fibcmd"
	"carom/cmd/carom/internal/offline"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/tablegen"
	"carom/internal/text/chart"
)

// buildTimes is one algorithm's, for each family.
type buildTimes struct {
	IPv4 []offline.Build `json:"ipv4"`
	IPv6 []offline.Build `json:"ipv6"`
}

func newBenchBuild() *cobra.Command {
	const maxSteps = 100
	var names []string
	var table, svg string
	var steps int
	cmd := &cobra.Command{
		Use: "build", Short: "Time the building of each forwarding table against its size", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			names, err := fibcmd.ChosenAlgorithms(names)
			if err != nil {
				return err
			}
			if steps < 1 || steps > maxSteps {
				return cli.Usagef("--steps %d: use 1 to %d", steps, maxSteps)
			}
			if err := cli.CheckOutputs([]string{table}, svg); err != nil {
				return err
			}
			results, err := measureBuilds(cmd, table, names, steps)
			if err != nil {
				return cli.Interrupted(cmd, err)
			}
			if svg != "" {
				if err := cli.SaveFile(svg, buildPicture(names, results).WriteSVG); err != nil {
					return err
				}
			}
			return cli.Report(cmd, results, func(w io.Writer, results map[string]buildTimes) { printBuilds(w, names, results) })
		},
	}
	cmd.Flags().StringVar(&table, "table", "", "a route file (default: a generated table like the Internet's)")
	cmd.Flags().StringSliceVar(&names, "fib", algorithms.Names(), "the algorithms to measure")
	cmd.Flags().IntVar(&steps, "steps", 4, "the number of sizes")
	cmd.Flags().StringVar(&svg, "svg", "", "also draw the times in this file")
	return cli.JSONFlag(cmd)
}

func measureBuilds(cmd *cobra.Command, table string, names []string, steps int) (map[string]buildTimes, error) {
	prefixes, err := tablegen.Table(table)
	if err != nil {
		return nil, err
	}
	if len(prefixes) == 0 {
		return nil, fmt.Errorf("%s has no prefixes", table)
	}
	ipv4, ipv6 := tablegen.Split(prefixes)
	results := map[string]buildTimes{}
	for _, name := range names {
		cmd.PrintErrf("building %s with %d prefixes\n", name, len(prefixes))
		var times buildTimes
		if times.IPv4, err = offline.MeasureBuild(cmd.Context(), name, ipv4, steps); err != nil {
			return nil, err
		}
		if times.IPv6, err = offline.MeasureBuild(cmd.Context(), name, ipv6, steps); err != nil {
			return nil, err
		}
		results[name] = times
	}
	return results, nil
}

// eachCurve visits the algorithms of one family, and then of the other.
func eachCurve(names []string, results map[string]buildTimes, visit func(family, name string, builds []offline.Build)) {
	for _, name := range names {
		visit("IPv4", name, results[name].IPv4)
	}
	for _, name := range names {
		visit("IPv6", name, results[name].IPv6)
	}
}

func printBuilds(w io.Writer, names []string, results map[string]buildTimes) {
	cli.Row(w, "FAMILY", "FIB", "PREFIXES", "SECONDS", "NS A PREFIX")
	eachCurve(names, results, func(family, name string, builds []offline.Build) {
		for _, b := range builds {
			cli.Row(w, family, name, b.Prefixes, fmt.Sprintf("%.3f", b.Seconds), int(1e9*b.Seconds/float64(b.Prefixes)))
		}
	})
}

func buildPicture(names []string, results map[string]buildTimes) chart.Lines {
	lines := chart.Lines{Title: "Time to build a table", X: chart.Axis{Label: "prefixes"}, Y: chart.Axis{Label: "seconds"}}
	eachCurve(names, results, func(family, name string, builds []offline.Build) {
		series := chart.Series{Name: name + ", " + family}
		for _, b := range builds {
			series.Points = append(series.Points, chart.Point{X: float64(b.Prefixes), Y: b.Seconds})
		}
		if len(builds) > 0 {
			lines.Series = append(lines.Series, series)
		}
	})
	return lines
}
