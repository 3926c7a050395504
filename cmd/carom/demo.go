package main

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"carom/bench/gen"
	"carom/cmd/carom/internal/demo"
)

func init() {
	register("", func() *cobra.Command {
		cmd := newDemoRouter()
		cmd.Use, cmd.Short = "demo", "Build a network in namespaces, send traffic and report (needs root)"
		return cmd
	})
	register("demo", newDemoRouter)
}

func newDemoRouter() *cobra.Command {
	var table string
	var duration time.Duration
	cmd := &cobra.Command{
		Use: "router", Short: "One router with a full table between two hosts (the default)", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if duration <= 0 || duration > gen.MaxDuration {
				return usagef("--duration must be above 0 and at most %v", gen.MaxDuration)
			}
			result, err := demo.RunRouter(cmd.Context(), table, duration, cmd.ErrOrStderr())
			if err != nil {
				return interrupted(cmd, err)
			}
			return report(cmd, result, func(w io.Writer, d demo.Router) {
				fmt.Fprintf(w, "Forwarding %d IPv4 and %d IPv6 prefixes %.1f s after the start.\n", d.IPv4Prefixes, d.IPv6Prefixes, d.StartSeconds)
				fmt.Fprintf(w, "IPv4:\t%.0f packets per second\nIPv6:\t%.0f packets per second\n", d.IPv4Rate, d.IPv6Rate)
				fmt.Fprintln(w, "That is one core, on veth, where the kernel's handling of frames takes most of the time. `carom bench forward` compares it with Linux.")
			})
		},
	}
	cmd.Flags().StringVar(&table, "table", "", "a route file (default: a generated table of the Internet's size)")
	cmd.Flags().DurationVar(&duration, "duration", 2*time.Second, "how long to send each family")
	return jsonFlag(cmd)
}

// interrupted replaces the error of a lab command that the user stopped.
func interrupted(cmd *cobra.Command, err error) error {
	if cmd.Context().Err() != nil {
		return fmt.Errorf("interrupted; everything has been cleaned up")
	}
	return err
}
