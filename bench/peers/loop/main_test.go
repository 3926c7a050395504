package main

import (
	"path/filepath"
	"testing"

	"carom/bench/pipeline"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
)

// Each side fails the run unless it forwards every frame.
func TestBothLoopsForwardEverything(t *testing.T) {
	labtest.Library(t, "libdpdk")
	table := filepath.Join(t.TempDir(), "table")
	labtest.Check(t, tablegen.Write(table, tablegen.Generate(1, 2000, 500)))
	labtest.Check(t, compare(t.Context(), pipeline.Options{TableFile: table, Packets: 10_000, Rounds: 1, Cases: []string{"ipv4", "ipv6"}}))
}
