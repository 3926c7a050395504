// Package policy runs GoBGP's policies on the routes of Carom's own speaker.
//
//	a file's sets and policies -> Library -> a Filter for each neighbour and direction
package policy

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
)

// Action is what a statement or a default does with a route.
type Action uint8

// The actions.
const (
	Undecided Action = iota
	Accept
	Reject
)

// Library is a file's sets and policies, ready to run. It is never changed.
type Library struct {
	prefixes    map[string]*defined[oc.Prefix, *prefixSet]
	neighbors   map[string]*defined[string, ranges]
	paths       map[string]*defined[string, *pathSet]
	communities map[string]*defined[string, *patterns]
	extended    map[string]*defined[string, extendedSet]
	large       map[string]*defined[string, *patterns]
	policies    map[string]*definition
}

// defined is a set, with the lines that it was made from.
type defined[Line comparable, Set any] struct {
	lines []Line
	set   Set
}

// definition is a policy. Two are the same pointer only if they give the same verdicts.
type definition struct {
	source     []oc.Statement
	statements []*statement
	// sets are those that it uses. They are only compared.
	sets []any
}

// statement applies its edits to a route that passes all its tests.
type statement struct {
	// by names it for the operator.
	by string
	// tests do not look at the prefix. Those that do are prefixTests.
	tests, prefixTests []test
	validates          bool
	edits              []edit
	action             Action
}

// Compile checks sets and policies. It shares with an earlier library, which may be nil, all that has not changed.
func Compile(sets *oc.DefinedSets, policies []oc.PolicyDefinition, earlier *Library) (*Library, error) {
	if earlier == nil {
		earlier = &Library{}
	}
	l, bgp := &Library{policies: map[string]*definition{}}, &sets.BgpDefinedSets
	var err error
	l.prefixes = define(&err, "prefix set", sets.PrefixSets, earlier.prefixes, newPrefixSet,
		func(s oc.PrefixSet) (string, []oc.Prefix) { return s.PrefixSetName, s.PrefixList })
	l.neighbors = define(&err, "neighbour set", sets.NeighborSets, earlier.neighbors, newRanges,
		func(s oc.NeighborSet) (string, []string) { return s.NeighborSetName, s.NeighborInfoList })
	l.paths = define(&err, "AS path set", bgp.AsPathSets, earlier.paths, newPathSet,
		func(s oc.AsPathSet) (string, []string) { return s.AsPathSetName, s.AsPathList })
	l.communities = define(&err, "community set", bgp.CommunitySets, earlier.communities, newCommunityPatterns,
		func(s oc.CommunitySet) (string, []string) { return s.CommunitySetName, s.CommunityList })
	l.extended = define(&err, "extended community set", bgp.ExtCommunitySets, earlier.extended, newExtendedSet,
		func(s oc.ExtCommunitySet) (string, []string) { return s.ExtCommunitySetName, s.ExtCommunityList })
	l.large = define(&err, "large community set", bgp.LargeCommunitySets, earlier.large, newLargePatterns,
		func(s oc.LargeCommunitySet) (string, []string) { return s.LargeCommunitySetName, s.LargeCommunityList })
	if err != nil {
		return nil, err
	}
	named := map[string]*oc.Statement{}
	for _, p := range policies {
		if p.Name == "" {
			return nil, fmt.Errorf("a policy has no name")
		}
		d, err := l.compile(p, named)
		if err != nil {
			return nil, fmt.Errorf("policy %q: %w", p.Name, err)
		}
		if old := earlier.policies[p.Name]; old != nil && slices.Equal(old.sets, d.sets) && reflect.DeepEqual(old.source, d.source) {
			d = old
		}
		l.policies[p.Name] = d
	}
	return l, nil
}

// define makes the sets of one kind. It keeps the first error in failure.
func define[Source any, Line comparable, Set any](failure *error, kind string, sources []Source,
	earlier map[string]*defined[Line, Set], build func([]Line) (Set, error), read func(Source) (string, []Line),
) map[string]*defined[Line, Set] {
	all := map[string]*defined[Line, Set]{}
	for _, source := range sources {
		name, lines := read(source)
		if old := earlier[name]; old != nil && slices.Equal(old.lines, lines) {
			all[name] = old
			continue
		}
		set, err := build(lines)
		if name == "" && len(lines) > 0 {
			err = fmt.Errorf("it has no name")
		}
		if err != nil && *failure == nil {
			*failure = fmt.Errorf("%s %q: %w", kind, name, err)
		}
		all[name] = &defined[Line, Set]{lines, set}
	}
	return all
}

// StatementName is the name of a policy's ith statement, which GoBGP makes up if it has none.
func StatementName(p *oc.PolicyDefinition, i int) string {
	if name := p.Statements[i].Name; name != "" {
		return name
	}
	return fmt.Sprintf("%s_stmt%d", p.Name, i)
}

func (l *Library) compile(p oc.PolicyDefinition, named map[string]*oc.Statement) (*definition, error) {
	d := &definition{source: p.Statements}
	for i := range p.Statements {
		source, name := &p.Statements[i], StatementName(&p, i)
		// Policies may share a statement, but two statements may not share a name.
		if other := named[name]; other != nil && !reflect.DeepEqual(other, source) {
			return nil, fmt.Errorf("statement %q is already defined", name)
		}
		named[name] = source
		s := &statement{by: fmt.Sprintf("statement %q of policy %q", name, p.Name)}
		if source.Name == "" {
			s.by = fmt.Sprintf("statement %d of policy %q", i+1, p.Name)
		}
		b := builder{Library: l, statement: s}
		b.conditions(&source.Conditions)
		b.actions(&source.Actions)
		if b.err != nil {
			return nil, fmt.Errorf("statement %q: %w", name, b.err)
		}
		d.statements, d.sets = append(d.statements, s), append(d.sets, b.sets...)
	}
	return d, nil
}

// builder makes one statement, and keeps the first error.
type builder struct {
	*Library
	*statement
	sets []any
	err  error
}

func (b *builder) check(err error) bool {
	if b.err == nil {
		b.err = err
	}
	return err == nil
}

// use returns the set that a condition names, if it names one that exists.
func use[Line comparable, Set any](b *builder, kind string, sets map[string]*defined[Line, Set], name string) (set Set, ok bool) {
	if name == "" {
		return set, false
	} else if sets[name] == nil {
		return set, b.check(fmt.Errorf("there is no %s %q", kind, name))
	}
	b.sets = append(b.sets, sets[name])
	return sets[name].set, true
}
