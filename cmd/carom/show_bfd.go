package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"carom/internal/api"
)

func init() {
	register("show", func() *cobra.Command {
		return showCommand("bfd", "BFD sessions, with their state, timers and clients", "/bfd", printBFD)
	})
}

func printBFD(w io.Writer, sessions []api.BFDSession) {
	timer := func(seconds float64) time.Duration { return time.Duration(seconds * 1e9).Round(time.Microsecond) }
	row(w, "INTERFACE", "PEER", "STATE", "FOR", "INTERVAL", "DETECTION", "FAILURES", "CLIENTS")
	for _, s := range sessions {
		row(w, s.Interface, s.Peer, s.State, time.Duration(s.StateSeconds)*time.Second, timer(s.IntervalSeconds), timer(s.DetectionSeconds), s.Failures, strings.Join(s.Clients, ", "))
	}
	for _, s := range sessions {
		if why := cmp.Or(s.Problem, s.Reason); why != "" {
			fmt.Fprintf(w, "%s on %s: %s\n", s.Peer, s.Interface, why)
		}
	}
}
