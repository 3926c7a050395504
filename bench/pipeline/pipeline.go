// Package pipeline measures the forwarding stages alone, between ports in
// memory. That is the work left to Carom on a zero-copy NIC.
package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"time"

	"carom/bench/internal/packets"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/tablegen"
)

// Options select what to measure.
type Options struct {
	// TableFile is a route file, or "" for a generated table.
	TableFile string
	Algorithm string
	// Packets is the number in one pass, and Rounds the number of passes.
	Packets, Rounds int
	// Cases, if set, names the cases to run.
	Cases []string
	// Zipf gives the traffic locality.
	Zipf bool
	// Aligned lays the frames out as for a driver that cannot have them staggered.
	Aligned bool
	// BeforeRound, if set, lets a peer take its turn.
	BeforeRound func() error
}

// Result is one kind of traffic. Rates are in packets a second.
type Result struct {
	Case string `json:"case"`
	// Rate is the median of the rounds, on one worker.
	Rate    float64 `json:"pps"`
	MinRate float64 `json:"pps_min"`
	MaxRate float64 `json:"pps_max"`
	// Stages is each stage's nanoseconds for a packet.
	Stages map[string]float64 `json:"stage_ns"`
	// TwoWorkers is the rate of two together, if there are two CPUs.
	TwoWorkers  float64 `json:"two_workers_pps,omitempty"`
	Allocations float64 `json:"allocations_per_packet"`
}

const (
	// NextHops is the number of groups that the table's prefixes are spread over.
	NextHops = 255
	frames   = 2048
	in, out  = 1, 2 // interface indices
)

// Group returns the group of the table's nth prefix.
func Group(n int) fib.Group { return fib.Group(1 + uint32(n)*2654435761>>8%NextHops) }

// scenario is a state and the traffic for it.
type scenario struct {
	name    string
	state   *dataplane.State
	frames  [][]byte
	aligned bool
}

// Run measures every case. The cases take turns, round by round.
func Run(ctx context.Context, o Options) ([]Result, error) {
	prefixes, err := tablegen.Table(o.TableFile)
	if err != nil {
		return nil, err
	}
	prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool { return !tablegen.Routable(p) })
	readers := &fib.Readers{}
	table, err := algorithms.New(cmp.Or(o.Algorithm, algorithms.Default), fib.Options{Readers: readers})
	if err != nil {
		return nil, err
	}
	defer table.Close()
	for i, p := range prefixes {
		if err := table.Insert(p, Group(i)); err != nil {
			return nil, err
		}
	}
	scenarios, free, err := o.buildScenarios(table, prefixes)
	if err != nil {
		return nil, err
	}
	defer free()
	runtime.GC()
	cpus, results := cpupin.Allowed(), make([]Result, len(scenarios))
	one, two := make([][]float64, len(scenarios)), make([][]float64, len(scenarios))
	for range o.Rounds {
		if o.BeforeRound != nil {
			if err := o.BeforeRound(); err != nil {
				return nil, err
			}
		}
		for i, s := range scenarios {
			rate, err := s.run(readers, cpus[len(cpus)-1:], nil)
			if one[i] = append(one[i], rate); err == nil && len(cpus) > 1 {
				rate, err = s.run(readers, []int{cpus[0], cpus[len(cpus)-1]}, nil)
				two[i] = append(two[i], rate)
			}
			if err = errors.Join(err, ctx.Err()); err != nil {
				return nil, err
			}
		}
	}
	for i, s := range scenarios {
		slices.Sort(one[i])
		slices.Sort(two[i])
		r := &results[i]
		if *r = (Result{Case: s.name, Rate: one[i][o.Rounds/2], MinRate: one[i][0], MaxRate: one[i][o.Rounds-1]}); two[i] != nil {
			r.TwoWorkers = two[i][o.Rounds/2]
		}
		if _, err := s.run(readers, cpus[len(cpus)-1:], r); err != nil {
			return nil, err
		}
	}
	return results, nil
}

// run sends the traffic through a worker on each CPU, and returns their total
// rate. With details, it also times the stages, which slows them a little.
func (s scenario) run(readers *fib.Readers, cpus []int, details *Result) (float64, error) {
	rates, errs := make([]float64, len(cpus)), make([]error, len(cpus))
	var ready, done sync.WaitGroup
	ready.Add(len(cpus))
	for worker, cpu := range cpus {
		done.Go(func() {
			loop, err := dataplane.NewLoopback(s.state, readers, worker, frames)
			if err == nil {
				defer loop.Close()
				loop.Aligned = s.aligned
				if err = cpupin.Pin(cpu); err == nil {
					_, err = loop.Receive(0, s.frames[:len(s.frames)/8])
				}
			}
			ready.Done()
			if ready.Wait(); err == nil {
				// Workers start at different places, so that none warms the cache for another.
				at := worker * len(s.frames) / len(cpus)
				rates[worker], err = s.pass(loop, [2][][]byte{s.frames[at:], s.frames[:at]}, details)
			}
			errs[worker] = err
		})
	}
	done.Wait()
	total := 0.0
	for _, rate := range rates {
		total += rate
	}
	return total, errors.Join(errs...)
}

func (s scenario) pass(loop *dataplane.Loopback, parts [2][][]byte, details *Result) (float64, error) {
	var before, after runtime.MemStats
	forwarded, n := loop.Counters().Forwarded, float64(len(s.frames))
	if details != nil {
		loop.TimeStages()
		runtime.ReadMemStats(&before)
	}
	var total time.Duration
	for _, part := range parts {
		elapsed, err := loop.Receive(0, part)
		if total += elapsed; err != nil {
			return 0, err
		}
	}
	if details != nil {
		runtime.ReadMemStats(&after)
		details.Allocations, details.Stages = float64(after.Mallocs-before.Mallocs)/n, map[string]float64{}
		for stage, elapsed := range loop.StageTimes() {
			details.Stages[stage] = float64(elapsed) / n
		}
	}
	if c := loop.Counters(); c.Forwarded-forwarded != uint64(len(s.frames)) {
		return 0, fmt.Errorf("%s: %d of %d packets were forwarded; drops: %v", s.name, c.Forwarded-forwarded, len(s.frames), c.Drops)
	}
	return n / total.Seconds(), nil
}

// Frames returns the smallest frames for addresses drawn from prefixes of one family.
func Frames(prefixes []netip.Prefix, n int) [][]byte { return Options{Packets: n}.Frames(prefixes) }

// Frames returns those of a run's plain case.
func (o Options) Frames(prefixes []netip.Prefix) [][]byte {
	n := o.Packets
	template := packets.Template{Source: netip.MustParseAddr("198.18.1.2")}
	if prefixes[0].Addr().Is6() {
		template.Source = netip.MustParseAddr("2001:db8:1::2")
	}
	size := template.Len(64)
	memory, list := make([]byte, n*size), make([][]byte, n)
	for i, to := range tablegen.DrawFor(o.Zipf)(1, prefixes, n) {
		list[i] = memory[i*size:][:size]
		template.Write(list[i], &packets.Packet{Destination: to.As16(), SourcePort: uint16(i), Mark: packets.Counted})
	}
	return list
}
