// Package rfc2544 measures the no-loss rate and the latency of any router, for each frame size.
package rfc2544

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"carom/bench/gen"
	"carom/internal/traffic/noloss"
)

// Size is a frame size or a mix of them, under the name that the user gave it.
type Size struct {
	Name   string
	Frames []int
}

// Bench is a generator on both sides of a router.
type Bench struct {
	// Send runs a load through the router.
	Send func(context.Context, gen.Load) (gen.Result, error)
	// Load has all but the sizes. Its duration is a trial's, and its rate, unless 0, the most to try.
	Load   gen.Load
	Tx, Rx gen.Port
	Search noloss.Search
	// Progress hears of each trial.
	Progress func(size string, trial noloss.Trial)
}

// NewBench joins a sender and a sink of the calling thread's namespace.
func NewBench(sender *gen.Sender, sink *gen.Sink, load gen.Load) *Bench {
	send := func(ctx context.Context, load gen.Load) (gen.Result, error) {
		result, err := sender.Run(ctx, load, sink)
		// The sink has lingered if frames are missing. A router that lost none must recover too (RFC 2544 23).
		if err == nil && result.Lost == 0 && load.Count == 0 {
			select {
			case <-time.After(load.Linger):
			case <-ctx.Done():
			}
		}
		return result, err
	}
	return &Bench{Send: send, Load: load, Tx: sender.Port(), Rx: sink.Port()}
}

// Row is the result for one size. Rates are in packets a second.
type Row struct {
	Size string `json:"size"`
	// Bytes is the mean size of the frames that were sent.
	Bytes    float64 `json:"bytes"`
	Rate     float64 `json:"no_loss_pps"`
	LineRate float64 `json:"line_pps,omitempty"`
	// Limit is what kept the rate from being higher.
	Limit            noloss.Limit `json:"limit"`
	GeneratorLimited bool         `json:"generator_limited"`
	// Latency is at the no-loss rate (RFC 2544 26.2), and HalfLatency at half of it.
	Latency     *gen.Latency `json:"latency_us"`
	HalfLatency *gen.Latency `json:"half_rate_latency_us"`
	// Repeated means that the no-loss rate passed again while the latency was measured.
	Repeated bool           `json:"repeated"`
	Trials   []noloss.Trial `json:"trials"`
}

// The limits that a Row has in place of noloss.Ceiling.
const (
	line    noloss.Limit = "line"
	maxRate noloss.Limit = "max-rate"
)

// frameGap is the bytes of an Ethernet frame's preamble and of the gap that follows it.
const frameGap = 20

// Check sends a few frames of each size, so that a wrong set-up shows before any long trial.
// The router learns its next hop from them (RFC 2544 23).
func (b *Bench) Check(ctx context.Context, sizes []Size) error {
	const frames, rate, attempts = 20, 200, 3
	load := b.Load
	load.Count, load.Rate, load.Duration, load.ExamineEvery = frames, min(cmp.Or(load.Rate, rate), rate), time.Second, 0
	for _, size := range sizes {
		load.Sizes = size.Frames
		var result gen.Result
		for attempt := 0; attempt < attempts && result.Received == 0; attempt++ {
			var err error
			if result, err = b.send(ctx, load); err != nil {
				return err
			}
		}
		if result.Received == 0 {
			return fmt.Errorf("no frame of size %s came back on %s: check the gateway's MAC address, "+
				"the router's MTU, and that it routes the destinations to an address of %[2]s", size.Name, b.Rx.Name)
		}
	}
	return nil
}

// send fails if ctx ends, because a trial that was cut short proves nothing.
func (b *Bench) send(ctx context.Context, load gen.Load) (gen.Result, error) {
	result, err := b.Send(ctx, load)
	return result, cmp.Or(err, ctx.Err())
}

// Measure finds the no-loss rate for one size, and then the latency.
func (b *Bench) Measure(ctx context.Context, size Size) (Row, error) {
	load := b.Load
	load.Sizes, load.ExamineEvery = size.Frames, 0
	row := Row{Size: size.Name, Bytes: load.MeanSize()}
	bits := 8 * (row.Bytes + frameGap)
	row.LineRate = least(b.Tx.Speed, b.Rx.Speed) / bits
	ceiling := least(row.LineRate, b.Load.Rate)
	first := ceiling
	if ceiling == b.Tx.Speed/bits {
		first = 0 // a port keeps its own pace better than a clock does
	}
	var last gen.Result
	try := func(rate float64) (_ noloss.Trial, err error) {
		load.Rate = rate
		if last, err = b.send(ctx, load); err != nil {
			return noloss.Trial{}, err
		}
		trial := noloss.Trial{Asked: rate, Seconds: last.Seconds, Sent: last.Sent, Lost: last.Lost, Missed: last.Missed}
		row.Trials = append(row.Trials, trial)
		b.Progress(size.Name, trial)
		return trial, nil
	}
	found, err := b.Search.From(first, ceiling, try)
	if err != nil {
		return row, err
	}
	row.Rate, row.Limit = found.Rate, found.Limit
	row.GeneratorLimited = row.Limit == noloss.Sender || row.Limit == noloss.Receiver
	if row.Limit == noloss.Ceiling {
		row.Limit = maxRate
		if ceiling == row.LineRate {
			row.Limit = line
		}
	}
	if row.Rate == 0 {
		return row, nil
	}
	load.ExamineEvery = examineEvery(row.Rate, len(size.Frames))
	repeat, err := try(row.Rate)
	if err != nil {
		return row, err
	}
	row.Latency, row.Repeated = last.Latency, b.Search.Passes(repeat)
	_, err = try(row.Rate / 2)
	row.HalfLatency = last.Latency
	return row, err
}

// least returns the lower of two limits, of which 0 is none.
func least(a, b float64) float64 { return min(cmp.Or(a, b), cmp.Or(b, a)) }

// examineEvery picks so few frames for timing that the sender keeps its pace, and still some of each size in a mix.
func examineEvery(rate float64, sizes int) int {
	const perSecond = 10_000
	every := 1 + int(rate/perSecond)
	for gcd(every, sizes) != 1 {
		every++
	}
	return every
}

func gcd(a, b int) int {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
