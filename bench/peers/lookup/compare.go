package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/gaissmai/bart"

	"carom/bench/internal/lookupload"
	"carom/bench/internal/median"
	"carom/bench/peers/internal/dpdk"
	"carom/fib"
	"carom/fib/direct"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/algorithms"
)

// Contenders take turns, so that a drift of the machine's speed touches them
// alike. One that has used its time sits the later rounds out.
const rounds, timeEach = 41, 3 * time.Second

type contender struct {
	result
	// pass returns the nanoseconds for each of the first so many lookups.
	pass  func(probes int) (float64, error)
	times []float64 // by round
}

func compare(ctx context.Context, w *lookupload.Workload, names []string) (*comparison, error) {
	dir, err := os.MkdirTemp("", "rtefib")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	program, err := dpdk.Build(ctx, dpdkSource, dir)
	if err != nil {
		return nil, err
	}
	var lists [2][]*contender
	for _, name := range names {
		if name == bartName {
			var table bart.Fast[fib.Group]
			for i, p := range w.Prefixes {
				table.Insert(p, w.GroupOf(i))
			}
			lists[0] = append(lists[0], inGo(name, 0, w.IPv4, oneAtATime(&table, fib.Addr4.Addr)))
			lists[1] = append(lists[1], inGo(name, 0, w.IPv6, oneAtATime(&table, fib.Addr6.Addr)))
			continue
		}
		table, err := algorithms.New(name, fib.Options{})
		if err != nil {
			return nil, err
		}
		defer table.Close()
		if err := w.Load(table); err != nil {
			return nil, err
		}
		lists[0] = append(lists[0], inGo(name, table.Stats().IPv4.Bytes, w.IPv4, table.Lookup4))
		lists[1] = append(lists[1], inGo(name, table.Stats().IPv6.Bytes, w.IPv6, table.Lookup6))
	}
	c, cpu := &comparison{Kernel: direct.Kernel()}, slices.Max(cpupin.Allowed())
	for family, input := range dpdkInputs(w) {
		if input == nil {
			continue
		}
		peers, stop, err := startDPDK(ctx, program, input, cpu)
		if err != nil {
			return nil, cmp.Or(ctx.Err(), err)
		}
		list := append(lists[family], peers...)
		runtime.GC() // so that no collection runs beside the passes
		err = cpupin.Do(cpu, func() error { return race(ctx, list, []int{len(w.IPv4), len(w.IPv6)}[family]) })
		if stop(); err != nil {
			return nil, err
		}
		*c.families()[family] = summarise(list)
	}
	return c, errors.Join(agree(c.IPv4), agree(c.IPv6))
}

func inGo[A any](name string, bytes int, probes []A, lookup func([]A, []fib.Group)) *contender {
	return &contender{
		result: result{Name: name, Checksum: lookupload.Checksum(probes, lookup), Bytes: bytes},
		pass:   func(n int) (float64, error) { return lookupload.Pass(probes[:n], lookup), nil },
	}
}

// oneAtATime is for bart, which has no batch call.
func oneAtATime[A any](table *bart.Fast[fib.Group], convert func(A) netip.Addr) func([]A, []fib.Group) {
	return func(addrs []A, groups []fib.Group) {
		for i, a := range addrs {
			groups[i], _ = table.Lookup(convert(a))
		}
	}
}

func race(ctx context.Context, list []*contender, probes int) error {
	for round := range rounds {
		for _, c := range list {
			if round >= lookupload.Passes && time.Duration(c.times[0]*float64(probes*round)) > timeEach {
				continue
			}
			_, err1 := c.pass(max(probes/4, 1)) // the last contender's table is in the caches
			ns, err2 := c.pass(probes)
			if err := cmp.Or(ctx.Err(), err1, err2); err != nil {
				return fmt.Errorf("%s: %w", c.Name, err)
			}
			c.times = append(c.times, ns)
		}
	}
	return nil
}

// summarise keeps the faster of two contenders with one name.
func summarise(list []*contender) (results []result) {
	all := slices.Clone(list)
	list = slices.DeleteFunc(list, func(c *contender) bool {
		return slices.ContainsFunc(all, func(o *contender) bool { return o.Name == c.Name && median.Of(o.times) < median.Of(c.times) })
	})
	for _, c := range list {
		r := c.result
		r.NS, r.MedianNS, r.WorstNS, r.Speedup = slices.Min(c.times), median.Of(c.times), slices.Max(c.times), map[string]float64{}
		for _, peer := range list {
			if isPeer(peer.Name) {
				r.Speedup[peer.Name] = median.Ratio(peer.times, c.times)
			}
		}
		r.OverFirst = median.Ratio(c.times, list[0].times)
		results = append(results, r)
	}
	return results
}

func agree(results []result) error {
	for _, r := range results {
		if r.Checksum != results[0].Checksum {
			return fmt.Errorf("%s and %s give different answers", results[0].Name, r.Name)
		}
	}
	return nil
}
