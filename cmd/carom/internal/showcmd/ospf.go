package showcmd

import (
	"github.com/spf13/cobra"

	"carom/internal/api/ospfview"
)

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
