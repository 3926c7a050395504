package fibcmd

import (
	"encoding/json"
	"math"
	"strings"
	"testing"

	"carom/cmd/carom/internal/cli/clitest"
	"carom/cmd/carom/internal/offline"
	"carom/internal/tables/algorithms"
)

func TestFIBStats(t *testing.T) {
	table := clitest.File(t, "10.0.0.0/14\n10.8.0.0/16\n2001:db8::/32\n")
	churn := clitest.File(t, "A 10.8.0.0/16\nW 10.9.0.0/16\nW 10.0.0.0/14\n") // only the last changes anything
	for _, name := range algorithms.Names() {
		stdout, stderr, status := carom(t, "", "fib", "stats", "--json", "--fib", name, table, churn)
		var r offline.Report
		if err := json.Unmarshal([]byte(stdout), &r); err != nil || status != 0 {
			t.Fatalf("%s: status %d, %v: %s", name, status, err, stderr)
		}
		load := r.IPv4.Files[0]
		if r.IPv4.Prefixes != 1 || r.IPv6.Prefixes != 1 || load.Updates != 2 || r.IPv4.Files[1].Updates != 1 || (r.IPv6.WorstCaseBytes == nil) != (name == "direct") {
			t.Errorf("%s: %s", name, stdout)
		}
		// A /14 fills four entries of the DIT, and a /16 one.
		if name == "polp" && (load.Mean != 2.5 || load.Max != 4 || math.Abs(load.Deviation-1.5) > 1e-9) {
			t.Errorf("polp's writes: %+v", load)
		}
	}
	if stdout, _, _ := carom(t, "", "fib", "stats", "--fib", "bpfl", table); !strings.Contains(stdout, "/9-/16") || !strings.Contains(stdout, "worst-case") {
		t.Error(stdout)
	}
	if _, stderr, status := carom(t, "", "fib", "stats", "--fib", "lulea", table); status != 2 || !strings.Contains(stderr, "priority-trie") {
		t.Errorf("status %d: %s", status, stderr)
	}
}
