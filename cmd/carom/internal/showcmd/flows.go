package showcmd

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newShowFlows() *cobra.Command {
	var limit int
	cmd := &cobra.Command{
		Use: "flows", Short: "The services, their backends, and the flow table", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if limit < 0 || limit > api.MaxFlows {
				return cli.Usagef("--limit %d: use a number from 0 to %d", limit, api.MaxFlows)
			}
			flows, err := api.Get[api.Flows](cmd.Context(), cli.Client(cmd), fmt.Sprint("/flows?limit=", limit))
			if err != nil {
				return err
			}
			return cli.Report(cmd, flows, printFlows)
		},
	}
	cmd.Flags().IntVar(&limit, "limit", 100, "list at most this many flows")
	return cli.JSONFlag(cmd)
}

func printFlows(w io.Writer, s api.Flows) {
	if len(s.Services) == 0 {
		fmt.Fprintln(w, "no services: add a [[service]] to the configuration")
		return
	}
	var removed []string
	for _, reason := range slices.Sorted(maps.Keys(s.Removed)) {
		removed = append(removed, fmt.Sprintf("%d %s", s.Removed[reason], reason))
	}
	cli.Row(w, "flows",
		fmt.Sprintf("%d of %d, peak %d, in %.1f MiB", s.Used, s.Capacity, s.Peak, float64(s.Bytes)/(1<<20)))
	cli.Row(w, "created", s.Created)
	cli.Row(w, "refused", s.Refused)
	cli.Row(w, "reinstalled", s.Reinstalled)
	cli.Row(w, "removed", strings.Join(removed, ", "))
	fmt.Fprintln(w)
	cli.Row(w, "SERVICE", "METHOD", "ANNOUNCED", "BACKEND", "FLOWS", "STATE")
	for _, sv := range s.Services {
		name := sv.Protocol + " " + sv.Address.String()
		if len(sv.Backends) == 0 {
			cli.Row(w, name, sv.Method, sv.Announced, "-", 0, "-")
		}
		for _, b := range sv.Backends {
			cli.Row(w, name, sv.Method, sv.Announced, b.Address, b.Flows,
				strings.TrimSuffix(b.State+": "+b.Error, ": "))
		}
	}
	if len(s.Flows) == 0 {
		return
	}
	fmt.Fprintln(w)
	cli.Row(w, "CLIENT", "SERVICE", "BACKEND", "STATE", "IN", "OUT", "AGE", "IDLE")
	for _, f := range s.Flows {
		cli.Row(w, f.Client, f.Protocol+" "+f.Service.String(), f.Backend, f.State, f.ClientPackets, f.BackendPackets,
			fmt.Sprintf("%.0fs", f.AgeSeconds), fmt.Sprintf("%.0fs", f.IdleSeconds))
	}
	if more := s.Used - len(s.Flows); more > 0 {
		fmt.Fprintf(w, "and %d more: raise --limit\n", more)
	}
}
