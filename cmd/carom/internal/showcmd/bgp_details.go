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

func newShowBGPNeighbor() *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: "neighbor NEIGHBOR", Short: "One session: its state, last error, capabilities, counts and limits", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			n, err := api.Get[api.BGPNeighbor](cmd.Context(), cli.Client(cmd), "/bgp/neighbor?"+url.Values{"neighbor": args}.Encode())
			if err != nil {
				return err
			}
			return cli.Report(cmd, n, printBGPNeighbor)
		},
	})
}

func newShowBGPRoute() *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: "route PREFIX", Short: "Every path to a prefix or an address, why the best wins, and who is sent it", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := cli.CheckPrefix(args[0]); err != nil {
				return err
			}
			d, err := api.Get[api.BGPDestination](cmd.Context(), cli.Client(cmd), "/bgp/route?"+url.Values{"prefix": args}.Encode())
			if err != nil {
				return err
			}
			return cli.Report(cmd, d, printBGPDestination)
		},
	})
}

func wholeSeconds(n int64) time.Duration { return time.Duration(n) * time.Second }

// oneLine keeps a user's text inside its cell.
func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

func printBGPNeighbor(w io.Writer, n api.BGPNeighbor) {
	optional := func(name, value string) {
		if value != "" {
			cli.Row(w, name, oneLine(value))
		}
	}
	cli.Row(w, "neighbour", fmt.Sprintf("%s, AS%d, %s", n.Address, n.AS, n.Type))
	optional("description", n.Description)
	optional("group", n.Group)
	optional("our role", n.Role)
	switch {
	case n.State == "established":
		cli.Row(w, "state",
			fmt.Sprintf("established for %v, with router ID %s", wholeSeconds(n.UptimeSeconds), n.RouterID))
		cli.Row(w, "our side", fmt.Sprintf("%s, AS%d", n.LocalAddress, n.LocalAS))
		cli.Row(w, "timers", fmt.Sprintf("hold %gs, keepalive %.3gs", n.HoldSeconds, n.KeepaliveSeconds))
		optional("capabilities", strings.Join(n.Capabilities, " "))
	case n.ReleaseSeconds > 0:
		cli.Row(w, "state", fmt.Sprintf("%s for another %v", n.State, wholeSeconds(n.ReleaseSeconds)))
	default:
		cli.Row(w, "state", n.State)
	}
	cli.Row(w, "flaps", n.Flaps)
	if n.LastError != "" {
		cli.Row(w, "last error", fmt.Sprintf("%s (%v ago)", n.LastError, wholeSeconds(n.LastErrorSeconds)))
	}
	if n.Malformed > 0 {
		cli.Row(w, "malformed", fmt.Sprintf("%d UPDATEs; the last had %s", n.Malformed, n.LastMalformed))
	}
	if n.Unsendable > 0 {
		cli.Row(w, "unsendable", fmt.Sprintf("%d routes fit in no message, or had no next hop that it can take", n.Unsendable))
	}
	cli.Row(w, "updates", fmt.Sprintf("%d received, %d sent", n.MessagesReceived.Update, n.MessagesSent.Update))
	fmt.Fprintln(w)
	cli.Row(w, "FAMILY", "RECEIVED", "ACCEPTED", "SENT", "LIMIT", "NOTE")
	for _, f := range n.Families {
		limit, note := "-", ""
		if f.Limit > 0 {
			limit = fmt.Sprint(f.Limit)
		}
		switch {
		case f.Stale:
			note = "it has stale routes"
		case !f.Agreed && n.State == "established":
			note = "the neighbour does not offer it"
		case f.Due > 0:
			note = fmt.Sprintf("%d prefixes wait to be sent", f.Due)
		}
		cli.Row(w, f.Family, f.Received, f.Accepted, f.Advertised, limit, note)
	}
}

func printBGPDestination(w io.Writer, d api.BGPDestination) {
	fmt.Fprintln(w, d.Prefix)
	for _, p := range d.Paths {
		mark, from, verdict := " ", "this router", "loses: "
		if p.Neighbor.IsValid() {
			from = p.Neighbor.String()
		}
		switch {
		case p.Best:
			mark, verdict = "*", "best: "
		case p.Multipath:
			mark, verdict = "=", "shares the traffic: "
		case p.Filtered:
			verdict = "rejected: "
		case p.Unusable:
			verdict = "unusable: "
		}
		if p.Stale {
			from += " (stale)"
		}
		fmt.Fprintf(w, "%s from %s, %v old: %s\n", mark, from, wholeSeconds(p.AgeSeconds),
			strings.Join(append([]string{describeBGPAttributes(p.BGPRoute)}, p.Others...), " "))
		fmt.Fprintf(w, "    %s%s\n", verdict, oneLine(p.Reason))
	}
	for _, e := range d.Exports {
		if e.Sent {
			fmt.Fprintf(w, "sent to %s\n", e.Neighbor)
		} else {
			fmt.Fprintf(w, "not sent to %s: %s\n", e.Neighbor, oneLine(e.Reason))
		}
	}
}
