package labcmd

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"carom/balancer/plan"
	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/demo"
	"carom/cmd/carom/internal/plancmd"
)

type fabricDemo struct {
	Topology string                     `json:"topology"`
	Schemes  map[string]demo.Comparison `json:"schemes"`
}

func newDemoFabric() *cobra.Command {
	var traffic trafficFlags
	var listen string
	var duration time.Duration
	cmd := &cobra.Command{
		Use: "fabric [TOPOLOGY]", Args: cobra.MaximumNArgs(1),
		Short: "ECMP, lb-ecr and lb-pair in a live fabric, under the worst and under uniform traffic",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := traffic.parse(); err != nil {
				return err
			}
			if cmd.Flags().Changed("duration") && listen == "" || duration < time.Second || duration > 10*time.Minute {
				return cli.Usagef("--duration needs --web, and may be from 1s to 10m")
			}
			page, err := demo.NewPage(listen)
			if err != nil {
				return err
			}
			defer page.Close()
			options := demo.FabricOptions{Traffic: traffic.Traffic, Page: page, Duration: duration}
			result := fabricDemo{Topology: append(args, "dragonfly:a=2,h=2,servers=2")[0]}
			t, err := plancmd.LoadTopology(cmd, result.Topology)
			if err == nil {
				result.Schemes, err = demo.RunFabric(cmd.Context(), t, options, cmd.ErrOrStderr())
			}
			if err != nil {
				return cli.Interrupted(cmd, err)
			}
			return cli.Report(cmd, result, printFabricDemo)
		},
	}
	traffic.addTo(cmd, "packets to send of each matrix")
	webFlag(cmd, &listen)
	cmd.Flags().DurationVar(&duration, "duration", 20*time.Second, "with --web, how long to send each matrix")
	cmd.MarkFlagsMutuallyExclusive("web", "packets")
	return cli.JSONFlag(cmd)
}

func printFabricDemo(w io.Writer, d fabricDemo) {
	fmt.Fprintf(w, "The busiest link of %s, as a multiple of its capacity, when every host sends at full rate:\n\n",
		d.Topology)
	cli.Row(w, "TRAFFIC", "SCHEME", "PLANNED", "MEASURED", "LINKS A PACKET", "DELIVERED")
	for _, traffic := range []string{"worst", "uniform"} {
		for _, scheme := range demo.Schemes {
			o := d.Schemes[string(scheme)].Outcome
			if traffic == "uniform" {
				o = d.Schemes[string(scheme)].Uniform
			}
			fmt.Fprintf(w, "%s\t%s\t%.3f\t%.3f\t%.2f\t%d of %d\n",
				traffic, scheme, o.Planned, o.Measured, o.Hops, o.Delivered, o.Sent)
		}
	}
	ecmp, common, pair := d.Schemes[string(plan.ECMP)], d.Schemes[string(plan.LBECR)], d.Schemes[string(plan.LBPair)]
	fmt.Fprintf(w, "\nAt worst, lb-pair loads the busiest link %.2f times as much as ecmp. ",
		pair.Measured/ecmp.Measured)
	fmt.Fprintf(w, "Uniform traffic crosses %.2f times as many links as with lb-ecr.\n",
		pair.Uniform.Hops/common.Uniform.Hops)
}
