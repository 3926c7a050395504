package main

import (
	"path/filepath"
	"strings"
	"testing"

	"carom/cmd/carom/internal/cli/clitest"
)

var carom = clitest.Program(newRoot)

func TestBadUsageExitsWithTwo(t *testing.T) {
	for _, args := range [][]string{{}, {"nonsense"}, {"--nonsense"}} {
		if stdout, stderr, status := carom(t, "", args...); status != 2 || stdout != "" || stderr == "" {
			t.Errorf("%q: status %d, stdout %q, stderr %q", args, status, stdout, stderr)
		}
	}
}

func TestCommandsNeedARouter(t *testing.T) {
	for _, command := range []string{"status", "show fib", "route get 10.0.0.1", "top", "trace", "reload"} {
		_, stderr, status := carom(t, "", append(strings.Fields(command), "--socket", filepath.Join(t.TempDir(), "none"))...)
		if status != 1 || !strings.Contains(stderr, "no router listens") {
			t.Errorf("%s: %d: %s", command, status, stderr)
		}
	}
}
