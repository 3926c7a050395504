// Package plancmd is `carom plan`. It also reads the TOPOLOGY argument for the other commands that have one.
package plancmd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/cmd/carom/internal/cli"
)

// Command makes `carom plan`.
func Command() *cobra.Command {
	return cli.Group("plan", "Work out what a network can carry, and which links may sleep",
		planBalanceCommand(), planSimulateCommand(), planEnergyCommand())
}

// TopologyHelp explains the TOPOLOGY argument.
const TopologyHelp = `TOPOLOGY is a file (a CSV of links, Rocketfuel weights, GraphML, GML or Carom's TOML) or a generator:

  fat-tree:ports=4,pods=4
  multi-root-tree:roots=2,branches=4,leaves=2,uplink=1
  flattened-butterfly:dim=3,radix=2
  dragonfly:a=2,h=2,wiring=absolute
  mesh:dim=2,size=4     torus:dim=2,size=4     hypercube:dim=3
  bcube:n=4,k=1         dcell:n=4,k=1

Every generator also takes servers=N and capacity=RATE.`

// OneTopology checks the arguments of a command that takes only a TOPOLOGY.
func OneTopology(_ *cobra.Command, args []string) error {
	if len(args) != 1 {
		return cli.Usagef("give one TOPOLOGY: a file, or a generator such as fat-tree:ports=4")
	}
	return nil
}

// LoadTopology reads a TOPOLOGY argument and prints its warnings.
func LoadTopology(cmd *cobra.Command, argument string) (*topology.Topology, error) {
	t, warnings, err := topology.Load(argument)
	if errors.Is(err, topology.ErrGenerator) {
		return nil, cli.Usage(err)
	}
	for _, w := range warnings {
		cli.Warn(cmd, w)
	}
	if ties, _ := cmd.Flags().GetString("ties"); ties != "" && err == nil {
		if t.TiesByPort = ties == "port"; ties != "name" && ties != "port" {
			return nil, cli.Usagef("--ties %s is not known: use name or port", ties)
		}
	}
	return t, err
}

func schemesFlag(cmd *cobra.Command, names *[]string) {
	cmd.Flags().String("ties", "name", "single paths take the next hop with the first `name`, or the lowest port")
	cmd.Flags().StringSliceVar(names, "scheme", nil, "`schemes` to compare: spr, sprm, ecmp, valiant, lb-spr, lb-sprm, lb-ecr, lb-pair (default all)")
	cmd.Flags().Float64("headroom", plan.DefaultHeadroom, "lb-pair detours only as far as guaranteeing this `multiple` of the demands needs")
}

// parseSchemes returns nil, which stands for all, if none is named.
func parseSchemes(names []string) ([]plan.Scheme, error) {
	var schemes []plan.Scheme
	for _, name := range names {
		scheme, err := plan.ParseScheme(name)
		if err != nil {
			return nil, cli.Usage(err)
		}
		if !slices.Contains(schemes, scheme) {
			schemes = append(schemes, scheme)
		}
	}
	return schemes, nil
}

// maxRoutersForAllPairs is the size from which lb-pair takes so long that it must be asked for.
const maxRoutersForAllPairs = 200

// solveSchemes plans each scheme, or all. Where no router may be an intermediate,
// it leaves out the two-phase ones, as long as another remains.
func solveSchemes(cmd *cobra.Command, t *topology.Topology, schemes []plan.Scheme) ([]*plan.Plan, error) {
	headroom, _ := cmd.Flags().GetFloat64("headroom")
	if !(headroom >= 1 && headroom <= 1000) {
		return nil, cli.Usagef("--headroom %v must be from 1 to 1000", headroom)
	}
	if schemes == nil {
		schemes = plan.Schemes()
		if len(t.Routers) <= maxRoutersForAllPairs {
			schemes = append(schemes, plan.LBPair)
		} else {
			cli.Warn(cmd, "leaving out lb-pair, which takes minutes for so many routers: name it with --scheme")
		}
	}
	var plans []*plan.Plan
	for _, scheme := range schemes {
		update, finish := cli.Progress(cmd, "planning "+string(scheme))
		p, err := solveScheme(cmd.Context(), t, scheme, headroom, plan.WithProgress(update))
		finish()
		switch {
		case errors.Is(err, plan.ErrNoIntermediate) && len(plans) > 0:
			cli.Warn(cmd, fmt.Sprintf("leaving out %s: %v", scheme, err))
		case err != nil:
			return nil, fmt.Errorf("%s: %w", scheme, err)
		default:
			plans = append(plans, p)
		}
	}
	return plans, nil
}

func solveScheme(ctx context.Context, t *topology.Topology, scheme plan.Scheme, headroom float64, options ...plan.Option) (*plan.Plan, error) {
	if scheme == plan.LBPair {
		return plan.SolvePairs(ctx, t, headroom, options...)
	}
	return plan.Solve(ctx, t, scheme, options...)
}

// linkEnds names a directed link: from, then to.
type linkEnds [2]string

func endsOf(t *topology.Topology, link int) linkEnds {
	return linkEnds{t.Routers[t.Links[link].From].Name, t.Routers[t.Links[link].To].Name}
}

func (e linkEnds) String() string { return e[0] + " -> " + e[1] }

func (e linkEnds) cable() string { return e[0] + " <-> " + e[1] }

// planRate prints a rate in link capacities, or in bit/s if it is that large.
func planRate(v float64) string {
	if v < 1e6 {
		return fmt.Sprintf("%.4f", v)
	}
	unit := 0
	for v /= 1e6; v >= 1000 && unit < 3; v /= 1000 {
		unit++
	}
	return fmt.Sprintf("%.4f %cbit", v, "MGTP"[unit])
}

func planPercent(fraction float64) string {
	text := strconv.FormatFloat(100*fraction, 'f', 2, 64)
	return strings.TrimSuffix(strings.TrimRight(text, "0"), ".") + "%"
}
