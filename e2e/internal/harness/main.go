// Package harness has what the suites in e2e share: a running carom, the networks around it, and traffic.
// Each suite imports it with a dot, and calls Main from its TestMain.
package harness

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Binary is the carom under test.
var Binary string

// OldCarom is the binary of an earlier release, if the user names one.
var OldCarom = flag.String("old-carom", "", "a binary of an earlier release, to run in a fabric and to upgrade from")

// Patience bounds a wait that should succeed, on a loaded machine.
var Patience = 45 * time.Second

// Main runs a suite's tests on the binary that CAROM_BINARY names, or else on one that it builds.
func Main(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // The tests mostly wait.
	if os.Getenv("CAROM_GUEST") != "" {
		Patience *= 4 // A guest may be emulated.
	}
	Binary = os.Getenv("CAROM_BINARY")
	if Binary != "" {
		os.Exit(m.Run())
	}
	os.Exit(buildAndRun(m))
}

func buildAndRun(m *testing.M) int {
	dir, err := os.MkdirTemp("", "carom-e2e-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer os.RemoveAll(dir)
	Binary = filepath.Join(dir, "carom")
	// Some tests run the binary as another user.
	err = os.Chmod(dir, 0o755)
	if err == nil {
		err = Go("build", "-o", Binary, "carom/cmd/carom")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return m.Run()
}

// Go runs the go command, for a static binary. An error holds what it printed.
func Go(args ...string) error {
	command := exec.Command("go", args...)
	command.Env = append(os.Environ(), "CGO_ENABLED=0")
	output, err := command.CombinedOutput()
	if err != nil {
		return fmt.Errorf("go %s: %w\n%s", args[0], err, output)
	}
	return nil
}
