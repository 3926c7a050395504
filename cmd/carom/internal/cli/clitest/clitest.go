// Package clitest runs command lines inside a test's own process.
package clitest

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/lab/labtest"
)

// Runner runs one command line.
type Runner func(t *testing.T, stdin string, args ...string) (stdout, stderr string, status int)

// Program returns a Runner that builds the commands anew for each line, because flags keep their values.
func Program(root func() *cobra.Command) Runner {
	return func(t *testing.T, stdin string, args ...string) (stdout, stderr string, status int) {
		t.Helper()
		var out, errOut bytes.Buffer
		args = append([]string{}, args...) // cobra would take os.Args for nil
		status = cli.Execute(t.Context(), root(), args, strings.NewReader(stdin), &out, &errOut)
		return out.String(), errOut.String(), status
	}
}

// Tool returns a Runner for a `carom` that has only the given command.
func Tool(command func() *cobra.Command) Runner {
	return Program(func() *cobra.Command { return cli.Root(command()) })
}

// JSON runs a command line with --json, and returns what it printed. The command must succeed.
func JSON[T any](t *testing.T, run Runner, args ...string) (result T) {
	t.Helper()
	stdout, stderr, status := run(t, "", append(args, "--json")...)
	if err := json.Unmarshal([]byte(stdout), &result); status != 0 || err != nil {
		t.Fatalf("%q: status %d, %v, %s", args, status, err, stderr)
	}
	return result
}

// File writes a temporary file, and returns its path.
func File(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input.txt")
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// CheckPicture checks that a file is XML, and that its title contains the given text.
func CheckPicture(t *testing.T, path, title string) {
	t.Helper()
	text, err := os.ReadFile(path)
	var svg struct {
		Title string `xml:"title"`
	}
	labtest.Check(t, err, xml.Unmarshal(text, &svg))
	if !strings.Contains(svg.Title, title) {
		t.Errorf("the picture is titled %q, want %q", svg.Title, title)
	}
}
