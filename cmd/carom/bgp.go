package main

import (
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"carom/internal/api"
	"carom/internal/tables/routefile"
)

func init() {
	register("", func() *cobra.Command {
		cmd := group("bgp", "Act on BGP sessions, and blackhole prefixes")
		blackhole := group("blackhole", "Discard a prefix here, and ask the neighbours to (RFC 7999)")
		blackhole.AddCommand(newBlackholeAdd(), newBlackholeDel())
		cmd.AddCommand(blackhole,
			newSessionOrder("clear", "Restart a session", "cleared"),
			newSessionOrder("disable", "End a session, and keep it down", "disabled"),
			newSessionOrder("enable", "Let a neighbour back that is disabled, or has passed its prefix limit", "enabled"))
		return cmd
	})
	register("", func() *cobra.Command {
		return newDrainOrder("drain", "Steer traffic away from this router, for maintenance", "draining: the neighbours are asked to use other ways")
	})
	register("", func() *cobra.Command {
		return newDrainOrder("undrain", "Take traffic again after a drain", "undrained")
	})
}

func sendOrder(cmd *cobra.Command, path string, order api.Order, done string) error {
	result, err := api.Post(cmd.Context(), client(cmd), path, order)
	if err != nil {
		return err
	}
	return reportChange(cmd, result, done)
}

func newSessionOrder(name, short, done string) *cobra.Command {
	return jsonFlag(&cobra.Command{
		Use: name + " NEIGHBOR", Short: short, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return sendOrder(cmd, "/bgp/"+name, api.Order{Neighbor: args[0]}, done)
		},
	})
}

func newDrainOrder(name, short, done string) *cobra.Command {
	return jsonFlag(&cobra.Command{
		Use: name, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return sendOrder(cmd, "/"+name, api.Order{}, done) },
	})
}

// prefixArgument makes a malformed prefix a mistake of usage.
func prefixArgument(text string) error {
	if _, err := routefile.ParsePrefix(text); err != nil {
		return usageError{err}
	}
	return nil
}

func newBlackholeAdd() *cobra.Command {
	return jsonFlag(&cobra.Command{
		Use: "add PREFIX", Short: "Discard a prefix, and announce it with the BLACKHOLE community", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := prefixArgument(args[0]); err != nil {
				return err
			}
			return sendOrder(cmd, "/bgp/blackhole", api.Order{Prefix: args[0]}, "")
		},
	})
}

func newBlackholeDel() *cobra.Command {
	return jsonFlag(&cobra.Command{
		Use: "del PREFIX", Short: "Forward a blackholed prefix again", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := prefixArgument(args[0]); err != nil {
				return err
			}
			result, err := api.Call[api.Result](cmd.Context(), client(cmd), http.MethodDelete, "/bgp/blackhole?"+url.Values{"prefix": args}.Encode(), nil)
			if err != nil {
				return err
			}
			return reportChange(cmd, result, "")
		},
	})
}
