// Command acl compares Carom's classifier with DPDK's rte_acl, on the same rules
// and headers. They take turns, and must find the same rules.
package main

import (
	"bufio"
	"context"
	_ "embed"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"carom/bench/internal/classbench"
	"carom/bench/internal/median"
	"carom/bench/peers/internal/dpdk"
	"carom/fib"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/tablegen"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"
)

//go:embed source/acl.c
var source string

const headerSize = 16

func main() {
	rounds := flag.Int("rounds", 9, "rounds, of which the median counts")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := compare(ctx, []int{100, 1000, 10_000}, 1<<20, max(*rounds, 1))
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "acl:", err)
		os.Exit(1)
	}
}

func compare(ctx context.Context, sizes []int, packets, rounds int) error {
	dir, err := os.MkdirTemp("", "carom-acl-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	program, err := dpdk.Build(ctx, source, dir)
	hosts := tablegen.Probes(3, tablegen.Generate(1, 100_000, 0), 100_000)
	for _, n := range sizes {
		if err == nil {
			rules := classbench.Rules(n, hosts)
			err = race(ctx, program, rules, encode(classbench.Traffic(rules, hosts, packets)), rounds)
		}
	}
	return err
}

func encode(traffic []classbench.Header) (all []byte) {
	for _, h := range traffic {
		all = append(append(append(all, h.Protocol, 0, 0, 0), h.Source.AsSlice()...), h.Destination.AsSlice()...)
		all = binary.BigEndian.AppendUint32(all, uint32(h.SourcePort)<<16|uint32(h.DestinationPort))
	}
	return all
}

func race(ctx context.Context, program string, rules []classbench.Rule, headers []byte, rounds int) error {
	var text []byte
	for _, r := range rules {
		text = fmt.Appendln(text, r.Protocol, uint32(fib.From4(r.Source.Addr())), r.Source.Bits(), uint32(fib.From4(r.Destination.Addr())), r.Destination.Bits(),
			r.SourcePort.First, r.SourcePort.Last, r.DestinationPort.First, r.DestinationPort.Last)
	}
	cpu, f := slices.Max(cpupin.Allowed()), classbench.Filter(rules)
	peer := exec.CommandContext(ctx, program, fmt.Sprint(cpu), program+".rules", program+".headers")
	peer.Stderr, peer.Env = os.Stderr, append(os.Environ(), "RUNTIME_DIRECTORY="+filepath.Dir(program))
	requests, err1 := peer.StdinPipe()
	stdout, err2 := peer.StdoutPipe()
	if err := errors.Join(err1, err2, os.WriteFile(peer.Args[2], text, 0o600), os.WriteFile(peer.Args[3], headers, 0o600), peer.Start()); err != nil {
		return err
	}
	ours, theirs, answers := make([]float64, rounds), make([]float64, rounds), bufio.NewReader(stdout)
	err := cpupin.Do(cpu, func() error {
		for i := range rounds {
			var got, want uint64
			_, _ = fmt.Fprintln(requests) // a failure shows in the answer
			if _, err := fmt.Fscanln(answers, &theirs[i], &want); err != nil {
				return err
			}
			if ours[i], got = pass(f, headers); got != want {
				return errors.New("the two have found different rules")
			}
		}
		return nil
	})
	if err := errors.Join(err, requests.Close(), peer.Wait()); err != nil {
		return err
	}
	fmt.Printf("%d rules: Carom %.1f ns, rte_acl %.1f ns: %.2f times its rate\n", len(rules), median.Of(ours), median.Of(theirs), median.Ratio(theirs, ours))
	return nil
}

func threadTime() float64 {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t)
	return float64(t.Nano())
}

// pass returns the nanoseconds for a packet, and a checksum of the rules found.
func pass(f *filter.Filter, headers []byte) (ns float64, sum uint64) {
	b, start := &filter.Batch{}, threadTime()
	for batch := range slices.Chunk(headers, headerSize*filter.BatchSize) {
		for i := range filter.BatchSize {
			h := (*[headerSize]byte)(batch[i*headerSize:])
			ports := uint64(binary.BigEndian.Uint32(h[12:]))
			b.Addresses[i], b.Bits[i] = binary.LittleEndian.Uint64(h[4:]), abi.KeyPorts
			b.Numbers[i] = ports>>16<<abi.KeySourcePort | ports&0xffff<<abi.KeyDestinationPort | uint64(h[0])<<abi.KeyProtocol
		}
		f.Lookup4(b, filter.BatchSize)
		for i := range filter.BatchSize {
			sum += uint64(f.Found(b, i).Account) * uint64(i+1)
		}
	}
	return (threadTime() - start) / float64(len(headers)/headerSize), sum
}
