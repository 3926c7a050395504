package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/internal/lab/labtest"
)

func TestSignalsEndACommandThatWaits(t *testing.T) {
	if table := os.Getenv("CAROM_TEST_LOOKUP"); table != "" {
		os.Args = []string{"carom", "fib", "lookup", table}
		main()
	}
	table := filepath.Join(t.TempDir(), "table")
	labtest.Check(t, os.WriteFile(table, []byte("10.0.0.0/8 198.18.1.2"), 0o600))
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		cmd := exec.CommandContext(ctx, os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "CAROM_TEST_LOOKUP="+table)
		in, errIn := cmd.StdinPipe()
		out, errOut := cmd.StdoutPipe()
		labtest.Check(t, errIn, errOut, cmd.Start())
		fmt.Fprintln(in, "10.0.0.1")
		_, err := bufio.NewReader(out).ReadString('\n') // now it waits for the next address
		labtest.Check(t, err, cmd.Process.Signal(signal))
		if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 128+int(signal) {
			t.Errorf("%v: %v", signal, err)
		}
		cancel()
	}
}

func TestCommandsThatTidyAreGivenTime(t *testing.T) {
	for _, name := range tidying {
		if !tidies(append([]string{"--socket", "s"}, strings.Fields(name)...)) {
			t.Errorf("%q is not a command", name)
		}
	}
	if tidies([]string{"bench", "fib"}) {
		t.Error("bench fib has nothing to tidy")
	}
}
