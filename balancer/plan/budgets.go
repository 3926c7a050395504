package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"carom/balancer/internal/parallel"
	"carom/balancer/plan/internal/transport"
)

// DefaultHeadroom is the multiple of the demands beyond which lb-pair stops detouring.
const DefaultHeadroom = 1.25

// The limits of lb-pair, which keeps two numbers for each link and router.
const (
	maxPairRouters = 1024
	maxPairCells   = 1 << 23
)

// ErrTooLarge means that a network needs detours, and has too many pairs to give each its own.
var ErrTooLarge = fmt.Errorf("lb-pair takes up to %d routers, and %d links times routers", maxPairRouters, maxPairCells)

// Terms are what all routers must agree on, beside the topology, to reach the same Budgets.
type Terms struct {
	// Headroom is the multiple of the demands that is worth a detour. 0 means DefaultHeadroom.
	Headroom float64
	// BesideLBECR keeps lb-ecr's own weights within the budgets, for routers that still use them.
	BesideLBECR bool
	// Direct lists the routers whose own traffic takes shortest paths whatever the plan.
	Direct []int
}

// Budgets bound the share of each pair's traffic that each link may carry. While
// every router keeps its own pairs within them, the guarantee holds.
type Budgets struct {
	// Utilisation, Throughput and CriticalLink are as in Plan.
	Utilisation, Throughput float64
	CriticalLink            int
	// ECMP is the part of the safe mixture that takes the direct path. The rest
	// follows lb-ecr's weights. That mixture fits for every destination.
	ECMP float64
	// Loads is the most that each link carries.
	Loads []float64

	network   *network
	weights   []float64
	links     []budget // nil if ECMP is 1
	stretches []float64
}

// budget is that of one link. No pair may put a larger share on the link than
// its source's number plus its destination's.
type budget struct{ source, destination []float64 }

func newBudget(nodes int) budget { return budget{make([]float64, nodes), make([]float64, nodes)} }

// load returns the most that traffic within the budget and the hose puts on the link.
func (b budget) load(h hose) float64 { return dot(h.send, b.source) + dot(h.receive, b.destination) }

// blend makes b a weighted sum of itself and another budget.
func (b budget) blend(own float64, other budget, theirs float64) {
	for i := range b.source {
		b.source[i] = float64(own*b.source[i]) + float64(theirs*other.source[i])
		b.destination[i] = float64(own*b.destination[i]) + float64(theirs*other.destination[i])
	}
}

// tighten makes load exact for a hose whose sides differ. Only part of the larger
// side can be in use, so what all of that part has in common moves to the other side.
func (b budget) tighten(h hose) {
	if h.balanced() {
		return
	}
	bounds, larger, smaller := h.send, b.source, b.destination
	if sum(h.send) < sum(h.receive) {
		bounds, larger, smaller = h.receive, b.destination, b.source
	}
	common, left := 0.0, h.total()
	for _, i := range descending(larger, 0) {
		if left -= bounds[i]; left <= 0 {
			common = larger[i]
			break
		}
	}
	for i := range larger {
		larger[i] = max(0, larger[i]-common)
		smaller[i] += common
	}
}

// Budgets divides the links among the pairs, starting from a plan of lb-ecr.
func (p *Plan) Budgets(ctx context.Context, terms Terms) (*Budgets, error) {
	if p.Scheme != LBECR {
		return nil, fmt.Errorf("budgets start from %s, not from %s", LBECR, p.Scheme)
	}
	direct, err := p.network.marked(terms.Direct)
	if err != nil {
		return nil, err
	}
	return p.network.budgets(ctx, p.weights, terms, direct)
}

func (terms Terms) check() error {
	if h := terms.Headroom; h != 0 && !(h >= 1 && h <= math.MaxFloat64) {
		return fmt.Errorf("headroom %v must be a number from 1 up", h)
	}
	return nil
}

// limit returns the utilisation to stay within, given that of lb-ecr.
func (terms Terms) limit(twoPhase float64) float64 {
	if terms.BesideLBECR {
		return twoPhase
	}
	return max(twoPhase, 1/cmp.Or(terms.Headroom, DefaultHeadroom))
}

func (n *network) budgets(ctx context.Context, weights []float64, terms Terms, direct []bool) (*Budgets, error) {
	if err := terms.check(); err != nil {
		return nil, err
	}
	loads, err := n.worstTwoPhaseLoads(ctx, weights, direct)
	if err != nil {
		return nil, err
	}
	twoPhase := slices.Max(quotients(loads, n.Capacity))
	limit := terms.limit(twoPhase)
	b := &Budgets{network: n, weights: weights}
	if !terms.BesideLBECR {
		overload, err := n.worstDirect(ctx, limit*(1+provenGap), nil)
		if err != nil {
			return nil, err
		}
		if overload.utilisation == 0 {
			b.ECMP = 1
			loads, err = n.worstDirectLoads(ctx)
			b.describe(loads, nil)
			return b, err
		}
	}
	if len(n.Nodes) > maxPairRouters || len(n.Nodes)*len(n.To) > maxPairCells {
		return nil, ErrTooLarge
	}
	return b, b.divide(ctx, limit, limit > twoPhase, direct)
}

// divide mixes lb-ecr's budgets with ECMP's, and then fills each link to the limit with more of ECMP's.
func (b *Budgets) divide(ctx context.Context, limit float64, mayMix bool, direct []bool) error {
	n := b.network
	ecmp, matchers := make([]budget, len(n.To)), n.newMatchers()
	b.links, b.stretches = make([]budget, len(n.To)), n.stretches()
	err := parallel.For(ctx, len(n.To), func(worker, l int) {
		b.links[l] = matchers[worker].twoPhaseBudget(int32(l), b.weights, direct)
		ecmp[l] = matchers[worker].directBudget(ctx, int32(l))
	})
	if err != nil {
		return err
	}
	if mayMix {
		b.ECMP = 1
		for l, own := range b.links {
			from, to, room := own.load(n.hose), ecmp[l].load(n.hose), float64(limit*n.Capacity[l])
			if to > room {
				b.ECMP = min(b.ECMP, max(0, room-from)/(to-from))
			}
		}
	}
	mixed, filled := make([]float64, len(n.To)), make([]float64, len(n.To))
	for l, own := range b.links {
		own.blend(1-b.ECMP, ecmp[l], b.ECMP)
		mixed[l] = own.load(n.hose)
		spare, each := float64(limit*n.Capacity[l])-mixed[l], ecmp[l].load(n.hose)
		if spare > 0 && each > 0 {
			own.blend(1, ecmp[l], spare/each)
		}
		filled[l] = own.load(n.hose)
	}
	b.describe(filled, mixed)
	return nil
}

// describe fills in the guarantee. The critical link is the fullest before anything spare was handed out.
func (b *Budgets) describe(loads, before []float64) {
	n := b.network
	if loads == nil {
		return
	}
	if before == nil {
		before = loads
	}
	b.Loads = permuted(loads, n.LinkIndex)
	b.Utilisation = slices.Max(quotients(loads, n.Capacity))
	b.Throughput = n.total() / b.Utilisation
	b.CriticalLink = n.LinkIndex[descending(quotients(before, n.Capacity), -1)[0]]
}

// twoPhaseBudget returns the budget that common weights need, if some sources do not use them.
func (m *matcher) twoPhaseBudget(link int32, weights []float64, direct []bool) budget {
	b := m.tracer.shares(link, m.hose, weights)
	if direct != nil {
		m.collect(link)
		for node := range direct {
			if direct[node] {
				b.source[node] = 0
			}
		}
		for _, c := range m.crossings {
			if direct[c.from] {
				b.source[c.from] = max(b.source[c.from], c.share-b.destination[c.to])
			}
		}
	}
	b.tighten(m.hose)
	return b
}

// directBudget returns the least budget that shortest paths need: the dual of the link's matching.
func (m *matcher) directBudget(ctx context.Context, link int32) budget {
	m.collect(link)
	b := newBudget(len(m.Nodes))
	sources, sinks, shares := m.pooled()
	prices := transport.Prices(ctx, shares, sources.totals, sinks.totals)
	for _, c := range m.crossings {
		b.destination[c.to] = prices[sinks.class[c.to]]
		b.source[c.from] = max(b.source[c.from], c.share-b.destination[c.to])
	}
	return b
}

// marked turns a list of the topology's routers into a mark for each node, or nil if it is empty.
func (n *network) marked(routers []int) ([]bool, error) {
	if len(routers) == 0 {
		return nil, nil
	}
	marks := make([]bool, len(n.Nodes))
	for _, r := range routers {
		if r < 0 || r >= len(marks) {
			return nil, errors.New("the index of a router is out of range")
		}
		marks[n.NodeOf[r]] = true
	}
	return marks, nil
}

// WorstLoads returns the most that any matrix puts on each link. Each link has its own worst matrix.
// The routers in direct take shortest paths in place of common weights, which makes the loads upper bounds.
func (p *Plan) WorstLoads(ctx context.Context, direct ...int) ([]float64, error) {
	n := p.network
	marks, err := n.marked(direct)
	if err != nil {
		return nil, err
	}
	var loads []float64
	if p.weights != nil {
		loads, err = n.worstTwoPhaseLoads(ctx, p.weights, marks)
	} else {
		loads, err = n.worstDirectLoads(ctx)
	}
	if err != nil {
		return nil, err
	}
	return permuted(loads, n.LinkIndex), nil
}

func (n *network) worstTwoPhaseLoads(ctx context.Context, weights []float64, direct []bool) ([]float64, error) {
	if n.balanced() && direct == nil {
		return n.twoPhaseLoads(ctx, n.hose, weights)
	}
	loads, matchers := make([]float64, len(n.To)), n.newMatchers()
	return loads, parallel.For(ctx, len(n.To), func(worker, l int) {
		loads[l] = matchers[worker].twoPhaseBudget(int32(l), weights, direct).load(n.hose)
	})
}

// worstDirectLoads matches the first link of each shape.
func (n *network) worstDirectLoads(ctx context.Context) ([]float64, error) {
	shapes, matchers := make([]uint64, len(n.To)), n.newMatchers()
	err := parallel.For(ctx, len(n.To), func(worker, l int) {
		matchers[worker].collect(int32(l))
		shapes[l] = matchers[worker].shape(int32(l))
	})
	first := map[uint64]int{}
	for l, shape := range slices.Backward(shapes) {
		first[shape] = l
	}
	loads := make([]float64, len(n.To))
	err = cmp.Or(err, parallel.For(ctx, len(n.To), func(worker, l int) {
		if m := matchers[worker]; first[shapes[l]] == l {
			m.collect(int32(l))
			loads[l] = float64(m.match(ctx, int32(l)).utilisation * n.Capacity[l])
		}
	}))
	for l, shape := range shapes {
		loads[l] = loads[first[shape]]
	}
	return loads, err
}
