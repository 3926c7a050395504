package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"carom/internal/api"
)

func init() {
	register("show", func() *cobra.Command {
		return showCommand("aodv", "AODV's neighbours, routes and discoveries", "/aodv", printAODV)
	})
}

func printAODV(w io.Writer, s api.AODV) {
	counts := func(name string, by map[string]uint64) {
		var parts []string
		for _, key := range slices.Sorted(maps.Keys(by)) {
			if by[key] > 0 {
				parts = append(parts, fmt.Sprint(by[key], " ", key))
			}
		}
		row(w, name, cmp.Or(strings.Join(parts, ", "), "none"))
	}
	row(w, "node", fmt.Sprintf("%v in %v, sequence number %d", s.Address, s.Prefix, s.Sequence))
	row(w, "variant", s.Variant)
	if s.Notice != "" {
		row(w, "notice", s.Notice)
	}
	counts("sent", s.Sent)
	counts("received", s.Received)
	counts("ignored", s.Ignored)
	counts("dropped", s.Dropped)
	for _, d := range s.Discoveries {
		row(w, "searching", fmt.Sprintf("%v; packets waiting: %d", d.Destination, d.Waiting))
	}
	fmt.Fprintln(w)
	row(w, "NEIGHBOR", "INTERFACE", "SILENT", "SIGNAL")
	for _, n := range s.Neighbors {
		signal := "-"
		if n.SignalDBm != 0 {
			signal = fmt.Sprintf("%.0f dBm", n.SignalDBm)
		}
		row(w, n.Address, n.Interface, fmt.Sprintf("%.1fs", n.SilentSeconds), signal)
	}
	fmt.Fprintln(w)
	row(w, "DESTINATION", "STATE", "NEXT HOP", "HOPS", "SEQUENCE", "EXPIRES", "PRECURSORS")
	for _, r := range s.Routes {
		state := "invalid"
		if r.Valid {
			state = "valid"
		}
		row(w, r.Destination, state, r.NextHop, r.Hops, r.Sequence, fmt.Sprintf("%.1fs", r.ExpiresSeconds), strings.Trim(fmt.Sprint(r.Precursors), "[]"))
	}
}
