package main

import (
	"cmp"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"carom/internal/api"
	"carom/internal/api/ospfview"
)

func init() {
	register("show", func() *cobra.Command { return newShowOSPF("ospf", "OSPF") })
	register("show", func() *cobra.Command { return newShowOSPF("ospf3", "OSPFv3") })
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
