package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"carom/internal/api"
)

func init() { register("show", newShowFlows) }

func newShowFlows() *cobra.Command {
	var limit int
	cmd := &cobra.Command{
		Use: "flows", Short: "The services, their backends, and the flow table", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if limit < 0 || limit > api.MaxFlows {
				return usagef("--limit %d: use a number from 0 to %d", limit, api.MaxFlows)
			}
			flows, err := api.Get[api.Flows](cmd.Context(), client(cmd), fmt.Sprint("/flows?limit=", limit))
			if err != nil {
				return err
			}
			return report(cmd, flows, printFlows)
		},
	}
	cmd.Flags().IntVar(&limit, "limit", 100, "list at most this many flows")
	return jsonFlag(cmd)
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
	row(w, "flows", fmt.Sprintf("%d of %d, peak %d, in %.1f MiB", s.Used, s.Capacity, s.Peak, float64(s.Bytes)/(1<<20)))
	row(w, "created", s.Created)
	row(w, "refused", s.Refused)
	row(w, "reinstalled", s.Reinstalled)
	row(w, "removed", strings.Join(removed, ", "))
	fmt.Fprintln(w)
	row(w, "SERVICE", "METHOD", "ANNOUNCED", "BACKEND", "FLOWS", "STATE")
	for _, sv := range s.Services {
		name := sv.Protocol + " " + sv.Address.String()
		if len(sv.Backends) == 0 {
			row(w, name, sv.Method, sv.Announced, "-", 0, "-")
		}
		for _, b := range sv.Backends {
			row(w, name, sv.Method, sv.Announced, b.Address, b.Flows, strings.TrimSuffix(b.State+": "+b.Error, ": "))
		}
	}
	if len(s.Flows) == 0 {
		return
	}
	fmt.Fprintln(w)
	row(w, "CLIENT", "SERVICE", "BACKEND", "STATE", "IN", "OUT", "AGE", "IDLE")
	for _, f := range s.Flows {
		row(w, f.Client, f.Protocol+" "+f.Service.String(), f.Backend, f.State, f.ClientPackets, f.BackendPackets,
			fmt.Sprintf("%.0fs", f.AgeSeconds), fmt.Sprintf("%.0fs", f.IdleSeconds))
	}
	if more := s.Used - len(s.Flows); more > 0 {
		fmt.Fprintf(w, "and %d more: raise --limit\n", more)
	}
}
