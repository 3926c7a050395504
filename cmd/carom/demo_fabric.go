package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"carom/balancer/plan"
	"carom/cmd/carom/internal/demo"
)

func init() { register("demo", newDemoFabric) }

type fabricDemo struct {
	Topology string                  `json:"topology"`
	Schemes  map[string]demo.Outcome `json:"schemes"`
}

func newDemoFabric() *cobra.Command {
	var packets int
	cmd := &cobra.Command{
		Use: "fabric [TOPOLOGY]", Short: "A fabric under its worst traffic, with ECMP and with two-phase balancing", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if packets < 1000 || packets > 10_000_000 {
				return usagef("--packets must be from 1000 to 10000000")
			}
			result := fabricDemo{Topology: append(args, "dragonfly:a=2,h=2,servers=2")[0]}
			t, err := loadTopology(cmd, result.Topology)
			if err == nil {
				result.Schemes, err = demo.RunFabric(cmd.Context(), t, packets, cmd.ErrOrStderr())
			}
			if err != nil {
				return interrupted(cmd, err)
			}
			return report(cmd, result, printFabricDemo)
		},
	}
	cmd.Flags().IntVar(&packets, "packets", 100_000, "packets to send under each scheme")
	return jsonFlag(cmd)
}

func printFabricDemo(w io.Writer, d fabricDemo) {
	const shown = 6
	fmt.Fprintf(w, "The busiest links of %s under the worst traffic, as multiples of their capacity:\n", d.Topology)
	for _, scheme := range demo.Schemes {
		o := d.Schemes[string(scheme)]
		fmt.Fprintf(w, "\n%s, %d of %d packets delivered\tPLANNED\tMEASURED\n", scheme, o.Delivered, o.Sent)
		for _, l := range o.Links[:min(shown, len(o.Links))] {
			fmt.Fprintf(w, "  %s > %s\t%.3f\t%.3f\n", l.From, l.To, l.Planned, l.Measured)
		}
	}
	ecmp, balanced := d.Schemes[string(plan.ECMP)], d.Schemes[string(plan.LBECR)]
	fmt.Fprintf(w, "\nBalancing leaves the busiest link %.2f times less loaded (planned: %.2f).\n", ecmp.Measured/balanced.Measured, ecmp.Planned/balanced.Planned)
}
