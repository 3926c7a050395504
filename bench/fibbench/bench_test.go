package fibbench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"carom/bench/internal/lookupload"
	"carom/fib"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/tablegen"
)

func loaded(b *testing.B, name string, w *lookupload.Workload) fib.Table {
	table, err := algorithms.New(name, fib.Options{})
	if err == nil {
		err = w.Load(table)
	}
	if err != nil {
		b.Fatal(err)
	}
	return table
}

func benchLookups[A any](probes []A, lookup func([]A, []fib.Group)) func(*testing.B) {
	return func(b *testing.B) {
		groups := make([]fib.Group, lookupload.Batch)
		for i := 0; b.Loop(); i = (i + len(groups)) % len(probes) {
			lookup(probes[i:][:len(groups)], groups)
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(groups)), "ns/lookup")
	}
}

// BenchmarkLookup is for profiling. It uses the real table if that is at hand.
func BenchmarkLookup(b *testing.B) {
	path := os.Getenv("CAROM_TESTDATA")
	if path != "" {
		path = filepath.Join(path, "tables/ris-as3333-20260511.txt.gz")
	}
	prefixes, err := tablegen.Table(path)
	if err != nil {
		b.Fatal(err)
	}
	w := lookupload.New(prefixes, 1<<20)
	for _, name := range algorithms.Names() {
		b.Run(name, func(b *testing.B) {
			table := loaded(b, name, w)
			defer table.Close()
			b.Run("ipv4", benchLookups(w.IPv4, table.Lookup4))
			b.Run("ipv6", benchLookups(w.IPv6, table.Lookup6))
		})
	}
}

// BenchmarkLoad shows how the load time grows with ten times the prefixes.
func BenchmarkLoad(b *testing.B) {
	for _, share := range []int{10, 1} {
		w := &lookupload.Workload{Prefixes: tablegen.Generate(1, tablegen.FullIPv4/share, tablegen.FullIPv6/share)}
		for _, name := range algorithms.Names() {
			b.Run(fmt.Sprint(name, "/", len(w.Prefixes)), func(b *testing.B) {
				for b.Loop() {
					loaded(b, name, w).Close()
				}
			})
		}
	}
}
