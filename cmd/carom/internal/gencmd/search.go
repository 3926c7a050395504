package gencmd

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"carom/bench/forward"
	"carom/bench/gen"
	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/rfc2544"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/netdev"
	"carom/internal/traffic/noloss"
)

type searchFlags struct {
	genFlags
	version, about, file string
	// resolution and loss are in percent.
	resolution, loss float64
}

func newGenSearch(version string) *cobra.Command {
	f := searchFlags{version: version}
	cmd := &cobra.Command{
		Use: "search", Args: cobra.NoArgs,
		Short: "Find a router's no-loss rate and latency for each frame size, by RFC 2544 (needs root)",
		Example: "  carom gen search --tx eth1 --rx eth2 --gateway 02:00:00:00:00:01 " +
			"--source 198.18.1.2 --destination 198.19.0.0/16",
		RunE: func(cmd *cobra.Command, _ []string) error {
			sizes, err := f.check()
			if err != nil {
				return err
			}
			result, err := f.search(cmd, sizes)
			if len(result.Rows) == 0 {
				return cli.Interrupted(cmd, err)
			}
			cmd.PrintErrf("the report is in %s\n", f.file)
			return cmp.Or(cli.Report(cmd, result, printSearch), err)
		},
	}
	flags := cmd.Flags()
	f.addPathFlags(flags, "up to half of them, one for each queue")
	flags.StringSliceVar(&f.sizes, "size", []string{"64", "128", "256", "512", "1024", "1280", "1518"},
		"the frame sizes to measure; imix, or a range such as 64-1518, is one mix")
	flags.DurationVar(&f.load.Duration, "trial", 10*time.Second, "the length of one trial; RFC 2544 asks for 60s")
	flags.DurationVar(&f.load.Linger, "rest", 2*time.Second, "the pause after a trial, in which late frames count")
	flags.Float64Var(&f.load.Rate, "max-rate", 0, "the most packets a second to try (default: the line rate)")
	flags.Float64Var(&f.resolution, "resolution", 1, "how closely to find the rate, in percent")
	flags.Float64Var(&f.loss, "loss", 0, "the percentage of its frames that a trial may lose")
	flags.StringVar(&f.about, "about", "", "a description of the router, for the report")
	flags.StringVar(&f.file, "report", "", "the HTML file to write (default: carom-DATE-TIME.html)")
	cmd.MarkFlagsMutuallyExclusive("destination", "table")
	return cli.JSONFlag(cmd)
}

// check completes the flags, and returns the sizes to measure.
func (f *searchFlags) check() (sizes []rfc2544.Size, err error) {
	const maxSizes, maxFlows = 64, 1 << 30
	switch l := f.load; {
	case f.tx == "" || f.rx == "":
		return nil, cli.Usagef("give --tx and --rx: the frames must come back to this machine")
	case l.Duration < 10*time.Millisecond || l.Duration > gen.MaxDuration || l.Linger < 0 || l.Linger > time.Minute:
		return nil, cli.Usagef("--trial must be from 10ms to 1h, and --rest from 0 to 1m")
	case !(f.resolution >= 0.01 && f.resolution <= 50) || !(f.loss >= 0 && f.loss <= 50):
		return nil, cli.Usagef("--resolution must be from 0.01 to 50, and --loss from 0 to 50")
	case l.Rate != 0 && !(l.Rate >= 1 && l.Rate <= 1e10) || l.Flows < 0 || l.Flows > maxFlows:
		return nil, cli.Usagef("--max-rate must be from 1 to 1e10, and --flows from 0 to about a billion")
	case len(f.sizes) == 0 || len(f.sizes) > maxSizes:
		return nil, cli.Usagef("--size takes from 1 to %d sizes", maxSizes)
	case f.table == "" && f.destination == "":
		return nil, cli.Usagef("give --destination or --table")
	}
	for _, name := range f.sizes {
		frames, err := forward.ParseSize(name)
		if err != nil {
			return nil, cli.Usage(err)
		}
		sizes = append(sizes, rfc2544.Size{Name: name, Frames: frames})
	}
	f.file = cmp.Or(f.file, time.Now().Format("carom-20060102-150405.html"))
	return sizes, cmp.Or(cli.CheckOutputs([]string{f.table}, f.file), f.describe())
}

// defaultCPUs leaves half of the CPUs to the receiving port's interrupts, and CPU 0 to the system.
func (f *searchFlags) defaultCPUs() []int {
	allowed, queues := cpupin.Allowed(), 1
	if device, err := netdev.Open(f.tx); err == nil { // the sender reports an error
		_, queues, _ = device.Queues()
		device.Close()
	}
	count := max(min(len(allowed)/2, cmp.Or(f.queues, queues), cmp.Or(f.load.Flows, queues)), 1)
	return allowed[len(allowed)-count:]
}

// search measures each size. The report on disk, and the one returned, have those that were finished.
func (f *searchFlags) search(cmd *cobra.Command, sizes []rfc2544.Size) (result rfc2544.Report, err error) {
	// So many steps reach a thousandth of a percent of the first rate, and then a resolution of 1%.
	const steps = 24
	if len(f.cpus) == 0 {
		f.cpus = f.defaultCPUs()
	}
	sink, err := gen.OpenSink(f.rx)
	if err != nil {
		return result, err
	}
	defer sink.Close()
	sender, err := f.openSender()
	if err != nil {
		return result, err
	}
	defer sender.Close()
	bench := rfc2544.NewBench(sender, sink, f.load)
	bench.Search = noloss.Search{Steps: steps, Resolution: f.resolution / 100, Tolerance: f.loss / 100}
	bench.Progress = func(size string, t noloss.Trial) {
		cmd.PrintErrf("size %s: offered %.0f pps, lost %d of %d\n", size, t.Offered(), t.Lost, t.Sent)
	}
	if err := bench.Check(cmd.Context(), sizes); err != nil {
		return result, err
	}
	result = bench.NewReport(f.cpus)
	result.Version, result.About = f.version, f.about
	for _, size := range sizes {
		if err := cli.SaveFile(f.file, result.WriteHTML); err != nil {
			return result, err
		}
		measured, err := bench.Measure(cmd.Context(), size)
		if err != nil {
			return result, cli.Interrupted(cmd, err)
		}
		result.Rows = append(result.Rows, measured)
	}
	result.Complete = true
	return result, cli.SaveFile(f.file, result.WriteHTML)
}

func printSearch(w io.Writer, r rfc2544.Report) {
	for _, table := range [][][]string{r.SetUp(), r.Table()} {
		for _, cells := range table {
			fmt.Fprintln(w, strings.Join(cells, "\t"))
		}
		fmt.Fprintln(w)
	}
	for _, note := range r.Notes() {
		fmt.Fprintln(w, note)
	}
}
