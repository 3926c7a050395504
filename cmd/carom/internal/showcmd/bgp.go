package showcmd

import (
	"fmt"
	"io"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newShowBGP() *cobra.Command {
	cmd := showCommand("bgp", "The BGP peers, and the routes taken from them", "/bgp", printBGP)
	cmd.AddCommand(newShowBGPNeighbor(), newShowBGPRoute(),
		newShowBGPRoutes("advertised", "The routes that a neighbour was sent"),
		newShowBGPRoutes("received", "The routes that a neighbour has sent, before the import policy"))
	return cmd
}

func newShowBGPRoutes(name, short string) *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: name + " NEIGHBOR [PREFIX]", Short: short, Args: cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 1 {
				if err := cli.CheckPrefix(args[1]); err != nil {
					return err
				}
			}
			return reportStream(cmd, "/bgp/"+name+"?"+url.Values{"neighbor": args[:1], "within": args[1:]}.Encode(), describeBGPRoute)
		},
	})
}

func describeBGPAttributes(r api.BGPRoute) string {
	text := fmt.Sprintf("path [%s] origin %s", r.ASPath, r.Origin)
	if r.NextHop.IsValid() {
		text = fmt.Sprintf("via %s %s", r.NextHop, text)
	}
	if r.PathID != 0 {
		text += fmt.Sprint(" id ", r.PathID)
	}
	if r.MED != nil {
		text += fmt.Sprint(" med ", *r.MED)
	}
	if r.LocalPref != nil {
		text += fmt.Sprint(" local-pref ", *r.LocalPref)
	}
	if len(r.Communities) > 0 {
		text += fmt.Sprint(" communities ", r.Communities)
	}
	return text
}

func describeBGPRoute(r api.BGPRoute) string {
	text := r.Prefix.String() + " " + describeBGPAttributes(r)
	if r.Filtered {
		text += " (filtered)"
	} else if r.Best {
		text += " (best)"
	}
	return text
}

func printBGP(w io.Writer, s api.BGP) {
	state := "in step"
	if !s.Connected {
		state = "not connected, keeping its routes"
	} else if !s.Synced {
		state = "waiting for the table to settle"
	}
	if s.Speaker == "carom" {
		cli.Row(w, "speaker", fmt.Sprintf("Carom's own, with GoBGP's API at %s: %s", s.API, state))
	} else {
		cli.Row(w, "speaker", fmt.Sprintf("%s GoBGP at %s: %s", s.Mode, s.API, state))
	}
	if s.Reason != "" {
		cli.Row(w, "because", s.Reason)
	}
	if s.Error != "" {
		cli.Row(w, "error", s.Error)
	}
	if s.AS != 0 {
		cli.Row(w, "identity", fmt.Sprintf("AS%d, router ID %s", s.AS, s.RouterID))
	}
	cli.Row(w, "prefixes", fmt.Sprintf("%d IPv4, %d IPv6, %d stale", s.IPv4Prefixes, s.IPv6Prefixes, s.Stale))
	cli.Row(w, "updates", s.Updates)
	if s.MaxPrefixes > 0 {
		cli.Row(w, "limit", s.MaxPrefixes)
	}
	for _, shortage := range s.Shortages {
		cli.Row(w, "short of room", shortage)
	}
	if s.Rejected > 0 {
		cli.Row(w, "rejected", fmt.Sprintf("%d paths; the last was %s", s.Rejected, s.LastRejection))
	}
	if len(s.Announced) > 0 {
		cli.Row(w, "announced", strings.Trim(fmt.Sprint(s.Announced), "[]"))
	}
	if len(s.Withheld) > 0 {
		cli.Row(w, "withheld", fmt.Sprintf("%d of our prefixes have been sent to no neighbour; --json lists them", len(s.Withheld)))
	}
	fmt.Fprintln(w)
	cli.Row(w, "PEER", "AS", "STATE", "UP", "RECEIVED", "ACCEPTED", "SENT", "DESCRIPTION")
	for _, p := range s.Peers {
		sent := "-"
		if p.Advertised != nil {
			sent = fmt.Sprint(*p.Advertised)
		}
		cli.Row(w, p.Address, p.AS, p.State, time.Duration(p.UptimeSeconds)*time.Second, p.Received, p.Accepted, sent, oneLine(p.Description))
	}
	separator := "\n"
	for _, p := range s.Peers {
		if p.LastError != "" && p.State != "established" {
			fmt.Fprintf(w, "%s%s: %s\n", separator, p.Address, p.LastError)
			separator = ""
		}
	}
}
