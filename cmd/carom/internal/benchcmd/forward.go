package benchcmd

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"carom/bench/forward"
	"carom/bench/pipeline"
	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/fibcmd"
	"carom/internal/tables/tablegen"
)

func newBenchForward() *cobra.Command {
	var options forward.Options
	var names []string
	var algorithm string
	cmd := &cobra.Command{
		Use: "forward", Short: "Measure forwarding on veth, beside Linux (needs root)", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			self, err := os.Executable()
			if err != nil {
				return err
			}
			if err := fibcmd.CheckAlgorithm(algorithm); err != nil {
				return err
			}
			builtin := forward.Builtin(self, fmt.Sprintf("fib = %q", algorithm))
			if options.Routers, err = forward.Select(builtin, names); err != nil {
				return cli.Usage(err)
			}
			if err := options.Check(); err != nil {
				return cli.Usage(err)
			}
			update, finish := cli.Progress(cmd, "measuring")
			options.Progress = update
			results, err := forward.Run(cmd.Context(), options)
			finish()
			if err != nil {
				return err
			}
			return cli.Report(cmd, results, forward.Write)
		},
	}
	options.Flags(cmd.Flags())
	fibcmd.AlgorithmFlag(cmd, &algorithm)
	cmd.Flags().StringSliceVar(&names, "routers", []string{"carom", "workers", "nfqueue", "linux"},
		"the routers to measure; workers is carom without the shortcut. "+
			"There are also carom-sampled, carom-realtime, nfqueue-threaded, nfqueue-rps and linux-threaded")
	return cli.JSONFlag(cmd)
}

func newBenchPipeline() *cobra.Command {
	var options pipeline.Options
	cmd := &cobra.Command{
		Use: "pipeline", Short: "Measure the forwarding stages alone, on ports in memory", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := fibcmd.CheckAlgorithm(options.Algorithm); err != nil {
				return err
			}
			if options.Rounds < 1 || options.Rounds > 100 || options.Packets < 1000 || options.Packets > 1<<25 {
				return cli.Usagef("--rounds must be from 1 to 100, and --packets from 1000 to %d", 1<<25)
			}
			results, err := pipeline.Run(cmd.Context(), options)
			if err != nil {
				return err
			}
			return cli.Report(cmd, results, printPipeline)
		},
	}
	cmd.Flags().StringVar(&options.TableFile, "table", "", "a route file (default: a generated table)")
	cmd.Flags().IntVar(&options.Packets, "packets", 1<<22, "packets in a round")
	cmd.Flags().IntVar(&options.Rounds, "rounds", 5, "rounds, of which the median counts")
	cmd.Flags().StringSliceVar(&options.Cases, "cases", nil, "the cases to run, such as ipv4,ipv4-edge (default: all)")
	cmd.Flags().BoolVar(&options.Aligned, "aligned", false,
		"start the frames 2 KiB apart, as on a driver that cannot have them staggered")
	cmd.Flags().BoolVar(&options.Zipf, "zipf", false, tablegen.ZipfUsage)
	fibcmd.AlgorithmFlag(cmd, &options.Algorithm)
	return cli.JSONFlag(cmd)
}

// stageOrder is the order in which a packet meets the stages.
var stageOrder = []string{
	"tags", "tunnels", "urpf", "filter", "services", "connections", "parse", "lookup", "rewrite", "transmit",
}

func printPipeline(w io.Writer, results []pipeline.Result) {
	cli.Row(w, "CASE", "MPPS", "RANGE", "TWO WORKERS", "ALLOCATIONS", "NS A PACKET")
	for _, r := range results {
		var stages []string
		for _, stage := range stageOrder {
			if ns, ran := r.Stages[stage]; ran {
				stages = append(stages, fmt.Sprintf("%s %.1f", stage, ns))
			}
		}
		fmt.Fprintf(w, "%s\t%.1f\t%.1f-%.1f\t%.2fx\t%.3f\t%s\n",
			r.Case, r.Rate/1e6, r.MinRate/1e6, r.MaxRate/1e6, r.TwoWorkers/r.Rate, r.Allocations,
			strings.Join(stages, ", "))
	}
}
