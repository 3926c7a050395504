// Command lookup compares Carom's forwarding tables with bart.Fast and with
// DPDK's rte_fib and rte_fib6, on the same prefixes, next hops and probes.
//
//	go run ./bench/peers/lookup [--table FILE] [--json]
//
// It needs cc, pkg-config and libdpdk-dev.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"text/tabwriter"

	"carom/bench/internal/lookupload"
	"carom/internal/tables/tablegen"
)

// result is one contender on one address family.
type result struct {
	Name     string  `json:"name"`
	NS       float64 `json:"ns"`
	MedianNS float64 `json:"median_ns"`
	WorstNS  float64 `json:"worst_ns"`
	Checksum uint32  `json:"checksum"`
	// Bytes is the memory that lookups read. bart does not report it.
	Bytes int `json:"bytes,omitempty"`
	// HugePageBytes is how much of DPDK's process was on huge pages.
	HugePageBytes *int `json:"huge_page_bytes,omitempty"`
	// Speedup is each peer's time divided by this contender's, the median over the rounds.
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

func (c *comparison) print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for i, list := range c.families() {
		if len(*list) == 0 {
			continue
		}
		peers := (*list)[len(ours):]
		fmt.Fprintf(w, "IPv%d\tns (median, worst)\tMB", 4+2*i)
		for _, peer := range peers {
			fmt.Fprintf(w, "\tspeed / %s", peer.Name)
		}
		for _, r := range *list {
			size := "-"
			if r.Bytes > 0 {
				size = fmt.Sprintf("%.1f", float64(r.Bytes)/1e6)
			}
			fmt.Fprintf(w, "\n%s\t%.2f (%.2f, %.2f)\t%s", r.Name, r.NS, r.MedianNS, r.WorstNS, size)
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
