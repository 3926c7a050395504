package main

import (
	"fmt"
	"io"
	"math"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"carom/fib"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/routefile"
)

func init() { register("fib", newFIBStats) }

type fibStatsReport struct {
	FIB  string          `json:"fib"`
	IPv4 fibFamilyReport `json:"ipv4"`
	IPv6 fibFamilyReport `json:"ipv6"`
}

type fibFamilyReport struct {
	fib.FamilyStats
	// WorstCaseBytes is absent for an algorithm without a formula.
	WorstCaseBytes *int          `json:"worst_case_bytes,omitempty"`
	Files          []writeCounts `json:"files"`
}

// writeCounts describes the writes of the updates in one file that changed the
// table.
type writeCounts struct {
	File      string  `json:"file"`
	Updates   int     `json:"updates"`
	Mean      float64 `json:"mean_writes"`
	Max       uint64  `json:"max_writes"`
	Deviation float64 `json:"writes_deviation"`
	squares   float64 // of the differences from Mean (Welford's method)
}

func (c *writeCounts) add(writes uint64) {
	c.Updates++
	difference := float64(writes) - c.Mean
	c.Mean += difference / float64(c.Updates)
	c.squares += difference * (float64(writes) - c.Mean)
	c.Max, c.Deviation = max(c.Max, writes), math.Sqrt(c.squares/float64(c.Updates))
}

// meteredTable counts the writes of each update.
type meteredTable struct {
	fib.Table
	seen       uint64
	ipv4, ipv6 writeCounts
}

func (m *meteredTable) Insert(prefix netip.Prefix, group fib.Group) error {
	if m.Get(prefix) == group {
		return nil
	}
	defer m.count(prefix)
	return m.Table.Insert(prefix, group)
}

func (m *meteredTable) Delete(prefix netip.Prefix) bool {
	found := m.Table.Delete(prefix)
	if found {
		m.count(prefix)
	}
	return found
}

func (m *meteredTable) count(prefix netip.Prefix) {
	before := m.seen
	if quick, ok := m.Table.(interface{ Writes() uint64 }); ok {
		m.seen = quick.Writes()
	} else {
		s := m.Stats()
		m.seen = s.IPv4.Writes + s.IPv6.Writes
	}
	if prefix.Addr().Is4() {
		m.ipv4.add(m.seen - before)
	} else {
		m.ipv6.add(m.seen - before)
	}
}

func newFIBStats() *cobra.Command {
	var name, peer string
	cmd := &cobra.Command{
		Use:   "stats FILE...",
		Short: "Apply route files in order, then show memory, depth and writes per update",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, files []string) error {
			if _, err := chosenFIBs([]string{name}); err != nil {
				return err
			}
			result, err := measureFIB(cmd, name, files, routefile.Options{NoNextHops: true, Peer: peer})
			if err != nil {
				return err
			}
			return report(cmd, result, func(w io.Writer, r fibStatsReport) {
				printFIBFamily(w, "IPv4 in "+r.FIB, r.IPv4)
				fmt.Fprintln(w)
				printFIBFamily(w, "IPv6 in "+r.FIB, r.IPv6)
			})
		},
	}
	cmd.Flags().StringVar(&name, "fib", algorithms.Default, "the algorithm: "+strings.Join(algorithms.Names(), ", "))
	cmd.Flags().StringVar(&peer, "peer", "", "take only this peer's routes from a BGP dump, by address or AS number")
	return jsonFlag(cmd)
}

func measureFIB(cmd *cobra.Command, name string, files []string, opts routefile.Options) (fibStatsReport, error) {
	r := fibStatsReport{FIB: name}
	table, err := algorithms.New(name, fib.Options{})
	if err != nil {
		return r, err
	}
	defer table.Close()
	meter := &meteredTable{Table: table}
	answers := answerTable{table: meter, names: []string{"-"}, groups: map[string]fib.Group{}}
	for _, path := range files {
		routes, err := loadRoutes(cmd, path, opts)
		if err != nil {
			return r, err
		}
		meter.ipv4, meter.ipv6 = writeCounts{File: path}, writeCounts{File: path}
		if err := answers.apply(routes); err != nil {
			return r, fmt.Errorf("%s: %w", path, err)
		}
		r.IPv4.Files, r.IPv6.Files = append(r.IPv4.Files, meter.ipv4), append(r.IPv6.Files, meter.ipv6)
	}
	stats := table.Stats()
	r.IPv4.FamilyStats, r.IPv6.FamilyStats = stats.IPv4, stats.IPv6
	if bounded, ok := table.(interface{ WorstCase() (ipv4, ipv6 int) }); ok {
		ipv4, ipv6 := bounded.WorstCase()
		r.IPv4.WorstCaseBytes, r.IPv6.WorstCaseBytes = &ipv4, &ipv6
	}
	return r, nil
}

func printFIBFamily(w io.Writer, title string, r fibFamilyReport) {
	fmt.Fprintf(w, "%s: %d prefixes\n", title, r.Prefixes)
	row(w, "bytes", r.Bytes)
	if r.WorstCaseBytes != nil {
		row(w, "worst-case bytes", *r.WorstCaseBytes)
	}
	row(w, "writer bytes", r.WriterBytes)
	row(w, "depth", r.Depth)
	row(w, "\nLEVEL", "NODES", "BYTES")
	for _, l := range r.Levels {
		row(w, l.Name, l.Nodes, l.Bytes)
	}
	row(w, "\nFILE", "UPDATES", "MEAN WRITES", "MAXIMUM", "DEVIATION")
	for _, c := range r.Files {
		row(w, c.File, c.Updates, fmt.Sprintf("%.2f", c.Mean), c.Max, fmt.Sprintf("%.2f", c.Deviation))
	}
}
