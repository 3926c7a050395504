package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"carom/dataplane"
	"carom/internal/api"
)

func init() {
	register("", func() *cobra.Command { return group("show", "Show the router's state") })
	register("show", func() *cobra.Command {
		return showCommand("interfaces", "The ports, and the mode that each runs in", "/interfaces", printInterfaces)
	})
	register("show", func() *cobra.Command {
		return showCommand("neighbors", "The kernel's neighbours on the ports", "/neighbors", printNeighbors)
	})
	register("show", func() *cobra.Command {
		return showCommand("counters", "Packets forwarded, and dropped by reason", "/counters", printCounters)
	})
	register("show", func() *cobra.Command { return showCommand("fib", "The forwarding table's size", "/fib", printFIB) })
	register("show", newShowRoutes)
}

func printInterfaces(w io.Writer, ports []api.Interface) {
	row(w, "NAME", "STATE", "MTU", "MODE", "QUEUES", "RX", "TX", "ADDRESSES")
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
		row(w, p.Name, p.State, p.MTU, mode, len(p.Queues), p.RxPackets, p.TxPackets, strings.Trim(fmt.Sprint(p.Addresses), "[]"))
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
	row(w, "INTERFACE", "ADDRESS", "MAC", "STATE", "ROLE")
	for _, n := range neighbors {
		role := "host"
		if n.Gateway {
			role = "gateway"
		}
		row(w, n.Interface, n.Address, cmp.Or(n.MAC, "-"), n.State, role)
	}
}

func printCounters(w io.Writer, c dataplane.Counters) {
	row(w, "received", c.Received)
	row(w, "forwarded", c.Forwarded)
	row(w, "held", c.Held)
	printNonzero(w, "dropped: ", c.Drops)
	printNonzero(w, "", c.Events)
}

func printNonzero[T int | uint64](w io.Writer, prefix string, counts map[string]T) {
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		if counts[name] > 0 {
			row(w, prefix+name, counts[name])
		}
	}
}

func printFIB(w io.Writer, f api.FIB) {
	row(w, "algorithm", f.Algorithm)
	row(w, "IPv4 prefixes", f.IPv4Prefixes)
	row(w, "IPv6 prefixes", f.IPv6Prefixes)
	row(w, "unresolved prefixes", f.Unresolved)
	row(w, "next-hop groups", f.Groups)
	row(w, "lookup memory", fmt.Sprintf("%.1f MiB", float64(f.Stats.IPv4.Bytes+f.Stats.IPv6.Bytes)/(1<<20)))
	printNonzero(w, "routes: ", f.Routes)
}

func describeNextHops(hops []api.NextHop) string {
	parts := make([]string, len(hops))
	for i, n := range hops {
		if parts[i] = "dev " + n.Interface; n.Address.IsValid() {
			parts[i] = fmt.Sprintf("via %s %s", n.Address, parts[i])
		}
		if n.Weight > 1 {
			parts[i] += fmt.Sprintf(" weight %d", n.Weight)
		}
	}
	return strings.Join(parts, ", ")
}

func describeRoute(r api.Route) string {
	return fmt.Sprintf("%s [%s/%d] %s", r.Prefix, r.Source, r.Distance, cmp.Or(describeNextHops(r.NextHops), r.Action))
}

// newShowRoutes streams, because there may be millions.
func newShowRoutes() *cobra.Command {
	var source string
	cmd := &cobra.Command{
		Use: "routes [PREFIX]", Short: "The best route of each prefix, or of those within one", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return reportStream(cmd, "/routes?"+url.Values{"source": {source}, "within": args}.Encode(), describeRoute)
		},
	}
	cmd.Flags().StringVar(&source, "source", "", "only routes from this source, such as static, ospf or bgp")
	return jsonFlag(cmd)
}

// reportStream prints a long list as it comes: a line for each item, or a JSON array.
func reportStream[T any](cmd *cobra.Command, path string, describe func(T) string) error {
	asJSON, _ := cmd.Flags().GetBool("json")
	out, separator := bufio.NewWriter(cmd.OutOrStdout()), "[\n"
	err := api.Stream(cmd.Context(), client(cmd), path, func(r T) (err error) {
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
