package showcmd

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func printBFD(w io.Writer, sessions []api.BFDSession) {
	timer := func(seconds float64) time.Duration { return time.Duration(seconds * 1e9).Round(time.Microsecond) }
	cli.Row(w, "INTERFACE", "PEER", "STATE", "FOR", "INTERVAL", "DETECTION", "FAILURES", "CLIENTS")
	for _, s := range sessions {
		cli.Row(w, s.Interface, s.Peer, s.State, time.Duration(s.StateSeconds)*time.Second, timer(s.IntervalSeconds),
			timer(s.DetectionSeconds), s.Failures, strings.Join(s.Clients, ", "))
	}
	for _, s := range sessions {
		if why := cmp.Or(s.Problem, s.Reason); why != "" {
			fmt.Fprintf(w, "%s on %s: %s\n", s.Peer, s.Interface, why)
		}
	}
}
