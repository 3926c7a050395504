// Package energy chooses links to put to sleep, by the energy-aware routing
// (EAR) algorithms of Cianfrani, Eramo, Listanti and others. Like the planner's,
// its results do not depend on the machine or on the order of the topology.
package energy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"carom/balancer/internal/graph"
	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/internal/text/suggest"
)

// Method is an algorithm that proposes links. In each, an importer adopts the
// shortest-path tree of a neighbour, its exporter, and needs fewer of its links.
type Method string

// The methods differ in how they pair importers with exporters.
const (
	Standard         Method = "standard"          // the routers with most neighbours export to them all
	MaxCompatibility Method = "max-compatibility" // a heavy clique of compatible moves
	MinUsedLinks     Method = "min-used-links"    // moves for the links in the fewest trees first
)

// ParseMethod returns the method of a name, in any case.
func ParseMethod(name string) (Method, error) {
	names := []string{string(Standard), string(MaxCompatibility), string(MinUsedLinks)}
	name = strings.ToLower(strings.TrimSpace(name))
	if !slices.Contains(names, name) {
		return "", fmt.Errorf("unknown method %q; did you mean %q? There are %s", name, suggest.Nearest(name, names), strings.Join(names, ", "))
	}
	return Method(name), nil
}

// Options say what may sleep. A link's StayAwake mark is obeyed too, and the
// links of a broadcast segment never sleep.
type Options struct {
	Method Method // MaxCompatibility if empty
	// Load is the fraction of the declared demands that must stay guaranteed,
	// or zero for no such condition.
	Load float64
	// KeepRedundancy keeps connected every pair of routers that the failure of
	// one cable or one other router leaves connected now.
	KeepRedundancy bool
	// WholeCables sleeps both directions of a cable or neither.
	WholeCables bool
	// Scheme routes the traffic over what is left; plain ECMP if empty.
	Scheme plan.Scheme
	// Exporters limits their number under Standard, unless it is zero.
	Exporters int
	// Progress, if set, hears how far the search for Load has come.
	Progress func(done, total int64)
}

// Plan is a set of sleeping links and what it costs.
type Plan struct {
	Asleep []int   // directed links, as indices of the topology's
	Cables [][]int // the cables whose links all sleep, each as those links
	// Before and After are zero if the topology has no demands.
	Before, After Guarantee
	// Stretch is the cost of all shortest paths after, over their cost before.
	// WorstStretch is that ratio for the pair that suffers most.
	Stretch, WorstStretch float64
	// ExtraHops is the most hops that the path of any pair gains.
	ExtraHops int
}

// Guarantee is the traffic that is carried without loss whatever its pattern.
type Guarantee struct {
	Throughput float64
	Load       float64 // as a fraction of the declared demands
}

// Solve chooses the links to sleep. Every router still reaches all that it
// reached. If even the waking network cannot guarantee Load, nothing sleeps.
func Solve(ctx context.Context, t *topology.Topology, o Options) (*Plan, error) {
	method, err := ParseMethod(string(cmp.Or(o.Method, MaxCompatibility)))
	if err != nil {
		return nil, err
	}
	o.Method, o.Scheme = method, cmp.Or(o.Scheme, plan.ECMP)
	if !(o.Load >= 0) || math.IsInf(o.Load, 0) || o.Exporters < 0 {
		return nil, fmt.Errorf("the load (%v) and the number of exporters (%d) must be finite and not negative", o.Load, o.Exporters)
	}
	n, err := newNetwork(ctx, t)
	if err != nil {
		return nil, err
	}
	p := &Plan{}
	if p.Before, err = n.guarantee(ctx, o.Scheme, nil); err != nil && (o.Load > 0 || !errors.Is(err, plan.ErrNoTraffic)) {
		return nil, err
	}
	var asleep []int32
	if p.Before.meets(o.Load) {
		if asleep, err = n.choose(ctx, o); err != nil {
			return nil, err
		}
	}
	slices.Sort(asleep)
	p.Asleep = n.Indices(asleep)
	sleeping := n.setOf(asleep)
	for _, cable := range n.Cables {
		if sleeping.Has(cable[0]) && sleeping.Has(cable[len(cable)-1]) {
			p.Cables = append(p.Cables, n.Indices(cable))
		}
	}
	if p.Before.Throughput > 0 {
		if p.After, err = n.guarantee(ctx, o.Scheme, asleep); err != nil {
			return nil, err
		}
	}
	if err := n.measurePaths(ctx, asleep, p); err != nil {
		return nil, err
	}
	return p, nil
}

func (g Guarantee) meets(load float64) bool { return g.Load >= load*(1-1e-9) }

// network is a topology with each router's shortest-path tree.
type network struct {
	*graph.Graph
	topology *topology.Topology
	trees    []*tree
}

func newNetwork(ctx context.Context, t *topology.Topology) (*network, error) {
	g, err := graph.New(t)
	if err != nil {
		return nil, err
	}
	n := &network{g, t, make([]*tree, len(g.Nodes))}
	return n, growTrees(ctx, g, n.trees, nil)
}

func (n *network) maySleep(l int32) bool {
	return !n.topology.Links[n.LinkIndex[l]].StayAwake && !n.Segment[n.From[l]] && !n.Segment[n.To[l]]
}

func (n *network) setOf(links []int32) graph.Set {
	set := graph.NewSet(len(n.To))
	for _, l := range links {
		set.Add(l)
	}
	return set
}

func (n *network) guarantee(ctx context.Context, scheme plan.Scheme, asleep []int32) (Guarantee, error) {
	p, err := plan.Solve(ctx, n.topology.Without(n.Indices(asleep)), scheme)
	if err != nil {
		return Guarantee{}, err
	}
	return Guarantee{p.Throughput, 1 / p.Utilisation}, nil
}

func (n *network) choose(ctx context.Context, o Options) ([]int32, error) {
	moves, err := n.propose(ctx, o)
	if err != nil {
		return nil, err
	}
	units, err := n.safeUnits(ctx, n.units(moves, o.WholeCables), o)
	if err != nil || o.Load == 0 {
		return slices.Concat(units...), err
	}
	return n.withinLoad(ctx, units, o)
}

func (n *network) propose(ctx context.Context, o Options) ([]move, error) {
	if o.Method == Standard {
		return n.standard(o.Exporters), nil
	}
	moves := n.allMoves()
	compatible, err := n.compatibility(ctx, moves)
	if err != nil {
		return nil, err
	}
	if o.Method == MinUsedLinks {
		return n.minUsedLinks(ctx, moves, compatible)
	}
	return maxCompatibility(ctx, moves, compatible)
}

func (n *network) measurePaths(ctx context.Context, asleep []int32, p *Plan) error {
	trees := slices.Clone(n.trees)
	if err := growTrees(ctx, n.Without(asleep), trees, asleep); err != nil {
		return err
	}
	p.Stretch, p.WorstStretch = 1, 1
	var before, after float64
	for root, old := range n.trees {
		for _, node := range old.order[1:] {
			if !n.Segment[root] && !n.Segment[node] {
				was, is := float64(old.distance[node]), float64(trees[root].distance[node])
				before, after = before+was, after+is
				p.Stretch, p.WorstStretch = after/before, max(p.WorstStretch, is/was)
				p.ExtraHops = max(p.ExtraHops, int(trees[root].hops[node]-old.hops[node]))
			}
		}
	}
	return nil
}
