package main

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"carom/cmd/carom/internal/cli"
	"carom/dataplane"
	"carom/internal/api"
)

// rates are changes in a second.
type rates struct {
	Forwarded float64            `json:"forwarded_pps"`
	Ports     []portRates        `json:"ports"`
	Workers   []workerRates      `json:"workers"`
	Drops     map[string]float64 `json:"drops_pps"`

	totals dataplane.Counters
}

type portRates struct {
	Name      string  `json:"name"`
	State     string  `json:"state"`
	RxPackets float64 `json:"rx_pps"`
	RxBits    float64 `json:"rx_bps"`
	TxPackets float64 `json:"tx_pps"`
	TxBits    float64 `json:"tx_bps"`
}

type workerRates struct {
	CPU       int     `json:"cpu"`
	Received  float64 `json:"received_pps"`
	Forwarded float64 `json:"forwarded_pps"`
	Sleeps    float64 `json:"sleeps_per_second"`
}

type sample struct {
	at       time.Time
	ports    []api.Interface
	counters dataplane.Counters
}

func takeSample(cmd *cobra.Command) (s sample, err error) {
	if s.ports, err = api.Get[[]api.Interface](cmd.Context(), cli.Client(cmd), "/interfaces"); err == nil {
		s.counters, err = api.Get[dataplane.Counters](cmd.Context(), cli.Client(cmd), "/counters")
	}
	s.at = time.Now()
	return s, err
}

func (s sample) since(old sample) rates {
	rate := func(now, before uint64) float64 { return float64(now-min(before, now)) / s.at.Sub(old.at).Seconds() }
	r := rates{Forwarded: rate(s.counters.Forwarded, old.counters.Forwarded), Drops: map[string]float64{}, totals: s.counters}
	for _, p := range s.ports {
		was := p
		if i := slices.IndexFunc(old.ports, func(o api.Interface) bool { return o.Name == p.Name }); i >= 0 {
			was = old.ports[i]
		}
		r.Ports = append(r.Ports, portRates{
			p.Name, p.State, rate(p.RxPackets, was.RxPackets), 8 * rate(p.RxBytes, was.RxBytes), rate(p.TxPackets, was.TxPackets), 8 * rate(p.TxBytes, was.TxBytes),
		})
	}
	for i, w := range s.counters.Workers[:min(len(s.counters.Workers), len(old.counters.Workers))] {
		was := old.counters.Workers[i]
		r.Workers = append(r.Workers, workerRates{w.CPU, rate(w.Received, was.Received), rate(w.Forwarded, was.Forwarded), rate(w.Sleeps, was.Sleeps)})
	}
	for reason, n := range s.counters.Drops {
		r.Drops[reason] = rate(n, old.counters.Drops[reason])
	}
	return r
}

func newTop() *cobra.Command {
	var interval time.Duration
	var count int
	cmd := &cobra.Command{
		Use: "top", Short: "Show live rates by port and worker, and drops", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if interval < 50*time.Millisecond || count < 0 {
				return cli.Usagef("--interval must be at least 50ms, and --count not negative")
			}
			file, isFile := cmd.OutOrStdout().(*os.File)
			redraw := isFile && term.IsTerminal(int(file.Fd())) && !cmd.Flags().Changed("json")
			old, err := takeSample(cmd)
			for n := 0; err == nil && (count == 0 || n < count); n++ {
				select {
				case <-cmd.Context().Done():
					return nil
				case <-time.After(interval):
				}
				var now sample
				if now, err = takeSample(cmd); err == nil && redraw {
					fmt.Fprint(file, "\x1b[H\x1b[2J")
				}
				if err == nil {
					err, old = cli.Report(cmd, now.since(old), printTop), now
				}
			}
			if errors.Is(err, cmd.Context().Err()) {
				return nil
			}
			return err
		},
	}
	cmd.Flags().DurationVar(&interval, "interval", time.Second, "the time between updates")
	cmd.Flags().IntVarP(&count, "count", "n", 0, "stop after this many updates")
	return cli.JSONFlag(cmd)
}

func printTop(w io.Writer, r rates) {
	fmt.Fprintf(w, "forwarding %.0f packets a second\n\n", r.Forwarded)
	cli.Row(w, "PORT", "STATE", "RX PPS", "RX", "TX PPS", "TX")
	for _, p := range r.Ports {
		fmt.Fprintf(w, "%s\t%s\t%.0f\t%s\t%.0f\t%s\n", p.Name, p.State, p.RxPackets, api.BitRate(p.RxBits), p.TxPackets, api.BitRate(p.TxBits))
	}
	cli.Row(w, "\nWORKER", "CPU", "RX PPS", "FORWARDED", "SLEEPS/S")
	for i, worker := range r.Workers {
		fmt.Fprintf(w, "%d\t%d\t%.0f\t%.0f\t%.0f\n", i, worker.CPU, worker.Received, worker.Forwarded, worker.Sleeps)
	}
	cli.Row(w, "\nDROPS", "PPS", "TOTAL")
	for _, reason := range slices.Sorted(maps.Keys(r.Drops)) {
		if total := r.totals.Drops[reason]; total > 0 {
			fmt.Fprintf(w, "%s\t%.0f\t%d\n", reason, r.Drops[reason], total)
		}
	}
	fmt.Fprintln(w)
}
