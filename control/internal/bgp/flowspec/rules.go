package flowspec

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"carom/internal/api"
	"carom/internal/traffic/filter"
)

// The limits of what is enforced. The routes with the least precedence are left out.
const (
	MaxRules   = 4096
	maxEntries = 32768
)

// Route is a flow specification with its actions.
type Route struct {
	*Spec
	// Communities are the extended ones, as on the wire.
	Communities [][]byte
	// Invalid is why it has failed validation, or nil.
	Invalid error
}

// actions returns a route's rules without their matches, and what it asks for besides.
func (r *Route) actions() (rules []filter.Rule, unmet error) {
	const (
		rateBytes, action, marking, ratePackets = 0x8006, 0x8007, 0x8009, 0x800c
		goOn, sample                            = 1, 2
	)
	var mark *filter.Rule
	var flags byte
	for _, c := range r.Communities {
		switch kind := binary.BigEndian.Uint16(c); {
		case slices.Contains([]uint16{0x8008, 0x8108, 0x8208, 0x0800, 0x010c, 0x000c, 0x000d, 0x800b}, kind):
			unmet = errors.New("redirection is not supported")
		case len(c) != 8:
		case kind == rateBytes || kind == ratePackets:
			rate := float64(math.Float32frombits(binary.BigEndian.Uint32(c[4:])))
			if math.IsNaN(rate) {
				unmet = errors.New("its rate is not a number")
			} else {
				rules = append(rules, filter.Limit(r.Text, rate, kind == rateBytes))
			}
		case kind == marking:
			mark = &filter.Rule{Name: r.Text, Action: filter.Mark, DSCP: c[7] & 63}
		case kind == action:
			flags |= c[7]
		}
	}
	if flags&sample != 0 {
		unmet = cmp.Or(unmet, errors.New("sampling is not supported"))
	}
	if slices.ContainsFunc(rules, func(r filter.Rule) bool { return r.Action == filter.Drop }) {
		return []filter.Rule{{Name: r.Text, Action: filter.Drop}}, unmet
	}
	if rules = slices.DeleteFunc(rules, func(r filter.Rule) bool { return r.Action == filter.Accept }); mark != nil {
		rules = append(rules, *mark)
	}
	if len(rules) == 0 && flags&goOn == 0 {
		rules = []filter.Rule{{Name: r.Text, Action: filter.Accept}}
	}
	for i := range rules {
		rules[i].Continue = i < len(rules)-1 || flags&goOn != 0
	}
	return rules, unmet
}

// Rules sorts routes by precedence, and returns the rules that enforce them and what they leave undone.
func Rules(routes []Route) (rules []filter.Rule, refused []api.FilterRule) {
	slices.SortFunc(routes, func(a, b Route) int { return cmp.Or(compare(a.Spec, b.Spec), cmp.Compare(a.Text, b.Text)) })
	entries, full := 0.0, false
	for _, r := range routes {
		own, why := r.actions()
		switch {
		case r.Invalid != nil:
			own, why = nil, r.Invalid
		case r.flaw == nil:
		case len(own) == 0 || own[len(own)-1].Continue || own[0].Action == filter.Drop || len(r.components) == 0:
			own, why = nil, r.flaw
		default:
			// It would have kept later rules off its packets, which must not now be treated worse.
			own, why = []filter.Rule{{Name: r.Text + ", as far as it can be matched"}}, fmt.Errorf("%w; later rules spare all that it may match", r.flaw)
		}
		for i := range own {
			own[i].Matches = r.matches
			if entries += own[i].Size(); own[i].Continue {
				own[i].Name += ", and then later rules"
			}
		}
		if full = full || len(rules)+len(own) > MaxRules || entries > maxEntries; full && own != nil {
			own, why = nil, fmt.Errorf("it is past the limit of %d rules or %d combinations", MaxRules, maxEntries)
		}
		if rules = append(rules, own...); why != nil && len(refused) < MaxRules {
			refused = append(refused, api.FilterRule{Match: r.Text, NotEnforced: why.Error()})
		}
	}
	return rules, refused
}
