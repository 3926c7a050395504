package bgp

import (
	"cmp"
	"slices"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/native"
)

const (
	globalTable = "global"
	// filterName heads the lists that `gobgp global policy` shows.
	filterName = "carom-applies-the-global-and-neighbor-policies"
)

// filters stand first in GoBGP's global lists of policies, and give every
// verdict. The rest of each list is the user's.
type filters struct {
	hooks [2]*native.Policy
	// assignment is where they were put, and held what it had then.
	assignment *native.Assignment
	held       native.Assignment
	// selects is conf.File.Selects.
	selects [2]bool
}

// hook puts the filters back, wherever the API may have removed them.
func (e *Embedded) hook() {
	f, policy := &e.filters, e.in.Policy
	a := policy.AssignmentMap[globalTable]
	if a == nil || e.in.GlobalRib == nil {
		return // GoBGP has not started
	}
	if f.hooks[conf.Import] == nil {
		f.hooks = [2]*native.Policy{native.Filter(e.importFilter).Policy(filterName), native.Filter(e.exportFilter).Policy(filterName)}
	}
	for d, hook := range f.hooks {
		// SetPolicies assigns the lists anew by name, and fails on ours.
		if a != f.assignment && f.assignment != nil {
			a[d] = native.Chain{Default: f.held[d].Default}
			for _, old := range f.held[d].Policies[1:] {
				if p := policy.PolicyMap[old.Name]; p != nil {
					a[d].Policies = append(a[d].Policies, p)
				}
			}
		}
		if list := a[d].Policies; len(list) == 0 || list[0] != hook {
			a[d].Policies = append([]*native.Policy{hook}, slices.DeleteFunc(list, func(p *native.Policy) bool { return p == hook })...)
		}
	}
	f.assignment, f.held = a, *a
	e.watchWithdrawals()
}

func (e *Embedded) importFilter(p *native.Path, options *native.PolicyOptions) *native.Path {
	s := e.sessions[native.Source(p)]
	accepted := e.filter(conf.Import, s, p, options)
	// The API is only listing accepted paths. It would store what the policy made
	// of one as if the neighbour had sent that.
	if s != nil && options.Info == nil && accepted != nil {
		return p
	}
	e.touch(prefixOf(native.NLRI(p)))
	// A filter against hearing our own prefixes must not keep us from announcing them.
	if accepted == nil && s == nil && e.isOurs(p) {
		return p
	}
	return accepted
}

func (e *Embedded) exportFilter(p *native.Path, options *native.PolicyOptions) *native.Path {
	s := e.sessions[options.Info]
	if !e.exporting {
		// GoBGP is passing on its own choice, which settle may yet overrule.
		if open := e.best.prefix; s.managed && open.IsValid() && open == prefixOf(native.NLRI(p)) {
			return nil
		}
		e.dumped = true
	}
	if p.IsNexthopInvalid {
		return nil
	}
	// A policy may add such a community for the neighbour's sake, or remove one.
	after := e.filter(conf.Export, s, p, options)
	if after != nil && native.Source(p).Address != nil && s.barredBy(p) && s.barredBy(after) {
		return nil
	}
	return after
}

// barredBy applies the communities of RFC 1997, which GoBGP does not.
func (s *session) barredBy(p *native.Path) bool {
	return slices.ContainsFunc(communitiesOf(attributesOf(p)), func(c uint32) bool {
		switch wire.WellKnownCommunity(c) {
		case wire.COMMUNITY_NO_ADVERTISE:
			return true
		case wire.COMMUNITY_NO_EXPORT:
			return s.external()
		case wire.COMMUNITY_NO_EXPORT_SUBCONFED:
			return !s.internal
		}
		return false
	})
}

func attributesOf(p *native.Path) attributes {
	return func(kind wire.BGPAttrType) wire.PathAttributeInterface { return native.Attribute(p, kind) }
}

// filter runs the global policies and then the neighbour's. Either may reject.
// s is nil for a local path on its way in.
func (e *Embedded) filter(direction int, s *session, p *native.Path, options *native.PolicyOptions) *native.Path {
	global, verdict := &e.filters.assignment[direction], native.Undecided
	for i := 1; i < len(global.Policies) && verdict == native.Undecided; i++ {
		verdict, p = native.Apply(global.Policies[i], e.log, p, options)
	}
	if verdict == native.Reject || verdict == native.Undecided && global.Default == native.Reject && e.filters.selects[direction] {
		return nil
	}
	if verdict == native.Undecided && (s == nil || !e.required || !s.external() || s.named[direction]) {
		verdict = global.Default
	}
	if s != nil {
		chain, own := &s.chains[direction], native.Undecided
		for i := 0; i < len(chain.Policies) && own == native.Undecided; i++ {
			policy := e.in.Policy.PolicyMap[chain.Policies[i]]
			if policy == nil { // the API has deleted it
				return nil
			}
			own, p = native.Apply(policy, e.log, p, options)
		}
		verdict = cmp.Or(own, chain.Default, verdict)
	}
	if verdict != native.Accept {
		return nil
	}
	return p
}
