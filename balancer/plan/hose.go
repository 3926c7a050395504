package plan

import (
	"cmp"
	"math"
	"slices"
)

// tie is the relative difference below which two results count as equal.
const tie = 1e-9

// hose bounds what each node sends and receives in all.
type hose struct{ send, receive []float64 }

// total returns the most traffic that a matrix can hold.
func (h hose) total() float64 { return min(sum(h.send), sum(h.receive)) }

// balanced reports whether one matrix can reach every bound at once.
func (h hose) balanced() bool { return math.Abs(sum(h.send)-sum(h.receive)) <= 1e-12*h.total() }

// matrix returns traffic that fills the hose. It lays the senders round a
// circle, and the receivers round another, turned so that no node faces itself
// unless its bounds leave no choice.
func (h hose) matrix(noise float64) []Demand {
	total := h.total()
	if total <= noise {
		return nil
	}
	send, receive := scaled(h.send, total/sum(h.send)), scaled(h.receive, total/sum(h.receive))
	turn, sent, received := 0.0, 0.0, 0.0
	for i := range send {
		sent += send[i]
		turn = max(turn, sent-received)
		received += receive[i]
	}
	// The first sender faces the point that lies turn before the receivers' end.
	to, room := len(receive)-1, turn
	for ; to > 0 && room > receive[to]; to-- {
		room -= receive[to]
	}
	var matrix []Demand
	for from, left := range send {
		for left > noise {
			rate := min(left, room)
			if rate > noise {
				matrix = append(matrix, Demand{from, to, rate})
			}
			if left, room = left-rate, room-rate; room == 0 {
				to = (to + 1) % len(receive)
				room = receive[to]
			}
		}
	}
	return matrix
}

// heaviest spends a total on the bounds with the greatest weights.
func heaviest(bounds, weight []float64, total float64) []float64 {
	chosen := make([]float64, len(bounds))
	for _, i := range descending(weight, -1) {
		chosen[i] = min(bounds[i], total)
		total -= chosen[i]
	}
	return chosen
}

// descending returns the indices of the values above a floor, greatest first.
func descending(values []float64, floor float64) []int32 {
	var order []int32
	for i, v := range values {
		if v > floor {
			order = append(order, int32(i))
		}
	}
	slices.SortFunc(order, func(a, b int32) int { return cmp.Or(cmp.Compare(values[b], values[a]), int(a-b)) })
	return order
}

func sum(values []float64) float64 {
	total := 0.0
	for _, v := range values {
		total += v
	}
	return total
}

func dot(a, b []float64) float64 {
	total := 0.0
	for i, v := range a {
		total += float64(v * b[i])
	}
	return total
}

func scaled(values []float64, factor float64) []float64 {
	result := make([]float64, len(values))
	for i, v := range values {
		result[i] = float64(v * factor)
	}
	return result
}

func quotients(values, divisors []float64) []float64 {
	result := make([]float64, len(values))
	for i, v := range values {
		result[i] = v / divisors[i]
	}
	return result
}
