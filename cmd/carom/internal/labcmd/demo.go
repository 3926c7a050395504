package labcmd

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"carom/bench/gen"
	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/demo"
)

// Demo makes `carom demo`, which by itself is `carom demo router`.
func Demo() *cobra.Command {
	cmd := newDemoRouter()
	cmd.Use, cmd.Short = "demo", "Build a network in namespaces, send traffic and report (needs root)"
	cmd.AddCommand(newDemoRouter(), newDemoFabric())
	return cmd
}

func newDemoRouter() *cobra.Command {
	var table string
	var duration time.Duration
	cmd := &cobra.Command{
		Use: "router", Short: "One router with a full table between two hosts (the default)", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if duration <= 0 || duration > gen.MaxDuration {
				return cli.Usagef("--duration must be above 0 and at most %v", gen.MaxDuration)
			}
			result, err := demo.RunRouter(cmd.Context(), table, duration, cmd.ErrOrStderr())
			if err != nil {
				return cli.Interrupted(cmd, err)
			}
			return cli.Report(cmd, result, func(w io.Writer, d demo.Router) {
				fmt.Fprintf(w, "Forwarding %d IPv4 and %d IPv6 prefixes %.1f s after the start.\n", d.IPv4Prefixes, d.IPv6Prefixes, d.StartSeconds)
				fmt.Fprintf(w, "IPv4:\t%.0f packets per second\nIPv6:\t%.0f packets per second\n", d.IPv4Rate, d.IPv6Rate)
				fmt.Fprintln(w, "That is one core, on veth, where the kernel's handling of frames takes most of the time. `carom bench forward` compares it with Linux.")
			})
		},
	}
	cmd.Flags().StringVar(&table, "table", "", "a route file (default: a generated table of the Internet's size)")
	cmd.Flags().DurationVar(&duration, "duration", 2*time.Second, "how long to send each family")
	return cli.JSONFlag(cmd)
}
