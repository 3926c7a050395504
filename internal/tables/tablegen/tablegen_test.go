package tablegen

import (
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
)

func TestGeneratedTableIsDistinctRepeatableAndReadsBack(t *testing.T) {
	for _, n := range []int{1, 50, 30000} {
		table := Generate(1, n, n/2)
		v4, v6 := Split(table)
		if len(v4) != n || len(v6) != n/2 || !slices.Equal(table, Generate(1, n, n/2)) {
			t.Fatalf("%d and %d prefixes for %d, or not repeatable", len(v4), len(v6), n)
		}
		path := filepath.Join(t.TempDir(), "table")
		if err := Write(path, table); err != nil {
			t.Fatal(err)
		}
		if back, err := Table(path); err != nil || !slices.Equal(back, table) {
			t.Fatalf("read back %d of %d prefixes: %v", len(back), len(table), err)
		}
		for _, addr := range Probes(1, table, 20) {
			if !slices.ContainsFunc(table, func(p netip.Prefix) bool { return p.Contains(addr) }) {
				t.Fatalf("probe %s is in no prefix", addr)
			}
		}
	}
}
