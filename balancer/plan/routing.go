package plan

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"carom/balancer/internal/graph"
	"carom/balancer/internal/parallel"
)

// routes is every node's forwarding towards one destination.
type routes struct {
	distance []int64
	order    []int32   // the nodes that reach the destination, each after its next hops
	uses     graph.Set // the links that are next hops
	fed      graph.Set // the nodes that are next hops
	members  []int32   // how many ways each node splits
}

// routing is a direct scheme on a graph: one bit for each link and destination.
type routing struct {
	*graph.Graph
	to []routes
}

func route(ctx context.Context, g *graph.Graph, base Scheme) (*routing, error) {
	r := &routing{g, make([]routes, len(g.Nodes))}
	return r, parallel.For(ctx, len(g.Nodes), func(_, d int) { r.to[d] = r.routesTo(int32(d), base) })
}

// without returns the routing once some links have failed. Routes that used
// none of them stay as they are.
func (r *routing) without(ctx context.Context, links []int32, base Scheme) (*routing, error) {
	rest := &routing{r.Without(links), slices.Clone(r.to)}
	return rest, parallel.For(ctx, len(r.Nodes), func(_, d int) {
		if slices.ContainsFunc(links, r.to[d].uses.Has) {
			rest.to[d] = rest.routesTo(int32(d), base)
		}
	})
}

func (r *routing) routesTo(destination int32, base Scheme) routes {
	t := routes{uses: graph.NewSet(len(r.To)), fed: graph.NewSet(len(r.Nodes)), members: make([]int32, len(r.Nodes))}
	t.distance, t.order = r.DistancesTo(destination)
	var children []int32
	if base != ECMP {
		children = make([]int32, len(r.Nodes))
	}
	use := func(l int32) {
		t.uses.Add(l)
		t.fed.Add(r.To[l])
		t.members[r.From[l]] += r.ways(&t, l)
	}
	for _, node := range t.order[1:] {
		chosen := int32(-1)
		for _, l := range r.Out[node] {
			switch {
			case t.distance[r.To[l]]+r.Cost[l] != t.distance[node]:
			case base == ECMP:
				use(l)
			case chosen < 0 || cmp.Or(children[r.To[l]]-children[r.To[chosen]], r.Rank[l]-r.Rank[chosen]) < 0:
				chosen = l
			}
		}
		if chosen >= 0 {
			if use(chosen); base == SPRm {
				children[r.To[chosen]]++
			}
		}
	}
	return t
}

func (r *routing) nextHops(t *routes, node int32) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		end := r.First[node+1]
		for l := t.uses.Next(r.First[node], end); l < end && yield(l); {
			l = t.uses.Next(l+1, end)
		}
	}
}

// ways returns how many ECMP members a next-hop link stands for.
func (r *routing) ways(t *routes, l int32) int32 {
	if r.Segment[r.To[l]] {
		return max(1, t.members[r.To[l]])
	}
	return 1
}

// split returns the part of its node's traffic that a next-hop link takes.
func (r *routing) split(t *routes, l int32) float64 {
	return float64(r.ways(t, l)) / float64(t.members[r.From[l]])
}

func (r *routing) reaches(from, to int32) bool { return r.to[to].distance[from] != graph.Unreachable }

// sum adds up the vectors that all destinations contribute to. The chunks are
// fixed, so that the order of the additions does not depend on the cores.
func (r *routing) sum(ctx context.Context, size int, add func(d int, total, scratch []float64)) ([]float64, error) {
	var parts [8][]float64
	err := parallel.For(ctx, len(parts), func(_, chunk int) {
		parts[chunk] = make([]float64, size)
		scratch := make([]float64, len(r.Nodes))
		for d := chunk; d < len(r.Nodes) && ctx.Err() == nil; d += len(parts) {
			add(d, parts[chunk], scratch)
		}
	})
	if err != nil {
		return nil, err
	}
	for _, part := range parts[1:] {
		for i, v := range part {
			parts[0][i] += v
		}
	}
	return parts[0], nil
}

// loads returns the traffic on each link. For each destination, offer fills in
// what every node sends to it, and reports whether there is anything.
func (r *routing) loads(ctx context.Context, offer func(d int, sent []float64) bool) ([]float64, error) {
	return r.sum(ctx, len(r.To), func(d int, load, held []float64) {
		if !offer(d, held) {
			return
		}
		r.flow(d, held, func(l int32, amount float64) { load[l] += amount })
	})
}

// flow passes what each node holds on to a destination, and reports what each link carries of it.
func (r *routing) flow(d int, held []float64, carry func(link int32, amount float64)) {
	t := &r.to[d]
	for i := len(t.order) - 1; i > 0; i-- {
		node := t.order[i]
		if held[node] == 0 {
			continue
		}
		each := held[node] / float64(t.members[node])
		for l := range r.nextHops(t, node) {
			amount := float64(each * float64(r.ways(t, l)))
			carry(l, amount)
			held[r.To[l]] += amount
		}
	}
}

// twoPhaseLoads depend only on what each node sends and receives in all.
func (r *routing) twoPhaseLoads(ctx context.Context, h hose, weights []float64) ([]float64, error) {
	return r.loads(ctx, func(d int, sent []float64) bool {
		for i := range sent {
			sent[i] = float64(h.send[i]*weights[d]) + float64(weights[i]*h.receive[d])
		}
		return weights[d] > 0 || h.receive[d] > 0
	})
}

// tolls is the transpose of twoPhaseLoads: for each intermediate, what all the
// traffic would pay to go through it if each link charged its price.
func (r *routing) tolls(ctx context.Context, h hose, price []float64) ([]float64, error) {
	return r.sum(ctx, len(r.Nodes), func(d int, toll, fare []float64) {
		t := &r.to[d]
		fare[d] = 0
		for _, node := range t.order[1:] {
			total := 0.0
			for l := range r.nextHops(t, node) {
				total += float64((price[l] + fare[r.To[l]]) * float64(r.ways(t, l)))
			}
			fare[node] = total / float64(t.members[node])
			toll[d] += float64(h.send[node] * fare[node])
			toll[node] += float64(h.receive[d] * fare[node])
		}
	})
}
