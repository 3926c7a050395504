package plancmd

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/cmd/carom/internal/cli"
)

type balanceFlags struct {
	schemes           []string
	failures, details bool
	svg, lp           string
}

type balancePlanReport struct {
	Routers int                          `json:"routers"`
	Links   int                          `json:"links"`
	Schemes map[plan.Scheme]schemeReport `json:"schemes"`
	// Recommended is "" if routers can run none of the schemes.
	Recommended plan.Scheme `json:"recommended"`
}

type schemeReport struct {
	Throughput     float64            `json:"throughput"`
	Bound          float64            `json:"bound,omitempty"`
	Load           float64            `json:"load"`
	Stretch        float64            `json:"stretch"`
	Weights        map[string]float64 `json:"weights,omitempty"`
	Pairs          pairWeights        `json:"pairs,omitempty"`
	CriticalLink   linkEnds           `json:"critical_link"`
	CriticalMatrix []namedRate        `json:"critical_matrix"`
	Loads          []namedRate        `json:"loads,omitempty"`
	Failures       *failuresReport    `json:"failures,omitempty"`
}

// pairWeights maps a source, a destination and an intermediate to a weight.
type pairWeights map[string]map[string]map[string]float64

type namedRate struct {
	From string  `json:"from"`
	To   string  `json:"to"`
	Rate float64 `json:"rate"`
}

type failuresReport struct {
	Throughput  float64    `json:"throughput"`
	Partitions  []linkEnds `json:"partitions"`
	Cable       *linkEnds  `json:"cable"`
	Replanned   float64    `json:"replanned"`
	SameWeights float64    `json:"same_weights"`
}

func planBalanceCommand() *cobra.Command {
	var f balanceFlags
	cmd := &cobra.Command{
		Use:     "balance TOPOLOGY",
		Short:   "Compare the throughput that each routing scheme guarantees",
		Long:    "Find the traffic that each scheme carries without loss whatever its pattern, and the best two-phase weights.\n\n" + TopologyHelp,
		Example: "  carom plan balance dragonfly:a=4,h=4,servers=2\n  carom plan balance network.toml --scheme ecmp,lb-ecr --failures --svg loads.svg",
		Args:    OneTopology,
		RunE:    func(cmd *cobra.Command, args []string) error { return runPlanBalance(cmd, args[0], f) },
	}
	schemesFlag(cmd, &f.schemes)
	cmd.Flags().BoolVar(&f.failures, "failures", false, "also give the guarantee after the worst failure of one cable")
	cmd.Flags().BoolVar(&f.details, "details", false, "list every weight, the critical matrix and the link loads")
	cmd.Flags().StringVar(&f.svg, "svg", "", "draw the recommended scheme's link loads in this `file`")
	cmd.Flags().StringVar(&f.lp, "lp", "", "write the linear program of the last lb- scheme to this `file`")
	return cli.JSONFlag(cmd)
}

func runPlanBalance(cmd *cobra.Command, argument string, f balanceFlags) error {
	schemes, err := parseSchemes(f.schemes)
	if err = cmp.Or(err, cli.CheckOutputs([]string{argument}, f.svg, f.lp)); err != nil {
		return err
	}
	t, err := LoadTopology(cmd, argument)
	if err != nil {
		return err
	}
	plans, err := solveSchemes(cmd, t, schemes)
	if err != nil {
		return err
	}
	headroom, _ := cmd.Flags().GetFloat64("headroom")
	best, runs := recommendPlan(t, plans, headroom)
	if f.lp != "" {
		if err := saveProgram(cmd, f.lp, plans); err != nil {
			return err
		}
	}
	if f.svg != "" {
		if err := cli.SaveFile(f.svg, loadPicture(argument, t, best).WriteSVG); err != nil {
			return err
		}
	}
	result := balancePlanReport{len(t.Routers), len(t.Links), map[plan.Scheme]schemeReport{}, ""}
	if runs {
		result.Recommended = best.Scheme
	}
	for _, p := range plans {
		r := describePlan(t, p, f.details)
		if f.failures {
			if r.Failures, err = describeFailures(cmd, t, p); err != nil {
				return err
			}
		}
		result.Schemes[p.Scheme] = r
	}
	return cli.Report(cmd, result, func(w io.Writer, r balancePlanReport) {
		printBalancePlan(w, r, plans, best.Scheme, f)
	})
}

// recommendPlan takes the best guarantee up to the headroom, and among equals the scheme that detours least.
// If routers can run none of the plans, it returns the best of those.
func recommendPlan(t *topology.Topology, plans []*plan.Plan, headroom float64) (best *plan.Plan, runs bool) {
	worth := func(p *plan.Plan) float64 { return min(1/p.Utilisation, headroom) }
	choose := func(schemes ...plan.Scheme) {
		for _, scheme := range schemes {
			for _, p := range plans {
				if p.Scheme == scheme && (best == nil || worth(p) > worth(best)*(1+1e-5)) {
					best = p
				}
			}
		}
	}
	choose(plan.ECMP, plan.LBPair, plan.LBECR, plan.Valiant)
	if !t.TiesByPort { // routers break ties by ID
		choose(plan.LBSPR)
	}
	if best != nil {
		return best, true
	}
	choose(plan.SPR, plan.SPRm, plan.LBSPR, plan.LBSPRm)
	return best, false
}

func saveProgram(cmd *cobra.Command, path string, plans []*plan.Plan) error {
	for _, p := range slices.Backward(plans) {
		if p.Bound > 0 {
			return cli.SaveFile(path, func(w io.Writer) error { return p.WriteLP(cmd.Context(), w) })
		}
	}
	return cli.Usagef("--lp needs a scheme with a linear program: lb-ecr, lb-spr or lb-sprm")
}

func describePlan(t *topology.Topology, p *plan.Plan, withLoads bool) schemeReport {
	r := schemeReport{Throughput: p.Throughput, Bound: p.Bound, Load: 1 / p.Utilisation, Stretch: p.Stretch,
		CriticalLink: endsOf(t, p.CriticalLink), Weights: map[string]float64{}}
	for k, weight := range p.Weights {
		r.Weights[t.Routers[k].Name] = weight
	}
	for _, d := range p.CriticalMatrix {
		r.CriticalMatrix = append(r.CriticalMatrix, namedRate{t.Routers[d.From].Name, t.Routers[d.To].Name, d.Rate})
	}
	if withLoads {
		r.Pairs = namePairs(t, p.Pairs)
		for l, load := range p.Loads {
			ends := endsOf(t, l)
			r.Loads = append(r.Loads, namedRate{ends[0], ends[1], load})
		}
	}
	return r
}

func namePairs(t *topology.Topology, pairs [][][]plan.Choice) pairWeights {
	named := pairWeights{}
	for from := range pairs {
		destinations := map[string]map[string]float64{}
		for to, choices := range pairs[from] {
			weights := map[string]float64{}
			for _, c := range choices {
				weights[t.Routers[c.Via].Name] = c.Weight
			}
			if len(weights) > 0 {
				destinations[t.Routers[to].Name] = weights
				named[t.Routers[from].Name] = destinations
			}
		}
	}
	return named
}

func describeFailures(cmd *cobra.Command, t *topology.Topology, p *plan.Plan) (*failuresReport, error) {
	update, finish := cli.Progress(cmd, "failing cables under "+string(p.Scheme))
	defer finish()
	f, err := p.Failures(cmd.Context(), plan.WithProgress(update))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p.Scheme, err)
	}
	r := &failuresReport{Throughput: f.Throughput, Partitions: []linkEnds{}, Replanned: f.Throughput, SameWeights: f.SameWeights}
	for _, l := range f.Partitions {
		r.Throughput, r.Partitions = 0, append(r.Partitions, endsOf(t, l))
	}
	if f.Link >= 0 {
		r.Cable = new(endsOf(t, f.Link))
	}
	return r, nil
}

func printBalancePlan(w io.Writer, r balancePlanReport, plans []*plan.Plan, shown plan.Scheme, f balanceFlags) {
	fmt.Fprintf(w, "%d routers, %d directed links\n\n", r.Routers, r.Links)
	cli.Row(w, "SCHEME", "THROUGHPUT", "OF DEMAND", "DUAL BOUND", "STRETCH", "CRITICAL LINK")
	for _, p := range plans {
		s, bound := r.Schemes[p.Scheme], "-"
		if s.Bound > 0 {
			bound = planRate(s.Bound)
		}
		cli.Row(w, p.Scheme, planRate(s.Throughput), planPercent(s.Load), bound, fmt.Sprintf("%.3f", s.Stretch), s.CriticalLink)
	}
	if f.failures {
		printFailures(w, r, plans)
	}
	best := r.Schemes[shown]
	if r.Recommended == "" {
		fmt.Fprintf(w, "\nRouters can run none of these schemes. The best on paper is %s", shown)
	} else {
		fmt.Fprintf(w, "\nRecommended: %s, which guarantees %s", shown, planRate(best.Throughput))
	}
	if ecmp, ok := r.Schemes[plan.ECMP]; ok && shown != plan.ECMP {
		fmt.Fprintf(w, ", %.2f times as much as ecmp", best.Throughput/ecmp.Throughput)
	}
	fmt.Fprintln(w, ".")
	printWeights(w, best.Weights, f.details)
	if f.details {
		printPairs(w, best.Pairs)
		printRates(w, "Critical matrix", best.CriticalMatrix)
		printRates(w, "Link loads under it", best.Loads)
	}
}

func printFailures(w io.Writer, r balancePlanReport, plans []*plan.Plan) {
	first := r.Schemes[plans[0].Scheme].Failures
	if len(first.Partitions) == 0 {
		fmt.Fprintln(w, "\nAfter the worst failure of one cable:")
	} else {
		fmt.Fprintf(w, "\nNothing is guaranteed after a failure: %s partitions the network (cables that do: %d).\n", first.Partitions[0].cable(), len(first.Partitions))
		if first.Cable == nil {
			return
		}
		fmt.Fprintln(w, "After the worst failure of any other cable:")
	}
	cli.Row(w, "SCHEME", "THROUGHPUT", "SAME WEIGHTS", "CABLE")
	for _, p := range plans {
		if f := r.Schemes[p.Scheme].Failures; f.Cable != nil {
			cli.Row(w, p.Scheme, planRate(f.Replanned), planRate(f.SameWeights), f.Cable.cable())
		}
	}
}

func printWeights(w io.Writer, weights map[string]float64, all bool) {
	const brief = 10
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(weights)), func(name string) bool { return weights[name] == 0 })
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(weights[b], weights[a]) })
	for i, name := range names {
		if i == 0 {
			cli.Row(w, "\nINTERMEDIATE", "WEIGHT")
		}
		if i == brief && !all {
			fmt.Fprintf(w, "and %d more; --details lists them\n", len(names)-brief)
			return
		}
		cli.Row(w, name, fmt.Sprintf("%.6f", weights[name]))
	}
}

func printPairs(w io.Writer, pairs pairWeights) {
	if len(pairs) > 0 {
		cli.Row(w, "\nFROM", "TO", "INTERMEDIATE", "WEIGHT")
	}
	for _, from := range slices.Sorted(maps.Keys(pairs)) {
		for _, to := range slices.Sorted(maps.Keys(pairs[from])) {
			for _, via := range slices.Sorted(maps.Keys(pairs[from][to])) {
				weight := fmt.Sprintf("%.6f", pairs[from][to][via])
				if via == from {
					via = "(direct)"
				}
				cli.Row(w, from, to, via, weight)
			}
		}
	}
}

func printRates(w io.Writer, title string, rates []namedRate) {
	fmt.Fprintf(w, "\n%s:\n", title)
	cli.Row(w, "FROM", "TO", "RATE")
	for _, r := range rates {
		cli.Row(w, r.From, r.To, planRate(r.Rate))
	}
}
