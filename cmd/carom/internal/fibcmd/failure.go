package fibcmd

import (
	"io"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/offline"
	"carom/cmd/carom/internal/plancmd"
	"carom/internal/tables/algorithms"
)

func newFIBFailure() *cobra.Command {
	var names []string
	var router string
	cmd := &cobra.Command{
		Use: "failure TOPOLOGY", Short: "Count the writes to other routers' tables as one router fails and returns",
		Long: "Give each router of a topology a subnet, and follow the shortest paths of three routers through a failure:\n" +
			"one near it, one that it cuts off, and one far away.\n\n" + plancmd.TopologyHelp,
		Args: plancmd.OneTopology,
		RunE: func(cmd *cobra.Command, args []string) error {
			names, err := ChosenAlgorithms(names)
			if err != nil {
				return err
			}
			t, err := plancmd.LoadTopology(cmd, args[0])
			if err != nil {
				return err
			}
			result, err := offline.MeasureFailure(t, router, names)
			if err != nil {
				return err
			}
			return cli.Report(cmd, result, func(w io.Writer, f offline.Failure) {
				cli.Row(w, "The router that fails is "+f.Failed+".\n")
				cli.Row(w, "ROUTER", "PLACE", "COUNT", "START", "FAILURE", "RETURN")
				for _, o := range f.Routers {
					cli.Row(w, o.Router, o.Place, "routes", o.Routes.Start, o.Routes.Failure, o.Routes.Return)
					for _, name := range names {
						cli.Row(w, "", "", name+" writes", o.Writes[name].Start, o.Writes[name].Failure, o.Writes[name].Return)
					}
				}
			})
		},
	}
	cmd.Flags().StringSliceVar(&names, "fib", algorithms.Names(), "the algorithms to measure")
	cmd.Flags().StringVar(&router, "router", "", "the router that fails (default one that cuts off another)")
	return cli.JSONFlag(cmd)
}
