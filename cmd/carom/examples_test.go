package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"carom/internal/lab/labtest"
)

func TestExamplesAreValid(t *testing.T) {
	paths, err := filepath.Glob("../../examples/*/carom.toml")
	if err != nil || len(paths) < 4 {
		t.Fatal(paths, err)
	}
	for _, path := range paths {
		_, stderr, status := carom(t, "", "check", "-c", path)
		if stderr = strings.TrimPrefix(stderr, "BGP's speaker is carom, because nothing in the file needs GoBGP\n"); status != 0 || stderr != "" {
			t.Errorf("%s: status %d: %s", path, status, stderr)
		}
	}
}

// commandLine finds a carom command at the start of a line or of a code span, up to a pipe or a comment.
var commandLine = regexp.MustCompile("(?m)(?:^(?:\\$ )?|`|\\| )(?:sudo )?(?:\\./)?carom ([a-z][^`|#\n]*)")

func TestManualsCommandsAndFlagsExist(t *testing.T) {
	pages, err := filepath.Glob("../../docs/*.md")
	labtest.Check(t, err)
	count := 0
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		labtest.Check(t, err)
		for _, match := range commandLine.FindAllStringSubmatch(string(text), -1) {
			count++
			root, words := newRoot(), strings.Fields(match[1])
			root.InitDefaultCompletionCmd()
			cmd, rest, err := root.Find(words)
			if err != nil || cmd.HasSubCommands() && len(rest) > 0 && rest[0] != strings.ToUpper(rest[0]) && rest[0][0] != '-' {
				t.Errorf("%s: carom %s: no such command", page, match[1])
				continue
			}
			cmd.InitDefaultHelpFlag()
			for _, word := range rest {
				name, _, _ := strings.Cut(strings.TrimLeft(word, "-"), "=")
				if cmd.Name() == "exec" || word[0] != '-' || name == "" || name[0] <= '9' { // a negative number
					continue
				}
				if cmd.Flag(name) == nil && (len(name) > 1 || cmd.Flags().ShorthandLookup(name) == nil) {
					t.Errorf("%s: carom %s: no flag %s", page, match[1], word)
				}
			}
		}
	}
	if count < 50 {
		t.Errorf("only %d commands were found", count)
	}
}
