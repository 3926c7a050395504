package forwarding

import (
	"bytes"
	"compress/gzip"
	"os"
	"os/exec"
	"strings"
	"testing"

	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
	"carom/internal/tables/algorithms"
)

// bomb returns a small file that unpacks to a prefix and then a gigabyte of a text.
func bomb(prefix, text string) []byte {
	member := func(content string) []byte {
		var b bytes.Buffer
		w := gzip.NewWriter(&b)
		_, _ = w.Write([]byte(content))
		_ = w.Close()
		return b.Bytes()
	}
	return append(member(prefix), bytes.Repeat(member(strings.Repeat(text, 1<<20/len(text))), 1024)...)
}

func TestHostileFilesAreRefusedUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	path := t.TempDir() + "/file"
	capped := func(command string, content []byte) (string, error) {
		Check(t, os.WriteFile(path, content, 0o600))
		cmd := exec.CommandContext(t.Context(), labtest.Program(t, "prlimit"), append([]string{"--data=1073741824", Binary}, strings.Fields(command+" "+path)...)...)
		cmd.Stdin = strings.NewReader("10.0.0.1")
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	for _, name := range algorithms.Names() {
		if out, err := capped("fib lookup --fib "+name, []byte("10.0.0.0/8 1.1.1.1")); err != nil || out != "10.0.0.1 1.1.1.1\n" {
			t.Errorf("%s: %v: %s", name, err, out)
		}
	}
	for _, c := range []struct {
		command string
		content []byte
	}{
		{"check -c", bomb("", "# a comment\n")},
		{"check -c", []byte("a = " + strings.Repeat("[{b=", 500_000))},
		{"check -c", []byte(strings.Repeat("a.", 1_000_000) + "b = 1")},
		{"fib lookup", bomb("", "\n")},
		{"fib lookup", bomb("", "9")},
		{"fib lookup --via 1::1", bomb("", "::/0\n")},
		{"plan balance", bomb("", "a b 1\n")},
		{"plan balance", []byte("graph [" + strings.Repeat("a [ ", 500_000))},
		{"plan balance", []byte("<graphml>" + strings.Repeat("<a>", 500_000))},
	} {
		if out, err := capped(c.command, c.content); err == nil || !strings.Contains(out, "limit") || len(out) > 500 {
			t.Errorf("%s on %.20q: %v: %.300s", c.command, c.content, err, out)
		}
	}
}
