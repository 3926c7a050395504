package config

import (
	"fmt"
	"regexp"
	"time"

	"carom/internal/text/textfile"
	"carom/internal/text/tomlfile"
)

const (
	// maxFileSize has room for the most rules.
	maxFileSize = 32 << 20

	defaultStaleTime = time.Minute
)

var (
	indices       = regexp.MustCompile(`\[\d+\]`)
	onlyPort      = regexp.MustCompile(`^:\d{1,5}$`)
	interfaceName = regexp.MustCompile(`^[^\s/:\x00]+$`)
)

// Load reads and checks a file. It needs no privileges, and looks at nothing
// but the file and those that it names.
func Load(path string) (*Config, error) {
	text, err := textfile.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

func parse(path string, text []byte) (*Config, error) { return Restore(path, Texts{Main: text}) }

// Restore is Load for the texts that the files once had.
// Route files, lists and certificates are taken as they are now.
func Restore(path string, texts Texts) (*Config, error) {
	c, text := Default(), texts.Main
	c.path, c.texts = path, texts
	if line := tooManyRules(text); line != 0 {
		return nil, fmt.Errorf("%s:%d: filter.rule: %w", path, line, errTooManyRules)
	}
	if err := tomlfile.Decode(text, c, advise); err != nil {
		return nil, tomlfile.In(path, err)
	}
	c.lines = tomlfile.Lines(text)
	if err := c.validate(); err != nil {
		return nil, err
	}
	return c, nil
}
