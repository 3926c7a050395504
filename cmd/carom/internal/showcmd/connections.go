package showcmd

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newShowConnections() *cobra.Command {
	var limit int
	cmd := &cobra.Command{
		Use: "connections", Short: "The connections that Linux tracks and Carom forwards", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if limit < 0 || limit > api.MaxFlows {
				return cli.Usagef("--limit %d: use a number from 0 to %d", limit, api.MaxFlows)
			}
			connections, err := api.Get[api.Connections](cmd.Context(), cli.Client(cmd), fmt.Sprint("/connections?limit=", limit))
			if err != nil {
				return err
			}
			return cli.Report(cmd, connections, printConnections)
		},
	}
	cmd.Flags().IntVar(&limit, "limit", 100, "list at most this many connections")
	return cli.JSONFlag(cmd)
}

func printConnections(w io.Writer, s api.Connections) {
	if !s.Active {
		fmt.Fprintln(w, `no connections: Carom takes them over with kernel.conflicts = "accelerate", on the ports that the host has rules for`)
		return
	}
	fmt.Fprintf(w, "%d of at most %d connections, in %.1f MiB\n", s.Count, s.Limit, float64(s.Bytes)/(1<<20))
	if len(s.Connections) == 0 {
		return
	}
	way := func(d api.Direction) string {
		if d.In == "" {
			return "Linux"
		}
		return d.In + " > " + d.Out
	}
	fmt.Fprintln(w)
	cli.Row(w, "PROTOCOL", "SOURCE", "DESTINATION", "TRANSLATED", "ORIGINAL", "REPLY")
	for _, c := range s.Connections {
		translated := "-"
		if c.Reply.Destination != c.Original.Source || c.Reply.Source != c.Original.Destination {
			translated = fmt.Sprint(c.Reply.Destination, " > ", c.Reply.Source)
		}
		cli.Row(w, c.Protocol, c.Original.Source, c.Original.Destination, translated, way(c.Original), way(c.Reply))
	}
	if more := s.Count - len(s.Connections); more > 0 {
		fmt.Fprintf(w, "and %d more: raise --limit\n", more)
	}
}
