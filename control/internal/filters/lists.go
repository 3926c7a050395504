package filters

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"carom/control/internal/config"
	"carom/internal/tables/routefile"
	"carom/internal/traffic/filter"
)

// shortList is the most prefixes of a list that are treated as if the rule itself named
// them. A filter's short lists share its hash tables, while each long one costs a search.
const shortList = 256

// listFile is a file of prefixes, which is read once however many rules name it.
type listFile struct {
	prefixes []netip.Prefix
	// list is nil if the file is short.
	list *filter.List
	// digest tells a reload whether the file has changed.
	digest string
}

func newListFile(prefixes []netip.Prefix) *listFile {
	if len(prefixes) > shortList {
		list := filter.NewList(prefixes)
		return &listFile{prefixes: prefixes, list: list, digest: list.String()}
	}
	// The order of a file's lines means nothing.
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return &listFile{prefixes: prefixes, digest: fmt.Sprint(prefixes)}
}

// listReader gives the rules of one configuration their lists.
type listReader struct {
	files    map[string]*listFile
	warnings []string
	// listed counts the prefixes of long lists, and counted has those that the filter in hand has paid for.
	listed  int
	counted map[*filter.List]bool
}

// readFilters returns a configuration's filters, with the lists that their rules name.
func readFilters(ctx context.Context, c *config.Config) (sources []source, warnings []string, err error) {
	reader, entries := &listReader{files: map[string]*listFile{}}, 0.0
	for i, f := range c.Filters {
		s := configured(f)
		reader.counted = map[*filter.List]bool{}
		for j, r := range f.Rules {
			rule, key := &s.rules[j], fmt.Sprintf("filter[%d].rule[%d]", i, j)
			for _, list := range r.Lists() {
				file, err := reader.read(ctx, list.Path)
				if err == nil {
					err = reader.add(rule, list.IsSource, file)
				}
				if err != nil {
					return nil, nil, c.Errorf(key+"."+list.Key, "%w", err)
				}
				s.lists += file.digest
			}
			entries += rule.Size()
			if entries > filter.MaxEntries {
				return nil, nil, c.Errorf(key, "the rules and their short lists make more than the limit of %d "+
					"combinations: give a rule with a list fewer other values", filter.MaxEntries)
			}
		}
		sources = append(sources, s)
	}
	return sources, reader.warnings, nil
}

func (r *listReader) read(ctx context.Context, path string) (*listFile, error) {
	if r.files[path] == nil {
		prefixes, noted, err := routefile.LoadList(ctx, path)
		if err != nil {
			return nil, err
		}
		r.files[path] = newListFile(prefixes)
		r.warnings = append(r.warnings, noted...)
	}
	return r.files[path], nil
}

// add joins a file's prefixes to those that a rule has for the source or the destination.
func (r *listReader) add(rule *filter.Rule, isSource bool, file *listFile) error {
	side, field := 1, func(m *filter.Match) *[]netip.Prefix { return &m.Destinations }
	if isSource {
		side, field = 0, func(m *filter.Match) *[]netip.Prefix { return &m.Sources }
	}
	if len(rule.Matches) == 0 { // the rule contradicts itself
		return nil
	}
	own := *field(&rule.Matches[0]) // a configured rule's matches have the same addresses
	var inRule []netip.Prefix
	switch {
	case file.list == nil:
		inRule = slices.Concat(own, file.prefixes)
	case own == nil:
		rule.Lists[side] = file.list
	default:
		rule.Lists[side] = filter.NewList(slices.Concat(own, file.prefixes))
	}
	rule.Matches = slices.Clone(rule.Matches)
	for i := range rule.Matches {
		*field(&rule.Matches[i]) = inRule
	}
	if list := rule.Lists[side]; list != nil && !r.counted[list] {
		r.counted[list] = true
		r.listed += len(own) + len(file.prefixes)
	}
	if r.listed > filter.MaxListed {
		return fmt.Errorf("the filters' lists have more than the limit of %d prefixes: "+
			"a list counts once for each filter, so let ports share a filter", filter.MaxListed)
	}
	return nil
}
