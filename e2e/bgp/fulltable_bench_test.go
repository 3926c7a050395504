package bgp

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"carom/bench/forward"
	"carom/bench/gen"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/labtest"
)

// fullTableRig has the route file in CAROM_TABLE, or a generated table.
func fullTableRig(b *testing.B) *forward.Rig {
	table, file, err := forward.Table(os.Getenv("CAROM_TABLE"), labtest.New(b).Dir)
	Check(b, err)
	rig, err := forward.NewRig(table, file)
	Check(b, err)
	b.Cleanup(rig.Close)
	return rig
}

// BenchmarkStart times the start with a full table, until the router forwards.
func BenchmarkStart(b *testing.B) {
	rig, peak := fullTableRig(b), 0.0
	if path := os.Getenv("CAROM_TABLE"); path != "" {
		rig.TableFile = path // compressed or not, as it is
	}
	for b.Loop() {
		r := StartRouter(b, rig.Router, rig.Config(""))
		b.StopTimer()
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.PID()))
		Check(b, err, r.Stop())
		peak = max(peak, Number(b, string(status), "VmHWM:")*1024/1e6)
		b.StartTimer()
	}
	b.ReportMetric(peak, "peak-MB")
}

// BenchmarkCollection counts the packets lost at half the overload rate in a
// second with a full collection of the control plane's heap, and in one without.
// A worker that stood still would show in the router's own drops. Other losses
// are in veth's ring, which the kernel empties whatever the process does.
func BenchmarkCollection(b *testing.B) {
	b.Run("shortcut", func(b *testing.B) { collectUnderLoad(b, "") })
	b.Run("workers", func(b *testing.B) { collectUnderLoad(b, "shortcut = false") })
}

func dropsOf(r *Router) (total float64) {
	for _, n := range r.Counters().Drops {
		total += float64(n)
	}
	return total
}

func collectUnderLoad(b *testing.B, dataplane string) {
	rig := fullTableRig(b)
	r := StartRouter(b, rig.Router, rig.Config(dataplane))
	Check(b, rig.Place(b.Context(), r.Router))
	load := gen.Load{Destinations: forward.Destinations(rig.Table, "ipv4"), Sizes: []int{64}, Duration: time.Second}
	time.Sleep(time.Second)
	overload, err := rig.Send(b.Context(), load)
	Check(b, err)
	load.Rate = float64(overload.Received) / overload.Seconds / 2
	collections := func() float64 { return Number(b, r.CheckMetrics(), "go_gc_duration_seconds_count") }
	var lost, lossless, dropped [2]float64
	for b.Loop() {
		for collect := range 2 {
			before, drops, done := collections(), dropsOf(r), make(chan error, 1)
			go func() {
				// The router collects after a large load, even one that changes nothing.
				withdrawals := strings.NewReader(strings.Repeat("W 198.19.0.0/16\n", collect*100_001))
				_, err := api.Call[api.Result](b.Context(), r.API, http.MethodPost, "/routes/load", withdrawals)
				done <- err
			}()
			trial, err := rig.Send(b.Context(), load)
			if Check(b, err, <-done); collect == 1 && collections() == before {
				b.Fatal("no collection ran")
			}
			dropped[collect] += dropsOf(r) - drops
			if lost[collect] += 100 * float64(trial.Lost) / float64(trial.Sent); trial.Lost == 0 {
				lossless[collect]++
			}
		}
	}
	for i, name := range []string{"quiet", "collecting"} {
		b.ReportMetric(lost[i]/float64(b.N), name+"-%lost")
		b.ReportMetric(lossless[i], name+"-lossless-trials")
		b.ReportMetric(dropped[i], name+"-router-drops")
	}
}
