// Package fibbench measures forwarding tables for `carom bench fib`.
package fibbench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"runtime"
	"time"

	"carom/bench/internal/lookupload"
	"carom/fib"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/algorithms"
)

// Options say what to measure.
type Options struct {
	// Algorithms are names that dataplane.fib accepts.
	Algorithms []string
	// Prefixes is the table: distinct, sorted, and not empty.
	Prefixes []netip.Prefix
	// Probes is the number of addresses of each family; 0 means 4 million.
	Probes int
	// Churn yields prefixes to announce (true) or withdraw. If it is nil,
	// random prefixes of the table are withdrawn and announced again.
	Churn iter.Seq2[netip.Prefix, bool]
	// Starting, if not nil, is told of each algorithm before it is measured.
	Starting func(algorithm string)
}

// Lookups is the time for each lookup in the best and the worst of five passes,
// with the rate of updates. A family without prefixes has zeros.
type Lookups struct {
	IPv4             float64 `json:"ipv4_ns"`
	IPv4Worst        float64 `json:"ipv4_worst_ns"`
	IPv6             float64 `json:"ipv6_ns"`
	IPv6Worst        float64 `json:"ipv6_worst_ns"`
	UpdatesPerSecond float64 `json:"updates_per_second"`
}

// Result is one algorithm's figures. Its own Lookups have no updates running,
// and its UpdatesPerSecond is flat out with no lookups running.
type Result struct {
	Lookups
	LoadSeconds float64 `json:"load_seconds"`
	IPv4Bytes   int     `json:"ipv4_bytes"`
	IPv6Bytes   int     `json:"ipv6_bytes"`
	WriterBytes int     `json:"writer_bytes"`
	// Churn has the lookups while another CPU aims at 100,000 updates a second,
	// and the rate that it reached. It is nil on a machine with one CPU.
	Churn *Lookups `json:"churn,omitempty"`
	// These are the rate of lookups under churn over the idle rate, from passes
	// that alternate.
	IPv4ChurnShare float64 `json:"ipv4_churn_share,omitempty"`
	IPv6ChurnShare float64 `json:"ipv6_churn_share,omitempty"`
}

// Run measures the algorithms in turn. It fails if their answers differ.
func Run(ctx context.Context, opts Options) (map[string]Result, error) {
	if len(opts.Prefixes) == 0 {
		return nil, errors.New("the table has no prefixes")
	}
	b := bench{
		Workload: lookupload.New(opts.Prefixes, cmp.Or(opts.Probes, lookupload.DefaultProbes)),
		updates:  updatesOf(opts),
	}
	if len(b.updates) == 0 {
		return nil, errors.New("the churn has no announcements or withdrawals")
	}
	results, cpus := map[string]Result{}, cpupin.Allowed()
	for _, name := range opts.Algorithms {
		if opts.Starting != nil {
			opts.Starting(name)
		}
		err := cpupin.Do(cpus[len(cpus)-1], func() (err error) {
			results[name], err = b.measure(ctx, name)
			return err
		})
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return results, nil
}

type bench struct {
	*lookupload.Workload
	updates []update

	first     string // the algorithm that gave checksums
	checksums [2]uint32
}

func (b *bench) measure(ctx context.Context, name string) (r Result, err error) {
	readers := &fib.Readers{}
	table, err := algorithms.New(name, fib.Options{Readers: readers})
	if err != nil {
		return r, err
	}
	defer table.Close()
	start := time.Now()
	if err := b.Load(table); err != nil {
		return r, err
	}
	r.LoadSeconds = time.Since(start).Seconds()
	stats := table.Stats()
	r.IPv4Bytes, r.IPv6Bytes, r.WriterBytes = stats.IPv4.Bytes, stats.IPv6.Bytes, stats.IPv4.WriterBytes+stats.IPv6.WriterBytes

	sums := [2]uint32{lookupload.Checksum(b.IPv4, table.Lookup4), lookupload.Checksum(b.IPv6, table.Lookup6)}
	if b.first == "" {
		b.first, b.checksums = name, sums
	} else if sums != b.checksums {
		return r, fmt.Errorf("its answers differ from those of %s", b.first)
	}
	runtime.GC() // so that no collection runs beside the passes
	v4, v6 := lookupload.Time(ctx, b.IPv4, table.Lookup4), lookupload.Time(ctx, b.IPv6, table.Lookup6)
	r.Lookups = Lookups{IPv4: v4.Best, IPv4Worst: v4.Worst, IPv6: v6.Best, IPv6Worst: v6.Worst}

	w := &writer{table: table, updates: b.updates}
	start = time.Now()
	if err := w.applyUntil(len(b.updates)); err != nil {
		return r, err
	}
	r.UpdatesPerSecond = float64(w.done) / time.Since(start).Seconds()
	if len(cpupin.Allowed()) > 1 {
		err = b.underChurn(ctx, w, readers, &r)
	}
	return r, err
}
