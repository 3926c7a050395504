package fibcmd

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"carom/cmd/carom/internal/cli/clitest"
	"carom/internal/tables/algorithms"
)

var carom = clitest.Tool(Command)

func TestFIBLookup(t *testing.T) {
	table, churn := filepath.Join(t.TempDir(), "table"), filepath.Join(t.TempDir(), "churn")
	for path, text := range map[string]string{table: "10.0.0.0/8\n10.1.0.0/16 1.1.1.1,1.1.1.2\n10.2.0.0/16 2.2.2.2\n::/1", churn: "W 10.2.0.0/16\nA 10.3.0.9/16 blackhole"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const want = "10.1.2.3 1.1.1.1,1.1.1.2\n10.2.0.1 9.9.9.9\n10.3.0.1 blackhole\n11.0.0.1 -\n2001:DB8::1 2001:db8::9\n"
	for _, name := range algorithms.Names() {
		stdout, stderr, status := carom(t, "10.1.2.3\r\n\n 10.2.0.1\n10.3.0.1\n11.0.0.1\n2001:DB8::1",
			"fib", "lookup", "--fib", name, "--via", "9.9.9.9", "--via", "2001:db8::9", table, churn)
		if stdout != want || status != 0 || !strings.Contains(stderr, "churn:2: 10.3.0.9/16 has host bits") {
			t.Errorf("%s: %d\n%s%s", name, status, stdout, stderr)
		}
	}
	for args, want := range map[string]int{table: 1, "--fib nope " + table: 2, "--via 1.1 " + table: 2, "": 2, "--via 1.1.1.1 " + table: 1} {
		if _, stderr, status := carom(t, "nonsense", append([]string{"fib", "lookup"}, strings.Fields(args)...)...); status != want {
			t.Errorf("%q: status %d, want %d: %s", args, status, want, stderr)
		}
	}
}
