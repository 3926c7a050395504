package showcmd

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newShowBalance() *cobra.Command {
	var links, pairs bool
	cmd := showCommand("balance", "Two-phase weights, their guarantee, and each link's load", "/balance", func(w io.Writer, b api.Balance) {
		fmt.Fprintf(w, "scheme %s, encap %s, split %s\n", b.Scheme, b.Encap, b.Split)
		if b.Bypassed > 0 {
			fmt.Fprintf(w, "%d packets could not be balanced\n", b.Bypassed)
		}
		for _, a := range b.Areas {
			printGuarantee(w, a)
			if links {
				printLinks(w, a)
			}
			if pairs {
				printLivePairs(w, a)
			}
			if !links && !pairs {
				printIntermediates(w, a)
			}
		}
	})
	cmd.Flags().BoolVar(&links, "links", false, "list each link's and edge's measured load beside what is guaranteed")
	cmd.Flags().BoolVar(&pairs, "pairs", false, "list this router's weights for each egress router")
	return cmd
}

func printGuarantee(w io.Writer, a api.BalancedArea) {
	fmt.Fprintf(w, "\narea %s, %d routers: %s\n", a.Area, a.Routers, a.State)
	if a.Problem != "" {
		fmt.Fprintln(w, "no solution:", a.Problem)
	} else if a.Digest != "" {
		cli.Row(w, "digest", a.Digest)
		cli.Row(w, "guarantee", fmt.Sprintf("%s with %s (%s with ecmp)", api.BitRate(a.Throughput), a.Scheme, api.BitRate(a.ECMPThroughput)))
		cli.Row(w, "critical link", fmt.Sprintf("%s, at most %.1f%% used within the demands", strings.Join(a.CriticalLink, " > "), 100*a.Utilisation))
	}
	for _, warning := range a.Warnings {
		fmt.Fprintln(w, "warning:", warning)
	}
}

func printIntermediates(w io.Writer, a api.BalancedArea) {
	if len(a.Intermediates) > 0 {
		cli.Row(w, "\nINTERMEDIATE", "WEIGHT", "IN USE", "PACKETS")
	}
	for _, via := range a.Intermediates {
		fmt.Fprintf(w, "%s\t%.4f\t%.4f\t%d\n", via.Router, via.Weight, via.Share, via.Packets)
	}
}

func printLinks(w io.Writer, a api.BalancedArea) {
	cli.Row(w, "\nFROM", "TO", "PORT", "CAPACITY", "ECMP WORST", "GUARANTEED", "MEASURED")
	for _, l := range a.Links {
		used := func(load *float64) string {
			if load == nil {
				return "-"
			}
			return fmt.Sprintf("%.1f%%", 100**load/l.Capacity)
		}
		measured := used(l.Measured)
		if l.Asleep {
			measured = "asleep"
		}
		cli.Row(w, l.From, l.To, cmp.Or(l.Interface, l.Address.String()), api.BitRate(l.Capacity), used(l.ECMP), used(l.Guaranteed), measured)
	}
	rate := func(measured *float64) string {
		if measured == nil {
			return "-"
		}
		return api.BitRate(*measured)
	}
	cli.Row(w, "\nEDGES OF", "INGRESS", "MEASURED", "EGRESS", "MEASURED")
	for _, e := range a.Edges {
		cli.Row(w, e.Router, rate(&e.Ingress), rate(e.MeasuredIngress), rate(&e.Egress), rate(e.MeasuredEgress))
	}
}

func printLivePairs(w io.Writer, a api.BalancedArea) {
	cli.Row(w, "\nEGRESS", "INTERMEDIATE", "WEIGHT")
	for _, egress := range slices.SortedFunc(maps.Keys(a.Pairs), netip.Addr.Compare) {
		for _, via := range slices.SortedFunc(maps.Keys(a.Pairs[egress]), netip.Addr.Compare) {
			cli.Row(w, egress, via, fmt.Sprintf("%.4f", a.Pairs[egress][via]))
		}
	}
}
