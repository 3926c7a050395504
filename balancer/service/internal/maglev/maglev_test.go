package maglev

import (
	"fmt"
	"slices"
	"testing"
)

func TestEvenAndConsistent(t *testing.T) {
	var names []string
	for i := range 20 {
		names = append(names, fmt.Sprintf("198.18.2.%d:80", i))
	}
	all, fewer := New(names), New(names[:19])
	slots, picks, moved := make([]int, 20), make([]int, 20), 0
	for i, backend := range all {
		slots[backend]++
		picks[all.Pick(0, uint64(i/100)<<56, uint16(i%100))]++
		if backend != 19 && fewer[i] != backend {
			moved++
		}
	}
	if slices.Max(slots)-slices.Min(slots) > 1 || slices.Max(picks) > slices.Min(picks)*12/10 || moved > Size/100 {
		t.Errorf("slots %v, picks %v, and %d slots moved between backends that stayed", slots, picks, moved)
	}
}
