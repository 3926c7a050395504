package aodvlab

import (
	"math"
	"testing"
	"time"

	"carom/control/internal/aodv/sim"
)

func TestSummarise(t *testing.T) {
	p := summarise(sim.Scenario{PacketBytes: 500, Duration: 10 * time.Second}, []sim.Result{
		{Sent: 100, Delivered: 100, Delay: time.Second, RoutingPackets: 200},
		{Sent: 100, Delivered: 50, Delay: 1500 * time.Millisecond, RoutingPackets: 200},
		{Sent: 100},
	})
	// Student's t at 97.5% is 4.3027 for two degrees of freedom, and 12.7062 for one.
	for got, want := range map[Estimate]Estimate{
		p.DeliveryRatio: {0.5, 4.3027 * 0.5 / math.Sqrt(3), 3}, p.Dropped: {50, 4.3027 * 50 / math.Sqrt(3), 3},
		p.Throughput: {20, 4.3027 * 20 / math.Sqrt(3), 3}, p.Delay: {20, 127.062, 2}, p.Overhead: {3, 12.7062, 2},
	} {
		if got.Runs != want.Runs || math.Abs(got.Mean-want.Mean) > 1e-9 || math.Abs(got.CI95/want.CI95-1) > 1e-4 {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}
