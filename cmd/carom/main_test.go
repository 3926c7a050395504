package main

import (
	"bytes"
	"strings"
	"testing"
)

// carom runs a command line in this process.
func carom(t *testing.T, stdin string, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	var out, errOut bytes.Buffer
	status = execute(t.Context(), append([]string{}, args...), strings.NewReader(stdin), &out, &errOut)
	return out.String(), errOut.String(), status
}

func TestBadUsageExitsWithTwo(t *testing.T) {
	for _, args := range [][]string{{}, {"nonsense"}, {"--nonsense"}} {
		if stdout, stderr, status := carom(t, "", args...); status != 2 || stdout != "" || stderr == "" {
			t.Errorf("%q: status %d, stdout %q, stderr %q", args, status, stdout, stderr)
		}
	}
}
