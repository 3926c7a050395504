package plancmd

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/cmd/carom/internal/cli"
	"carom/internal/text/chart"
)

type curveFlags struct {
	schemes, offered []string
	matrix, svg      string
	simulation       plan.Simulation
}

type curvesReport struct {
	Schemes map[plan.Scheme]*curveReport `json:"schemes"`
}

type curveReport struct {
	Limit  float64      `json:"limit"`
	Points []curvePoint `json:"points"`
}

type curvePoint struct {
	Offered   float64 `json:"offered"`
	Delivered float64 `json:"delivered"`
}

func planSimulateCommand() *cobra.Command {
	var f curveFlags
	cmd := &cobra.Command{
		Use:     "simulate TOPOLOGY",
		Short:   "Simulate delivered against offered load, into overload",
		Long:    "Send packets through tail-drop queues, in each scheme's own critical matrix or in a given one.\n\n" + TopologyHelp,
		Example: "  carom plan simulate dragonfly:a=4,h=4,servers=2 --scheme ecmp,lb-ecr --svg curves.svg",
		Args:    OneTopology,
		RunE:    func(cmd *cobra.Command, args []string) error { return runPlanSimulate(cmd, args[0], f) },
	}
	schemesFlag(cmd, &f.schemes)
	cmd.Flags().StringVar(&f.matrix, "matrix", "", "send the traffic in this `file`: FROM TO RATE on each line, or a square table")
	cmd.Flags().StringSliceVar(&f.offered, "offered", nil, "total `rates` to offer (default up to twice the best limit)")
	cmd.Flags().IntVar(&f.simulation.Queue, "queue", 64, "packets that each link can hold")
	cmd.Flags().IntVar(&f.simulation.Packets, "packets", 0, "packets to send at each rate (default enough to fill the busiest queue 40 times)")
	cmd.Flags().Uint64Var(&f.simulation.Seed, "seed", 1, "seed of the random choices")
	cmd.Flags().StringVar(&f.svg, "svg", "", "draw the curves in this `file`")
	return cli.JSONFlag(cmd)
}

func (f *curveFlags) parse() error {
	if f.simulation.Queue < 1 || f.simulation.Packets < 0 {
		return cli.Usagef("--queue and --packets must be at least 1")
	}
	for _, text := range f.offered {
		rate, err := topology.ParseRate(text)
		if err != nil || rate == 0 {
			return cli.Usagef("--offered %s: give total rates above 0, such as 50 or 10Gbit", text)
		}
		f.simulation.Offered = append(f.simulation.Offered, rate)
	}
	slices.Sort(f.simulation.Offered)
	return nil
}

func runPlanSimulate(cmd *cobra.Command, argument string, f curveFlags) error {
	schemes, err := parseSchemes(f.schemes)
	if err = cmp.Or(err, f.parse(), cli.CheckOutputs([]string{argument, f.matrix}, f.svg)); err != nil {
		return err
	}
	t, err := LoadTopology(cmd, argument)
	if err != nil {
		return err
	}
	if f.matrix != "" {
		var warnings []string
		if f.simulation.Matrix, warnings, err = plan.LoadMatrix(f.matrix, t); err != nil {
			return err
		}
		for _, w := range warnings {
			cli.Warn(cmd, w)
		}
	}
	plans, err := solveSchemes(cmd, t, schemes)
	if err != nil {
		return err
	}
	result, err := simulateCurves(cmd, t, plans, f.simulation)
	if err != nil {
		return err
	}
	if f.svg != "" {
		if err := cli.SaveFile(f.svg, curvesPicture(argument, f.matrix, plans, result).WriteSVG); err != nil {
			return err
		}
	}
	return cli.Report(cmd, result, func(w io.Writer, r curvesReport) {
		cli.Row(w, "SCHEME", "LIMIT", "OFFERED", "DELIVERED", "LOST")
		for _, p := range plans {
			curve := r.Schemes[p.Scheme]
			for _, point := range curve.Points {
				cli.Row(w, p.Scheme, planRate(curve.Limit), planRate(point.Offered), planRate(point.Delivered),
					planPercent(1-point.Delivered/point.Offered))
			}
		}
	})
}

func simulateCurves(cmd *cobra.Command, t *topology.Topology, plans []*plan.Plan, given plan.Simulation) (curvesReport, error) {
	result, highest := curvesReport{map[plan.Scheme]*curveReport{}}, 0.0
	for _, p := range plans {
		limit, err := lossFreeLimit(cmd, t, p, given.Matrix)
		if err != nil {
			return result, err
		}
		result.Schemes[p.Scheme], highest = &curveReport{Limit: limit}, max(highest, limit)
	}
	for _, p := range plans {
		s, curve := given, result.Schemes[p.Scheme]
		if s.Matrix == nil {
			s.Matrix = p.CriticalMatrix
		}
		if s.Offered == nil {
			s.Offered = offeredRates(curve.Limit, highest)
		}
		update, finish := cli.Progress(cmd, "simulating "+string(p.Scheme))
		delivered, err := p.Simulate(cmd.Context(), s, plan.WithProgress(update))
		finish()
		if err != nil {
			return result, err
		}
		for i, offered := range s.Offered {
			curve.Points = append(curve.Points, curvePoint{offered, delivered[i]})
		}
	}
	return result, nil
}

// lossFreeLimit returns the total rate at which a matrix first fills a link.
func lossFreeLimit(cmd *cobra.Command, t *topology.Topology, p *plan.Plan, matrix []plan.Demand) (float64, error) {
	if matrix == nil {
		return p.Throughput, nil
	}
	loads, err := p.LinkLoads(cmd.Context(), matrix)
	if err != nil {
		return 0, err
	}
	total, utilisation := 0.0, 0.0
	for _, d := range matrix {
		total += d.Rate
	}
	for l, load := range loads {
		utilisation = max(utilisation, load/t.Links[l].Capacity)
	}
	if utilisation == 0 {
		return 0, fmt.Errorf("the matrix sends nothing between routers: give some pair a rate above 0")
	}
	return total / utilisation, nil
}

// offeredRates brackets a scheme's own limit, then runs on to where all curves end.
func offeredRates(limit, highest float64) []float64 {
	rates := []float64{0.5 * limit, 0.9 * limit, limit, 1.1 * limit}
	for _, part := range []float64{0.25, 0.5, 0.75, 1, 1.25, 1.5, 2} {
		if part*highest > 1.15*limit {
			rates = append(rates, part*highest)
		}
	}
	return rates
}

func curvesPicture(argument, matrix string, plans []*plan.Plan, r curvesReport) chart.Lines {
	picture := chart.Lines{Title: filepath.Base(argument) + ", " + filepath.Base(cmp.Or(matrix, "each scheme's critical matrix")),
		X: chart.Axis{Label: "Offered load"}, Y: chart.Axis{Label: "Delivered load"}}
	for _, p := range plans {
		series := chart.Series{Name: string(p.Scheme), Points: []chart.Point{{}}}
		for _, point := range r.Schemes[p.Scheme].Points {
			series.Points = append(series.Points, chart.Point{X: point.Offered, Y: point.Delivered})
		}
		picture.Series = append(picture.Series, series)
	}
	return picture
}
