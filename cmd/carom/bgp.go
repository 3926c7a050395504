package main

import (
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newBGP() *cobra.Command {
	return cli.Group("bgp", "Act on BGP sessions, and blackhole prefixes",
		cli.Group("blackhole", "Discard a prefix here, and ask the neighbours to (RFC 7999)",
			newBlackholeAdd(), newBlackholeDel()),
		newSessionOrder("clear", "Restart a session", "cleared"),
		newSessionOrder("disable", "End a session, and keep it down", "disabled"),
		newSessionOrder("enable", "Let a neighbour back that is disabled, or has passed its prefix limit", "enabled"))
}

func newDrain() *cobra.Command {
	return newDrainOrder("drain", "Steer traffic away from this router, for maintenance",
		"draining: the neighbours are asked to use other ways")
}

func newUndrain() *cobra.Command {
	return newDrainOrder("undrain", "Take traffic again after a drain", "undrained")
}

func sendOrder(cmd *cobra.Command, path string, order api.Order, done string) error {
	result, err := api.Post(cmd.Context(), cli.Client(cmd), path, order)
	if err != nil {
		return err
	}
	return cli.ReportChange(cmd, result, done)
}

func newSessionOrder(name, short, done string) *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: name + " NEIGHBOR", Short: short, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return sendOrder(cmd, "/bgp/"+name, api.Order{Neighbor: args[0]}, done)
		},
	})
}

func newDrainOrder(name, short, done string) *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: name, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return sendOrder(cmd, "/"+name, api.Order{}, done) },
	})
}

func newBlackholeAdd() *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: "add PREFIX", Short: "Discard a prefix, and announce it with the BLACKHOLE community", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := cli.CheckPrefix(args[0]); err != nil {
				return err
			}
			return sendOrder(cmd, "/bgp/blackhole", api.Order{Prefix: args[0]}, "")
		},
	})
}

func newBlackholeDel() *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: "del PREFIX", Short: "Forward a blackholed prefix again", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := cli.CheckPrefix(args[0]); err != nil {
				return err
			}
			result, err := api.Call[api.Result](cmd.Context(), cli.Client(cmd), http.MethodDelete,
				"/bgp/blackhole?"+url.Values{"prefix": args}.Encode(), nil)
			if err != nil {
				return err
			}
			return cli.ReportChange(cmd, result, "")
		},
	})
}
