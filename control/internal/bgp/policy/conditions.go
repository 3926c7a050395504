package policy

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/rpki"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
)

// subject is a route on its way through a filter.
type subject struct {
	speaker.Route
	validator Validator
}

// Validator applies RFC 6811.
type Validator interface {
	Validate(prefix netip.Prefix, origin uint32) rpki.State
}

type test func(*subject) bool

// Origin returns the AS that originated a path, or 0 if it ends in a set (RFC 6811, 2).
func Origin(path wire.ASPath, localAS uint32) uint32 {
	switch last, ok := path.Last(); {
	case !ok || last.Confed():
		return localAS
	case last.Type == wire.Sequence:
		return last.At(last.Len() - 1)
	}
	return 0
}

func (b *builder) test(t test) { b.tests = append(b.tests, t) }

// conditions puts the cheap tests first.
func (b *builder) conditions(c *oc.Conditions) {
	bgp := &c.BgpConditions
	b.matchFamilies(bgp.AfiSafiInList)
	b.matchRouteType(bgp.RouteType)
	b.matchNeighbors(c.MatchNeighborSet)
	b.matchPrefixes(c.MatchPrefixSet)
	b.matchValidation(bgp.RpkiValidationResult)
	b.matchNextHops(bgp.NextHopInList)
	if origin := bgp.OriginEq.ToInt(); origin >= 0 {
		b.test(func(s *subject) bool { return int(s.Attrs.Origin()) == origin })
	}
	b.compare(bgp.AsPathLength.Operator, bgp.AsPathLength.Value, func(a wire.Attrs) int { return a.ASPath().Length() })
	b.compare(bgp.CommunityCount.Operator, bgp.CommunityCount.Value, func(a wire.Attrs) int {
		value, _ := a.Get(wire.Communities)
		return len(value) / 4
	})
	if set, ok := use(b, "AS path set", b.paths, bgp.MatchAsPathSet.AsPathSet); ok {
		b.match(bgp.MatchAsPathSet.MatchSetOptions,
			func(s *subject) bool { return set.matchesAny(s.Attrs.ASPath()) },
			func(s *subject) bool { return set.matchesAll(s.Attrs.ASPath()) })
	}
	if set, ok := use(b, "community set", b.communities, bgp.MatchCommunitySet.CommunitySet); ok {
		b.matchTexts(bgp.MatchCommunitySet.MatchSetOptions, set, func(a wire.Attrs) []string {
			return texts(a.List(wire.Communities), communityText)
		})
	}
	if set, ok := use(b, "large community set", b.large, bgp.MatchLargeCommunitySet.LargeCommunitySet); ok {
		b.matchTexts(bgp.MatchLargeCommunitySet.MatchSetOptions, set, func(a wire.Attrs) []string {
			return texts(a.Large(), largeText)
		})
	}
	if set, ok := use(b, "extended community set", b.extended, bgp.MatchExtCommunitySet.ExtCommunitySet); ok {
		// Here "all" means all the route's communities, and not all the set's.
		b.match(bgp.MatchExtCommunitySet.MatchSetOptions,
			func(s *subject) bool { return slices.ContainsFunc(s.Attrs.Extended(), set.match) },
			func(s *subject) bool {
				list := slices.DeleteFunc(s.Attrs.Extended(), func(c uint64) bool { return !transitive(c) })
				return len(list) > 0 && len(slices.DeleteFunc(list, set.match)) == 0
			})
	}
}

func texts[T any](list []T, text func(T) string) []string {
	all := make([]string, len(list))
	for i, item := range list {
		all[i] = text(item)
	}
	return all
}

func (b *builder) match(option oc.MatchSetOptionsType, some, all test) {
	switch option.DefaultAsNeeded() {
	case oc.MATCH_SET_OPTIONS_TYPE_ANY:
		b.test(some)
	case oc.MATCH_SET_OPTIONS_TYPE_ALL:
		b.test(all)
	case oc.MATCH_SET_OPTIONS_TYPE_INVERT:
		b.test(func(s *subject) bool { return !some(s) })
	default:
		b.check(option.Validate())
	}
}

func (b *builder) matchTexts(option oc.MatchSetOptionsType, set *patterns, read func(wire.Attrs) []string) {
	b.match(option,
		func(s *subject) bool { return slices.ContainsFunc(read(s.Attrs), set.match) },
		func(s *subject) bool { return set.matchAll(read(s.Attrs)) })
}

func (b *builder) inverted(option oc.MatchSetOptionsRestrictedType) bool {
	b.check(option.DefaultAsNeeded().Validate())
	return option == oc.MATCH_SET_OPTIONS_RESTRICTED_TYPE_INVERT
}

func (b *builder) matchPrefixes(m oc.MatchPrefixSet) {
	if set, ok := use(b, "prefix set", b.prefixes, m.PrefixSet); ok {
		invert := b.inverted(m.MatchSetOptions)
		b.test(func(s *subject) bool { return set.concerns(s.Family) })
		b.prefixTests = append(b.prefixTests, func(s *subject) bool { return set.has(s.NLRI.Prefix) != invert })
	}
}

// matchNeighbors lets an empty set match everything, even when it is inverted.
func (b *builder) matchNeighbors(m oc.MatchNeighborSet) {
	if set, ok := use(b, "neighbour set", b.neighbors, m.NeighborSet); ok && len(set) > 0 {
		invert := b.inverted(m.MatchSetOptions)
		b.test(func(s *subject) bool { return s.Neighbor.IsValid() && set.has(s.Neighbor) != invert })
	}
}

// matchNextHops looks on export at the next hop that the path had in the table.
func (b *builder) matchNextHops(lines []string) {
	set, err := newRanges(lines)
	if !b.check(err) || len(set) == 0 {
		return
	}
	b.test(func(s *subject) bool {
		if hop := s.OriginalNextHop; hop.IsValid() && !hop.IsUnspecified() {
			return set.has(hop)
		}
		return set.has(s.Attrs.NextHop())
	})
}

func (b *builder) matchFamilies(names []oc.AfiSafiType) {
	if len(names) == 0 {
		return
	}
	var listed [wire.Families]bool
	for _, name := range names {
		b.check(name.Validate())
		for f := range wire.Families {
			listed[f] = listed[f] || string(name) == f.String()
		}
	}
	b.test(func(s *subject) bool { return listed[s.Family] })
}

func (b *builder) matchRouteType(kind oc.RouteType) {
	switch kind {
	case "", oc.ROUTE_TYPE_NONE:
	case oc.ROUTE_TYPE_LOCAL:
		b.test(func(s *subject) bool { return s.From == speaker.Local })
	case oc.ROUTE_TYPE_INTERNAL:
		b.test(func(s *subject) bool { return s.From == speaker.Internal })
	case oc.ROUTE_TYPE_EXTERNAL:
		b.test(func(s *subject) bool { return s.From == speaker.External || s.From == speaker.Member })
	default:
		b.check(kind.Validate())
	}
}

func (b *builder) matchValidation(result oc.RpkiValidationResultType) {
	if result == "" || result == oc.RPKI_VALIDATION_RESULT_TYPE_NONE || !b.check(result.Validate()) {
		return
	}
	want := rpki.State(result.ToInt())
	b.validates = true
	b.test(func(s *subject) bool { return !s.Family.IsFlow() })
	b.prefixTests = append(b.prefixTests, func(s *subject) bool {
		return s.validator.Validate(s.NLRI.Prefix, Origin(s.Attrs.ASPath(), s.LocalAS)) == want
	})
}

func (b *builder) compare(operator oc.AttributeComparison, value uint32, measure func(wire.Attrs) int) {
	if operator == "" && value == 0 {
		return
	}
	switch operator {
	case oc.ATTRIBUTE_COMPARISON_EQ, oc.ATTRIBUTE_COMPARISON_ATTRIBUTE_EQ:
		b.test(func(s *subject) bool { return uint32(measure(s.Attrs)) == value })
	case oc.ATTRIBUTE_COMPARISON_GE, oc.ATTRIBUTE_COMPARISON_ATTRIBUTE_GE:
		b.test(func(s *subject) bool { return uint32(measure(s.Attrs)) >= value })
	case oc.ATTRIBUTE_COMPARISON_LE, oc.ATTRIBUTE_COMPARISON_ATTRIBUTE_LE:
		b.test(func(s *subject) bool { return uint32(measure(s.Attrs)) <= value })
	default:
		b.check(fmt.Errorf("operator %q is not known: use eq, ge or le", operator))
	}
}
