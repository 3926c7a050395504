package protocols

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/bench/gen"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/peers"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/tablegen"
)

// lastChange returns when a count last grew, once it has not for half a second.
func lastChange(count func() int64) (at time.Time) {
	for last, began := count(), time.Now(); time.Since(began) < time.Second/2 || time.Since(at) < time.Second/2; time.Sleep(time.Millisecond) {
		if now := count(); now != last {
			last, at = now, time.Now()
		}
	}
	return at
}

// BenchmarkSilentFailure times the gap in a flow when its gateway falls silent
// with its carrier up, at 50 ms and a multiplier of 3.
func BenchmarkSilentFailure(b *testing.B) {
	measure := func(b *testing.B, s *Star, r *Router, sessions int, to string, sinks map[int]*Sink) {
		var gaps []time.Duration
		for b.Loop() {
			r.AwaitBFD(sessions)
			time.Sleep(6 * time.Second) // past every hold-down
			// Of several equal gateways, the one that the flow takes is cut.
			before, stop, taken := sinks[2].Count.Load(), Steady(b, s.Hosts[1], to, 1000), 3
			if time.Sleep(100 * time.Millisecond); sinks[2].Count.Load() > before {
				taken = 2
			}
			ended, resumed, idle := make(chan time.Time), make(chan time.Time), sinks[5-taken].Count.Load()
			go func() { ended <- lastChange(sinks[taken].Count.Load) }()
			go func() {
				for end := time.Now().Add(Patience); sinks[5-taken].Count.Load() == idle && time.Now().Before(end); {
					time.Sleep(time.Millisecond)
				}
				resumed <- time.Now()
			}()
			undo := Silence(b, s.Hosts[taken])
			gaps = append(gaps, (<-resumed).Sub(<-ended))
			stop()
			undo()
		}
		WorstOf(b, gaps)
	}
	b.Run("static", func(b *testing.B) {
		f, config, _ := staticBFD(b, QuickBFD)
		measure(b, f.Star, StartRouter(b, f.R, config), 4, FarV6, f.Sinks)
	})
	b.Run("bgp", func(b *testing.B) {
		f, r := BGPWithBFD(b, QuickBFD, false)
		measure(b, f.Star, r, 2, FarV4, f.Sinks)
	})
	b.Run("ospf", func(b *testing.B) {
		s, r := ospfBFD(b, QuickBFD)
		measure(b, s, r, 2, "198.19.0.1", map[int]*Sink{2: NewSink(b, s.Hosts[2]), 3: NewSink(b, s.Hosts[3])})
	})
}

// TestBFDUnderOverload holds 100 sessions with BIRD at 50 ms and a multiplier of
// 3, for the time in CAROM_BFD_OVERLOAD. A flood comes in on their own port, and
// a table of full size is loaded over and over.
func TestBFDUnderOverload(t *testing.T) {
	length, err := time.ParseDuration(os.Getenv("CAROM_BFD_OVERLOAD"))
	if err != nil {
		t.Skip("set CAROM_BFD_OVERLOAD to a time, such as 10m")
	}
	s, routes, neighbors := NewStar(t, lab.End{}, lab.End{}), "", ""
	for i := range 50 {
		for _, subnet := range [][2]string{{fmt.Sprintf("198.19.%d.", i), "/30"}, {fmt.Sprintf("2001:db8:f0:%x::", i), "/64"}} {
			Check(t, s.R.AddAddr("p2", subnet[0]+"1"+subnet[1]), s.Hosts[2].AddAddr("eth0", subnet[0]+"2"+subnet[1]))
			routes += fmt.Sprintf("{ prefix = \"198.19.200.%d/32\", via = [\"%s2\"], bfd = true },\n", strings.Count(routes, "\n"), subnet[0])
			neighbors += fmt.Sprintf("neighbor %s1 local %[1]s2;\n", subnet[0])
		}
	}
	bird := peers.StartBIRD(t, s.Hosts[2], "router id 198.18.2.2;\nprotocol device {}\n"+QuickBFD.Bird(neighbors))
	Check(t, tablegen.Write(s.Dir+"/table.txt", tablegen.Generate(1, 1_000_000, 200_000)))
	r := StartRouter(t, s.R, QuickBFD.On(s.Config(dataplane.XDP, "route = [\n"+routes+"]"), "p2"))
	r.AwaitBFD(100)
	// On veth, whoever sends does the router's receive work. While a flood from another CPU
	// keeps the ring full, each of BIRD's packets takes it milliseconds, and it really falls silent.
	cpu := slices.Min(cpupin.Allowed())
	favour(t, bird.PID(), cpu)

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	flooded, gateway := make(chan error, 1), MACOf(t, s.R, "p2")
	go func() {
		flooded <- s.Hosts[2].Do(func() error {
			if err := cpupin.Pin(cpu); err != nil {
				return err
			}
			sender, err := gen.OpenSender("eth0")
			if err != nil {
				return err
			}
			defer sender.Close()
			_, err = sender.Run(ctx, gen.Load{
				Gateway: [6]byte(gateway), Source: netip.MustParseAddr("198.18.2.2"), Destinations: []netip.Addr{netip.MustParseAddr("198.18.1.2")}, Sizes: []int{64}, Duration: length,
			}, nil)
			return err
		})
	}()
	loads := 0
	for ; len(flooded) == 0; loads++ {
		r.CLI("route", "load", s.Dir+"/table.txt", "--via", fmt.Sprintf("198.18.%d.2,2001:db8:%[1]d::2", 1+loads%2))
	}
	Check(t, <-flooded)
	link, err := s.Hosts[2].Link("eth0")
	Check(t, err)
	c, page := r.Counters(), r.CheckMetrics()
	t.Logf("%d table loads, %.0f garbage collections, %d packets forwarded, %d lost before the worker and %d at veth's ring; the latest timer was %.0f ms late, and %.0f packets were repeated",
		loads, Number(t, page, "go_gc_duration_seconds_count"), c.Forwarded, c.Drops["rx_overrun"], link.Statistics.TxDropped,
		1e3*Number(t, page, "carom_bfd_late_seconds"), Number(t, page, "carom_bfd_repeated_packets_total"))
	if c.Drops["rx_overrun"]+link.Statistics.TxDropped == 0 {
		t.Error("the router was not overloaded")
	}
	if flapped := slices.DeleteFunc(r.AwaitBFD(100), func(s api.BFDSession) bool { return s.Failures == 0 }); len(flapped) > 0 {
		t.Errorf("%d sessions flapped, such as %+v", len(flapped), flapped[0])
	}
}
