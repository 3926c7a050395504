package main

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"carom/cmd/carom/internal/offline"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
)

func runJSON[T any](t *testing.T, args ...string) (result T) {
	t.Helper()
	stdout, stderr, status := carom(t, "", append(args, "--json")...)
	if err := json.Unmarshal([]byte(stdout), &result); status != 0 || err != nil {
		t.Fatalf("%q: status %d, %v, %s", args, status, err, stderr)
	}
	return result
}

func smallTable(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "table.txt")
	labtest.Check(t, tablegen.Write(path, tablegen.Generate(1, 2000, 0)))
	return path
}

func TestGeneratedWorstCaseMeetsTheFormula(t *testing.T) {
	derived, _, _ := carom(t, "", "fib", "generate", "ipv6", smallTable(t))
	worst, _, _ := carom(t, "", "fib", "generate", "worst", fibRouteFile(t, derived))
	for _, split := range []string{"8", "16"} {
		stats := func(table string) offline.FamilyReport {
			return runJSON[offline.Report](t, "fib", "stats", "--fib", "polp", "--ipv6-split", split, fibRouteFile(t, table)).IPv6
		}
		usual, most := stats(derived), stats(worst)
		if most.Prefixes < 1990 || most.Bytes != *usual.WorstCaseBytes || usual.Bytes >= most.Bytes {
			t.Errorf("cut at %s: %d bytes, and %d at worst, where the formula has %d", split, usual.Bytes, most.Bytes, *usual.WorstCaseBytes)
		}
	}
	for _, args := range []string{"fib generate best", "fib stats --ipv6-split 24 x", "bench build --steps 0", "fib failure"} {
		if _, stderr, status := carom(t, "", strings.Fields(args)...); status != 2 {
			t.Errorf("%s: status %d: %s", args, status, stderr)
		}
	}
}

func TestFIBWritesAtAFailure(t *testing.T) {
	// A ring of four, with e behind a.
	ring := fibRouteFile(t, "from,to\na,b\nb,c\nc,d\nd,a\na,e\n")
	got := runJSON[offline.Failure](t, "fib", "failure", ring, "--fib", "polp")
	want := map[string]offline.Events{
		"near": {Start: 5, Failure: 3, Return: 3}, "cut off": {Start: 5, Failure: 4, Return: 4}, "far": {Start: 5, Failure: 2, Return: 2},
	}
	for _, o := range got.Routers {
		if o.Routes != want[o.Place] || o.Writes["polp"].Failure < o.Routes.Failure {
			t.Errorf("%+v", o)
		}
	}
	if got.Failed != "a" || len(got.Routers) != 3 {
		t.Errorf("%+v", got)
	}
}

func TestBuildTimes(t *testing.T) {
	svg := filepath.Join(t.TempDir(), "a.svg")
	got := runJSON[map[string]buildTimes](t, "bench", "build", "--table", smallTable(t), "--fib", "bpfl", "--svg", svg)["bpfl"]
	if len(got.IPv4) != 4 || got.IPv4[0].Prefixes != 500 || got.IPv4[3].Prefixes != 2000 || len(got.IPv6) != 0 {
		t.Errorf("%+v", got)
	}
	checkPlanPicture(t, svg, "Time to build")
}
