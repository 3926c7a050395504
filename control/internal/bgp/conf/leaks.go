package conf

import (
	"fmt"
	"slices"
	"strings"

	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/policy"
	"carom/control/internal/problem"
)

// The directions.
const (
	Import = iota
	Export
)

// Directions names them.
var Directions = [2]string{"import", "export"}

// Applied returns what an apply-policy table says of a direction.
func Applied(a *oc.ApplyPolicy, direction int) policy.Chain {
	c, verdict := policy.Chain{Policies: a.Config.ImportPolicyList}, a.Config.DefaultImportPolicy
	if direction == Export {
		c.Policies, verdict = a.Config.ExportPolicyList, a.Config.DefaultExportPolicy
	}
	switch verdict {
	case oc.DEFAULT_POLICY_TYPE_ACCEPT_ROUTE:
		c.Default = policy.Accept
	case oc.DEFAULT_POLICY_TYPE_REJECT_ROUTE:
		c.Default = policy.Reject
	}
	return c
}

func (f *File) statements(c policy.Chain) (all []oc.Statement) {
	for _, p := range f.PolicyDefinitions {
		if slices.Contains(c.Policies, p.Name) {
			all = append(all, p.Statements...)
		}
	}
	return all
}

// concerns reports whether a statement can match a neighbour's routes.
func (f *File) concerns(s oc.Statement, address string) bool {
	m := s.Conditions.MatchNeighborSet
	i := slices.IndexFunc(f.DefinedSets.NeighborSets, func(set oc.NeighborSet) bool { return set.NeighborSetName == m.NeighborSet })
	if i < 0 || len(f.DefinedSets.NeighborSets[i].NeighborInfoList) == 0 {
		return true
	}
	neighbor, _ := policy.ParseRange(address)
	return slices.ContainsFunc(f.DefinedSets.NeighborSets[i].NeighborInfoList, func(text string) bool {
		member, _ := policy.ParseRange(text)
		return member.Overlaps(neighbor)
	}) != (m.MatchSetOptions == oc.MATCH_SET_OPTIONS_RESTRICTED_TYPE_INVERT)
}

// Names reports whether a neighbour has a policy of its own or of its group, or
// is in a neighbour set that a global policy lists.
func (f *File) Names(n *oc.Neighbor, direction int) bool {
	own := Applied(&n.ApplyPolicy, direction)
	return len(own.Policies) > 0 || own.Default != policy.Undecided ||
		slices.ContainsFunc(f.statements(Applied(&f.Global.ApplyPolicy, direction)), func(s oc.Statement) bool {
			m := s.Conditions.MatchNeighborSet
			return m.NeighborSet != "" && m.MatchSetOptions != oc.MATCH_SET_OPTIONS_RESTRICTED_TYPE_INVERT && f.concerns(s, n.State.NeighborAddress)
		})
}

// Rules returns all that applies to a neighbour's routes. required is RFC 8212.
func (f *File) Rules(n *oc.Neighbor, direction int, required bool) policy.Rules {
	return policy.Rules{
		Global: Applied(&f.Global.ApplyPolicy, direction), Own: Applied(&n.ApplyPolicy, direction),
		Unnamed: required && f.External(n) && !f.Names(n, direction),
	}
}

// External reports whether a neighbour may be outside our AS and our confederation.
func (f *File) External(n *oc.Neighbor) bool {
	return n.Config.PeerAs != n.Config.LocalAs && n.Config.PeerAs != f.Global.Config.As && !n.IsConfederationMember(&f.Global)
}

// decides reports whether some statement gives a verdict on a neighbour's routes.
func (f *File) decides(c policy.Chain, n *oc.Neighbor, verdict oc.RouteDisposition) bool {
	return slices.ContainsFunc(f.statements(c), func(s oc.Statement) bool {
		return s.Actions.RouteDisposition == verdict && f.concerns(s, n.State.NeighborAddress)
	})
}

// open reports whether a neighbour is sent every route without the file saying so.
func (f *File) open(n *oc.Neighbor) bool {
	own, global := Applied(&n.ApplyPolicy, Export), Applied(&f.Global.ApplyPolicy, Export)
	acceptsAll := slices.ContainsFunc(f.statements(own), func(s oc.Statement) bool {
		return s.Actions.RouteDisposition == oc.ROUTE_DISPOSITION_ACCEPT_ROUTE && s.Conditions.Equal(&oc.Conditions{})
	})
	return own.Default == policy.Undecided && global.Default != policy.Reject && !acceptsAll &&
		!f.decides(own, n, oc.ROUTE_DISPOSITION_REJECT_ROUTE) && !f.decides(global, n, oc.ROUTE_DISPOSITION_REJECT_ROUTE)
}

// PolicyWarnings names the eBGP neighbours that would be sent another's routes
// for want of a policy or, if one is required, that exchange nothing.
func (f *File) PolicyWarnings(required bool) (warnings []problem.Problem) {
	all, _ := f.Sessions() // Read has checked them
	external := slices.DeleteFunc(all, func(n oc.Neighbor) bool {
		return n.Config.PeerAs == n.Config.LocalAs || n.IsConfederationMember(&f.Global) || n.Config.AdminDown
	})
	var leaks []string
	var unnamed [2][]string
	for _, n := range external {
		for d := range Directions {
			if required && !f.Names(&n, d) && !f.decides(Applied(&f.Global.ApplyPolicy, d), &n, oc.ROUTE_DISPOSITION_ACCEPT_ROUTE) {
				unnamed[d] = append(unnamed[d], Name(&n))
			}
		}
		// Without a peer-as, a range of neighbours may hold several networks.
		another := slices.ContainsFunc(external, func(o oc.Neighbor) bool {
			return o.Config.PeerAs != n.Config.PeerAs || n.Config.PeerAs == 0 && (len(external) > 1 || strings.Contains(Name(&n), "/"))
		})
		if another && !n.RouteServer.Config.RouteServerClient && f.open(&n) && (!required || f.Names(&n, Export)) {
			leaks = append(leaks, Name(&n))
		}
	}
	if len(leaks) > 0 {
		cure := "give each an export policy and an import policy, and set bgp.require_policy = true"
		if required {
			cure = "give each a default-export-policy"
		}
		warnings = append(warnings, problem.BGPLeak.Of("",
			"routes from other eBGP neighbours leak to %s, which no export policy restricts: %s", some(leaks), cure))
	}
	for d, names := range unnamed {
		if len(names) > 0 {
			warnings = append(warnings,
				problem.BGPNoPolicy.Of(Directions[d],
					"bgp.require_policy lets no route be %[1]sed for %[2]s: give each an %[1]s policy, "+
						"or a default-%[1]s-policy", Directions[d], some(names)))
		}
	}
	return warnings
}

func some(names []string) string {
	const shown = 8
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
	}
	return strings.Join(names, ", ")
}
