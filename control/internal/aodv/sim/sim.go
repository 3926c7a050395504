// Package sim runs AODV nodes on a simulated radio channel, by discrete events.
package sim

import (
	"context"
	"math"
	"math/rand/v2"
	"time"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

// MaxNodes bounds a network.
const MaxNodes = 1000

const (
	// jitter keeps neighbours from repeating a broadcast together (RFC 5148).
	jitter = 10 * time.Millisecond
	// drain lets the last packets arrive.
	drain = 2 * time.Second
	// weakAt is the share of the range beyond which a signal counts as weak.
	weakAt = 0.9
)

// Scenario is one run's settings. Lengths are in metres.
type Scenario struct {
	Variant                   aodv.Variant
	Nodes                     int
	Seed                      uint64
	Side, Range               float64
	MinSpeed, MaxSpeed        float64
	Duration, Pause, Interval time.Duration
	Connections, PacketBytes  int
	ControlFactor             float64
	// Queries is how many single packets go from random nodes to the
	// connections' sources, at random times.
	Queries int
	Without aodv.Rule
	// Movement, if set, replaces the random waypoints and Nodes.
	Movement *Movement
}

// Result is what one run counted.
type Result struct {
	Sent, Delivered int
	Delay           time.Duration // summed over the delivered packets
	RoutingPackets  int           // every hop counts
	Collisions      int
	Loops           int // changes of a route that closed a cycle
}

type world struct {
	Scenario
	now      aodv.Time
	events   events
	stations []*station
	sentAt   []aodv.Time // by packet
	// Each use has its own stream, so that all variants of a seed see the same
	// motion and traffic.
	channel, draws *rand.Rand
	result         Result
	scratch        []byte
}

// Run simulates a scenario. The same scenario always gives the same result.
func Run(ctx context.Context, s Scenario) (Result, error) {
	w := newWorld(s)
	return w.run(ctx)
}

func newWorld(s Scenario) *world {
	stream := func(n uint64) *rand.Rand { return rand.New(rand.NewPCG(s.Seed, n)) }
	area := s.Side * s.Side
	if s.Movement != nil {
		s.Nodes, area = s.Movement.Nodes(), s.Movement.area()
	}
	w := &world{Scenario: s, channel: stream(1), draws: stream(2)}
	config := aodv.Config{
		Variant: s.Variant, Without: s.Without, LocalRepair: true, Range: s.Range, ControlFactor: s.ControlFactor,
		Density:    float64(s.Nodes-1) * 0.8 * math.Pi * s.Range * s.Range / area, // equation 6 of Windianto et al.
		WeakSignal: w.signal(weakAt * weakAt * s.Range * s.Range),
	}
	motion, traffic := stream(3), stream(4)
	for i := range s.Nodes {
		st := &station{world: w, addr: wire.Addr(i + 1), radio: radio{access: aodv.Never}}
		if s.Movement != nil {
			st.track = s.Movement.tracks[i]
		} else {
			st.track = randomWaypoint(s, motion)
		}
		st.node = aodv.New(st.addr, config, st, 0)
		st.timer = aodv.Time(w.channel.Int64N(int64(time.Second))) // so that hellos are not in step
		w.schedule(event{at: st.timer, kind: timer, station: st})
		w.stations = append(w.stations, st)
	}
	var sources []int
	for range s.Connections {
		from := traffic.IntN(s.Nodes)
		sources = append(sources, from)
		to := w.stations[(from+1+traffic.IntN(s.Nodes-1))%s.Nodes]
		start := aodv.Time(traffic.Int64N(int64(s.Duration / 8)))
		w.schedule(event{at: start, kind: generate, station: w.stations[from], frame: &frame{to: to.addr}})
	}
	for range s.Queries {
		to := sources[traffic.IntN(len(sources))]
		from := w.stations[(to+1+traffic.IntN(s.Nodes-1))%s.Nodes]
		w.schedule(event{at: aodv.Time(traffic.Int64N(int64(s.Duration))), kind: query, station: from, frame: &frame{to: w.stations[to].addr}})
	}
	return w
}

func (w *world) run(ctx context.Context) (Result, error) {
	for step := 0; len(w.events.heap) > 0; step++ {
		if step%4096 == 0 && ctx.Err() != nil {
			return Result{}, ctx.Err()
		}
		e := w.events.pop()
		if w.now = e.at; w.now > w.Duration+drain {
			break
		}
		s := e.station
		switch e.kind {
		case timer:
			if s.timer == e.at {
				s.timer, s.started = aodv.Never, true
				s.node.Tick(w.now)
			}
		case channelAccess:
			if s.access == e.at {
				s.transmit()
			}
		case frameEnd:
			s.endFrame()
		case jittered:
			s.enqueue(*e.frame)
		case generate, query:
			w.result.Sent++
			w.sentAt = append(w.sentAt, w.now)
			s.node.Route(w.now, aodv.Packet{Src: s.addr, Dst: e.frame.to, Local: true, ID: len(w.sentAt) - 1})
			if e.at += w.Interval; e.at < w.Duration && e.kind == generate {
				w.schedule(e)
			}
		}
		s.arm()
	}
	return w.result, nil
}

func (w *world) schedule(e event) { w.events.push(e) }
