// Package showcmd is `carom show`, which prints the state of a running router.
package showcmd

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/dataplane"
	"carom/internal/api"
)

// Command makes `carom show`.
func Command() *cobra.Command {
	return cli.Group("show", "Show the router's state",
		showCommand("interfaces", "The ports, and the mode that each runs in", "/interfaces", printInterfaces),
		showCommand("neighbors", "The kernel's neighbours on the ports", "/neighbors", printNeighbors),
		showCommand("counters", "Packets forwarded, and dropped by reason", "/counters", printCounters),
		showCommand("fib", "The forwarding table's size", "/fib", printFIB),
		showCommand("aodv", "AODV's neighbours, routes and discoveries", "/aodv", printAODV),
		showCommand("bfd", "BFD sessions, with their state, timers and clients", "/bfd", printBFD),
		showCommand("filters", "Each filter and FlowSpec rule, with its packets and bytes", "/filters", printFilters),
		showCommand("energy", "Which links sleep, and why", "/energy", printLiveEnergy),
		newShowRoutes(), newShowBGP(), newShowOSPF("ospf", "OSPF"), newShowOSPF("ospf3", "OSPFv3"),
		newShowBalance(), newShowConnections(), newShowFlows(), newShowTalkers())
}

// showCommand makes a command that fetches a path of the API and prints it.
func showCommand[T any](use, short, path string, print func(io.Writer, T)) *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: use, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			result, err := api.Get[T](cmd.Context(), cli.Client(cmd), path)
			if err != nil {
				return err
			}
			return cli.Report(cmd, result, print)
		},
	})
}

func printInterfaces(w io.Writer, ports []api.Interface) {
	cli.Row(w, "NAME", "STATE", "MTU", "MODE", "QUEUES", "RX", "TX", "ADDRESSES")
	for _, p := range ports {
		mode := cmp.Or(p.Mode, "-")
		if p.ZeroCopy {
			mode += ", zero-copy"
		} else if p.Mode == "native" || p.Mode == "generic" {
			mode += ", copy"
		}
		if p.Shortcut {
			mode += ", shortcut"
		}
		cli.Row(w, p.Name, p.State, p.MTU, mode, len(p.Queues), p.RxPackets, p.TxPackets, strings.Trim(fmt.Sprint(p.Addresses), "[]"))
	}
	// A thousand VLANs share what is said of the link below them.
	type remark struct {
		text  string
		ports []string
	}
	var remarks []remark
	for _, p := range ports {
		for _, note := range slices.Concat(p.Notes, p.Problems, []string{p.Error}) {
			shared := strings.HasPrefix(note, "on ") || strings.HasPrefix(note, "traffic is on ")
			if at := slices.IndexFunc(remarks, func(r remark) bool { return shared && r.text == note }); at >= 0 {
				remarks[at].ports = append(remarks[at].ports, p.Name)
			} else if note != "" {
				remarks = append(remarks, remark{note, []string{p.Name}})
			}
		}
	}
	for _, r := range remarks {
		if more := len(r.ports) - 3; more > 0 {
			r.ports = append(r.ports[:3], fmt.Sprintf("and %d more", more))
		}
		fmt.Fprintf(w, "%s: %s\n", strings.Join(r.ports, ", "), r.text)
	}
}

func printNeighbors(w io.Writer, neighbors []api.Neighbor) {
	cli.Row(w, "INTERFACE", "ADDRESS", "MAC", "STATE", "ROLE")
	for _, n := range neighbors {
		role := "host"
		if n.Gateway {
			role = "gateway"
		}
		cli.Row(w, n.Interface, n.Address, cmp.Or(n.MAC, "-"), n.State, role)
	}
}

func printCounters(w io.Writer, c dataplane.Counters) {
	cli.Row(w, "received", c.Received)
	cli.Row(w, "forwarded", c.Forwarded)
	cli.Row(w, "held", c.Held)
	printNonzero(w, "dropped: ", c.Drops)
	printNonzero(w, "", c.Events)
}

func printNonzero[T int | uint64](w io.Writer, prefix string, counts map[string]T) {
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		if counts[name] > 0 {
			cli.Row(w, prefix+name, counts[name])
		}
	}
}

func printFIB(w io.Writer, f api.FIB) {
	cli.Row(w, "algorithm", f.Algorithm)
	cli.Row(w, "IPv4 prefixes", f.IPv4Prefixes)
	cli.Row(w, "IPv6 prefixes", f.IPv6Prefixes)
	cli.Row(w, "unresolved prefixes", f.Unresolved)
	cli.Row(w, "next-hop groups", f.Groups)
	cli.Row(w, "lookup memory", fmt.Sprintf("%.1f MiB", float64(f.Stats.IPv4.Bytes+f.Stats.IPv6.Bytes)/(1<<20)))
	printNonzero(w, "routes: ", f.Routes)
}

// reportStream prints a long list as it comes: a line for each item, or a JSON array.
func reportStream[T any](cmd *cobra.Command, path string, describe func(T) string) error {
	asJSON, _ := cmd.Flags().GetBool("json")
	out, separator := bufio.NewWriter(cmd.OutOrStdout()), "[\n"
	err := api.Stream(cmd.Context(), cli.Client(cmd), path, func(r T) (err error) {
		if !asJSON {
			_, err = fmt.Fprintln(out, describe(r))
			return err
		}
		text, err := json.Marshal(r)
		if err == nil {
			_, err = fmt.Fprintf(out, "%s%s", separator, text)
		}
		separator = ",\n"
		return err
	})
	if asJSON && err == nil {
		fmt.Fprintf(out, "%s\n]\n", strings.Trim(separator, ",\n"))
	}
	return cmp.Or(err, out.Flush())
}
