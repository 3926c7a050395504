package e2e

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"carom/bench/forward"
	"carom/bench/gen"
	"carom/internal/api"
	"carom/internal/lab/labtest"
)

// fullTableRig has the route file in CAROM_TABLE, or a generated table.
func fullTableRig(b *testing.B) *forward.Rig {
	table, file, err := forward.Table(os.Getenv("CAROM_TABLE"), labtest.New(b).Dir)
	check(b, err)
	rig, err := forward.NewRig(table, file)
	check(b, err)
	b.Cleanup(rig.Close)
	return rig
}

func number(t testing.TB, text, label string) float64 {
	n, err := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + label + `\s+(\S+)`).FindStringSubmatch(text)[1], 64)
	check(t, err)
	return n
}

// BenchmarkStart times the start with a full table, until the router forwards.
func BenchmarkStart(b *testing.B) {
	rig, peak := fullTableRig(b), 0.0
	if path := os.Getenv("CAROM_TABLE"); path != "" {
		rig.TableFile = path // compressed or not, as it is
	}
	for b.Loop() {
		r := startRouter(b, rig.Router, rig.Config(""))
		b.StopTimer()
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.PID()))
		check(b, err, r.Stop())
		peak = max(peak, number(b, string(status), "VmHWM:")*1024/1e6)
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

func (r *router) drops() (total float64) {
	for _, n := range r.counters().Drops {
		total += float64(n)
	}
	return total
}

func collectUnderLoad(b *testing.B, dataplane string) {
	rig := fullTableRig(b)
	r := startRouter(b, rig.Router, rig.Config(dataplane))
	check(b, rig.Place(b.Context(), r.Router))
	load := gen.Load{Destinations: forward.Destinations(rig.Table, "ipv4"), Sizes: []int{64}, Duration: time.Second}
	time.Sleep(time.Second)
	overload, err := rig.Send(b.Context(), load)
	check(b, err)
	load.Rate = float64(overload.Received) / overload.Seconds / 2
	collections := func() float64 { return number(b, r.checkMetrics(), "go_gc_duration_seconds_count") }
	var lost, lossless, dropped [2]float64
	for b.Loop() {
		for collect := range 2 {
			before, drops, done := collections(), r.drops(), make(chan error, 1)
			go func() {
				// The router collects after a large load, even one that changes nothing.
				withdrawals := strings.NewReader(strings.Repeat("W 198.19.0.0/16\n", collect*100_001))
				_, err := api.Call[api.Result](b.Context(), r.API, http.MethodPost, "/routes/load", withdrawals)
				done <- err
			}()
			trial, err := rig.Send(b.Context(), load)
			if check(b, err, <-done); collect == 1 && collections() == before {
				b.Fatal("no collection ran")
			}
			dropped[collect] += r.drops() - drops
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
