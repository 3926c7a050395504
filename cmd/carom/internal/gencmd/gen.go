// Package gencmd is `carom gen`, the traffic generator.
package gencmd

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"carom/bench/forward"
	"carom/bench/gen"
	"carom/cmd/carom/internal/cli"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/routefile"
	"carom/internal/tables/tablegen"
)

type genFlags struct {
	tx, rx, gateway, source, destination, table, pcap string
	sizes, cpuRanges                                  []string
	cpus                                              []int
	cpu, queues                                       int
	load                                              gen.Load
}

// Command makes `carom gen`. The reports of its searches name the given version of Carom.
func Command(version string) *cobra.Command {
	var f genFlags
	cmd := &cobra.Command{
		Use: "gen", Short: "Send test traffic through AF_XDP, receive it, or both (needs root)", Args: cobra.NoArgs,
		Example: "  carom gen --tx eth1 --rx eth2 --gateway 02:00:00:00:00:01 --source 198.18.1.2 --destination 198.18.2.0/24 --rate 1e6\n" +
			"  carom gen --rx eth2 --duration 30s",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := f.describe(); err != nil {
				return err
			}
			if len(f.cpus) > 0 {
				f.cpu = f.cpus[0]
			}
			var result gen.Result
			if err := cpupin.Do(f.cpu, func() (err error) { result, err = f.run(cmd); return err }); err != nil {
				return err
			}
			return cli.Report(cmd, result, func(w io.Writer, r gen.Result) { printGen(w, r, f.rx != "") })
		},
	}
	flags := cmd.Flags()
	f.addPathFlags(flags, "--cpu")
	flags.StringVar(&f.pcap, "pcap", "", "a capture to replay")
	flags.StringSliceVar(&f.sizes, "size", []string{"64"}, "frame sizes to use in turn, ranges such as 64-1518, or imix")
	flags.Float64Var(&f.load.Rate, "rate", 0, "packets a second (default: as many as possible)")
	flags.DurationVar(&f.load.Duration, "duration", 10*time.Second, "how long to run, at most 1h")
	flags.Uint64Var(&f.load.Count, "count", 0, "stop after this many packets")
	flags.IntVar(&f.load.ExamineEvery, "examine", 1, "check one packet in so many for order and latency; 0 for none")
	flags.IntVar(&f.cpu, "cpu", cpupin.Allowed()[0], "the CPU to run on")
	cmd.MarkFlagsOneRequired("tx", "rx")
	cmd.MarkFlagsMutuallyExclusive("cpu", "cpus")
	cmd.MarkFlagsMutuallyExclusive("destination", "table", "pcap")
	cmd.AddCommand(newGenSearch(version))
	return cli.JSONFlag(cmd)
}

// addPathFlags adds the flags that say where traffic goes, and what sends it.
func (f *genFlags) addPathFlags(flags *pflag.FlagSet, defaultCPUs string) {
	flags.StringVar(&f.tx, "tx", "", "the interface to send on")
	flags.StringVar(&f.rx, "rx", "", "the interface to receive on")
	flags.StringVar(&f.gateway, "gateway", "", "the MAC address to send to")
	flags.StringVar(&f.source, "source", "", "the source address, which also selects the family")
	flags.StringVar(&f.destination, "destination", "", "an address, or a prefix to draw addresses from")
	flags.StringVar(&f.table, "table", "", "a route file to draw destinations from")
	flags.IntVar(&f.load.Flows, "flows", 0, "different flows (default: one for each destination)")
	flags.StringSliceVar(&f.cpuRanges, "cpus", nil, "the CPUs that send, such as 2-5,8 (default: "+defaultCPUs+")")
	flags.IntVar(&f.queues, "queues", 0, "the number of queues to send on (default: one for each CPU)")
}

// parseCPUs reads numbers and ranges of CPUs that this process may use.
func parseCPUs(ranges []string) (cpus []int, err error) {
	for _, text := range ranges {
		from, to, isRange := strings.Cut(text, "-")
		if !isRange {
			to = from
		}
		first, errFirst := strconv.Atoi(from)
		last, errLast := strconv.Atoi(to)
		if errFirst != nil || errLast != nil || last < first {
			return nil, cli.Usagef("--cpus %q is neither a number nor a range such as 2-5", text)
		}
		for cpu := first; cpu <= last; cpu++ {
			if !slices.Contains(cpupin.Allowed(), cpu) {
				return nil, cli.Usagef("--cpus has %d, and this process may use only %v", cpu, cpupin.Allowed())
			}
			if slices.Contains(cpus, cpu) {
				return nil, cli.Usagef("--cpus has %d twice", cpu)
			}
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}

// describe completes the load from the flags.
func (f *genFlags) describe() (err error) {
	if f.cpus, err = parseCPUs(f.cpuRanges); err != nil {
		return err
	}
	if f.queues < 0 || f.queues > 0 && f.queues < len(f.cpus) {
		return cli.Usagef("--queues %d: give each CPU at least one", f.queues)
	}
	switch l := &f.load; {
	case l.Duration <= 0 || l.Duration > gen.MaxDuration || !(l.Rate >= 0) || l.Flows < 0 || l.Flows > 1<<30 || l.ExamineEvery < 0 || l.ExamineEvery > 1<<30:
		return cli.Usagef("--duration must be above 0 and at most %v, and --rate, --flows and --examine from 0 to about a billion", gen.MaxDuration)
	case f.tx == "":
		return nil
	case f.tx == f.rx:
		return cli.Usagef("--tx and --rx must be different interfaces")
	}
	mac, err := net.ParseMAC(f.gateway)
	if err != nil || len(mac) != 6 {
		return cli.Usagef("--gateway %q: give the next hop's MAC address, as `ip neigh` shows it", f.gateway)
	}
	if f.load.Gateway = [6]byte(mac); f.pcap != "" {
		f.load.Replay, err = gen.ReadCapture(f.pcap)
		return err
	}
	if f.load.Source, err = netip.ParseAddr(f.source); err != nil {
		return cli.Usagef("--source %q is not an address", f.source)
	}
	for _, text := range f.sizes {
		sizes, err := forward.ParseSize(text)
		if f.load.Sizes = append(f.load.Sizes, sizes...); err != nil {
			return cli.Usage(err)
		}
	}
	var prefixes []netip.Prefix
	if f.table != "" {
		if prefixes, err = tablegen.Table(f.table); err != nil {
			return err
		}
	} else if prefix, err := routefile.ParsePrefix(f.destination); err == nil {
		prefixes = []netip.Prefix{prefix.Masked()}
	} else {
		return cli.Usagef("give --table, --pcap or --destination: %w", err)
	}
	if prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool { return p.Addr().Is4() != f.load.Source.Is4() }); len(prefixes) == 0 {
		return cli.Usagef("no destination is of the family of --source %s", f.load.Source)
	}
	count := 1 << 22
	if len(prefixes) == 1 {
		count = 1 << min(prefixes[0].Addr().BitLen()-prefixes[0].Bits(), 22)
	}
	f.load.Destinations = tablegen.Probes(1, prefixes, count)
	return nil
}

func (f *genFlags) run(cmd *cobra.Command) (result gen.Result, err error) {
	var sink *gen.Sink
	if f.rx != "" {
		if sink, err = gen.OpenSink(f.rx); err != nil {
			return result, err
		}
		defer sink.Close()
	}
	if f.tx == "" {
		cmd.PrintErrf("listening on %s for %v\n", f.rx, f.load.Duration)
		return sink.Listen(cmd.Context(), f.load.Duration)
	}
	sender, err := f.openSender()
	if err != nil {
		return result, err
	}
	defer sender.Close()
	return sender.Run(cmd.Context(), f.load, sink)
}

func (f *genFlags) openSender() (*gen.Sender, error) {
	// With fewer, the sending threads would take turns.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(f.cpus)+1))
	return gen.OpenSenderOn(f.tx, f.cpus, cmp.Or(f.queues, len(f.cpus), 1))
}

func printGen(w io.Writer, r gen.Result, received bool) {
	rate := func(n uint64) string {
		return fmt.Sprintf("%d packets, %.3f Mpps", n, float64(n)/max(r.Seconds, 1e-6)/1e6)
	}
	cli.Row(w, "sent", rate(r.Sent))
	if !received {
		return
	}
	cli.Row(w, "received", rate(r.Received))
	cli.Row(w, "lost", fmt.Sprintf("%d (%.4f%%)", r.Lost, 100*float64(r.Lost)/float64(max(r.Sent, 1))))
	if r.Missed > 0 {
		cli.Row(w, "missed", fmt.Sprintf("%d, by this machine's own port", r.Missed))
	}
	if l := r.Latency; l != nil {
		cli.Row(w, "reordered", r.Reordered)
		cli.Row(w, "latency", fmt.Sprintf("p50 %v, p99 %v, p99.9 %v, max %v µs", l.P50, l.P99, l.P999, l.Max))
	}
}
