package policy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
)

// Chain is one direction of an apply-policy table.
type Chain struct {
	Policies []string
	Default  Action
}

// Rules are all that applies to one neighbour in one direction.
type Rules struct {
	Global, Own Chain
	// Unnamed means that RFC 8212 is in force and the neighbour has no policy,
	// so that only a global statement can let a route pass.
	Unnamed bool
}

// Filter judges routes by some rules. It implements speaker.Policy.
//
// The global list comes first, and its rejection is final. The neighbour's list
// and default come next. If those decide nothing, what the global list accepted
// passes, and the rest gets the global default.
type Filter struct {
	key string
	// definitions keeps the addresses in key from being used again.
	definitions []*definition
	global, own []step
	// closed means that the global list picks what to accept, and its default rejects the rest.
	closed               bool
	ownDefault, fallback decision

	validates bool
	subject   subject
	// last is the last route, without its NLRI. epoch counts its changes.
	last  speaker.Route
	epoch uint64
}

type decision struct {
	action Action
	by     string
}

// step is a statement, with what it made of the last attributes that it saw.
// The prefixes of one attribute set then cost only the tests of the prefix.
type step struct {
	*statement
	epoch           uint64
	in, out         wire.Attrs
	matches, edited bool
}

// Filters makes one Filter for all who have equal rules.
type Filters struct {
	library   *Library
	validator Validator
	made      map[string]*Filter
	earlier   map[string]*Filter
}

// Filters returns a maker of filters. It reuses those of an earlier one, which
// may be nil, wherever nothing that they depend on has changed.
func (l *Library) Filters(validator Validator, earlier *Filters) *Filters {
	f := &Filters{library: l, validator: validator, made: map[string]*Filter{}}
	if earlier != nil {
		f.earlier = earlier.made
	}
	return f
}

// lost stands for a policy that a list names, and that no longer exists.
var lost = &definition{statements: []*statement{{by: "a policy that has been deleted", action: Reject}}}

// For returns the filter for some rules.
func (f *Filters) For(rules Rules) *Filter {
	var key strings.Builder
	var definitions []*definition
	for _, chain := range []Chain{rules.Global, rules.Own} {
		for _, name := range chain.Policies {
			d := cmp.Or(f.library.policies[name], lost)
			definitions = append(definitions, d)
			fmt.Fprintf(&key, "%p ", d)
		}
		fmt.Fprint(&key, chain.Default, rules.Unnamed, ";")
	}
	filter := cmp.Or(f.made[key.String()], f.earlier[key.String()])
	if filter == nil {
		filter = newFilter(rules, definitions)
		filter.key, filter.subject.validator = key.String(), f.validator
	}
	f.made[filter.key] = filter
	return filter
}

func newFilter(rules Rules, definitions []*definition) *Filter {
	f := &Filter{
		definitions: definitions, epoch: 1,
		ownDefault: decision{rules.Own.Default, "the neighbour's default"},
		fallback:   decision{cmp.Or(rules.Global.Default, Accept), "the global default"},
	}
	for i, d := range definitions {
		list := &f.own
		if i < len(rules.Global.Policies) {
			list = &f.global
		}
		for _, s := range d.statements {
			*list = append(*list, step{statement: s})
			f.validates = f.validates || s.validates
		}
	}
	f.closed = f.fallback.action == Reject && accepts(f.global)
	if rules.Unnamed && f.fallback.action == Accept {
		f.fallback = decision{Reject, "bgp.require_policy"}
	}
	return f
}

func accepts(steps []step) bool {
	return slices.ContainsFunc(steps, func(s step) bool { return s.action == Accept })
}

// Validates implements speaker.Policy.
func (f *Filter) Validates() bool { return f.validates }

// RejectsAll implements speaker.Policy.
func (f *Filter) RejectsAll() bool {
	if accepts(f.own) || f.ownDefault.action == Accept {
		return false
	}
	return f.ownDefault.action == Reject || f.fallback.action == Reject && !accepts(f.global)
}

// Judge implements speaker.Policy.
func (f *Filter) Judge(route *speaker.Route) (v speaker.Verdict) {
	f.subject.Route = *route
	if len(f.global)+len(f.own) > 0 {
		f.subject.NLRI = wire.NLRI{}
		if f.subject.Route != f.last {
			f.last = f.subject.Route
			f.epoch++
		}
		f.subject.NLRI = route.NLRI
	}
	d := f.run(f.global, &v)
	if d.action == Accept || d.action == Undecided && !f.closed {
		if own := f.run(f.own, &v); own.action != Undecided {
			d = own
		} else if f.ownDefault.action != Undecided {
			d = f.ownDefault
		}
	}
	if d.action == Undecided {
		d = f.fallback
	}
	v.Accept, v.By, v.Attrs = d.action == Accept, d.by, f.subject.Attrs
	return v
}

func (f *Filter) run(steps []step, v *speaker.Verdict) decision {
	s := &f.subject
	for i := range steps {
		it := &steps[i]
		if it.epoch != f.epoch || it.in != s.Attrs {
			it.epoch, it.in, it.edited, it.matches = f.epoch, s.Attrs, false, s.passes(it.tests)
		}
		if !it.matches {
			continue
		}
		v.ByPrefix = v.ByPrefix || len(it.prefixTests) > 0
		if !s.passes(it.prefixTests) {
			continue
		}
		if !it.edited && it.action != Reject {
			for _, e := range it.edits {
				s.Attrs = e(s)
			}
			it.out, it.edited = s.Attrs, true
		}
		if it.edited {
			s.Attrs = it.out
		}
		if it.action != Undecided {
			return decision{it.action, it.by}
		}
	}
	return decision{}
}

func (s *subject) passes(tests []test) bool {
	for _, t := range tests {
		if !t(s) {
			return false
		}
	}
	return true
}
