package energy

import (
	"cmp"
	"context"
	"slices"

	"carom/balancer/internal/graph"
)

// unit is what sleeps or wakes as one: a link, or the links of a cable.
type unit = []int32

// units lists what the moves would put to sleep, least used first. Among whole
// cables, those that both ends give up come before those that only one does.
func (n *network) units(moves []move, wholeCables bool) []unit {
	var links []int32
	for _, m := range moves {
		links = append(links, m.asleep...)
	}
	proposed, counts := n.setOf(links), usage(n.Graph, n.trees)
	var units []unit
	if wholeCables {
		for _, cable := range n.Cables {
			if slices.ContainsFunc(cable, proposed.Has) && n.maySleep(cable[0]) && n.maySleep(cable[len(cable)-1]) {
				units = append(units, cable)
			}
		}
	} else {
		for l := range proposed.All() {
			units = append(units, unit{l})
		}
	}
	rank := func(u unit) (wanted, uses int) {
		for _, l := range u {
			if uses += counts[l]; !proposed.Has(l) {
				wanted++
			}
		}
		return wanted, uses
	}
	slices.SortStableFunc(units, func(a, b unit) int {
		wantedA, usesA := rank(a)
		wantedB, usesB := rank(b)
		return cmp.Or(wantedA-wantedB, usesA-usesB)
	})
	return units
}

// safeUnits keeps the units that pass the checks on connectivity, in turn. Any
// subset of the result passes them too. Standard d-EAR needs this even by
// itself, since its importers can sleep links that other exporters' trees use.
func (n *network) safeUnits(ctx context.Context, units []unit, o Options) ([]unit, error) {
	// Compatible moves add at most two hops when costs are equal. Sleeping the
	// other direction of their links as well must not add more.
	boundHops := o.WholeCables && o.Method != Standard && len(n.Cost) > 0 && slices.Min(n.Cost) == slices.Max(n.Cost)
	var safe []unit
	awake := n.Graph
	for _, u := range units {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		rest := awake.Without(u)
		needed := func(l int32) bool { return !hasDetour(rest, l, o.KeepRedundancy) }
		if !slices.ContainsFunc(u, needed) && (!boundHops || withinTwoHops(n.Graph, rest)) {
			safe, awake = append(safe, u), rest
		}
	}
	return safe, nil
}

// hasDetour reports whether a path joins the ends of a sleeping link, and if
// asked, whether one does whichever cable or other router fails. Every path that
// used the link can then take the detour, so no connectivity is lost.
func hasDetour(g *graph.Graph, link int32, redundant bool) bool {
	from, to := g.From[link], g.To[link]
	path := findPath(g, from, to, -1, -1)
	if path == nil || !redundant {
		return path != nil
	}
	return !slices.ContainsFunc(path, func(l int32) bool {
		return findPath(g, from, to, -1, g.Cable[l]) == nil || g.To[l] != to && findPath(g, from, to, g.To[l], -1) == nil
	})
}

// findPath returns the links of a path that avoids a node and a cable, or nil.
func findPath(g *graph.Graph, from, to, failedNode, failedCable int32) []int32 {
	seen, via := graph.NewSet(len(g.Nodes)), make([]int32, len(g.Nodes))
	seen.Add(from)
	for queue := []int32{from}; len(queue) > 0 && !seen.Has(to); queue = queue[1:] {
		for _, l := range g.Out[queue[0]] {
			if next := g.To[l]; !seen.Has(next) && next != failedNode && g.Cable[l] != failedCable {
				seen.Add(next)
				via[next], queue = l, append(queue, next)
			}
		}
	}
	var path []int32
	for node := to; seen.Has(to) && node != from; node = g.From[via[node]] {
		path = append(path, via[node])
	}
	return path
}

// withinTwoHops searches breadth first from all nodes at once, in both graphs,
// and gives the second a start of two hops.
func withinTwoHops(before, after *graph.Graph) bool {
	old := make([]graph.Set, len(before.Nodes))
	for node := range old {
		old[node] = graph.NewSet(len(old))
		old[node].Add(int32(node))
	}
	now := widen(after, widen(after, old))
	for {
		wider := widen(before, old)
		if slices.EqualFunc(wider, old, slices.Equal) {
			return true
		}
		old, now = wider, widen(after, now)
		for node, reached := range old {
			if reached.Common(now[node]) < reached.Common(reached) {
				return false
			}
		}
	}
}

// widen extends what each node reaches by one hop.
func widen(g *graph.Graph, reach []graph.Set) []graph.Set {
	wider := make([]graph.Set, len(reach))
	for node, links := range g.Out {
		wider[node] = slices.Clone(reach[node])
		for _, l := range links {
			wider[node].Merge(reach[g.To[l]])
		}
	}
	return wider
}

// withinLoad keeps as many units as leave the load guaranteed. It tries them
// all, then halves each batch that fails. Each try is a full worst-case
// analysis, so their number is bounded, by size and never by time.
func (n *network) withinLoad(ctx context.Context, units []unit, o Options) ([]int32, error) {
	tries := min(2*len(units), max(64, 60_000_000/(1+len(n.Nodes)*len(n.To))))
	var asleep []int32
	batches := [][]unit{units}
	for try := 0; try < tries && len(batches) > 0; try++ {
		if o.Progress != nil {
			o.Progress(int64(try), int64(tries))
		}
		batch := batches[0]
		batches = batches[1:]
		trial := slices.Concat(asleep, slices.Concat(batch...))
		guarantee, err := n.guarantee(ctx, o.Scheme, trial)
		switch {
		case err != nil:
			return nil, err
		case guarantee.meets(o.Load):
			asleep = trial
		case len(batch) > 1:
			batches = append(batches, batch[:len(batch)/2], batch[len(batch)/2:])
		}
	}
	return asleep, nil
}
