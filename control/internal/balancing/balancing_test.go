package balancing

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"carom/control/internal/fabric"
	"carom/control/internal/ospf"
	"carom/dataplane"
)

func TestMeasuredDemandsDoNotOscillate(t *testing.T) {
	const window, day = 10 * time.Minute, 24 * 3600
	rng := rand.New(rand.NewPCG(1, 1))
	for name, c := range map[string]struct {
		rate func(second int) float64
		most int // changes in a day
	}{
		"steady with noise":    {func(int) float64 { return 1e9 * (0.9 + 0.2*rng.Float64()) }, 2},
		"a burst every minute": {func(s int) float64 { return 1e9 * float64(max(0, 5-s%60)) }, 1},
		"a swing":              {func(s int) float64 { return 1e9 * (1 + math.Cos(float64(s)/60)) }, 1},
		"a day and a night":    {func(s int) float64 { return 1e9 * (1.2 + math.Cos(2*math.Pi*float64(s)/day)) }, 25},
		"an end":               {func(s int) float64 { return 1e9 * float64(max(0, 1-s)) }, 2},
	} {
		var p peak
		changes, start := 0, time.Now()
		for second := range day {
			before, rate := p.demand, uint64(c.rate(second))
			p.add(start.Add(time.Duration(second)*time.Second), rate, window)
			if p.demand < rate {
				t.Fatalf("%s: the demand %d is below the rate %d", name, p.demand, rate)
			} else if p.demand != before {
				changes++
			}
		}
		if changes > c.most || (name == "an end") != (p.demand == 0) {
			t.Errorf("%s: %d changes, to %d", name, changes, p.demand)
		}
	}
}

func TestMeterGivesTheMeanOfItsSpan(t *testing.T) {
	var m meter
	start := time.Now()
	count := func(second int, packets uint64) {
		var port dataplane.PortStatus
		port.RxPackets, port.RxBytes = packets, packets*(100+ethernetHeader)
		m.add(start.Add(time.Duration(second)*time.Second), map[string]dataplane.PortStatus{"edge": port})
	}
	for second := range 20 {
		count(second, uint64(max(0, second-10)*1000))
	}
	if in, out := m.rates("edge", -ethernetHeader); in != 800_000 || out != 0 {
		t.Errorf("%d in and %d out", in, out)
	}
	count(20, 5) // the port was opened anew
	if in, _ := m.rates("edge", -ethernetHeader); in != 0 {
		t.Errorf("%d after a reset", in)
	}
}

func TestFewFlowsMove(t *testing.T) {
	const egress = ospf.ID(9)
	common := &fabric.Solution{Weights: map[ospf.ID]float64{1: 0.25, 2: 0.25, 3: 0.5}}
	own := &fabric.Solution{Weights: common.Weights, Pairs: map[ospf.ID]map[ospf.ID]float64{egress: {1: 0.5, 3: 0.5}, 8: {2: 1}}}
	first := tables{}.next(common, []ospf.ID{1, 2, 3}, false)
	second := first.next(own, first.intermediates, false)
	third := second.next(own, []ospf.ID{1, 3}, false)
	for i, owner := range second.pairs[egress.Addr()] {
		before := first.intermediates[first.common[i*dataplane.Buckets/dataplane.PairBuckets]]
		now, later := second.intermediates[owner], third.intermediates[third.pairs[egress.Addr()][i]]
		if now == 2 || before != 2 && now != before || later != now {
			t.Fatalf("bucket %d goes by %v, then by %v, then by %v", i, before, now, later)
		}
	}
	// A pair that has lost its only intermediate takes the common weights.
	if len(third.pairs) != 1 || math.Abs(third.shares()[3]-2.0/3) > 1e-3 {
		t.Errorf("%d pairs are left, and the shares are %v", len(third.pairs), third.shares())
	}
}
