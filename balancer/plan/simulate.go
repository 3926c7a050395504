package plan

import (
	"container/heap"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sort"

	"carom/balancer/internal/parallel"
)

// Simulation describes a packet-level experiment.
type Simulation struct {
	Matrix  []Demand  // the pattern; only its proportions matter
	Offered []float64 // the total rates to try
	Queue   int       // packets that each link can hold; 0 means 64
	Packets int       // to send at each rate; 0 means enough to fill the busiest queue 40 times
	Seed    uint64
}

// Limits of a simulation.
const (
	maxQueue, maxPackets = 1 << 16, 1 << 30
	mostDefaultPackets   = 5_000_000
)

// Simulate sends packets of one size through tail-drop queues, and returns the
// total rate delivered at each offered rate. Each pair sends at a constant
// rate, and each packet draws its own intermediate and next hops.
func (p *Plan) Simulate(ctx context.Context, s Simulation, options ...Option) ([]float64, error) {
	if s.Queue < 0 || s.Queue > maxQueue || s.Packets < 0 || s.Packets > maxPackets {
		return nil, fmt.Errorf("a simulation takes queues of up to %d packets, and up to %d packets", maxQueue, maxPackets)
	}
	if slices.ContainsFunc(s.Offered, func(rate float64) bool { return !(rate > 0) || math.IsInf(rate, 0) }) {
		return nil, fmt.Errorf("offered rates must be finite and above zero: %v", s.Offered)
	}
	loads, err := p.LinkLoads(ctx, s.Matrix)
	if err != nil {
		return nil, err
	}
	if s.Matrix, err = p.renumber(s.Matrix); err != nil {
		return nil, err
	}
	total, busiest, highest := 0.0, 0.0, 0.0
	for _, d := range s.Matrix {
		total += d.Rate
	}
	for l, index := range p.network.LinkIndex {
		if u := loads[index] / p.network.Capacity[l]; u > highest {
			busiest, highest = loads[index], u
		}
	}
	if busiest == 0 {
		return nil, errors.New("the matrix sends nothing between routers")
	}
	if s.Queue == 0 {
		s.Queue = 64
	}
	if s.Packets == 0 {
		s.Packets = int(min(max(40*float64(s.Queue)*total/busiest, 20_000), mostDefaultPackets))
	}
	delivered, report := make([]float64, len(s.Offered)), progressOf(options)
	return delivered, parallel.For(ctx, len(s.Offered), func(worker, i int) {
		if worker == 0 {
			report.report(float64(i), float64(len(s.Offered)))
		}
		delivered[i] = s.Offered[i] * p.deliveredPart(ctx, s, s.Offered[i]/total)
	})
}

// event is a packet at a node, or a source that is due to send.
type event struct {
	time             float64
	flow, at, target int32
	source, counted  bool
}

type events []event

func (e events) Len() int           { return len(e) }
func (e events) Less(i, j int) bool { return e[i].time < e[j].time }
func (e events) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)        { *e = append(*e, x.(event)) }
func (e *events) Pop() any          { *e = (*e)[:len(*e)-1]; return nil }

// deliveredPart runs the matrix times a factor. It counts no packet from the
// first quarter, while the queues fill, and keeps sending until the counted
// ones have all arrived or been dropped.
func (p *Plan) deliveredPart(ctx context.Context, s Simulation, factor float64) float64 {
	n, random := p.network, rand.New(rand.NewPCG(s.Seed, 0))
	cumulative := slices.Clone(p.weights)
	for k := 1; k < len(cumulative); k++ {
		cumulative[k] += cumulative[k-1]
	}
	var queue events
	for i, d := range s.Matrix {
		heap.Push(&queue, event{time: random.Float64() / float64(d.Rate*factor), flow: int32(i), source: true})
	}
	busyUntil := make([]float64, len(n.To))
	sent, arrived, lost, toCount := 0, 0, 0, s.Packets-s.Packets/4
	// Packets still queued after so much more traffic are behind a link that is all but stopped.
	patience := 4*s.Packets + 100*s.Queue
	for step := 0; arrived+lost < toCount && sent < patience && (step&0xfff != 0 || ctx.Err() == nil); step++ {
		e := &queue[0]
		flow := s.Matrix[e.flow]
		if e.source {
			packet := event{time: e.time, flow: e.flow, at: int32(flow.From), target: int32(flow.To), counted: sent >= s.Packets/4 && sent < s.Packets}
			if cumulative != nil {
				packet.target = int32(sort.SearchFloat64s(cumulative, (1-float64(random.Float64()))*cumulative[len(cumulative)-1]))
			}
			if n.pairs != nil {
				packet.target = int32(n.pairs.draw(flow.From, flow.To, random))
			}
			sent++
			e.time += 1 / float64(flow.Rate*factor)
			heap.Fix(&queue, 0)
			heap.Push(&queue, packet)
			continue
		}
		if e.at == e.target {
			e.target = int32(flow.To)
		}
		outcome := &arrived
		if e.at != e.target {
			l := n.pick(e.at, e.target, random)
			if (busyUntil[l]-e.time)*n.Capacity[l] <= float64(s.Queue-1) {
				busyUntil[l] = max(busyUntil[l], e.time) + 1/n.Capacity[l]
				e.time, e.at = busyUntil[l], n.To[l]
				heap.Fix(&queue, 0)
				continue
			}
			outcome = &lost
		}
		if e.counted {
			*outcome++
		}
		heap.Pop(&queue)
	}
	if arrived+lost == 0 {
		return 0
	}
	return float64(arrived) / float64(arrived+lost)
}

// pick draws one of a node's ECMP members.
func (r *routing) pick(node, destination int32, random *rand.Rand) int32 {
	t := &r.to[destination]
	member := random.Int32N(t.members[node])
	for l := range r.nextHops(t, node) {
		if member -= r.ways(t, l); member < 0 {
			return l
		}
	}
	panic("plan: a node has fewer next hops than members")
}
