package conf

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaissmai/bart"
	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/policy"
)

func (f *File) checkPolicies() error {
	sets, attributes := &f.DefinedSets, &f.DefinedSets.BgpDefinedSets
	errs := []error{
		twice("policy", f.PolicyDefinitions, func(p oc.PolicyDefinition) string { return p.Name }),
		twice("prefix set", sets.PrefixSets, func(s oc.PrefixSet) string { return s.PrefixSetName }),
		twice("neighbour set", sets.NeighborSets, func(s oc.NeighborSet) string { return s.NeighborSetName }),
		twice("AS path set", attributes.AsPathSets, func(s oc.AsPathSet) string { return s.AsPathSetName }),
		twice("community set", attributes.CommunitySets, func(s oc.CommunitySet) string { return s.CommunitySetName }),
		twice("extended community set", attributes.ExtCommunitySets, func(s oc.ExtCommunitySet) string { return s.ExtCommunitySetName }),
		twice("large community set", attributes.LargeCommunitySets, func(s oc.LargeCommunitySet) string { return s.LargeCommunitySetName }),
		f.checkApplied(f.Global.ApplyPolicy.Config),
	}
	within := func(kind, name string, err error) {
		if err != nil {
			errs = append(errs, fmt.Errorf("%s %q: %w", kind, name, err))
		}
	}
	for _, g := range f.PeerGroups {
		within("peer group", g.Config.PeerGroupName, f.checkApplied(g.ApplyPolicy.Config))
	}
	for _, n := range f.Neighbors {
		within("neighbour", Name(&n), f.checkApplied(n.ApplyPolicy.Config))
	}
	for i := range sets.PrefixSets {
		within("prefix set", sets.PrefixSets[i].PrefixSetName, completePrefixes(&sets.PrefixSets[i]))
	}
	for _, s := range sets.NeighborSets {
		if len(s.NeighborInfoList) == 0 {
			f.warn("neighbour set %q is empty, and so matches every neighbour", s.NeighborSetName)
		}
	}
	for _, s := range attributes.AsPathSets {
		within("AS path set", s.AsPathSetName, checkASPaths(s.AsPathList))
	}
	for _, s := range attributes.CommunitySets {
		within("community set", s.CommunitySetName, checkCommunities(s.CommunityList, 2, 16, true))
	}
	for _, s := range attributes.LargeCommunitySets {
		within("large community set", s.LargeCommunitySetName, checkCommunities(s.LargeCommunityList, 3, 32, true))
	}
	for _, s := range attributes.ExtCommunitySets {
		within("extended community set", s.ExtCommunitySetName, checkExtended(s.ExtCommunityList))
	}
	for _, p := range f.PolicyDefinitions {
		for i := range p.Statements {
			within("policy", p.Name, cmp.Or(f.checkConditions(&p.Statements[i].Conditions), checkActions(&p.Statements[i].Actions.BgpActions)))
		}
	}
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	f.checkInversions()
	f.checkExportedPaths()
	if _, err := policy.Compile(sets, f.PolicyDefinitions, nil); err != nil {
		return err
	}
	var names []string
	for _, p := range f.PolicyDefinitions {
		for i := range p.Statements {
			names = append(names, policy.StatementName(&p, i))
		}
	}
	return twice("statement", names, func(name string) string { return name })
}

func (f *File) checkApplied(a oc.ApplyPolicyConfig) error {
	for _, list := range [][]string{a.ImportPolicyList, a.ExportPolicyList} {
		for _, name := range list {
			if !slices.ContainsFunc(f.PolicyDefinitions, func(p oc.PolicyDefinition) bool { return p.Name == name }) {
				return fmt.Errorf("policy %q is applied but is not among the policy-definitions", name)
			}
		}
		if err := twice("in a policy list,", list, func(name string) string { return name }); err != nil {
			return err
		}
	}
	return nil
}

var lengthRange = regexp.MustCompile(`^(\d{1,3})\.\.(\d{1,3})$`)

// completePrefixes makes a set match what any of its lines does. GoBGP tries
// only the longest line that covers a route, so each line is given the ranges
// of those that cover it.
func completePrefixes(set *oc.PrefixSet) error {
	var ranges bart.Table[[]string]
	for _, line := range set.PrefixList {
		prefix, err := netip.ParsePrefix(line.IpPrefix)
		if err != nil {
			return fmt.Errorf("%q is not a prefix", line.IpPrefix)
		}
		if ranges.Size() > 0 && prefix.Addr().Is4() != (ranges.Size4() > 0) {
			return errors.New("a set holds one family: make one for IPv4 and one for IPv6")
		}
		m := lengthRange.FindStringSubmatch(cmp.Or(strings.TrimSpace(line.MasklengthRange), fmt.Sprintf("%d..%[1]d", prefix.Bits())))
		least, most := 0, -1
		if m != nil {
			least, _ = strconv.Atoi(m[1])
			most, _ = strconv.Atoi(m[2])
		}
		if most < max(least, prefix.Bits()) || most > prefix.Addr().BitLen() {
			return fmt.Errorf("masklength-range %q does not fit %s: write one such as \"%d..%d\"", line.MasklengthRange, prefix, prefix.Bits(), prefix.Addr().BitLen())
		}
		known, _ := ranges.Get(prefix.Masked())
		ranges.Insert(prefix.Masked(), append(known, m[0]))
	}
	set.PrefixList = nil
	for prefix := range ranges.AllSorted() {
		var all []string
		for _, list := range ranges.Supernets(prefix) {
			all = append(all, list...)
		}
		slices.Sort(all)
		for _, lengths := range slices.Compact(all) {
			if most, _ := strconv.Atoi(lengths[strings.LastIndex(lengths, ".")+1:]); most >= prefix.Bits() {
				set.PrefixList = append(set.PrefixList, oc.Prefix{IpPrefix: prefix.String(), MasklengthRange: lengths})
			}
		}
	}
	return nil
}

var (
	digits     = regexp.MustCompile(`\d+`)
	dottedPath = regexp.MustCompile(`^[\^_]*(\d+\\?\.\d+)[$_]*$`)
	onlyDigits = regexp.MustCompile(`^[\d:]+$`)
)

func fits(number string, bits int) bool {
	_, err := strconv.ParseUint(number, 10, bits)
	return err == nil
}

func checkASPaths(patterns []string) error {
	for _, pattern := range patterns {
		if m := dottedPath.FindStringSubmatch(pattern); m != nil {
			return dotted(m[1])
		}
		for _, as := range digits.FindAllString(pattern, -1) {
			if !fits(as, 32) {
				return fmt.Errorf("AS %s is above the limit of 4294967295", as)
			}
		}
	}
	return nil
}

// checkCommunities checks those that are written as so many numbers of so many
// bits. patterns allows regular expressions too.
func checkCommunities(list []string, parts, bits int, patterns bool) error {
	for _, text := range list {
		plain := text
		if patterns {
			plain = strings.Trim(text, "^$")
		}
		numbers := strings.Split(plain, ":")
		switch {
		case !onlyDigits.MatchString(plain) && (patterns || len(numbers) == 1): // a pattern or a name
		case patterns && slices.Contains(numbers, ""):
		case parts == 2 && fits(plain, 32):
		case len(numbers) != parts || slices.ContainsFunc(numbers, func(n string) bool { return !fits(n, bits) }):
			return fmt.Errorf("community %q is not %d numbers of up to %d, such as \"64500:1\"; a large community has three, and holds an AS of 32 bits", text, parts, uint64(1)<<bits-1)
		}
	}
	return nil
}

var extendedTarget = regexp.MustCompile(`^(?i:rt|soo):(\d+):(\d+)$`)

func checkExtended(list []string) error {
	for _, text := range list {
		if m := extendedTarget.FindStringSubmatch(text); m != nil && (!fits(m[1], 16) || !fits(m[2], 32)) {
			return fmt.Errorf("%q does not fit: write an AS of up to 65535 and a number of 32 bits, or a larger AS in dotted form, as in \"rt:1.10:7\"", text)
		}
	}
	return nil
}

func (f *File) prefixSet(name string) []oc.Prefix {
	if i := slices.IndexFunc(f.DefinedSets.PrefixSets, func(s oc.PrefixSet) bool { return s.PrefixSetName == name }); i >= 0 {
		return f.DefinedSets.PrefixSets[i].PrefixList
	}
	return nil
}

func (f *File) checkConditions(c *oc.Conditions) error {
	if m := c.MatchPrefixSet; m.MatchSetOptions == oc.MATCH_SET_OPTIONS_RESTRICTED_TYPE_INVERT && len(f.prefixSet(m.PrefixSet)) == 0 {
		return fmt.Errorf("prefix set %q is empty or absent, so even inverted it would match nothing: give it a prefix, or drop the condition", m.PrefixSet)
	}
	for _, hop := range c.BgpConditions.NextHopInList {
		if _, ok := policy.ParseRange(hop); !ok {
			return fmt.Errorf("next-hop-in-list: %q is not an address or a prefix", hop)
		}
	}
	return nil
}

// TestsOrigins reports whether a policy depends on RPKI.
func (f *File) TestsOrigins() bool {
	tests := func(s oc.Statement) bool {
		result := s.Conditions.BgpConditions.RpkiValidationResult
		return result != "" && result != oc.RPKI_VALIDATION_RESULT_TYPE_NONE
	}
	return slices.ContainsFunc(f.PolicyDefinitions, func(p oc.PolicyDefinition) bool {
		return slices.ContainsFunc(p.Statements, tests)
	})
}

func checkActions(a *oc.BgpActions) error {
	prepend, med := a.SetAsPathPrepend, strings.TrimLeft(string(a.SetMed), "+-")
	switch {
	case strings.Contains(prepend.As, "."):
		return dotted(prepend.As)
	case prepend.As != "" && prepend.RepeatN == 0:
		return errors.New("set-as-path-prepend would add nothing: give repeat-n")
	case prepend.As != "" && prepend.As != "last-as" && !fits(prepend.As, 32):
		return fmt.Errorf("set-as-path-prepend: %q is neither last-as nor an AS of up to 4294967295", prepend.As)
	case a.SetMed != "" && !fits(med, 32):
		return fmt.Errorf("set-med %q is not a number of up to 4294967295, with or without a sign", a.SetMed)
	}
	plain, extended, large := a.SetCommunity.SetCommunityMethod.CommunitiesList, a.SetExtCommunity.SetExtCommunityMethod.CommunitiesList, a.SetLargeCommunity.SetLargeCommunityMethod.CommunitiesList
	for options, list := range map[*string][]string{&a.SetCommunity.Options: plain, &a.SetExtCommunity.Options: extended, (*string)(&a.SetLargeCommunity.Options): large} {
		if *options = strings.ToLower(*options); *options == "" && len(list) > 0 {
			*options = "add"
		} else if *options != "" && oc.BgpSetCommunityOptionType(*options).Validate() != nil {
			return fmt.Errorf("options %q is not known: use add, remove or replace", *options)
		}
	}
	return cmp.Or(checkCommunities(plain, 2, 16, a.SetCommunity.Options == "remove"), checkExtended(extended),
		checkCommunities(large, 3, 32, a.SetLargeCommunity.Options == "remove"))
}
