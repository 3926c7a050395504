package main

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/showcmd"
	"carom/internal/api"
	"carom/internal/tables/routefile"
)

func newRoute() *cobra.Command {
	cmd := cli.Group("route", "Change and inspect routes at run time",
		newRouteAdd(), newRouteDel(), newRouteGet(), newRouteLoad(), newRouteVerify())
	for _, sub := range cmd.Commands() {
		cli.JSONFlag(sub)
	}
	return cmd
}

func newRouteAdd() *cobra.Command {
	var route api.NewRoute
	cmd := &cobra.Command{
		Use: "add PREFIX (via ADDR... | blackhole | unreachable | prohibit)", Short: "Add or replace a route", Args: cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			route.Prefix = args[0]
			if _, isType := routefile.ParseKind(args[1]); isType && len(args) == 2 {
				route.Type = args[1]
			} else if route.Via = slices.DeleteFunc(slices.Clone(args[1:]), func(s string) bool { return s == "via" }); args[1] != "via" || len(route.Via) == 0 {
				return cli.Usagef("after the prefix, write \"via\" and the next hops, or blackhole, unreachable or prohibit")
			}
			_, badPrefix := routefile.ParsePrefix(route.Prefix)
			if _, badHop := routefile.ParseNextHops(route.Via); badPrefix != nil || badHop != nil {
				return cli.Usage(cmp.Or(badPrefix, badHop))
			}
			result, err := api.Post(cmd.Context(), cli.Client(cmd), "/routes", route)
			if err != nil {
				return err
			}
			return cli.ReportChange(cmd, result, "")
		},
	}
	cmd.Flags().IntVar(&route.Distance, "distance", 1, "the administrative distance, 1 to 254; the lowest wins")
	return cmd
}

func newRouteDel() *cobra.Command {
	return &cobra.Command{
		Use: "del PREFIX", Short: "Delete a route that was added, configured or loaded", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := routefile.ParsePrefix(args[0]); err != nil {
				return cli.Usage(err)
			}
			result, err := api.Call[api.Result](cmd.Context(), cli.Client(cmd), http.MethodDelete, "/routes?"+url.Values{"prefix": args}.Encode(), nil)
			if err != nil {
				return err
			}
			return cli.ReportChange(cmd, result, "")
		},
	}
}

func newRouteGet() *cobra.Command {
	return &cobra.Command{
		Use: "get ADDR", Short: "Explain how an address is forwarded; exit with 1 if it has no route", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := netip.ParseAddr(args[0]); err != nil {
				return cli.Usagef("%q is not an address such as 198.18.1.2 or 2001:db8::2", args[0])
			}
			answer, err := api.Get[api.Lookup](cmd.Context(), cli.Client(cmd), "/lookup?"+url.Values{"address": args}.Encode())
			if err == nil {
				err = cli.Report(cmd, answer, printLookup)
			}
			if err == nil && answer.Route == nil {
				return fmt.Errorf("no route to %s", answer.Address)
			}
			return err
		},
	}
}

func printLookup(w io.Writer, answer api.Lookup) {
	if answer.Route != nil {
		fmt.Fprintf(w, "%s: %s\n", answer.Address, showcmd.DescribeRoute(*answer.Route))
	}
	for _, c := range answer.Candidates {
		mark := " "
		if c.Selected {
			mark = "*"
		}
		fmt.Fprintf(w, "%s %s [%s/%d] %s\n", mark, c.Prefix, c.Source, c.Distance, c.Action)
		for _, g := range c.Gateways {
			name, indent := routefile.NextHop{Addr: g.Address, Interface: g.Interface}, "    "
			if g.Backup {
				indent += "backup "
			}
			switch {
			case g.Problem != "":
				fmt.Fprintf(w, "%s%s: %s\n", indent, name, g.Problem)
			case g.Through.IsValid():
				fmt.Fprintf(w, "%s%s: through %s [%s]: %s\n", indent, name, g.Through, g.Source,
					cmp.Or(showcmd.DescribeNextHops(g.NextHops), "discarded"))
			default:
				fmt.Fprintf(w, "%s%s\n", indent, showcmd.DescribeNextHops(g.NextHops))
			}
		}
	}
}

func newRouteLoad() *cobra.Command {
	var via []string
	var peer string
	cmd := &cobra.Command{
		Use: "load FILE", Short: "Apply a route file, or standard input for -; a bad one changes nothing", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := routefile.ParseNextHops(via); err != nil {
				return cli.Usagef("--via: %w", err)
			}
			body := cmd.InOrStdin()
			update, finish := cli.Progress(cmd, args[0])
			if args[0] != "-" {
				f, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer f.Close()
				body = routefile.WithProgress(f, update)
			}
			query := url.Values{"name": args, "via": via, "peer": {peer}}
			result, err := api.Call[api.Result](cmd.Context(), cli.Client(cmd), http.MethodPost, "/routes/load?"+query.Encode(), body)
			finish()
			if err != nil {
				return err
			}
			return cli.ReportChange(cmd, result,
				fmt.Sprintf("applied %d announcements and withdrawals", result.Changes))
		},
	}
	cmd.Flags().StringSliceVar(&via, "via", nil, "next hops for routes that name none, by address family")
	cmd.Flags().StringVar(&peer, "peer", "", "take only this peer's routes from a BGP dump, by address or AS number")
	return cmd
}

func newRouteVerify() *cobra.Command {
	return &cobra.Command{
		Use: "verify", Short: "Compare the FIB with the RIB; exit with 1 if they differ", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			v, err := api.Get[api.Verification](cmd.Context(), cli.Client(cmd), "/verify")
			if err == nil {
				err = cli.Report(cmd, v, func(w io.Writer, v api.Verification) {
					fmt.Fprintf(w, "%d prefixes checked, %d mismatches\n", v.Checked, v.Mismatches)
					for _, example := range v.Examples {
						fmt.Fprintln(w, example)
					}
				})
			}
			if err == nil && v.Mismatches > 0 {
				return fmt.Errorf("the FIB differs from the RIB")
			}
			return err
		},
	}
}
