package showcmd

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func printAODV(w io.Writer, s api.AODV) {
	counts := func(name string, by map[string]uint64) {
		var parts []string
		for _, key := range slices.Sorted(maps.Keys(by)) {
			if by[key] > 0 {
				parts = append(parts, fmt.Sprint(by[key], " ", key))
			}
		}
		cli.Row(w, name, cmp.Or(strings.Join(parts, ", "), "none"))
	}
	cli.Row(w, "node", fmt.Sprintf("%v in %v, sequence number %d", s.Address, s.Prefix, s.Sequence))
	cli.Row(w, "variant", s.Variant)
	if s.Notice != "" {
		cli.Row(w, "notice", s.Notice)
	}
	counts("sent", s.Sent)
	counts("received", s.Received)
	counts("ignored", s.Ignored)
	counts("dropped", s.Dropped)
	for _, d := range s.Discoveries {
		cli.Row(w, "searching", fmt.Sprintf("%v; packets waiting: %d", d.Destination, d.Waiting))
	}
	fmt.Fprintln(w)
	cli.Row(w, "NEIGHBOR", "INTERFACE", "SILENT", "SIGNAL")
	for _, n := range s.Neighbors {
		signal := "-"
		if n.SignalDBm != 0 {
			signal = fmt.Sprintf("%.0f dBm", n.SignalDBm)
		}
		cli.Row(w, n.Address, n.Interface, fmt.Sprintf("%.1fs", n.SilentSeconds), signal)
	}
	fmt.Fprintln(w)
	cli.Row(w, "DESTINATION", "STATE", "NEXT HOP", "HOPS", "SEQUENCE", "EXPIRES", "PRECURSORS")
	for _, r := range s.Routes {
		state := "invalid"
		if r.Valid {
			state = "valid"
		}
		cli.Row(w, r.Destination, state, r.NextHop, r.Hops, r.Sequence, fmt.Sprintf("%.1fs", r.ExpiresSeconds),
			strings.Trim(fmt.Sprint(r.Precursors), "[]"))
	}
}
