package plan

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"carom/balancer/internal/parallel"
	"carom/balancer/plan/internal/simplex"
)

const (
	// overdraft is how far a share may exceed its budget by rounding.
	overdraft = 1e-8
	// tunnelCost makes the direct path win over an intermediate that lies on it.
	tunnelCost = 1e-3
	// outlierCost breaks the ties between detours in favour of central intermediates. The
	// order of the routers would break them too, but their names and their IDs order them differently.
	outlierCost = 1e-4
	// rowsPerRound is how many overdrawn links join a pair's program at a time.
	rowsPerRound = 8
)

// Choice is an intermediate, with its share of one pair's traffic. The pair's own source stands for the direct path.
type Choice struct {
	Via    int
	Weight float64
}

// From returns the shortest choices that fit the budgets, for each destination
// of one source. A pair without demand has none.
func (b *Budgets) From(ctx context.Context, source int) ([][]Choice, error) {
	n := b.network
	if source < 0 || source >= len(n.Nodes) {
		return nil, errors.New("the index of a router is out of range")
	}
	choices, err := b.from(ctx, n.NodeOf[source])
	if err != nil {
		return nil, err
	}
	return n.exported(choices), nil
}

// exported puts a source's choices into the topology's numbering.
func (n *network) exported(choices [][]Choice) [][]Choice {
	result := make([][]Choice, len(choices))
	for to, list := range choices {
		for _, c := range list {
			result[n.RouterIndex[to]] = append(result[n.RouterIndex[to]], Choice{n.RouterIndex[c.Via], c.Weight})
		}
	}
	return result
}

func (b *Budgets) from(ctx context.Context, source int32) ([][]Choice, error) {
	n := b.network
	choices := make([][]Choice, len(n.Nodes))
	if n.send[source] == 0 {
		return choices, nil
	}
	var solvers []*pairSolver
	if b.links != nil {
		solvers = b.newSolvers(source)
	}
	return choices, parallel.For(ctx, len(n.Nodes), func(worker, to int) {
		switch {
		case to == int(source) || n.receive[to] == 0:
		case solvers == nil:
			choices[to] = []Choice{{int(source), 1}}
		default:
			choices[to] = solvers[worker].solve(ctx, int32(to))
		}
	})
}

// pairSolver finds the choices of one source, for one destination at a time.
type pairSolver struct {
	*Budgets
	source int32
	// outward has, by link and then by node, the share of the source's traffic
	// to that node that crosses the link. It is nil for a link that none does.
	outward [][]float64
	// paths has, by node, the links for which that share is not zero.
	paths [][]int32

	tracer     *tracer
	held, load []float64
	loaded     []int32 // the links whose load is not zero
}

func (b *Budgets) newSolvers(source int32) []*pairSolver {
	n := b.network
	outward, held := make([][]float64, len(n.To)), make([]float64, len(n.Nodes))
	paths := make([][]int32, len(n.Nodes))
	for to := range n.Nodes {
		clear(held)
		held[source] = 1
		n.flow(to, held, func(l int32, share float64) {
			if outward[l] == nil {
				outward[l] = make([]float64, len(n.Nodes))
			}
			outward[l][to], paths[to] = share, append(paths[to], l)
		})
	}
	solvers := make([]*pairSolver, parallel.Workers)
	for i := range solvers {
		solvers[i] = &pairSolver{Budgets: b, source: source, outward: outward, paths: paths,
			tracer: n.newTracer(), held: make([]float64, len(n.Nodes)), load: make([]float64, len(n.To))}
	}
	return solvers
}

// solve starts from the direct path, and adds to a linear program each link that
// its choices overdraw. The program's columns are the detours, and the direct path takes the rest.
func (s *pairSolver) solve(ctx context.Context, to int32) []Choice {
	choices := []Choice{{int(s.source), 1}}
	links := s.overdrawn(to, choices)
	if len(links) == 0 {
		return choices
	}
	vias, costs := s.detours(to)
	program := simplex.New(costs)
	program.AddRow(slices.Repeat([]float64{1}, len(vias)), 1)
	added := map[int32]bool{}
	for len(links) > 0 {
		for _, l := range links[:min(len(links), rowsPerRound)] {
			if added[l] { // rounding has defeated the program
				return s.mixture(to)
			}
			added[l] = true
			program.AddRow(s.row(l, to, vias))
		}
		if program.Approach(ctx) != nil {
			return s.mixture(to)
		}
		choices = s.choicesOf(vias, program.Solution())
		links = s.overdrawn(to, choices)
	}
	return choices
}

// detours returns the intermediates of a pair, and what each adds to the cost of its path.
func (s *pairSolver) detours(to int32) (vias []int32, costs []float64) {
	n := s.network
	shortest := n.to[to].distance[s.source]
	for _, k := range n.intermediates {
		if k != s.source && k != to {
			extra := n.to[k].distance[s.source] + n.to[to].distance[k] - shortest
			vias = append(vias, k)
			costs = append(costs, float64(extra)/float64(shortest)+tunnelCost+float64(outlierCost*s.stretches[k]))
		}
	}
	return vias, costs
}

func (s *pairSolver) allowance(link, to int32) float64 {
	return s.links[link].source[s.source] + s.links[link].destination[to]
}

// row says how much more each detour puts on a link than the direct path, and how much more is allowed.
func (s *pairSolver) row(link, to int32, vias []int32) (row []float64, bound float64) {
	shares := s.held
	clear(shares)
	copy(shares, s.outward[link])
	direct := shares[to]
	for _, node := range s.tracer.upstream(link, int(to)) {
		shares[node] += s.tracer.share[node]
	}
	row = make([]float64, len(vias))
	for i, k := range vias {
		row[i] = shares[k] - direct
	}
	return row, s.allowance(link, to) - direct
}

func (s *pairSolver) choicesOf(vias []int32, weights []float64) []Choice {
	const negligible = 1e-11
	var choices []Choice
	if rest := 1 - sum(weights); rest > negligible {
		choices = append(choices, Choice{int(s.source), rest})
	}
	for i, weight := range weights {
		if weight > negligible {
			choices = append(choices, Choice{int(vias[i]), weight})
		}
	}
	return choices
}

// overdrawn returns the links on which a pair's choices exceed its budget, the worst first.
func (s *pairSolver) overdrawn(to int32, choices []Choice) []int32 {
	for _, l := range s.loaded {
		s.load[l] = 0
	}
	s.loaded = s.loaded[:0]
	carry := func(l int32, share float64) {
		if s.load[l] == 0 && share > 0 {
			s.loaded = append(s.loaded, l)
		}
		s.load[l] += share
	}
	clear(s.held)
	for _, c := range choices {
		s.held[c.Via] = c.Weight
		for _, l := range s.paths[c.Via] {
			carry(l, float64(c.Weight*s.outward[l][c.Via]))
		}
	}
	s.network.flow(int(to), s.held, carry)
	var links []int32
	for _, l := range s.loaded {
		if s.load[l] -= s.allowance(l, to); s.load[l] > overdraft {
			links = append(links, l)
		}
	}
	slices.SortFunc(links, func(a, b int32) int { return cmp.Or(cmp.Compare(s.load[b], s.load[a]), int(a-b)) })
	return links
}

// mixture returns the safe mixture. To bounce off either end is to take the direct path.
func (s *pairSolver) mixture(to int32) []Choice {
	var vias []int32
	var weights []float64
	for k, weight := range s.weights {
		if k != int(s.source) && k != int(to) {
			vias, weights = append(vias, int32(k)), append(weights, float64((1-s.ECMP)*weight))
		}
	}
	return s.choicesOf(vias, weights)
}
