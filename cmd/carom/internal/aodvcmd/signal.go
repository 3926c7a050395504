package aodvcmd

import (
	"net/netip"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newAODVSignal() *cobra.Command {
	var reading api.AODVSignal
	cmd := &cobra.Command{
		Use: "signal NEIGHBOR --dbm STRENGTH", Short: "Tell the router a neighbour's signal strength", Args: cobra.ExactArgs(1),
		Example: "  carom aodv signal 198.18.64.2 --dbm -85",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if reading.Neighbor, err = netip.ParseAddr(args[0]); err != nil {
				return cli.Usagef("%q is not an address, such as 198.18.64.2", args[0])
			}
			result, err := api.Post(cmd.Context(), cli.Client(cmd), "/aodv/signal", reading)
			if err != nil {
				return err
			}
			return cli.ReportChange(cmd, result, "")
		},
	}
	cmd.Flags().Float64Var(&reading.DBm, "dbm", 0, "the strength in dBm")
	_ = cmd.MarkFlagRequired("dbm")
	return cli.JSONFlag(cmd)
}
