// Package demo runs networks in namespaces, and measures them.
package demo

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"carom/bench/forward"
	"carom/bench/gen"
	"carom/internal/api"
)

// Router is what RunRouter measured.
type Router struct {
	IPv4Prefixes int     `json:"ipv4_prefixes"`
	IPv6Prefixes int     `json:"ipv6_prefixes"`
	StartSeconds float64 `json:"start_seconds"`
	IPv4Rate     float64 `json:"ipv4_pps"`
	IPv6Rate     float64 `json:"ipv6_pps"`
}

// RunRouter sends each family through one router, and tells log of each step.
func RunRouter(ctx context.Context, tableFile string, duration time.Duration, log io.Writer) (demo Router, err error) {
	self, err := os.Executable()
	if err != nil {
		return demo, err
	}
	rig, err := forward.NewRig(nil, "")
	if err != nil {
		return demo, err
	}
	defer rig.Close()
	fmt.Fprintln(log, "Built host, router and host in namespaces. Preparing the table.")
	if rig.Table, rig.TableFile, err = forward.Table(tableFile, rig.Lab.Dir); err != nil {
		return demo, err
	}
	fmt.Fprintf(log, "Starting the router with %d prefixes.\n", len(rig.Table))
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
		fmt.Fprintf(log, "Sending the smallest %s frames to addresses all over the table for %v.\n", family, duration)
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
