package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"carom/internal/api"
	"carom/internal/api/ospfview"
)

func init() {
	register("show", func() *cobra.Command { return newShowOSPF("ospf", "OSPF") })
	register("show", func() *cobra.Command { return newShowOSPF("ospf3", "OSPFv3") })
	register("show", func() *cobra.Command {
		return showCommand("balance", "Two-phase weights, their guarantee and their digest", "/balance", printBalance)
	})
	register("show", func() *cobra.Command {
		return showCommand("energy", "Which links sleep, and why", "/energy", printLiveEnergy)
	})
	register("", newEnergy)
}

func newShowOSPF(key, name string) *cobra.Command {
	under := "/" + key + "/"
	cmd := showCommand(key, name+"'s neighbours, or what a subcommand names", under+"neighbors",
		ospfview.WriteNeighbors)
	cmd.AddCommand(
		showCommand("neighbors", "Neighbours, and why an adjacency is stuck", under+"neighbors",
			ospfview.WriteNeighbors),
		showCommand("interfaces", "Interfaces and their designated routers", under+"interfaces",
			ospfview.WriteInterfaces),
		showCommand("database", "The link-state database", under+"database", ospfview.WriteDatabase),
		showCommand("routes", name+"'s routes, with their costs", under+"routes", ospfview.WriteRoutes))
	return cmd
}

func bitRate(rate float64) string {
	unit := 0
	for ; rate >= 1000 && unit < 4; unit++ {
		rate /= 1000
	}
	return fmt.Sprintf("%.4g %sbit/s", rate, []string{"", "k", "M", "G", "T"}[unit])
}

func printBalance(w io.Writer, b api.Balance) {
	fmt.Fprintf(w, "scheme %s, encap %s, split %s\n", b.Scheme, b.Encap, b.Split)
	for _, a := range b.Areas {
		fmt.Fprintf(w, "\narea %s, %d routers: %s\n", a.Area, a.Routers, a.State)
		if a.Problem != "" {
			fmt.Fprintln(w, "no solution:", a.Problem)
		} else if a.Digest != "" {
			row(w, "digest", a.Digest)
			row(w, "guarantee", fmt.Sprintf("%s with %s (%s with ecmp)", bitRate(a.Throughput), a.Scheme, bitRate(a.ECMPThroughput)))
			row(w, "critical link", fmt.Sprintf("%s, at most %.1f%% used", strings.Join(a.CriticalLink, " > "), 100*a.Utilisation))
		}
		for _, warning := range a.Warnings {
			fmt.Fprintln(w, "warning:", warning)
		}
		if len(a.Intermediates) > 0 {
			row(w, "\nINTERMEDIATE", "WEIGHT", "IN USE", "PACKETS")
		}
		for _, via := range a.Intermediates {
			fmt.Fprintf(w, "%s\t%.4f\t%.4f\t%d\n", via.Router, via.Weight, via.Share, via.Packets)
		}
	}
}

func printLiveEnergy(w io.Writer, e api.Energy) {
	fmt.Fprintf(w, "mode %s, willing to sleep: %v, overloaded: %v\n", e.Mode, e.Willing, e.Overloaded)
	for _, a := range e.Areas {
		fmt.Fprintf(w, "area %s: %d cables chosen, digest %s\n", a.Area, len(a.Chosen), a.Digest)
	}
	row(w, "\nINTERFACE", "NEIGHBOR", "STATE", "COST", "USED", "REASON")
	for _, l := range e.Links {
		if l.PoweredDown {
			l.State += ", off"
		}
		row(w, l.Interface, cmp.Or(l.Neighbor, "-"), l.State, l.Cost, fmt.Sprintf("%.0f%%", 100*l.Utilisation), l.Reason)
	}
}

func newEnergy() *cobra.Command {
	return jsonFlag(&cobra.Command{
		Use: "energy sleep|wake|auto", Short: "Let this router's links sleep, keep them awake, or follow the window",
		ValidArgs: []string{"sleep", "wake", "auto"}, Args: cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := api.Post(cmd.Context(), client(cmd), "/energy", api.EnergyCommand{Mode: args[0]})
			if err != nil {
				return err
			}
			return reportChange(cmd, result, "")
		},
	})
}
