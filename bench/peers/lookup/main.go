// Command lookup compares Carom's forwarding tables with bart.Fast and with
// DPDK's rte_fib and rte_fib6, on the same prefixes, next hops and probes.
//
//	go run ./bench/peers/lookup [--table FILE] [--json]
//
// It needs cc, pkg-config and libdpdk-dev.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"text/tabwriter"

	"github.com/gaissmai/bart"

	"carom/bench/internal/lookupload"
	"carom/fib"
	"carom/fib/direct"
	"carom/internal/algorithms"
	"carom/internal/cpupin"
	"carom/internal/tablegen"
)

// result is one contender on one address family.
type result struct {
	Name     string  `json:"name"`
	NS       float64 `json:"ns"`
	WorstNS  float64 `json:"worst_ns"`
	Checksum uint32  `json:"checksum"`
	// Bytes is the memory that lookups read. bart does not report it.
	Bytes int `json:"bytes,omitempty"`
	// HugePageBytes is how much of DPDK's process was on huge pages.
	HugePageBytes *int `json:"huge_page_bytes,omitempty"`
	// Speedup is each peer's time divided by this contender's.
	Speedup map[string]float64 `json:"speedup"`
}

type comparison struct {
	Kernel string   `json:"direct_kernel"`
	IPv4   []result `json:"ipv4"`
	IPv6   []result `json:"ipv6"`
}

var ours = []string{"direct", "bpfl", "polp"}

func (c *comparison) families() [2]*[]result { return [2]*[]result{&c.IPv4, &c.IPv6} }

func main() {
	table := flag.String("table", "", "a route file (default: a generated table like the Internet's)")
	asJSON := flag.Bool("json", false, "print JSON")
	if flag.Parse(); flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(*table, *asJSON); err != nil {
		fmt.Fprintln(os.Stderr, "lookup:", err)
		os.Exit(1)
	}
}

func run(table string, asJSON bool) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	prefixes, err := tablegen.Table(table)
	if err != nil {
		return err
	}
	if len(prefixes) == 0 {
		return errors.New(table + " has no prefixes")
	}
	c, err := compare(ctx, lookupload.New(prefixes, lookupload.DefaultProbes))
	if err != nil {
		return err
	}
	if asJSON {
		return json.NewEncoder(os.Stdout).Encode(c)
	}
	return c.print(os.Stdout)
}

func compare(ctx context.Context, w *lookupload.Workload) (*comparison, error) {
	c, cpus := &comparison{Kernel: direct.Kernel()}, cpupin.Allowed()
	cpu := cpus[len(cpus)-1]
	err := cpupin.Do(cpu, func() error {
		for _, name := range ours {
			if err := c.measureTable(ctx, w, name); err != nil {
				return err
			}
		}
		c.measureBart(ctx, w)
		return nil
	})
	if err == nil {
		err = c.measureDPDK(ctx, w, cpu)
	}
	if err = cmp.Or(ctx.Err(), err); err != nil {
		return nil, err
	}
	return c, errors.Join(rank(c.IPv4), rank(c.IPv6))
}

// rank checks that the answers agree, and works out the ratios.
func rank(results []result) error {
	for i := range results {
		r := &results[i]
		if r.Checksum != results[0].Checksum {
			return fmt.Errorf("%s and %s give different answers", results[0].Name, r.Name)
		}
		r.Speedup = map[string]float64{}
		for _, peer := range results[len(ours):] {
			r.Speedup[peer.Name] = peer.NS / r.NS
		}
	}
	return nil
}

func measure[A any](ctx context.Context, list *[]result, name string, bytes int, probes []A, lookup func([]A, []fib.Group)) {
	if len(probes) > 0 {
		sum := lookupload.Checksum(probes, lookup)
		runtime.GC() // so that no collection runs beside the passes
		t := lookupload.Time(ctx, probes, lookup)
		*list = append(*list, result{Name: name, NS: t.Best, WorstNS: t.Worst, Checksum: sum, Bytes: bytes})
	}
}

func (c *comparison) measureTable(ctx context.Context, w *lookupload.Workload, name string) error {
	table, err := algorithms.New(name, fib.Options{})
	if err != nil {
		return err
	}
	defer table.Close()
	if err := w.Load(table); err != nil {
		return err
	}
	measure(ctx, &c.IPv4, name, table.Stats().IPv4.Bytes, w.IPv4, table.Lookup4)
	measure(ctx, &c.IPv6, name, table.Stats().IPv6.Bytes, w.IPv6, table.Lookup6)
	return nil
}

// measureBart looks up one address at a time, since bart has no batch call.
func (c *comparison) measureBart(ctx context.Context, w *lookupload.Workload) {
	var table bart.Fast[fib.Group]
	for i, p := range w.Prefixes {
		table.Insert(p, lookupload.GroupOf(i))
	}
	measure(ctx, &c.IPv4, "bart.Fast", 0, w.IPv4, func(addrs []fib.Addr4, groups []fib.Group) {
		for i, a := range addrs {
			groups[i], _ = table.Lookup(a.Addr())
		}
	})
	measure(ctx, &c.IPv6, "bart.Fast", 0, w.IPv6, func(addrs []fib.Addr6, groups []fib.Group) {
		for i, a := range addrs {
			groups[i], _ = table.Lookup(a.Addr())
		}
	})
}

func (c *comparison) print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for i, list := range c.families() {
		if len(*list) == 0 {
			continue
		}
		peers := (*list)[len(ours):]
		fmt.Fprintf(w, "IPv%d\tns (worst)\tMB", 4+2*i)
		for _, peer := range peers {
			fmt.Fprintf(w, "\tspeed / %s", peer.Name)
		}
		for _, r := range *list {
			size := "-"
			if r.Bytes > 0 {
				size = fmt.Sprintf("%.1f", float64(r.Bytes)/1e6)
			}
			fmt.Fprintf(w, "\n%s\t%.2f (%.2f)\t%s", r.Name, r.NS, r.WorstNS, size)
			for _, peer := range peers {
				fmt.Fprintf(w, "\t%.2f", r.Speedup[peer.Name])
			}
		}
		if huge := peers[len(peers)-1].HugePageBytes; huge != nil {
			fmt.Fprintf(w, "\nDPDK had %d MB on transparent huge pages, its RIB included.", *huge/1e6)
		}
		fmt.Fprint(w, "\n\n")
	}
	fmt.Fprintf(w, "All answers agree. direct ran its %s kernel.\n", c.Kernel)
	return w.Flush()
}
