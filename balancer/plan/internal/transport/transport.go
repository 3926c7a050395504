// Package transport solves the transportation problem: maximum-weight bipartite
// matching, generalised to rows and columns of any size.
package transport

import (
	"context"
	"math"
)

// Maximise returns the flows with the greatest sum of weight[i][j]·flow[i][j]
// in which row i sends at most supply[i] and column j takes at most demand[j].
// It is the Hungarian method, with augmenting paths that carry all they can.
// The flows are incomplete if the context ends.
func Maximise(ctx context.Context, weight [][]float64, supply, demand []float64) (total float64, flow [][]float64) {
	s := solve(ctx, weight, supply, demand)
	for i := range s.flow {
		s.flow[i] = s.flow[i][:len(demand)]
		for j, amount := range s.flow[i] {
			total += float64(amount * weight[i][j])
		}
	}
	return total, s.flow
}

// Prices returns the columns' half of a dual solution. Give each row the least
// price that makes its sum with every column's reach their weight. Then the
// prices times the supplies and demands add up to the total of Maximise.
func Prices(ctx context.Context, weight [][]float64, supply, demand []float64) []float64 {
	prices := solve(ctx, weight, supply, demand).columnPotential[:len(demand)]
	for j, potential := range prices {
		prices[j] = max(0, -potential)
	}
	return prices
}

func solve(ctx context.Context, weight [][]float64, supply, demand []float64) *solver {
	// A last column, of weight zero and without limit, takes what is not sent.
	rows, columns := len(supply), len(demand)+1
	s := solver{
		weight: weight, room: append(append([]float64(nil), demand...), math.Inf(1)), flow: make([][]float64, rows),
		rowPotential: make([]float64, rows), rowVia: make([]int, rows),
		columnPotential: make([]float64, columns), distance: make([]float64, columns), columnVia: make([]int, columns), settled: make([]bool, columns),
	}
	for i := range s.flow {
		s.flow[i] = make([]float64, columns)
	}
	for i, left := range supply {
		for left > 0 && ctx.Err() == nil {
			left -= s.augment(i, s.search(i), left)
		}
	}
	return &s
}

type solver struct {
	weight, flow                  [][]float64
	room, distance                []float64
	rowPotential, columnPotential []float64
	rowVia, columnVia             []int // the search tree
	settled                       []bool
}

// search finds the cheapest alternating path from a row to a column with room,
// returns that column, and updates the potentials.
func (s *solver) search(start int) int {
	for j := range s.distance {
		s.distance[j], s.settled[j] = math.Inf(1), false
	}
	for i := range s.rowVia {
		s.rowVia[i] = -1
	}
	s.relax(start, 0)
	end := s.nearest()
	for ; s.room[end] == 0; end = s.nearest() {
		s.settled[end] = true
		for i, row := range s.flow {
			if i != start && s.rowVia[i] < 0 && row[end] > 0 {
				s.rowVia[i] = end
				s.relax(i, s.distance[end])
			}
		}
	}
	s.rowPotential[start] += s.distance[end]
	for i, via := range s.rowVia {
		if via >= 0 {
			s.rowPotential[i] += s.distance[end] - s.distance[via]
		}
	}
	for j, settled := range s.settled {
		if settled {
			s.columnPotential[j] -= s.distance[end] - s.distance[j]
		}
	}
	return end
}

func (s *solver) relax(i int, reached float64) {
	for j, potential := range s.columnPotential {
		d := reached - s.rowPotential[i] - potential
		if j < len(s.weight[i]) {
			d -= s.weight[i][j]
		}
		if d < s.distance[j] && !s.settled[j] {
			s.distance[j], s.columnVia[j] = d, i
		}
	}
}

func (s *solver) nearest() int {
	best := len(s.distance) - 1
	for j, d := range s.distance {
		if !s.settled[j] && (d < s.distance[best] || d == s.distance[best] && s.room[j] > 0 && s.room[best] == 0) {
			best = j
		}
	}
	return best
}

// augment sends up to amount along the path that search found.
func (s *solver) augment(start, end int, amount float64) float64 {
	amount = min(amount, s.room[end])
	for i := s.columnVia[end]; i != start; i = s.columnVia[s.rowVia[i]] {
		amount = min(amount, s.flow[i][s.rowVia[i]])
	}
	s.room[end] -= amount
	for j := end; ; {
		i := s.columnVia[j]
		s.flow[i][j] += amount
		if i == start {
			return amount
		}
		j = s.rowVia[i]
		s.flow[i][j] -= amount
	}
}
