package filters

import (
	"context"
	"fmt"
	"hash/maphash"
	"net/netip"
	"slices"

	"carom/control/internal/config"
	"carom/internal/tables/routefile"
	"carom/internal/traffic/filter"
)

var listSeed = maphash.MakeSeed()

// readFilters returns a configuration's filters, with the prefixes of the lists that their rules name.
func readFilters(ctx context.Context, c *config.Config) (sources []source, warnings []string, err error) {
	read, entries := map[string][]netip.Prefix{}, 0.0
	for i, f := range c.Filters {
		s := configured(f)
		for j, r := range f.Rules {
			rule, key := &s.rules[j], fmt.Sprintf("filter[%d].rule[%d]", i, j)
			for _, list := range r.Lists() {
				if read[list.Path] == nil {
					prefixes, noted, err := routefile.LoadList(ctx, list.Path)
					if err != nil {
						return nil, nil, c.Errorf(key+"."+list.Key, "%w", err)
					}
					read[list.Path], warnings = prefixes, append(warnings, noted...)
				}
				s.addList(rule, list.IsSource, read[list.Path])
			}
			entries += rule.Size()
			if entries > filter.MaxEntries {
				return nil, nil, c.Errorf(key, "the rules and their lists make more than the limit of %d combinations: "+
					"give a rule with a long list no other list of values", filter.MaxEntries)
			}
		}
		sources = append(sources, s)
	}
	return sources, warnings, nil
}

// addList adds prefixes to those that a rule has for the source or the destination.
func (s *source) addList(rule *filter.Rule, isSource bool, prefixes []netip.Prefix) {
	rule.Matches = slices.Clone(rule.Matches)
	for i := range rule.Matches {
		field := &rule.Matches[i].Destinations
		if isSource {
			field = &rule.Matches[i].Sources
		}
		*field = slices.Concat(*field, prefixes)
	}
	var h maphash.Hash
	h.SetSeed(listSeed)
	maphash.WriteComparable(&h, s.lists)
	for _, prefix := range prefixes {
		maphash.WriteComparable(&h, prefix)
	}
	s.lists = h.Sum64()
}
