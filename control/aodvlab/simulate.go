// Package aodvlab simulates and model-checks the AODV code that the router runs.
package aodvlab

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/sim"
)

// Experiment is a set of simulations: each variant at each size, with Runs
// seeds from Seed on. Lengths are in metres, and speeds in metres a second.
type Experiment struct {
	// A variant may name a rule or a part to remove, as in "r-ext/no-let".
	Variants                  []string
	Nodes                     []int
	Seed                      uint64
	Runs                      int
	Side, Range               float64
	MinSpeed, MaxSpeed        float64
	Duration, Pause, Interval time.Duration
	Connections, PacketBytes  int
	// ControlFactor scales the probability with which ext and r-ext forward a request.
	ControlFactor float64
	// MovementFile is an ns-2 movement file that replaces Nodes and the random waypoints.
	MovementFile string
	// Queries is how many single packets go from random nodes to the sources of
	// the connections, which are one-way streams.
	Queries int
}

// DefaultExperiment returns table I of Windianto, Djanali and Husni.
func DefaultExperiment() Experiment {
	return Experiment{
		Variants: []string{"rfc3561", "ext", "r-ext"}, Nodes: []int{10, 20, 30, 40, 50, 100, 150, 200}, Seed: 1, Runs: 1,
		Side: 800, Range: 250, MinSpeed: 1, MaxSpeed: 40, Duration: 80 * time.Second, Interval: time.Second,
		Connections: 10, PacketBytes: 512, ControlFactor: 1,
	}
}

// Estimate is a mean over runs, with half the width of its 95% confidence
// interval. Runs without a delivery have no delay and no overhead.
type Estimate struct {
	Mean float64 `json:"mean"`
	CI95 float64 `json:"ci95"`
	Runs int     `json:"runs"`
}

// Point is one variant at one size.
type Point struct {
	Variant       string   `json:"variant"`
	Nodes         int      `json:"nodes"`
	DeliveryRatio Estimate `json:"delivery_ratio"`
	Throughput    Estimate `json:"throughput_kbps"`
	Dropped       Estimate `json:"dropped_packets"`
	Delay         Estimate `json:"delay_ms"`
	// Overhead is routing packets for each delivered packet.
	Overhead Estimate `json:"routing_overhead"`
	Loops    int      `json:"loops"`
}

// Simulation is an experiment's outcome. The first three fields cover all runs together.
type Simulation struct {
	DeliveryRatio  float64 `json:"delivery_ratio"`
	RoutingPackets int     `json:"routing_packets"`
	Loops          int     `json:"loops"`
	Points         []Point `json:"points"`
}

func parseVariant(name string) (aodv.Variant, error) {
	v := aodv.Variant(strings.ToLower(strings.TrimSpace(name)))
	if !slices.Contains(aodv.Variants, v) {
		return "", fmt.Errorf("%q is not a variant: use one of %q", name, aodv.Variants)
	}
	return v, nil
}

// parseReduced reads a variant that may lack a rule or a part.
func parseReduced(name string) (aodv.Variant, aodv.Rule, error) {
	name, part, cut := strings.Cut(strings.ToLower(strings.TrimSpace(name)), "/no-")
	v, err := parseVariant(name)
	known := aodv.Rules
	if v == aodv.RExt {
		known = append(slices.Clip(known), aodv.RuleLongestLived, aodv.RuleCollect)
	}
	if err == nil && cut && !slices.Contains(known, aodv.Rule(part)) {
		err = fmt.Errorf("%q is not a part of %s: use one of %q", part, v, known)
	}
	return v, aodv.Rule(part), err
}

// Validate reports the first setting that is out of range.
func (e Experiment) Validate() error {
	if len(e.Variants) == 0 || len(e.Nodes) == 0 {
		return fmt.Errorf("there are %d variants and %d sizes: give at least one of each", len(e.Variants), len(e.Nodes))
	}
	for _, name := range e.Variants {
		if _, _, err := parseReduced(name); err != nil {
			return err
		}
	}
	for _, s := range []struct {
		name             string
		value, low, high float64
	}{
		{"nodes", float64(slices.Min(e.Nodes)), 2, sim.MaxNodes}, {"nodes", float64(slices.Max(e.Nodes)), 2, sim.MaxNodes},
		{"runs", float64(e.Runs), 1, 1000}, {"side", e.Side, 10, 100000}, {"range", e.Range, 2, 100000},
		{"max speed", e.MaxSpeed, 0, 1000}, {"min speed", e.MinSpeed, 0, 1000},
		{"duration in seconds", e.Duration.Seconds(), 1, 3600}, {"pause in seconds", e.Pause.Seconds(), 0, 3600},
		{"interval in seconds", e.Interval.Seconds(), 0.001, 3600}, {"connections", float64(e.Connections), 1, 1000},
		{"packet size", float64(e.PacketBytes), 1, 2268}, {"control factor", e.ControlFactor, 0.01, 1},
		{"queries", float64(e.Queries), 0, 100000},
		{"packets in a run", float64(e.Connections) * e.Duration.Seconds() / e.Interval.Seconds(), 0, 1e7},
	} {
		if !(s.value >= s.low && s.value <= s.high) {
			return fmt.Errorf("%s: %v is outside %v to %v", s.name, s.value, s.low, s.high)
		}
	}
	if e.MaxSpeed > 0 && e.MinSpeed > e.MaxSpeed {
		return fmt.Errorf("min speed %v is above max speed %v", e.MinSpeed, e.MaxSpeed)
	}
	return nil
}

func (e Experiment) scenarios() (list []sim.Scenario, err error) {
	var movement *sim.Movement
	if e.MovementFile != "" {
		if movement, err = sim.ReadMovement(e.MovementFile); err != nil {
			return nil, err
		}
		e.Nodes = []int{movement.Nodes()}
	}
	for _, nodes := range slices.Compact(slices.Sorted(slices.Values(e.Nodes))) {
		for _, name := range e.Variants {
			variant, without, _ := parseReduced(name)
			for run := range uint64(e.Runs) {
				list = append(list, sim.Scenario{
					Variant: variant, Nodes: nodes, Seed: e.Seed + run, Side: e.Side, Range: e.Range, MinSpeed: e.MinSpeed, MaxSpeed: e.MaxSpeed,
					Duration: e.Duration, Pause: e.Pause, Interval: e.Interval, Connections: e.Connections, PacketBytes: e.PacketBytes,
					ControlFactor: e.ControlFactor, Movement: movement, Queries: e.Queries, Without: without,
				})
			}
		}
	}
	return list, nil
}

// Simulate runs an experiment on all processors. progress may be nil.
func Simulate(ctx context.Context, e Experiment, progress func(done, total int64)) (Simulation, error) {
	if err := e.Validate(); err != nil {
		return Simulation{}, err
	}
	scenarios, err := e.scenarios()
	if err != nil {
		return Simulation{}, err
	}
	results, step := make([]sim.Result, len(scenarios)), stepper(progress)
	var workers sync.WaitGroup
	slots := make(chan struct{}, runtime.GOMAXPROCS(0))
	for i := 0; i < len(scenarios) && ctx.Err() == nil; i++ {
		slots <- struct{}{}
		workers.Go(func() {
			results[i], _ = sim.Run(ctx, scenarios[i]) // it fails only with ctx
			step(len(scenarios))
			<-slots
		})
	}
	if workers.Wait(); ctx.Err() != nil {
		return Simulation{}, ctx.Err()
	}
	var s Simulation
	for i := 0; i < len(results); i += e.Runs {
		s.Points = append(s.Points, summarise(scenarios[i], results[i:i+e.Runs]))
	}
	sent, delivered := 0, 0
	for _, r := range results {
		sent, delivered, s.RoutingPackets, s.Loops = sent+r.Sent, delivered+r.Delivered, s.RoutingPackets+r.RoutingPackets, s.Loops+r.Loops
	}
	s.DeliveryRatio = float64(delivered) / float64(sent)
	return s, nil
}

// stepper counts finished pieces of work, and calls progress one at a time.
func stepper(progress func(done, total int64)) func(total int) {
	var mu sync.Mutex
	var done int64
	return func(total int) {
		mu.Lock()
		defer mu.Unlock()
		if done++; progress != nil {
			progress(done, int64(total))
		}
	}
}

func summarise(s sim.Scenario, results []sim.Result) Point {
	p := Point{Variant: string(s.Variant), Nodes: s.Nodes}
	if s.Without != "" {
		p.Variant += "/no-" + string(s.Without)
	}
	var ratio, throughput, dropped, delay, overhead []float64
	for _, r := range results {
		delivered := float64(r.Delivered)
		ratio, dropped = append(ratio, delivered/float64(r.Sent)), append(dropped, float64(r.Sent-r.Delivered))
		throughput = append(throughput, delivered*float64(8*s.PacketBytes)/1000/s.Duration.Seconds())
		if p.Loops += r.Loops; r.Delivered > 0 {
			delay, overhead = append(delay, 1000*r.Delay.Seconds()/delivered), append(overhead, float64(r.RoutingPackets)/delivered)
		}
	}
	p.DeliveryRatio, p.Throughput, p.Dropped = estimate(ratio), estimate(throughput), estimate(dropped)
	p.Delay, p.Overhead = estimate(delay), estimate(overhead)
	return p
}

func estimate(values []float64) Estimate {
	e := Estimate{Runs: len(values)}
	if e.Runs > 0 {
		e.Mean = stat.Mean(values, nil)
	}
	if n := float64(e.Runs); n > 1 {
		e.CI95 = distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(0.975) * stat.StdDev(values, nil) / math.Sqrt(n)
	}
	return e
}
