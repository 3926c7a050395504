package config

import (
	"bytes"
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"carom/internal/text/suggest"
	"carom/internal/text/typed"
	"carom/internal/traffic/filter"
)

// The limits of a configuration's filters.
const (
	maxFilters = 2048
	maxRules   = 100_000
)

// Filter is one [[filter]].
type Filter struct {
	Name    string       `toml:"name"`
	Default string       `toml:"default"`
	Rules   []FilterRule `toml:"rule"`
}

// FilterRule is one [[filter.rule]].
type FilterRule struct {
	Name            string `toml:"name"`
	Source          Words  `toml:"source"`
	Destination     Words  `toml:"destination"`
	SourceList      string `toml:"source_list"`
	DestinationList string `toml:"destination_list"`
	Protocol        Words  `toml:"protocol"`
	SourcePort      Words  `toml:"source_port"`
	DestinationPort Words  `toml:"destination_port"`
	ICMPType        Words  `toml:"icmp_type"`
	ICMPCode        Words  `toml:"icmp_code"`
	TCPFlags        Words  `toml:"tcp_flags"`
	DSCP            Words  `toml:"dscp"`
	Length          Words  `toml:"length"`
	Fragment        Words  `toml:"fragment"`
	Action          string `toml:"action"`
	Rate            Word   `toml:"rate"`
	Burst           Word   `toml:"burst"`

	// Parsed is the rule without its account, and Match what it selects, in words.
	Parsed filter.Rule `toml:"-"`
	Match  string      `toml:"-"`
}

// PrefixList is a file of prefixes that a rule names. Loading the configuration does not read it.
type PrefixList struct {
	Key, Path string
	IsSource  bool
}

// Lists returns those of a rule.
func (r *FilterRule) Lists() []PrefixList {
	both := []PrefixList{{"source_list", r.SourceList, true}, {"destination_list", r.DestinationList, false}}
	return slices.DeleteFunc(both, func(list PrefixList) bool { return list.Path == "" })
}

// Word is a string or a number.
type Word struct{ Text string }

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Word) UnmarshalText(text []byte) error {
	w.Text = strings.TrimSpace(string(text))
	return nil
}

// Words is a list of them, or one alone.
type Words []Word

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Words) UnmarshalText(text []byte) error {
	*w = make(Words, 1)
	return (*w)[0].UnmarshalText(text)
}

var (
	filterName = regexp.MustCompile(`^[^\pC]{1,64}$`)
	actions    = []filter.Action{filter.Accept, filter.Drop, filter.Reject, filter.Police, filter.Linux}
)

// tooManyRules returns the line of the first rule past the limit, or 0. It saves decoding a huge file.
func tooManyRules(text []byte) int {
	number, rules := 0, 0
	for line := range bytes.Lines(text) {
		if number++; bytes.HasPrefix(bytes.TrimLeft(line, " \t"), []byte("[[filter.rule]]")) {
			if rules++; rules > maxRules {
				return number
			}
		}
	}
	return 0
}

var errTooManyRules = fmt.Errorf("more than the limit of %d rules in all filters: put prefixes that share an action in one rule's list", maxRules)

// Filter returns the one with a name, or nil.
func (c *Config) Filter(name string) *Filter {
	if at := slices.IndexFunc(c.Filters, func(f Filter) bool { return f.Name == name }); at >= 0 {
		return &c.Filters[at]
	}
	return nil
}

// FiltersUseLinux reports whether any rule gives packets to Linux.
func (c *Config) FiltersUseLinux() bool { return c.filtersUseLinux }

// JudgesIncoming reports whether the port has a filter_in or a reverse-path check.
func (i Interface) JudgesIncoming() bool {
	return i.FilterIn != "" || i.URPF == "strict" || i.URPF == "loose"
}

func (c *Config) validateFilters() error {
	if len(c.Filters) > maxFilters {
		return c.Errorf(fmt.Sprintf("filter[%d]", maxFilters), "more than the limit of %d filters", maxFilters)
	}
	rules, entries := 0, 0.0
	for i := range c.Filters {
		f, key := &c.Filters[i], fmt.Sprintf("filter[%d]", i)
		if f.Name, f.Default = strings.TrimSpace(f.Name), cmp.Or(f.Default, "accept"); !filterName.MatchString(f.Name) {
			return c.Errorf(key+".name", "%q is not a name: give up to 64 printable characters", f.Name)
		} else if c.Filter(f.Name) != f {
			return c.Errorf(key+".name", "there are two filters named %q: rename one, or merge them", f.Name)
		}
		if err := oneOf(c, key+".default", &f.Default, "accept", "drop"); err != nil {
			return err
		}
		for j := range f.Rules {
			r := &f.Rules[j]
			field, err := r.parse(j + 1)
			for _, path := range []*string{&r.SourceList, &r.DestinationList} {
				if *path != "" {
					*path = c.Resolve(*path)
				}
			}
			if rules, entries = rules+1, entries+r.Parsed.Size(); err == nil && rules > maxRules {
				err = errTooManyRules
			} else if err == nil && entries > filter.MaxEntries {
				err = fmt.Errorf("the rules' lists make more than the limit of %d combinations: shorten or merge the lists", filter.MaxEntries)
			}
			if err != nil {
				return c.Errorf(strings.TrimSuffix(fmt.Sprintf("%s.rule[%d].%s", key, j, field), "."), "%w", err)
			}
			c.filtersUseLinux = c.filtersUseLinux || r.Parsed.Action == filter.Linux
		}
	}
	for i := range c.Interfaces {
		port, key := &c.Interfaces[i], fmt.Sprintf("interface[%d].", i)
		if port.URPF != "" {
			if err := oneOf(c, key+"urpf", &port.URPF, "strict", "loose", "off"); err != nil {
				return err
			}
		}
		if err := firstError(c.namesFilter(key+"filter_in", &port.FilterIn), c.namesFilter(key+"filter_out", &port.FilterOut)); err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) namesFilter(key string, name *string) error {
	*name = strings.TrimSpace(*name)
	if *name == "" || c.Filter(*name) != nil {
		return nil
	}
	var names []string
	var index typed.Index
	for _, f := range c.Filters {
		names = append(names, f.Name)
		index.Add(f.Name)
	}
	*name = index.Same(*name)
	if c.Filter(*name) != nil {
		return nil
	}
	return c.Errorf(key, "there is no filter %q%s", *name, cmp.Or(suggest.Hint(*name, names), ": add a [[filter]] with that name"))
}
