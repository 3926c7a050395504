package chart

import (
	"math"
	"strconv"
)

// Axis describes one axis. A linear axis includes zero unless it is Tight; a
// logarithmic one leaves out values that are not positive.
type Axis struct {
	Label string
	Log   bool
	Tight bool
}

func (a Axis) shows(v float64) bool { return finite(v) && (!a.Log || v > 0) }

// scale maps values between its first and last tick to pixels.
type scale struct {
	log      bool
	ticks    []float64
	from, to float64
}

func (a Axis) scale(values []float64, from, to float64) scale {
	low, high := math.Inf(1), math.Inf(-1)
	for _, v := range values {
		if a.shows(v) {
			low, high = min(low, v), max(high, v)
		}
	}
	if low > high {
		low, high = 1, 1
	}
	if a.Log {
		return scale{true, decades(low, high), from, to}
	}
	if !a.Tight || high-low <= 1e-9*math.Abs(high) {
		low, high = min(low, 0), max(high, 0)
	}
	return scale{false, roundSteps(low, high), from, to}
}

func decades(low, high float64) []float64 {
	first := int(math.Floor(math.Log10(low) + 1e-9))
	last := max(first+1, int(math.Ceil(math.Log10(high)-1e-9)))
	step := 1 + (last-first)/10
	var ticks []float64
	for e := first; e < last+step; e += step {
		ticks = append(ticks, math.Pow10(e))
	}
	return ticks
}

func roundSteps(low, high float64) []float64 {
	if low == high {
		high++
	}
	unit := math.Pow10(int(math.Floor(math.Log10((high - low) / 8))))
	step := 10 * unit
	for _, m := range []float64{5, 2, 1} {
		if (high-low)/(m*unit) <= 8 {
			step = m * unit
		}
	}
	var ticks []float64
	for i := math.Floor(low/step + 1e-9); i <= math.Ceil(high/step-1e-9); i++ {
		ticks = append(ticks, i*step)
	}
	return ticks
}

// at returns the pixel of a value, held within the axis.
func (s scale) at(v float64) float64 {
	low, high := s.ticks[0], s.ticks[len(s.ticks)-1]
	v = min(max(v, low), high)
	if s.log {
		v, low, high = math.Log(v), math.Log(low), math.Log(high)
	}
	return s.from + (v-low)/(high-low)*(s.to-s.from)
}

// number prints a value to so many digits, with an SI prefix if it is large.
func number(v float64, digits int) string {
	suffix := ""
	if math.Abs(v) >= 1e4 {
		for _, prefix := range []string{"k", "M", "G", "T"} {
			if math.Abs(v) >= 1000 {
				v, suffix = v/1000, prefix
			}
		}
	}
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', digits, 64), 64)
	return strconv.FormatFloat(v, 'g', 6, 64) + suffix
}
