package main

import (
	"testing"

	"carom/internal/lab/labtest"
)

func TestBothFindTheSameRules(t *testing.T) {
	labtest.Library(t, "libdpdk")
	labtest.Check(t, compare(t.Context(), []int{500}, 1<<14, 1))
}
