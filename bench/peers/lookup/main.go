// Command lookup compares Carom's forwarding tables with bart.Fast and with
// DPDK's rte_fib and rte_fib6, on the same prefixes, next hops and probes.
//
//	go run ./bench/peers/lookup [--table FILE] [--groups N] [--family 4|6] [--fib NAME,...] [--json]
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
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"strings"
	"text/tabwriter"

	"carom/bench/internal/lookupload"
	"carom/internal/tables/algorithms"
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
	// OverFirst is this contender's time divided by the first one's, in the same way.
	OverFirst float64 `json:"time_over_first"`
}

type comparison struct {
	Kernel string   `json:"direct_kernel"`
	IPv4   []result `json:"ipv4"`
	IPv6   []result `json:"ipv6"`
}

const bartName = "bart.Fast"

var contenders = []string{"direct", "bpfl", "polp", bartName}

func isPeer(name string) bool { return !slices.Contains(algorithms.Names(), name) }

// DPDK's entries of two bytes are the smallest for this many next hops.
const minGroups, maxGroups = 128, 32767

func (c *comparison) families() [2]*[]result { return [2]*[]result{&c.IPv4, &c.IPv6} }

func main() {
	table := flag.String("table", "", "a route file (default: a generated table like the Internet's)")
	groups := flag.Int("groups", lookupload.NextHops, "how many next hops the prefixes take in turn")
	family := flag.Int("family", 0, "4 or 6 (default: both)")
	names := flag.String("fib", strings.Join(contenders, ","), "the tables to set against DPDK's")
	asJSON := flag.Bool("json", false, "print JSON")
	zipf := flag.Bool("zipf", false, tablegen.ZipfUsage)
	if flag.Parse(); flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(*table, *groups, *family, strings.Split(*names, ","), *zipf, *asJSON); err != nil {
		fmt.Fprintln(os.Stderr, "lookup:", err)
		os.Exit(1)
	}
}

func run(table string, groups, family int, names []string, zipf, asJSON bool) error {
	if groups < minGroups || groups > maxGroups {
		return fmt.Errorf("--groups must be %d to %d", minGroups, maxGroups)
	}
	if family != 0 && family != 4 && family != 6 {
		return errors.New("--family must be 4 or 6")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	prefixes, err := tablegen.Table(table)
	if err != nil {
		return err
	}
	prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool { return family != 0 && p.Addr().Is4() != (family == 4) })
	if len(prefixes) == 0 {
		return errors.New(table + " has no prefixes")
	}
	w := lookupload.Drawn(tablegen.DrawFor(zipf), prefixes, lookupload.DefaultProbes)
	w.Groups = groups
	c, err := compare(ctx, w, names)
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
		peers := slices.DeleteFunc(slices.Clone(*list), func(r result) bool { return !isPeer(r.Name) })
		fmt.Fprintf(w, "IPv%d\tns (median, worst)\tMB\ttime / %s", 4+2*i, (*list)[0].Name)
		for _, peer := range peers {
			fmt.Fprintf(w, "\tspeed / %s", peer.Name)
		}
		for _, r := range *list {
			size := "-"
			if r.Bytes > 0 {
				size = fmt.Sprintf("%.1f", float64(r.Bytes)/1e6)
			}
			fmt.Fprintf(w, "\n%s\t%.2f (%.2f, %.2f)\t%s\t%.2f", r.Name, r.NS, r.MedianNS, r.WorstNS, size, r.OverFirst)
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
