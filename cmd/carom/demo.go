package main

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"carom/bench/forward"
	"carom/bench/gen"
	"carom/internal/api"
)

func init() {
	register("", func() *cobra.Command {
		cmd := newDemoRouter()
		cmd.Use, cmd.Short = "demo", "Build a network in namespaces, send traffic and report (needs root)"
		return cmd
	})
	register("demo", newDemoRouter)
}

type routerDemo struct {
	IPv4Prefixes int     `json:"ipv4_prefixes"`
	IPv6Prefixes int     `json:"ipv6_prefixes"`
	StartSeconds float64 `json:"start_seconds"`
	IPv4Rate     float64 `json:"ipv4_pps"`
	IPv6Rate     float64 `json:"ipv6_pps"`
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
			result, err := runRouterDemo(cmd, table, duration)
			if err != nil {
				return interrupted(cmd, err)
			}
			return report(cmd, result, func(w io.Writer, d routerDemo) {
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

func runRouterDemo(cmd *cobra.Command, tableFile string, duration time.Duration) (demo routerDemo, err error) {
	ctx := cmd.Context()
	self, err := os.Executable()
	if err != nil {
		return demo, err
	}
	rig, err := forward.NewRig(nil, "")
	if err != nil {
		return demo, err
	}
	defer rig.Close()
	cmd.PrintErrln("Built host, router and host in namespaces. Preparing the table.")
	if rig.Table, rig.TableFile, err = forward.Table(tableFile, rig.Lab.Dir); err != nil {
		return demo, err
	}
	cmd.PrintErrf("Starting the router with %d prefixes.\n", len(rig.Table))
	start := time.Now()
	router, err := rig.Router.StartRouter(ctx, self, rig.Config(""))
	if err != nil {
		return demo, err
	}
	demo.StartSeconds = time.Since(start).Seconds()
	status, err := api.Get[api.FIB](ctx, router.API, "/fib")
	if err != nil {
		return demo, err
	}
	demo.IPv4Prefixes, demo.IPv6Prefixes = status.IPv4Prefixes, status.IPv6Prefixes
	for i, rate := range []*float64{&demo.IPv4Rate, &demo.IPv6Rate} {
		family := []string{"ipv4", "ipv6"}[i]
		load := gen.Load{Destinations: forward.Destinations(rig.Table, family), Sizes: []int{64}, Duration: duration}
		if len(load.Destinations) == 0 {
			continue
		}
		cmd.PrintErrf("Sending the smallest %s frames to addresses all over the table for %v.\n", family, duration)
		result, err := rig.Send(ctx, load)
		if err != nil {
			return demo, err
		}
		if *rate = float64(result.Received) / result.Seconds; result.Received == 0 {
			return demo, fmt.Errorf("no %s packet arrived; the router's log:\n%s", family, router.Output())
		}
	}
	return demo, nil
}
