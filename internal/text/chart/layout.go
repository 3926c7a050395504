package chart

import (
	"math"
	"math/rand/v2"
)

type point struct{ x, y float64 }

// layout keeps the given places if most nodes have one, and puts the others
// among their neighbours. Otherwise it places every node.
func layout(nodes []Node, arcs []Arc) []point {
	neighbours := make([][]int, len(nodes))
	for _, a := range arcs {
		neighbours[a.From] = append(neighbours[a.From], a.To)
		neighbours[a.To] = append(neighbours[a.To], a.From)
	}
	at := make([]point, len(nodes))
	var loose []int
	for i, n := range nodes {
		if n.Placed && finite(n.X) && finite(n.Y) {
			at[i] = point{n.X, n.Y}
		} else {
			loose = append(loose, i)
		}
	}
	if 2*len(loose) > len(nodes) {
		return stressLayout(neighbours)
	}
	for range 100 {
		for _, i := range loose {
			var mean point
			for _, j := range neighbours[i] {
				mean.x += at[j].x / float64(len(neighbours[i]))
				mean.y += at[j].y / float64(len(neighbours[i]))
			}
			at[i] = mean
		}
	}
	return at
}

// stressLayout makes distances on the page follow distances in hops, by
// stochastic gradient descent with a shrinking step.
func stressLayout(neighbours [][]int) []point {
	const rounds, mostAnchors = 30, 400
	random := rand.New(rand.NewPCG(1, 1))
	at := make([]point, len(neighbours))
	for i := range at {
		at[i] = point{random.Float64(), random.Float64()}
	}
	for round := range rounds {
		step := 400 * math.Pow(0.75, float64(round))
		for _, i := range random.Perm(len(at))[:min(len(at), mostAnchors)] {
			for j, hops := range hopsFrom(neighbours, i) {
				dx, dy := at[i].x-at[j].x, at[i].y-at[j].y
				if gap := math.Hypot(dx, dy); hops > 0 && gap > 0 {
					pull := min(1, step/(hops*hops)) * (gap - hops) / (2 * gap)
					at[i] = point{at[i].x - pull*dx, at[i].y - pull*dy}
					at[j] = point{at[j].x + pull*dx, at[j].y + pull*dy}
				}
			}
		}
	}
	return at
}

// hopsFrom gives zero for the start and for nodes out of reach.
func hopsFrom(neighbours [][]int, start int) []float64 {
	hops := make([]float64, len(neighbours))
	for queue := []int{start}; len(queue) > 0; queue = queue[1:] {
		for _, j := range neighbours[queue[0]] {
			if j != start && hops[j] == 0 {
				hops[j] = hops[queue[0]] + 1
				queue = append(queue, j)
			}
		}
	}
	return hops
}

// fit stretches the points to fill the box between two corners.
func fit(at []point, from, to point) {
	low, high := point{math.Inf(1), math.Inf(1)}, point{math.Inf(-1), math.Inf(-1)}
	for _, p := range at {
		low, high = point{min(low.x, p.x), min(low.y, p.y)}, point{max(high.x, p.x), max(high.y, p.y)}
	}
	share := func(v, low, high float64) float64 {
		if low == high {
			return 0.5
		}
		return (v - low) / (high - low)
	}
	for i, p := range at {
		at[i] = point{from.x + share(p.x, low.x, high.x)*(to.x-from.x), from.y + share(p.y, low.y, high.y)*(to.y-from.y)}
	}
}

// part moves nodes that would hide an earlier one onto a spiral round it.
func part(at []point) {
	const goldenAngle, gap = 2.4, 22
	taken := map[point]float64{}
	for i, p := range at {
		pixel := point{math.Round(p.x), math.Round(p.y)}
		y, x := math.Sincos(goldenAngle * taken[pixel])
		radius := gap * math.Sqrt(min(taken[pixel], 4))
		at[i] = point{p.x + radius*x, p.y + radius*y}
		taken[pixel]++
	}
}
