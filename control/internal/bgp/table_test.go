package bgp

import (
	"testing"
	"time"

	"carom/control/internal/problem"
	"carom/control/internal/rib"
)

// This RIB has groups for two distinct paths, and simplifies any other.
func TestFewerNextHopsEndTheShortageOfGroups(t *testing.T) {
	groups := map[*rib.Path]bool{}
	table := NewTable(func(changes []rib.Change) (short []rib.Shortfall, _ time.Duration) {
		for _, c := range changes {
			if len(groups) < 2 || groups[c.Path] {
				groups[c.Path] = true
			} else {
				short = append(short, rib.Shortfall{Change: c, Simplified: true, Err: rib.ErrGroups})
			}
		}
		return short, 0
	}, quiet)
	paths := []*rib.Path{{Distance: 1}, {Distance: 2}, {Distance: 3}}
	for i, path := range paths {
		table.set(nth(i), path)
	}
	table.flush()
	if got := *table.shortage.Load(); len(got) != 1 || got[0].Kind != problem.BGPNextHops {
		t.Errorf("the problems are %v", got)
	}
	table.set(nth(2), paths[0])
	table.flush()
	if got := *table.shortage.Load(); len(got) > 0 {
		t.Errorf("after the cure, the problems are %v", got)
	}
}
