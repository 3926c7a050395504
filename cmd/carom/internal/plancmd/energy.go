package plancmd

import (
	"cmp"
	"fmt"
	"io"
	"math"

	"github.com/spf13/cobra"

	"carom/balancer/energy"
	"carom/balancer/plan"
	"carom/cmd/carom/internal/cli"
)

type sleepFlags struct {
	method, scheme, svg string
	options             energy.Options
}

type sleepReport struct {
	Method       energy.Method   `json:"method"`
	Scheme       plan.Scheme     `json:"scheme"`
	Links        int             `json:"links"`
	Cables       int             `json:"cables"`
	Asleep       []linkEnds      `json:"asleep"`
	CablesAsleep []linkEnds      `json:"cables_asleep"`
	Stretch      float64         `json:"stretch"`
	WorstStretch float64         `json:"worst_stretch"`
	ExtraHops    int             `json:"extra_hops"`
	Before       guaranteeReport `json:"before"`
	After        guaranteeReport `json:"after"`
}

type guaranteeReport struct {
	Throughput float64 `json:"throughput"`
	Load       float64 `json:"load"`
}

func planEnergyCommand() *cobra.Command {
	var f sleepFlags
	cmd := &cobra.Command{
		Use:     "energy TOPOLOGY",
		Short:   "Choose links to put to sleep",
		Long:    "Choose links that can sleep while every router stays reachable, and report what that costs.\n\n" + TopologyHelp,
		Example: "  carom plan energy fat-tree:ports=4 --load 0.25 --keep-redundancy --svg asleep.svg",
		Args:    OneTopology,
		RunE:    func(cmd *cobra.Command, args []string) error { return runPlanEnergy(cmd, args[0], f) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.method, "method", string(energy.MaxCompatibility), "standard, max-compatibility or min-used-links")
	flags.Float64Var(&f.options.Load, "load", 0, "keep this `fraction` of the declared demands guaranteed")
	flags.BoolVar(&f.options.KeepRedundancy, "keep-redundancy", false, "create no new single point of failure")
	flags.BoolVar(&f.options.WholeCables, "whole-cables", false, "sleep both directions of a cable or neither, as the router does")
	flags.IntVar(&f.options.Exporters, "exporters", 0, "the most exporters that the standard method may choose (default no limit)")
	flags.StringVar(&f.scheme, "scheme", string(plan.ECMP), "the routing scheme whose guarantee counts")
	flags.StringVar(&f.svg, "svg", "", "draw the sleeping links in this `file`")
	return cli.JSONFlag(cmd)
}

func (f *sleepFlags) parse() (err error) {
	o := &f.options
	if o.Method, err = energy.ParseMethod(f.method); err != nil {
		return cli.Usage(err)
	}
	if o.Scheme, err = plan.ParseScheme(f.scheme); err != nil {
		return cli.Usage(err)
	}
	if !(o.Load >= 0) || math.IsInf(o.Load, 0) {
		return cli.Usagef("--load %v must be a fraction of the demands, such as 0.3", o.Load)
	}
	if o.Exporters < 0 || o.Exporters > 0 && o.Method != energy.Standard {
		return cli.Usagef("--exporters takes a number above 0, and needs --method standard")
	}
	return nil
}

func runPlanEnergy(cmd *cobra.Command, argument string, f sleepFlags) error {
	if err := cmp.Or(f.parse(), cli.CheckOutputs([]string{argument}, f.svg)); err != nil {
		return err
	}
	t, err := LoadTopology(cmd, argument)
	if err != nil {
		return err
	}
	o := f.options
	update, finish := cli.Progress(cmd, "choosing links")
	o.Progress = update
	p, err := energy.Solve(cmd.Context(), t, o)
	finish()
	if err != nil {
		return err
	}
	if len(p.Asleep) == 0 && p.Before.Load < o.Load*(1-1e-9) {
		cli.Warn(cmd, fmt.Sprintf("nothing sleeps: with every link awake, %s guarantees only %.4g of the demands, "+
			"less than --load %v", o.Scheme, p.Before.Load, o.Load))
	}
	if f.svg != "" {
		if err := cli.SaveFile(f.svg, sleepPicture(argument, t, o.Method, p).WriteSVG); err != nil {
			return err
		}
	}
	r := sleepReport{o.Method, o.Scheme, len(t.Links), len(t.Cables()), []linkEnds{}, []linkEnds{},
		p.Stretch, p.WorstStretch, p.ExtraHops, guaranteeReport(p.Before), guaranteeReport(p.After)}
	var lines []string
	inCable := map[int]bool{}
	for _, cable := range p.Cables {
		r.CablesAsleep, lines = append(r.CablesAsleep, endsOf(t, cable[0])), append(lines, endsOf(t, cable[0]).cable())
		inCable[cable[0]], inCable[cable[len(cable)-1]] = true, true
	}
	for _, l := range p.Asleep {
		if r.Asleep = append(r.Asleep, endsOf(t, l)); !inCable[l] {
			lines = append(lines, endsOf(t, l).String())
		}
	}
	return cli.Report(cmd, r, func(w io.Writer, r sleepReport) { printSleep(w, r, lines) })
}

func printSleep(w io.Writer, r sleepReport, links []string) {
	for _, link := range links {
		cli.Row(w, "asleep", link)
	}
	if len(links) > 0 {
		fmt.Fprintln(w)
	}
	part := func(some, all int) string {
		return fmt.Sprintf("%d of %d (%s)", some, all, planPercent(float64(some)/float64(all)))
	}
	guarantee := func(g guaranteeReport) string {
		return fmt.Sprintf("%s under %s (%s of the demands)", planRate(g.Throughput), r.Scheme, planPercent(g.Load))
	}
	cli.Row(w, "Method", r.Method)
	cli.Row(w, "Directed links asleep", part(len(r.Asleep), r.Links))
	cli.Row(w, "Whole cables asleep", part(len(r.CablesAsleep), r.Cables))
	cli.Row(w, "Path stretch", fmt.Sprintf("%.3f on average, %.3f at worst; at most %d extra hops", r.Stretch, r.WorstStretch, r.ExtraHops))
	cli.Row(w, "Guaranteed before", guarantee(r.Before))
	cli.Row(w, "Guaranteed after", guarantee(r.After))
}
