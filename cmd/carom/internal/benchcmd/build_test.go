package benchcmd

import (
	"path/filepath"
	"testing"

	"carom/cmd/carom/internal/cli/clitest"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
)

func TestBuildTimes(t *testing.T) {
	svg := filepath.Join(t.TempDir(), "a.svg")
	table := filepath.Join(t.TempDir(), "table.txt")
	labtest.Check(t, tablegen.Write(table, tablegen.Generate(1, 2000, 0)))
	got := clitest.JSON[map[string]buildTimes](t, carom, "bench", "build", "--table", table, "--fib", "bpfl", "--svg", svg)["bpfl"]
	if len(got.IPv4) != 4 || got.IPv4[0].Prefixes != 500 || got.IPv4[3].Prefixes != 2000 || len(got.IPv6) != 0 {
		t.Errorf("%+v", got)
	}
	clitest.CheckPicture(t, svg, "Time to build")
	if _, stderr, status := carom(t, "", "bench", "build", "--steps", "0"); status != 2 {
		t.Errorf("no steps: status %d: %s", status, stderr)
	}
}
