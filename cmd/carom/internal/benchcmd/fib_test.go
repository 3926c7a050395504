package benchcmd

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"carom/bench/fibbench"
	"carom/cmd/carom/internal/cli/clitest"
	"carom/internal/tables/algorithms"
)

var carom = clitest.Tool(Command)

func TestBenchFIB(t *testing.T) {
	table, svg := clitest.File(t, "10.0.0.0/8\n10.1.2.0/24\n2001:db8::/32\n"), filepath.Join(t.TempDir(), "fib.svg")
	stdout, stderr, status := carom(t, "", "bench", "fib", "--table", table, "--probes", "1000", "--json", "--svg", svg)
	var results map[string]fibbench.Result
	if err := json.Unmarshal([]byte(stdout), &results); err != nil || status != 0 || !strings.Contains(stdout, `"ipv6_ns"`) {
		t.Fatalf("status %d, %v: %s%s", status, err, stdout, stderr)
	}
	picture, _ := os.ReadFile(svg)
	for _, name := range algorithms.Names() {
		if r := results[name]; r.IPv4 <= 0 || r.IPv6Worst < r.IPv6 || r.UpdatesPerSecond <= 0 || r.IPv6Bytes == 0 ||
			(r.Churn != nil) != (r.IPv4ChurnShare > 0 && r.IPv6ChurnShare > 0) || !strings.Contains(string(picture), name) {
			t.Errorf("%s is missing from the chart or has no figures: %+v", name, r)
		}
	}

	ipv4Only, churn := clitest.File(t, "10.0.0.0/8\n"), clitest.File(t, "W 10.0.0.0/8\nA 10.0.0.0/9\n")
	stdout, stderr, status = carom(t, "", "bench", "fib", "--table", ipv4Only, "--churn", churn, "--probes", "70", "--fib", "polp")
	if status != 0 || !strings.Contains(stdout, "polp") || !strings.Contains(stdout, " - ") || strings.Contains(stdout, "bpfl") {
		t.Errorf("status %d: %s%s", status, stdout, stderr)
	}
}

func TestBenchFIBRefusesBadInput(t *testing.T) {
	table, empty := clitest.File(t, "10.0.0.0/8\n"), clitest.File(t, "# nothing\n")
	for _, c := range []struct {
		flag, value, says string
		status            int
	}{
		{"--fib", "lulea", "bpfl", 2}, {"--probes", "0", "1 to", 2}, {"--table", empty, "no ", 1}, {"--churn", empty, "no ", 1},
	} {
		if _, stderr, status := carom(t, "", "bench", "fib", "--probes", "9", "--table", table, c.flag, c.value); status != c.status || !strings.Contains(stderr, c.says) {
			t.Errorf("%s %s: status %d: %s", c.flag, c.value, status, stderr)
		}
	}
}
