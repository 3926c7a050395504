package plan

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"carom/balancer/plan/internal/simplex"
	"carom/balancer/plan/internal/transport"
	"carom/balancer/topology"
	"carom/internal/lab/labtest"
)

// candidate is a node of a leftist heap (Knuth 5.2.3).
type candidate struct {
	router, cost, rank int
	left, right        *candidate
}

func (c *candidate) rankOf() int {
	if c == nil {
		return 0
	}
	return c.rank
}

// meld merges two heaps. Between equal costs the first one's root stays on top, unless secondWins.
func meld(a, b *candidate, secondWins bool) *candidate {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	if b.cost < a.cost || secondWins && b.cost == a.cost {
		a, b = b, meld(a, b.right, secondWins)
	} else {
		b = meld(a.right, b, secondWins)
	}
	if a.right = b; a.left.rankOf() < a.right.rankOf() {
		a.left, a.right = a.right, a.left
	}
	a.rank = a.right.rankOf() + 1
	return a
}

// heapThroughput is that of spr and lb-spr as the thesis computes them: each source's own Dijkstra
// tree gives the whole path, and a node keeps the parent that reached it first. All costs must be 1.
func heapThroughput(t *testing.T, top *topology.Topology, secondWins bool) (spr, lbSPR float64) {
	links, n := slices.SortedStableFunc(slices.Values(top.Links), func(a, b topology.Link) int { return a.To - b.To }), len(top.Routers)
	shares := make([][][]float64, len(links))
	for l := range shares {
		for range n {
			shares[l] = append(shares[l], make([]float64, n))
		}
	}
	demands := make([]float64, n)
	for source, r := range top.Routers {
		demands[source] = r.Ingress
		paths := map[int][]int{source: nil}
		for heap := (&candidate{router: source}); heap != nil; {
			near := heap
			heap = meld(near.left, near.right, secondWins)
			for l, link := range links {
				if _, reached := paths[link.To]; link.From == near.router && !reached {
					paths[link.To] = append(slices.Clone(paths[link.From]), l)
					heap = meld(heap, &candidate{router: link.To, cost: near.cost + 1, rank: 1}, secondWins)
				}
			}
		}
		for to, path := range paths {
			for _, l := range path {
				shares[l][source][to] = 1
			}
		}
	}
	// The columns are the weights, and then the greatest load.
	program := simplex.New(append(make([]float64, n), 1))
	program.AddRow(append(slices.Repeat([]float64{-1}, n), 0), -1)
	worst := 0.0
	for l := range links {
		load, _ := transport.Maximise(t.Context(), shares[l], demands, demands)
		worst = max(worst, load)
		row := append(make([]float64, n), -1)
		for k := range n {
			for i, demand := range demands {
				row[k] += demand * (shares[l][i][k] + shares[l][k][i])
			}
		}
		program.AddRow(row, 0)
	}
	labtest.Check(t, program.Solve(t.Context()))
	return sum(demands) / worst, sum(demands) / program.Solution()[n]
}

// The manual quotes these figures.
func TestTiesInALeftistHeap(t *testing.T) {
	for name, want := range map[string]string{
		"flattened-butterfly:dim=6,servers=2": "[5.333 41.929 5.818 50.165]",
		"dragonfly:a=4,h=4,servers=2":         "[9.714 69.467 11.333 62.408]",
	} {
		top := load(t, name)
		var figures []float64
		for _, secondWins := range []bool{false, true} {
			spr, lbSPR := heapThroughput(t, top, secondWins)
			figures = append(figures, spr, lbSPR)
		}
		if got := fmt.Sprintf("%.3f", figures); got != want {
			t.Errorf("%s: %s, want %s", name, got, want)
		}
	}
}
