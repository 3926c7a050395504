package simplex

import (
	"context"
	"errors"
	"math"
)

const (
	tolerance     = 1e-9 // how far below zero a value or a reduced cost may be
	smallestPivot = 1e-7
	negligible    = 1e-12 // a cell this small is what rounding left of a zero
	roundingNoise = 1e-7  // an infeasibility this small that no pivot mends is rounding
)

// The ways in which Solve fails.
var (
	ErrInfeasible = errors.New("the linear program has no solution")
	ErrStalled    = errors.New("the linear program does not converge")
)

// Solve finds an optimum, starting from the last one. Symmetric inputs tie in
// every ratio test, which can make the simplex method cycle, so each method
// steers by slightly perturbed numbers and the other cleans up after it.
func (p *Program) Solve(ctx context.Context) error {
	for _, shake := range []float64{1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14} {
		if err := p.dual(ctx, shake); err != nil {
			return err
		}
		if err := p.primal(ctx, shake); err != nil {
			return err
		}
		if p.drifted() && shake > 1e-10 {
			p.refactor()
		} else if p.leaving() < 0 {
			return nil
		}
	}
	return ErrStalled
}

// Approach finds a feasible solution that is close to optimal. It saves Solve's
// cleaning up while more rows are still to come.
func (p *Program) Approach(ctx context.Context) error { return p.dual(ctx, 1e-9) }

func (p *Program) perturbed(v, shake float64) float64 {
	const one = 1 << 53
	return max(v, 0) + float64(shake*float64(one+p.random.Uint64()>>11)/one)
}

func (p *Program) mostPivots() int { return 1000 + 50*(p.columns+len(p.rows)) }

// dual makes the values feasible.
func (p *Program) dual(ctx context.Context, shake float64) error {
	for j, d := range p.reduced {
		p.shaken[j] = p.perturbed(d, shake)
	}
	entries := make([]float64, p.columns)
	for range p.mostPivots() {
		r := p.leaving()
		if r < 0 || ctx.Err() != nil {
			return ctx.Err()
		}
		for j, v := range p.nonbasic {
			if entries[j] = -p.cells[r][j]; p.frozen[v] {
				entries[j] = 0
			}
		}
		c := ratioTest(p.shaken, entries, shake)
		switch {
		case c >= 0:
			p.shaken[c] = max(p.shaken[c], 0)
			p.pivot(r, c)
		case p.cells[r][p.columns] > -roundingNoise:
			p.cells[r][p.columns] = 0
		default:
			return ErrInfeasible
		}
	}
	return ErrStalled
}

// leaving returns the row that is most infeasible for its length, or -1.
func (p *Program) leaving() int {
	r, best := -1, 0.0
	for i, row := range p.cells {
		if value := row[p.columns]; value < -tolerance {
			length := 1.0
			for _, a := range row[:p.columns] {
				length += float64(a * a)
			}
			if score := value * value / length; score > best {
				r, best = i, score
			}
		}
	}
	return r
}

// primal makes the reduced costs optimal.
func (p *Program) primal(ctx context.Context, shake float64) error {
	for _, row := range p.cells {
		row[p.columns+1] = p.perturbed(row[p.columns], shake)
	}
	values, entries := make([]float64, len(p.cells)), make([]float64, len(p.cells))
	for range p.mostPivots() {
		c := p.entering()
		if c < 0 || ctx.Err() != nil {
			return ctx.Err()
		}
		for i, row := range p.cells {
			values[i], entries[i] = row[p.columns+1], row[c]
		}
		r := ratioTest(values, entries, shake)
		if r < 0 { // no cost is negative, so a ray of descent is rounding
			p.reduced[c] = 0
			continue
		}
		p.cells[r][p.columns+1] = max(values[r], 0)
		p.pivot(r, c)
	}
	return ErrStalled
}

// entering returns the column of steepest descent, or -1.
func (p *Program) entering() int {
	var candidates []int
	for j, v := range p.nonbasic {
		if p.reduced[j] < -tolerance && !p.frozen[v] {
			candidates = append(candidates, j)
		}
	}
	lengths := make([]float64, len(candidates))
	for _, row := range p.cells {
		for k, j := range candidates {
			lengths[k] += float64(row[j] * row[j])
		}
	}
	c, best := -1, 0.0
	for k, j := range candidates {
		if score := p.reduced[j] * p.reduced[j] / (1 + lengths[k]); score > best {
			c, best = j, score
		}
	}
	return c
}

// ratioTest is Harris's: among the entries that all but reach the least ratio
// of value to entry, it returns the largest, or -1 if none is positive.
func ratioTest(values, entries []float64, shake float64) int {
	slack, limit := shake/1000, math.Inf(1)
	for i, entry := range entries {
		if entry > smallestPivot {
			limit = min(limit, (max(values[i], 0)+slack)/entry)
		}
	}
	best, largest := -1, smallestPivot
	for i, entry := range entries {
		if entry > largest && values[i]/entry <= limit {
			best, largest = i, entry
		}
	}
	return best
}
