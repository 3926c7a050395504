// Package simplex solves dense linear programs whose rows arrive a few at a
// time: minimise c·x subject to a·x ≤ b for each row, and x ≥ 0.
//
// Every product is wrapped in float64(), which stops the compiler from fusing
// it with an addition, so that all architectures give the same bits.
package simplex

import (
	"math"
	"math/rand/v2"
	"slices"
)

// Program is a linear program with its condensed tableau. Variables are
// numbered with the columns first, then one slack for each row.
type Program struct {
	columns int
	rows    [][]float64 // as given, each followed by its bound
	cost    []float64
	frozen  []bool // variables held at zero

	// basic[i] = cells[i][columns] - Σ cells[i][j]·nonbasic[j]. The cell after
	// that value is a perturbed copy of it, which the primal method steers by.
	cells           [][]float64
	basic, nonbasic []int
	reduced, shaken []float64 // the reduced costs, and the dual method's perturbed copy
	random          *rand.PCG
}

// New returns a program without rows. Its costs must not be negative.
func New(cost []float64) *Program {
	n := len(cost)
	p := &Program{columns: n, cost: slices.Clone(cost), frozen: make([]bool, n), nonbasic: make([]int, n),
		reduced: slices.Clone(cost), shaken: make([]float64, n), random: rand.NewPCG(1, 2)}
	for j := range p.nonbasic {
		p.nonbasic[j] = j
	}
	return p
}

// AddRow adds the constraint a·x ≤ bound.
func (p *Program) AddRow(a []float64, bound float64) {
	row := make([]float64, p.columns+2)
	for j, v := range p.nonbasic {
		if v < p.columns {
			row[j] = a[v]
		}
	}
	row[p.columns] = bound
	for i, v := range p.basic {
		if v < p.columns {
			subtract(row, p.cells[i], a[v])
		}
	}
	p.basic, p.cells = append(p.basic, p.columns+len(p.rows)), append(p.cells, row)
	p.rows, p.frozen = append(p.rows, append(slices.Clone(a), bound)), append(p.frozen, false)
}

// ThenMinimise confines a solved program to its optimal solutions, and gives it
// new costs that choose among them.
func (p *Program) ThenMinimise(cost []float64) {
	for j, v := range p.nonbasic {
		p.frozen[v] = p.frozen[v] || p.reduced[j] > 10*tolerance
	}
	p.SetCost(cost)
}

// SetCost replaces the costs, none of which may be negative.
func (p *Program) SetCost(cost []float64) {
	p.cost = slices.Clone(cost)
	p.price()
}

// Solution returns the value of each column.
func (p *Program) Solution() []float64 {
	x := make([]float64, p.columns)
	for i, v := range p.basic {
		if v < p.columns {
			x[v] = max(0, p.cells[i][p.columns])
		}
	}
	return x
}

// Duals returns the multiplier of each row, none of them negative.
func (p *Program) Duals() []float64 {
	y := make([]float64, len(p.rows))
	for j, v := range p.nonbasic {
		if v >= p.columns {
			y[v-p.columns] = max(0, p.reduced[j])
		}
	}
	return y
}

// price computes the reduced costs afresh.
func (p *Program) price() {
	for j, v := range p.nonbasic {
		if p.reduced[j] = 0; v < p.columns {
			p.reduced[j] = p.cost[v]
		}
	}
	for i, v := range p.basic {
		if v < p.columns {
			subtract(p.reduced, p.cells[i], p.cost[v])
		}
	}
}

// pivot exchanges the basic variable of row r with the nonbasic one of column c.
func (p *Program) pivot(r, c int) {
	row := p.cells[r]
	element := row[c]
	row[c] = 1
	for j, cell := range row {
		if row[j] /= element; j < p.columns && math.Abs(cell) < negligible {
			row[j] = 0
		}
	}
	eliminate := func(other []float64) {
		factor := other[c]
		if other[c] = 0; math.Abs(factor) >= negligible {
			subtract(other, row, factor)
		}
	}
	for i, other := range p.cells {
		if i != r {
			eliminate(other)
		}
	}
	eliminate(p.reduced)
	eliminate(p.shaken)
	p.basic[r], p.nonbasic[c] = p.nonbasic[c], p.basic[r]
}

// subtract takes factor·row from the slice.
func subtract(from, row []float64, factor float64) {
	if factor == 0 {
		return
	}
	for len(from) >= 4 && len(row) >= 4 {
		from[0] -= float64(factor * row[0])
		from[1] -= float64(factor * row[1])
		from[2] -= float64(factor * row[2])
		from[3] -= float64(factor * row[3])
		from, row = from[4:], row[4:]
	}
	for j := range from {
		from[j] -= float64(factor * row[j])
	}
}

// drifted reports whether rounding has parted the tableau from the given rows.
func (p *Program) drifted() bool {
	values := make([]float64, len(p.frozen))
	for i, v := range p.basic {
		values[v] = p.cells[i][p.columns]
	}
	for k, row := range p.rows {
		residual := values[p.columns+k] - row[p.columns]
		for j, a := range row[:p.columns] {
			residual += float64(a * values[j])
		}
		if math.Abs(residual) > 10*tolerance {
			return true
		}
	}
	return false
}

// refactor rebuilds the tableau of the present basis from the given rows.
func (p *Program) refactor() {
	wanted := make([]bool, len(p.frozen))
	for i, v := range p.basic {
		wanted[v] = true
		copy(p.cells[i], p.rows[i])
		p.basic[i] = p.columns + i
	}
	for j := range p.nonbasic {
		p.nonbasic[j] = j
	}
	for c := range p.columns {
		if !wanted[c] {
			continue
		}
		r, largest := -1, 0.0
		for i, v := range p.basic {
			if size := math.Abs(p.cells[i][c]); !wanted[v] && size > largest {
				r, largest = i, size
			}
		}
		if r >= 0 {
			p.pivot(r, c)
		}
	}
	p.price()
}
