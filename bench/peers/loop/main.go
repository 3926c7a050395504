// Command loop compares Carom's pipeline, in memory, with a C loop on DPDK's
// rte_fib that makes the same checks on the same frames. They take turns.
package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"

	"carom/bench/forward"
	"carom/bench/internal/median"
	"carom/bench/peers/internal/dpdk"
	"carom/bench/pipeline"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/tablegen"
)

func main() {
	options := pipeline.Options{Cases: []string{"ipv4", "ipv6"}}
	flag.StringVar(&options.TableFile, "table", "", "a route file with both families (default: a generated table)")
	flag.IntVar(&options.Packets, "packets", 1<<22, "packets in a round")
	flag.IntVar(&options.Rounds, "rounds", 7, "rounds, of which the median counts")
	flag.BoolVar(&options.Zipf, "zipf", false, tablegen.ZipfUsage)
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := compare(ctx, options)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "loop:", err)
		os.Exit(1)
	}
}

func compare(ctx context.Context, options pipeline.Options) error {
	dir, err := os.MkdirTemp("", "carom-loop-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	peer, err := preparePeer(ctx, options, dir)
	if err != nil {
		return err
	}
	requests, err1 := peer.StdinPipe()
	stdout, err2 := peer.StdoutPipe()
	if err := errors.Join(err1, err2, peer.Start()); err != nil {
		return err
	}
	var rates [2][]float64
	answers := bufio.NewReader(stdout)
	options.BeforeRound = func() error {
		var v4, v6 float64
		_, _ = fmt.Fprintln(requests) // a failure shows in the answer
		_, err := fmt.Fscanln(answers, &v4, &v6)
		rates[0], rates[1] = append(rates[0], v4), append(rates[1], v6)
		return err
	}
	results, err := pipeline.Run(ctx, options)
	if err := errors.Join(err, requests.Close(), peer.Wait()); err != nil {
		return err
	}
	for i, r := range results {
		loop := median.Of(rates[i])
		fmt.Printf("%s: Carom %.1f Mpps (%.1f-%.1f), C loop %.1f (%.1f-%.1f): %.2f times; two workers give %.2f times one\n", r.Case,
			r.Rate/1e6, r.MinRate/1e6, r.MaxRate/1e6, loop/1e6, slices.Min(rates[i])/1e6, slices.Max(rates[i])/1e6, r.Rate/loop, r.TwoWorkers/r.Rate)
	}
	return nil
}

func preparePeer(ctx context.Context, options pipeline.Options, dir string) (*exec.Cmd, error) {
	program, err := dpdk.Build(ctx, dpdk.Forwarder, dir)
	if err != nil {
		return nil, err
	}
	table, file, err := forward.Table(options.TableFile, dir)
	if err != nil {
		return nil, err
	}
	args := []string{fmt.Sprint(slices.Max(cpupin.Allowed())), file, "memory"}
	v4, v6 := tablegen.Split(table)
	for i, family := range [][]netip.Prefix{v4, v6} {
		if len(family) == 0 || options.Packets < 8 || options.Rounds < 1 {
			return nil, errors.New("the table needs both families, and a run some packets and rounds")
		}
		args = append(args, filepath.Join(dir, fmt.Sprint("frames", i)))
		if err := os.WriteFile(args[len(args)-1], bytes.Join(options.Frames(family), nil), 0o600); err != nil {
			return nil, err
		}
	}
	peer := exec.CommandContext(ctx, program, args...)
	peer.Stderr, peer.Env = os.Stderr, append(os.Environ(), "RUNTIME_DIRECTORY="+dir)
	return peer, nil
}
