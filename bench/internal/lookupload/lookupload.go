// Package lookupload is the workload and the method that all lookup benchmarks
// share: 255 next hops, probes inside random prefixes, batches of 64, and the
// best of five passes.
package lookupload

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"carom/fib"
	"carom/internal/tables/tablegen"
)

// The method's constants.
const (
	DefaultProbes = 4_000_000
	NextHops      = 255
	Batch         = 64
	Passes        = 5
)

// Workload is a table and the addresses to look up in it.
type Workload struct {
	// Prefixes are sorted, IPv4 first. Prefix i has the group GroupOf(i).
	Prefixes []netip.Prefix
	IPv4     []fib.Addr4
	IPv6     []fib.Addr6
	// Groups is how many next hops the prefixes have. Zero means NextHops.
	Groups int
}

// New draws this many probes for each family that a sorted table has.
func New(prefixes []netip.Prefix, probes int) *Workload {
	return Drawn(tablegen.Probes, prefixes, probes)
}

// Drawn is New with any way to draw them.
func Drawn(way tablegen.Draw, prefixes []netip.Prefix, probes int) *Workload {
	w := &Workload{Prefixes: prefixes}
	v4, v6 := tablegen.Split(prefixes)
	w.IPv4, w.IPv6 = converted(way(1, v4, probes), fib.From4), converted(way(1, v6, probes), fib.From6)
	return w
}

func converted[A any](addrs []netip.Addr, convert func(netip.Addr) A) []A {
	probes := make([]A, len(addrs))
	for i, a := range addrs {
		probes[i] = convert(a)
	}
	return probes
}

// GroupOf returns the group of the i-th prefix. Neighbours never agree, so no
// table gains by merging them.
func (w *Workload) GroupOf(i int) fib.Group { return fib.Group(1 + i%cmp.Or(w.Groups, NextHops)) }

// Load inserts every prefix.
func (w *Workload) Load(table fib.Table) error {
	for i, p := range w.Prefixes {
		if err := table.Insert(p, w.GroupOf(i)); err != nil {
			return err
		}
	}
	return nil
}

// Timing is the nanoseconds for each lookup in the best and the worst pass.
type Timing struct{ Best, Worst float64 }

// Time runs the passes, or fewer if ctx ends. Without probes it returns zeros.
func Time[A any](ctx context.Context, probes []A, lookup func([]A, []fib.Group)) (t Timing) {
	for pass := 0; pass < Passes && len(probes) > 0 && ctx.Err() == nil; pass++ {
		ns := Pass(probes, lookup)
		if t.Worst = max(t.Worst, ns); pass == 0 || ns < t.Best {
			t.Best = ns
		}
	}
	return t
}

// Pass looks every probe up, and returns the nanoseconds for each.
func Pass[A any](probes []A, lookup func([]A, []fib.Group)) float64 {
	groups, start := make([]fib.Group, Batch), time.Now()
	for i := 0; i < len(probes); i += Batch {
		lookup(probes[i:min(i+Batch, len(probes))], groups)
	}
	return float64(time.Since(start)) / float64(len(probes))
}

// Checksum digests the answers to all probes, in order.
func Checksum[A any](probes []A, lookup func([]A, []fib.Group)) (sum uint32) {
	groups := make([]fib.Group, len(probes))
	lookup(probes, groups)
	for _, g := range groups {
		sum = sum*31 + uint32(g)
	}
	return sum
}
