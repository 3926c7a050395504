package sim

import (
	"math"
	"strings"
	"testing"
	"time"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
	"carom/internal/lab/labtest"
)

func tableI(v aodv.Variant, nodes int, seed uint64) Scenario {
	return Scenario{
		Variant: v, Nodes: nodes, Seed: seed, Side: 800, Range: 250, MinSpeed: 1, MaxSpeed: 40,
		Duration: 80 * time.Second, Interval: time.Second, Connections: 10, PacketBytes: 512, ControlFactor: 1,
	}
}

func mustRun(t testing.TB, s Scenario) Result {
	r, err := Run(t.Context(), s)
	labtest.Check(t, err)
	return r
}

// inLine stands nodes along the x axis.
func inLine(xs ...float64) Scenario {
	s := tableI(aodv.RFC3561, 0, 1)
	s.Movement = &Movement{}
	for _, x := range xs {
		s.Movement.tracks = append(s.Movement.tracks, track{{x: x}})
	}
	return s
}

func TestMobileRunsRepeatAndDoNotLoop(t *testing.T) {
	for _, v := range aodv.Variants {
		for seed := range uint64(4) {
			r := mustRun(t, tableI(v, 25, seed))
			if again := mustRun(t, tableI(v, 25, seed)); r != again || r.Loops > 0 || r.Delivered > r.Sent || r.Delivered < r.Sent*3/4 {
				t.Errorf("%s, seed %d: %+v, and then %+v", v, seed, r, again)
			}
		}
	}
}

func TestLoopsAreCounted(t *testing.T) {
	w := newWorld(tableI(aodv.RFC3561, 25, 1))
	for _, s := range w.stations {
		s.node.Config.Without = aodv.RuleRaise
	}
	if r, err := w.run(t.Context()); err != nil || r.Loops == 0 {
		t.Errorf("without a rule: %+v, %v", r, err)
	}
}

// While a stream goes one way for minutes, other nodes now and then ask for its source.
func TestOneWayStreamsDoNotLoop(t *testing.T) {
	loops := map[aodv.Rule]int{}
	for _, without := range []aodv.Rule{"", aodv.RuleReverse} {
		for seed := range uint64(20) {
			s := tableI(aodv.Variants[seed%5], 20, seed)
			s.Without, s.Connections, s.Queries, s.MaxSpeed, s.Duration = without, 4, 60, 5, 5*time.Minute
			loops[without] += mustRun(t, s).Loops
		}
	}
	if loops[""] > 0 || loops[aodv.RuleReverse] == 0 {
		t.Errorf("loops, by the rule removed: %v", loops)
	}
	t.Log(loops)
}

func TestRange(t *testing.T) {
	if r := mustRun(t, inLine(0, 249, 498, 747)); r.Delivered != r.Sent {
		t.Errorf("a chain: %+v", r)
	}
	if r := mustRun(t, inLine(0, 251)); r.Delivered != 0 {
		t.Errorf("out of range: %+v", r)
	}
}

// One saturated sender takes DIFS, the mean back-off, the frame and its
// acknowledgement: 50 + 310 + 2496 + 314 microseconds a packet.
func TestSaturationThroughput(t *testing.T) {
	s := inLine(0, 100)
	s.Connections, s.Interval, s.Duration = 1, time.Millisecond, 20*time.Second
	r := mustRun(t, s)
	if got, want := float64(r.Delivered)/float64(r.Sent), 1000.0/3170; math.Abs(got/want-1) > 0.02 {
		t.Errorf("%.3f of the packets arrived, want %.3f", got, want)
	}
}

// Two saturated stations collide in about 6% of their attempts (Bianchi's model, with a window of 32).
func TestContentionCollides(t *testing.T) {
	s := inLine(0, 100, 200)
	s.Connections = 0
	w := newWorld(s)
	for i := range 4000 {
		for _, st := range []*station{w.stations[0], w.stations[2]} {
			w.schedule(event{at: aodv.Time(i) * time.Millisecond, kind: jittered, station: st, frame: &frame{
				to: wire.Broadcast, bytes: 100, message: &wire.Message{Type: wire.RREPAck},
			}})
		}
	}
	r, err := w.run(t.Context())
	if share := 2 * float64(r.Collisions) / float64(r.RoutingPackets); err != nil || share < 0.04 || share > 0.08 {
		t.Errorf("%.3f of the frames collided: %+v, %v", share, r, err)
	}
}

const twoNodes = `# a comment
$ns_ at 20 "$node_(1) setdest 0 0 0"
$ns_ at 10.0 "$node_(1) setdest 130 40 2.5"
$node_(0) set X_ 0
$node_(0)   set Y_ 0
$node_(1) set X_ 100
$node_(1) set Y_ 0
$node_(1) set Z_ 0
$god_ set-dist 0 1 1
$ns_ at 1 "$node_(0) setdest 3 4 5"
`

func TestMovementFile(t *testing.T) {
	m, err := parseMovement("f", twoNodes)
	labtest.Check(t, err)
	for _, c := range []struct {
		node    int
		t, x, y float64
	}{{0, 0.5, 0, 0}, {0, 9, 3, 4}, {1, 14, 106, 8}, {1, 99, 115, 20}} {
		s := station{track: m.tracks[c.node]}
		if x, y := s.leg(c.t).at(c.t); math.Hypot(x-c.x, y-c.y) > 1e-9 {
			t.Errorf("%+v: at %v, %v", c, x, y)
		}
	}
	for text, want := range map[string]string{
		"": "needs 2", twoNodes + "hello": "f:11:", twoNodes + "$node_(2) set X_ 1,5": `"1,5"`, twoNodes + "$node_(2) set X_ NaN": "NaN",
		twoNodes + "$node_(2) set X_ 1": "node 2 has no starting", twoNodes + "$node_(5000) set X_ 1": "limit",
	} {
		if _, err := parseMovement("f", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPublicMovementFiles(t *testing.T) {
	for name, nodes := range map[string]int{"scen-3-test": 3, "scen-670x670-50-600-20-0.gz": 50} {
		s := tableI(aodv.RFC3561, 0, 1)
		var err error
		s.Movement, err = ReadMovement(labtest.Data(t, "mobility/"+name))
		labtest.Check(t, err)
		if r := mustRun(t, s); s.Movement.Nodes() != nodes || r.Delivered == 0 || r.Loops > 0 {
			t.Errorf("%s: %d nodes, %+v", name, s.Movement.Nodes(), r)
		}
	}
}

func FuzzMovement(f *testing.F) {
	f.Add(twoNodes)
	f.Fuzz(func(t *testing.T, text string) {
		if m, err := parseMovement("f", text); err == nil && !(m.area() >= 1) {
			t.Errorf("the area is %v", m.area())
		}
	})
}

func BenchmarkRun200(b *testing.B) {
	for _, v := range aodv.Variants {
		b.Run(string(v), func(b *testing.B) {
			for b.Loop() {
				mustRun(b, tableI(v, 200, 1))
			}
		})
	}
}
