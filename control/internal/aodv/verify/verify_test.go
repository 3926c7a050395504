package verify

import (
	"strings"
	"testing"
	"time"

	"carom/control/internal/aodv"
)

func explore(t *testing.T, o Options) Result {
	t.Helper()
	o.Horizon, o.MaxStates = time.Second, 1e6
	r, err := Run(t.Context(), o, func(int) {})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestNoVariantLoops(t *testing.T) {
	for _, v := range aodv.Variants {
		for _, o := range []Options{{Variant: v, Nodes: 4, Packets: 1, Changes: 1}, {Variant: v, Nodes: 3, Packets: 2, Changes: 1}} {
			if v.Predicts() && o.Nodes == 4 {
				o.Changes = 0 // a fade starts a second flood, which is too much for a quick test
			}
			r := explore(t, o)
			if run := append(r.LoopFreedom.Counterexample, r.Ordering.Counterexample...); run != nil || !r.Discovery.SomePath || !r.Delivery.SomePath {
				t.Errorf("%+v:\n%s", o, strings.Join(run, "\n"))
			}
		}
	}
}

func TestARemovedRuleGivesALoop(t *testing.T) {
	for _, rule := range []aodv.Rule{aodv.RuleRaise, aodv.RuleFresher} {
		r := explore(t, Options{Variant: aodv.RFC3561, Without: rule, Nodes: 3, Packets: 2, Changes: 1})
		run := strings.Join(r.LoopFreedom.Counterexample, "\n")
		if !strings.Contains(run, "routes to") || !strings.HasSuffix(run, "form a loop") || r.Ordering.Counterexample == nil {
			t.Errorf("without %q:\n%s", rule, run)
		}
	}
}

// These loops need a stream that lasts until a route is deleted, or a reboot.
func TestDeletionAndReboot(t *testing.T) {
	for rule, c := range map[aodv.Rule]struct {
		Options
		cause string
	}{
		aodv.RuleReverse: {Options{Changes: 1, Hellos: true}, "B deletes an invalid route"},
		aodv.RuleReboot:  {Options{Reboots: 1}, "A reboots"},
	} {
		o := c.Options
		o.Nodes, o.Packets, o.Links, o.Stream = 4, 1, "S-A,A-B,B-D", 25*time.Second
		for _, o.Variant = range []aodv.Variant{aodv.RFC3561, aodv.BA} {
			o.Without = rule
			if run := strings.Join(explore(t, o).LoopFreedom.Counterexample, "\n"); !strings.Contains(run, c.cause) {
				t.Errorf("%+v:\n%s", o, run)
			}
			o.Without = ""
			if r := explore(t, o); r.LoopFreedom.Counterexample != nil || r.Ordering.Counterexample != nil {
				t.Errorf("%+v:\n%s", o, strings.Join(r.Ordering.Counterexample, "\n"))
			}
		}
	}
}

// A relay that may lose the draw can starve a discovery, which flooding cannot.
func TestTimedProperties(t *testing.T) {
	for v, holds := range map[aodv.Variant]bool{aodv.RFC3561: true, aodv.Ext: false} {
		r := explore(t, Options{Variant: v, Nodes: 4, Packets: 1, Delays: 1})
		if (r.Discovery.Counterexample == nil) != holds || (r.Delivery.Counterexample == nil) != holds {
			t.Errorf("%s: %+v", v, r)
		}
	}
}

// Merging equal states must hide nothing that a search of the whole tree of runs reaches.
func TestMergingLosesNoState(t *testing.T) {
	m := newModel(Options{Variant: aodv.BA, Nodes: 3, Packets: 1, Changes: 1, Horizon: time.Second, MaxStates: 1e6})
	for _, l := range []links{link(0, 1) | link(1, 2), 7} {
		seen := map[digest]bool{}
		var walk func(*state)
		walk = func(s *state) {
			seen[m.digest(s)] = true
			for _, act := range m.actions(nil, s) {
				walk(m.apply(s, act))
			}
		}
		walk(m.start(l))
		if f := m.search(t.Context(), l); f.states != len(seen) {
			t.Errorf("links %b: %d states merged, %d in the tree", l, f.states, len(seen))
		}
	}
}

func TestTooManyStatesIsAnError(t *testing.T) {
	if _, err := Run(t.Context(), Options{Nodes: 4, Packets: 2, MaxStates: 100}, func(int) {}); err == nil {
		t.Error("a cut search passed for a whole one")
	}
}
