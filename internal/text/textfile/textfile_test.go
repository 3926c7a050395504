package textfile

import (
	"bytes"
	"compress/gzip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func gzipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return b.String()
}

func read(t *testing.T, content string, limit int64) (string, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	text, err := ReadFile(path, limit)
	return string(text), err
}

func TestVariationsReadAlike(t *testing.T) {
	for name, content := range map[string]string{
		"plain":             "a\nb\n",
		"byte-order mark":   "\xef\xbb\xbfa\nb\n",
		"CRLF":              "a\r\nb\r\n",
		"CR":                "a\rb\r",
		"UTF-16 LE":         "\xff\xfea\x00\n\x00b\x00\n\x00",
		"UTF-16 BE":         "\xfe\xff\x00a\x00\n\x00b\x00\n",
		"UTF-16 LE no mark": "a\x00\n\x00b\x00\n\x00",
		"UTF-16 BE no mark": "\x00a\x00\n\x00b\x00\n",
		"gzip":              gzipped("a\r\nb\r\n"),
	} {
		if got, err := read(t, content, 100); err != nil || got != "a\nb\n" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestLimitAppliesAfterDecompression(t *testing.T) {
	_, err := read(t, gzipped(strings.Repeat("x", 3<<20)), 1<<20)
	if err == nil || !strings.Contains(err.Error(), "limit of 1 MiB") {
		t.Fatalf("got %v", err)
	}
}
