package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"carom/internal/api"
)

func init() {
	register("show", func() *cobra.Command {
		return showCommand("bgp", "The BGP peers, and the routes taken from them", "/bgp", printBGP)
	})
}

func printBGP(w io.Writer, s api.BGP) {
	state := "in step"
	if !s.Connected {
		state = "not connected, keeping its routes"
	} else if !s.Synced {
		state = "waiting for the table to settle"
	}
	row(w, "speaker", fmt.Sprintf("%s GoBGP at %s: %s", s.Mode, s.API, state))
	if s.Error != "" {
		row(w, "error", s.Error)
	}
	if s.AS != 0 {
		row(w, "identity", fmt.Sprintf("AS%d, router ID %s", s.AS, s.RouterID))
	}
	row(w, "prefixes", fmt.Sprintf("%d IPv4, %d IPv6, %d stale", s.IPv4Prefixes, s.IPv6Prefixes, s.Stale))
	row(w, "updates", s.Updates)
	if s.MaxPrefixes > 0 {
		row(w, "limit", s.MaxPrefixes)
	}
	if s.OverLimit > 0 {
		row(w, "over the limit", fmt.Sprintf("%d prefixes are not forwarded: raise bgp.max_prefixes or dataplane.max_prefixes", s.OverLimit))
	}
	if s.Rejected > 0 {
		row(w, "rejected", fmt.Sprintf("%d paths; the last was %s", s.Rejected, s.LastRejection))
	}
	if len(s.Announced) > 0 {
		row(w, "announced", strings.Trim(fmt.Sprint(s.Announced), "[]"))
	}
	fmt.Fprintln(w)
	row(w, "PEER", "AS", "STATE", "UP", "RECEIVED", "ACCEPTED", "DESCRIPTION")
	for _, p := range s.Peers {
		row(w, p.Address, p.AS, p.State, time.Duration(p.UptimeSeconds)*time.Second, p.Received, p.Accepted, strings.Join(strings.Fields(p.Description), " "))
	}
}
