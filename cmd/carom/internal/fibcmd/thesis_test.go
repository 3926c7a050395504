package fibcmd

import (
	"path/filepath"
	"strings"
	"testing"

	"carom/cmd/carom/internal/cli/clitest"
	"carom/cmd/carom/internal/offline"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
)

func TestGeneratedWorstCaseMeetsTheFormula(t *testing.T) {
	small := filepath.Join(t.TempDir(), "table.txt")
	labtest.Check(t, tablegen.Write(small, tablegen.Generate(1, 2000, 0)))
	derived, _, _ := carom(t, "", "fib", "generate", "ipv6", small)
	worst, _, _ := carom(t, "", "fib", "generate", "worst", clitest.File(t, derived))
	for _, split := range []string{"8", "16"} {
		stats := func(table string) offline.FamilyReport {
			return clitest.JSON[offline.Report](t, carom, "fib", "stats", "--fib", "polp", "--ipv6-split", split, clitest.File(t, table)).IPv6
		}
		usual, most := stats(derived), stats(worst)
		if most.Prefixes < 1990 || most.Bytes != *usual.WorstCaseBytes || usual.Bytes >= most.Bytes {
			t.Errorf("cut at %s: %d bytes, and %d at worst, where the formula has %d", split, usual.Bytes, most.Bytes, *usual.WorstCaseBytes)
		}
	}
	for _, args := range []string{"fib generate best", "fib stats --ipv6-split 24 x", "fib failure"} {
		if _, stderr, status := carom(t, "", strings.Fields(args)...); status != 2 {
			t.Errorf("%s: status %d: %s", args, status, stderr)
		}
	}
}

func TestFIBWritesAtAFailure(t *testing.T) {
	// A ring of four, with e behind a.
	ring := clitest.File(t, "from,to\na,b\nb,c\nc,d\nd,a\na,e\n")
	got := clitest.JSON[offline.Failure](t, carom, "fib", "failure", ring, "--fib", "polp")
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
