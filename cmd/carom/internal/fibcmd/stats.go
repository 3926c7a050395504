package fibcmd

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/offline"
	"carom/fib"
	"carom/fib/polp"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/routefile"
)

func newFIBStats() *cobra.Command {
	var name, peer string
	var split int
	cmd := &cobra.Command{
		Use:   "stats FILE...",
		Short: "Apply route files in order, then show memory, depth and writes per update",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, files []string) error {
			if _, err := ChosenAlgorithms([]string{name}); err != nil {
				return err
			}
			table, err := newCutTable(name, split)
			if err != nil {
				return err
			}
			defer table.Close()
			result, err := offline.Measure(name, table, files, func(path string) (*routefile.Routes, error) {
				return LoadRoutes(cmd, path, routefile.Options{NoNextHops: true, Peer: peer})
			})
			if err != nil {
				return err
			}
			return cli.Report(cmd, result, func(w io.Writer, r offline.Report) {
				printFIBFamily(w, "IPv4 in "+r.FIB, r.IPv4)
				fmt.Fprintln(w)
				printFIBFamily(w, "IPv6 in "+r.FIB, r.IPv6)
			})
		},
	}
	cmd.Flags().StringVar(&name, "fib", algorithms.Default, "the algorithm: "+strings.Join(algorithms.Names(), ", "))
	cmd.Flags().StringVar(&peer, "peer", "", "take only this peer's routes from a BGP dump, by address or AS number")
	cmd.Flags().IntVar(&split, "ipv6-split", 0, "the `depth` at which polp cuts its IPv6 trie, up to 24 (default 16)")
	return cli.JSONFlag(cmd)
}

// newCutTable returns an empty table, which if split is not 0 is a POLP with its IPv6 trie cut at that depth.
func newCutTable(name string, split int) (fib.Table, error) {
	const ipv4Split = 16
	if split == 0 {
		return algorithms.New(name, fib.Options{})
	}
	if name != "polp" || split < 1 || split > 24 {
		return nil, cli.Usagef("--ipv6-split needs --fib polp, and a depth from 1 to 24")
	}
	return polp.NewSplit(fib.Options{}, ipv4Split, split)
}

func printFIBFamily(w io.Writer, title string, r offline.FamilyReport) {
	fmt.Fprintf(w, "%s: %d prefixes\n", title, r.Prefixes)
	cli.Row(w, "bytes", r.Bytes)
	if r.WorstCaseBytes != nil {
		cli.Row(w, "worst-case bytes", *r.WorstCaseBytes)
	}
	cli.Row(w, "writer bytes", r.WriterBytes)
	cli.Row(w, "depth", r.Depth)
	cli.Row(w, "\nLEVEL", "NODES", "BYTES")
	for _, l := range r.Levels {
		cli.Row(w, l.Name, l.Nodes, l.Bytes)
	}
	cli.Row(w, "\nFILE", "UPDATES", "MEAN WRITES", "MAXIMUM", "DEVIATION")
	for _, c := range r.Files {
		cli.Row(w, c.File, c.Updates, fmt.Sprintf("%.2f", c.Mean), c.Max, fmt.Sprintf("%.2f", c.Deviation))
	}
}
