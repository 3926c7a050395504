package noloss

import (
	"errors"
	"math"
	"math/rand/v2"
	"testing"
)

// bench is a sender, a router and a receiver, each of which carries up to a known rate.
type bench struct {
	sender, router, receiver float64
	// collapses makes the router deliver less the more it is overloaded.
	collapses bool
}

func (b bench) try(rate float64) (Trial, error) {
	const seconds = 1000
	offered := b.sender
	if rate > 0 {
		offered = min(rate, b.sender)
	}
	forwarded := min(offered, b.router)
	if b.collapses {
		forwarded *= forwarded / offered
	}
	count := func(rate float64) uint64 { return uint64(math.Round(rate * seconds)) }
	received := count(min(forwarded, b.receiver))
	sent := count(offered)
	return Trial{Seconds: seconds, Sent: sent, Lost: sent - received, Missed: count(forwarded) - received}, nil
}

func TestSearchFindsTheLeastLimitAndNamesIt(t *testing.T) {
	search, named := Search{Steps: 30, Resolution: 0.01}, map[Limit]int{}
	for seed := range uint64(5000) {
		rng := rand.New(rand.NewPCG(seed, 0))
		draw := func() float64 { return math.Pow(10, 3+5*rng.Float64()) }
		b, ceiling := bench{draw(), draw(), draw(), rng.IntN(2) == 0}, draw()
		limits := map[Limit]float64{Sender: b.sender, Router: b.router, Receiver: b.receiver, Ceiling: ceiling}
		want := min(b.sender, b.router, b.receiver, ceiling)
		found, err := search.From(ceiling, ceiling, b.try)
		if err != nil || found.Rate > want*1.00001 || found.Rate < 0.99*want || limits[found.Limit] > 1.011*want {
			t.Fatalf("seed %d: %v by the %s, with limits %v: %v", seed, found.Rate, found.Limit, limits, err)
		}
		if most := 9 + math.Log2(min(ceiling, b.sender)/want); float64(len(found.Trials)) > most {
			t.Fatalf("seed %d: %d trials, want at most %.0f", seed, len(found.Trials), most)
		}
		named[found.Limit]++
	}
	if len(named) != 4 {
		t.Errorf("the limits were %v", named)
	}
}

func TestToleranceRaisesTheRate(t *testing.T) {
	found, _ := Search{Steps: 30, Resolution: 0.001, Tolerance: 0.2}.From(0, 0, bench{1e6, 8000, 1e6, false}.try)
	if found.Rate > 10000 || found.Rate < 9990 || found.Limit != Router {
		t.Errorf("%+v", found)
	}
}

func TestASenderThatStallsIsTheLimit(t *testing.T) {
	found, _ := Search{Steps: 10}.Below(1e6, func(rate float64) (Trial, error) {
		trial, err := bench{1e6, 4e5, 1e6, false}.try(rate)
		trial.Seconds *= 1.25
		return trial, err
	})
	if found.Rate > 3.2e5 || found.Rate < 3.1e5 || found.Limit != Sender {
		t.Errorf("%v by the %s", found.Rate, found.Limit)
	}
}

func TestARouterThatAlwaysLosesHasNoRate(t *testing.T) {
	found, _ := Search{Steps: 7, Resolution: 0.01}.From(0, 0, func(float64) (Trial, error) {
		return Trial{Seconds: 1, Sent: 1000, Lost: 1}, nil
	})
	if found.Rate != 0 || found.Limit != Router || len(found.Trials) != 8 {
		t.Errorf("%+v", found)
	}
}

func TestAnErrorEndsTheSearch(t *testing.T) {
	broken := errors.New("broken")
	for failing := range 3 {
		trials := 0
		_, err := Search{Steps: 7}.From(0, 0, func(rate float64) (Trial, error) {
			trials++
			if trials > failing {
				return Trial{}, broken
			}
			return bench{1e6, 1e3, 1e6, false}.try(rate)
		})
		if !errors.Is(err, broken) || trials != failing+1 {
			t.Errorf("%v after %d trials", err, trials)
		}
	}
}
