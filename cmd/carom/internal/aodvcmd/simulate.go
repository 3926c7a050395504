package aodvcmd

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/control/aodvlab"
	"carom/internal/text/chart"
)

func newAODVSimulate() *cobra.Command {
	e, folder := aodvlab.DefaultExperiment(), ""
	cmd := &cobra.Command{
		Use: "simulate", Short: "Run AODV on a simulated mobile radio network", Args: cobra.NoArgs,
		Example: "  carom aodv simulate --variant ext,r-ext --nodes 20,50 --runs 30 --svg charts",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := e.Validate(); err != nil {
				return cli.Usage(err)
			}
			if folder != "" {
				if err := os.MkdirAll(folder, 0o755); err != nil {
					return fmt.Errorf("--svg needs a folder: %w", err)
				}
			}
			update, finish := cli.Progress(cmd, "simulating")
			result, err := aodvlab.Simulate(cmd.Context(), e, update)
			finish()
			if err != nil {
				return err
			}
			if err := cli.Report(cmd, result, printAODVSimulation); err != nil || folder == "" {
				return err
			}
			return drawAODVSimulation(folder, result)
		},
	}
	f := cmd.Flags()
	f.StringSliceVar(&e.Variants, "variant", e.Variants, "any of rfc3561, ext, r-ext, rd and ba; r-ext/no-let and the like lack a part")
	f.IntSliceVar(&e.Nodes, "nodes", e.Nodes, "sizes of the network")
	f.Uint64Var(&e.Seed, "seed", e.Seed, "the first seed")
	f.IntVar(&e.Runs, "runs", e.Runs, "seeds for each variant and size; 2 or more give confidence intervals")
	f.Float64Var(&e.Side, "side", e.Side, "side of the square area, in metres")
	f.Float64Var(&e.Range, "range", e.Range, "radio range, in metres")
	f.Float64Var(&e.MinSpeed, "min-speed", e.MinSpeed, "in metres a second")
	f.Float64Var(&e.MaxSpeed, "max-speed", e.MaxSpeed, "in metres a second; 0 keeps the nodes still")
	f.DurationVar(&e.Pause, "pause", e.Pause, "pause at each waypoint")
	f.DurationVar(&e.Duration, "duration", e.Duration, "simulated time")
	f.IntVar(&e.Connections, "connections", e.Connections, "constant-rate flows, each one way")
	f.IntVar(&e.Queries, "queries", e.Queries, "single packets from random nodes to the flows' sources")
	f.DurationVar(&e.Interval, "interval", e.Interval, "time between a flow's packets")
	f.IntVar(&e.PacketBytes, "size", e.PacketBytes, "payload of a packet, in bytes")
	f.Float64Var(&e.ControlFactor, "control-factor", e.ControlFactor, "scales the forwarding probability of ext and r-ext")
	f.StringVar(&e.MovementFile, "movement", "", "an ns-2 movement `file`, instead of random waypoints")
	f.StringVar(&folder, "svg", "", "write a chart of each metric into this `folder`")
	for _, random := range []string{"nodes", "side", "min-speed", "max-speed", "pause"} {
		cmd.MarkFlagsMutuallyExclusive("movement", random)
	}
	return cli.JSONFlag(cmd)
}

var aodvMetrics = []struct {
	file, title, unit string
	scale             float64
	of                func(aodvlab.Point) aodvlab.Estimate
}{
	{"delivery", "Packet delivery ratio", "% of packets sent", 100, func(p aodvlab.Point) aodvlab.Estimate { return p.DeliveryRatio }},
	{"throughput", "Throughput", "kbit/s", 1, func(p aodvlab.Point) aodvlab.Estimate { return p.Throughput }},
	{"dropped", "Packets dropped", "packets", 1, func(p aodvlab.Point) aodvlab.Estimate { return p.Dropped }},
	{"delay", "Mean end-to-end delay", "ms", 1, func(p aodvlab.Point) aodvlab.Estimate { return p.Delay }},
	{"overhead", "Routing overhead", "routing packets per delivered packet", 1, func(p aodvlab.Point) aodvlab.Estimate { return p.Overhead }},
}

func printAODVSimulation(w io.Writer, s aodvlab.Simulation) {
	cli.Row(w, "NODES", "VARIANT", "DELIVERED %", "KBIT/S", "DROPPED", "DELAY MS", "OVERHEAD", "LOOPS")
	for _, p := range s.Points {
		cells := []any{p.Nodes, p.Variant}
		for _, metric := range aodvMetrics {
			switch e := metric.of(p); e.Runs {
			case 0:
				cells = append(cells, "-")
			case 1:
				cells = append(cells, fmt.Sprintf("%.1f", e.Mean*metric.scale))
			default:
				cells = append(cells, fmt.Sprintf("%.1f ± %.1f", e.Mean*metric.scale, e.CI95*metric.scale))
			}
		}
		cli.Row(w, append(cells, p.Loops)...)
	}
	note := "One seed each; --runs 30 gives confidence intervals."
	if runs := s.Points[0].DeliveryRatio.Runs; runs > 1 {
		note = fmt.Sprintf("Means of %d seeds, with 95%% confidence intervals.", runs)
	}
	fmt.Fprintf(w, "\n%s Overhead is routing packets per delivered packet.\n", note)
}

func drawAODVSimulation(folder string, s aodvlab.Simulation) error {
	for _, metric := range aodvMetrics {
		picture := chart.Lines{Title: metric.title, X: chart.Axis{Label: "nodes"}, Y: chart.Axis{Label: metric.unit, Tight: metric.file == "delivery"}}
		if runs := s.Points[0].DeliveryRatio.Runs; runs > 1 {
			picture.Title += fmt.Sprintf(" (%d seeds, 95%% confidence)", runs)
		}
		for _, p := range s.Points {
			i := slices.IndexFunc(picture.Series, func(s chart.Series) bool { return s.Name == p.Variant })
			if i < 0 {
				i, picture.Series = len(picture.Series), append(picture.Series, chart.Series{Name: p.Variant})
			}
			if e := metric.of(p); e.Runs > 0 {
				picture.Series[i].Points = append(picture.Series[i].Points, chart.Point{X: float64(p.Nodes), Y: e.Mean * metric.scale, Err: e.CI95 * metric.scale})
			}
		}
		var svg bytes.Buffer
		if err := picture.WriteSVG(&svg); err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(folder, "aodv-"+metric.file+".svg"), svg.Bytes(), 0o644); err != nil {
			return err
		}
	}
	return nil
}
