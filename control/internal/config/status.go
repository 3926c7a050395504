package config

import (
	"fmt"
	"slices"
	"strings"

	"carom/control/internal/problem"
	"carom/internal/text/suggest"
)

// Status is [status].
type Status struct {
	// Acknowledge names the problems that are still listed, and no longer counted.
	Acknowledge []string `toml:"acknowledge"`
}

func (c *Config) validateStatus() error {
	var known []string
	for _, kind := range problem.Kinds {
		known = append(known, string(kind))
	}
	for i, name := range c.Status.Acknowledge {
		name = strings.Trim(name, "[] ") // as `carom status` prints it
		c.Status.Acknowledge[i] = name
		if kind, _, _ := strings.Cut(name, ":"); !slices.Contains(known, kind) {
			return c.Errorf(fmt.Sprintf("status.acknowledge[%d]", i), "no problem is named %q%s; `carom status` gives each name in brackets",
				name, suggest.Hint(kind, known))
		}
	}
	return nil
}
