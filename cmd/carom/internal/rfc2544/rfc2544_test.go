package rfc2544

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"carom/bench/gen"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/noloss"
)

// modelBench has gigabit ports, and a sender, a router and a receiver that each carry so many packets a second.
// The latency in microseconds is the offered rate in thousands.
func modelBench(sender, router, receiver float64) *Bench {
	port := gen.Port{Name: "eth1", Driver: "igb", Speed: 1e9, Queues: 4, ZeroCopy: true}
	return &Bench{
		Load: gen.Load{Source: netip.MustParseAddr("198.18.1.2"), Duration: time.Minute}, Tx: port, Rx: port,
		Search: noloss.Search{Steps: 24, Resolution: 0.01}, Progress: func(string, noloss.Trial) {},
		Send: func(_ context.Context, l gen.Load) (gen.Result, error) {
			offered := min(cmp.Or(l.Rate, sender), sender, 1e9/8/(l.MeanSize()+20))
			forwarded, received := min(offered, router), min(offered, router, receiver)
			r := gen.Result{Seconds: 60, Sent: uint64(60 * offered), Received: uint64(60 * received)}
			r.Lost, r.Missed = r.Sent-r.Received, uint64(60*forwarded)-r.Received
			if l.ExamineEvery > 0 {
				r.Latency = &gen.Latency{P50: offered / 1000}
			}
			return r, nil
		},
	}
}

func TestEachLimitIsNamed(t *testing.T) {
	const plenty = 1e9
	fast := func() *Bench { return modelBench(plenty, plenty, plenty) }
	capped, slowReturn, ipv6 := fast(), fast(), fast()
	capped.Load.Rate, slowReturn.Rx.Speed, ipv6.Load.Source = 5000, 1e8, netip.MustParseAddr("2001:db8::2")
	for _, c := range []struct {
		bench *Bench
		rate  float64
		limit noloss.Limit
		note  string
	}{
		{fast(), 1488095, line, ""},
		{slowReturn, 148809, line, ""},
		{ipv6, 1275510, line, ""}, // its least frame has 78 bytes
		{capped, 5000, maxRate, "all of --max-rate at size 64"},
		{modelBench(plenty, 3e5, plenty), 3e5, noloss.Router, ""},
		{modelBench(2e5, 3e5, plenty), 2e5, noloss.Sender, "The generator was the limit at size 64: it could not send"},
		{modelBench(plenty, 3e5, 1e5), 1e5, noloss.Receiver, "The generator was the limit at size 64: its own port"},
	} {
		row, err := c.bench.Measure(t.Context(), Size{"64", []int{64}})
		labtest.Check(t, err)
		notes := strings.Join(Report{Rows: []Row{row}, Complete: true, TrialSeconds: 60}.Notes(), " ")
		if row.Rate > c.rate+1 || row.Rate < 0.99*c.rate || row.Limit != c.limit || !row.Repeated ||
			row.GeneratorLimited != strings.Contains(c.note, "generator") ||
			!strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("want %v by the %s, got %+v and %q", c.rate, c.limit, row, notes)
		}
		if math.Abs(row.Latency.P50-row.Rate/1000) > 0.1 || math.Abs(row.HalfLatency.P50-row.Rate/2000) > 0.1 {
			t.Errorf("at %v, the latencies are %v and %v", row.Rate, row.Latency, row.HalfLatency)
		}
	}
}

func TestNothingComingBackIsAnError(t *testing.T) {
	err := modelBench(1e6, 0, 1e6).Check(t.Context(), []Size{{"imix", gen.IMIX}})
	if err == nil || !strings.Contains(err.Error(), "no frame of size imix came back on eth1") {
		t.Error(err)
	}
}

func TestATrialThatWasCutShortGivesNoResult(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := modelBench(1e6, 1e6, 1e6).Measure(ctx, Size{"64", []int{64}}); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestLatencyIsSampledFromEverySizeOfAMix(t *testing.T) {
	for rate := 1e3; rate < 1e8; rate *= 1.1 {
		every, seen := examineEvery(rate, len(gen.IMIX)), map[int]bool{}
		for i := range gen.IMIX {
			seen[i*every%len(gen.IMIX)] = true
		}
		if len(seen) != len(gen.IMIX) || rate/float64(every) > 10_000 {
			t.Fatalf("at %v, one frame in %d", rate, every)
		}
	}
}

func TestPageHasChartsAndKeepsTextAsText(t *testing.T) {
	bench := modelBench(5e5, 1e6, 1e6)
	bench.Rx.Name = "<script>"
	report := bench.NewReport([]int{2, 3})
	report.About = "<script>alert(1)</script>"
	for _, size := range []Size{{"64", []int{64}}, {"<script>", gen.IMIX}} {
		row, err := bench.Measure(t.Context(), size)
		labtest.Check(t, err)
		report.Rows = append(report.Rows, row)
	}
	report.Rows = append(report.Rows, Row{Size: "1518", Limit: noloss.Router})
	var out strings.Builder
	labtest.Check(t, report.WriteHTML(&out))
	page := out.String()
	for _, want := range []string{
		"eth1: igb, 1 Gbit/s, 4 queues, zero-copy", "<td>500000</td><td>336 Mbit/s</td><td>33.6%</td><td>sender</td>",
		">64*<", "Every trial lost frames at size 1518", "has not measured every size", "&lt;script&gt;alert",
	} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	if strings.Contains(page, "<script") || strings.Contains(page, "NaN") || strings.Count(page, "<svg") != 2 {
		t.Fatal(page)
	}
	charts := xml.NewDecoder(strings.NewReader(page[strings.Index(page, "<svg"):strings.Index(page, "<h2>Set-up")]))
	var err error
	for err == nil {
		_, err = charts.Token()
	}
	if !errors.Is(err, io.EOF) {
		t.Error(err)
	}
}
