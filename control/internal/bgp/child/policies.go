package child

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"google.golang.org/protobuf/proto"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/convert"
	"carom/control/internal/bgp/policy"
)

// GoBGP ignores a neighbour's own policies. So each direction gets one global
// policy that gives the verdicts of policy.Filter, in these parts:
//
//  1. On export, the communities of RFC 1997, which GoBGP does not obey.
//  2. The global list. A statement that accepts only marks the route with a
//     community, if a neighbour's list has yet to see it.
//  3. For each class of neighbours, its list on a neighbour set, and then its default.

// globalNames are the names of those two policies.
var globalNames = [2]string{"carom-import", "carom-export"}

const accept, reject = gobgp.RouteAction_ACCEPT, gobgp.RouteAction_REJECT

// class is the addresses that have the same rules.
type class struct {
	rules  policy.Rules
	ranges []netip.Prefix
}

type translator struct {
	*gobgp.SetPoliciesRequest
	file      *conf.File
	defined   map[string]*gobgp.Policy
	direction int
	out       *gobgp.Policy
}

func translate(file *conf.File, sessions []oc.Neighbor, required bool) (*gobgp.SetPoliciesRequest, error) {
	t := &translator{
		SetPoliciesRequest: &gobgp.SetPoliciesRequest{DefinedSets: convert.Sets(&file.DefinedSets)},
		file:               file, defined: map[string]*gobgp.Policy{},
	}
	for i := range file.PolicyDefinitions {
		p := convert.Policy(&file.PolicyDefinitions[i])
		for j, s := range p.Statements {
			s.Name = fmt.Sprintf("%s/%d", p.Name, j) // GoBGP lets no two policies share a name here
		}
		t.defined[p.Name], t.Policies = p, append(t.Policies, p)
	}
	sessions = slices.DeleteFunc(slices.Clone(sessions), func(n oc.Neighbor) bool { return n.RouteServer.Config.RouteServerClient })
	for t.direction = range conf.Directions {
		t.out = &gobgp.Policy{Name: globalNames[t.direction]}
		classes, err := t.classify(sessions, required)
		if err != nil {
			return nil, err
		}
		if t.direction == conf.Export {
			t.wellKnown(sessions)
		}
		if err := t.lists(classes); err != nil {
			return nil, err
		}
		t.Policies = append(t.Policies, t.out)
	}
	return t.SetPoliciesRequest, nil
}

// rangeOf returns a neighbour's addresses. GoBGP's policies do not see a zone or an interface.
func rangeOf(n *oc.Neighbor) netip.Prefix {
	if n.Config.NeighborInterface != "" {
		return netip.MustParsePrefix("fe80::/10")
	}
	prefix, _ := policy.ParseRange(n.State.NeighborAddress)
	return prefix
}

// classify puts the longer prefixes first, so that the first class to match a neighbour is its own.
func (t *translator) classify(sessions []oc.Neighbor, required bool) (classes []*class, _ error) {
	byRules, byRange := map[string]*class{}, map[netip.Prefix]*class{}
	for _, n := range sessions {
		rules, prefix := t.file.Rules(&n, t.direction, required), rangeOf(&n)
		key := fmt.Sprintf("%q %v %v %d", rules.Own.Policies, rules.Own.Default, rules.Unnamed, hostBits(prefix))
		if byRules[key] == nil {
			byRules[key] = &class{rules: rules}
			classes = append(classes, byRules[key])
		}
		c := byRules[key]
		if other := cmp.Or(byRange[prefix], c); other != c {
			return nil, fmt.Errorf("GoBGP cannot tell %s from another link-local neighbour: give them the same %s policy, or different addresses",
				conf.Name(&n), conf.Directions[t.direction])
		}
		byRange[prefix], c.ranges = c, append(c.ranges, prefix)
	}
	slices.SortStableFunc(classes, func(a, b *class) int { return cmp.Compare(hostBits(a.ranges[0]), hostBits(b.ranges[0])) })
	return classes, nil
}

func hostBits(p netip.Prefix) int { return p.Addr().BitLen() - p.Bits() }

// set defines a set, unless it has been, and returns the match on it.
func (t *translator) set(kind gobgp.DefinedType, lines ...string) *gobgp.MatchSet {
	i := slices.IndexFunc(t.DefinedSets, func(s *gobgp.DefinedSet) bool { return s.DefinedType == kind && slices.Equal(s.List, lines) })
	if i < 0 {
		i = len(t.DefinedSets)
		t.DefinedSets = append(t.DefinedSets, &gobgp.DefinedSet{DefinedType: kind, Name: fmt.Sprint("carom-set-", i), List: lines})
	}
	return &gobgp.MatchSet{Name: t.DefinedSets[i].Name}
}

func (t *translator) neighbors(ranges []netip.Prefix) *gobgp.MatchSet {
	lines := make([]string, len(ranges))
	for i, prefix := range ranges {
		lines[i] = prefix.String()
	}
	return t.set(gobgp.DefinedType_NEIGHBOR, lines...)
}

func (t *translator) add(c *gobgp.Conditions, a *gobgp.Actions) {
	name := fmt.Sprint(t.out.Name, "/", len(t.out.Statements))
	t.out.Statements = append(t.out.Statements, &gobgp.Statement{Name: name, Conditions: c, Actions: a})
}

func (t *translator) wellKnown(sessions []oc.Neighbor) {
	barred := map[string][]netip.Prefix{"no-advertise": everyone}
	for _, n := range sessions {
		if t.file.External(&n) {
			barred["no-export"] = append(barred["no-export"], rangeOf(&n))
		}
		if t.file.External(&n) || n.IsConfederationMember(&t.file.Global) {
			barred["no-export-subconfed"] = append(barred["no-export-subconfed"], rangeOf(&n))
		}
	}
	for _, name := range []string{"no-advertise", "no-export", "no-export-subconfed"} {
		for _, from := range []gobgp.Conditions_RouteType{gobgp.Conditions_ROUTE_TYPE_INTERNAL, gobgp.Conditions_ROUTE_TYPE_EXTERNAL} {
			if len(barred[name]) > 0 {
				community := t.set(gobgp.DefinedType_COMMUNITY, name)
				t.add(&gobgp.Conditions{RouteType: from, CommunitySet: community, NeighborSet: t.neighbors(barred[name])},
					&gobgp.Actions{RouteAction: reject})
			}
		}
	}
}

// everyone matches every neighbour, and no path that was added here.
var everyone = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// statements returns copies of those in a list. A policy that has been deleted rejects.
func (t *translator) statements(chain policy.Chain) (all []*gobgp.Statement) {
	for _, name := range chain.Policies {
		if t.defined[name] == nil {
			return append(all, &gobgp.Statement{Conditions: &gobgp.Conditions{}, Actions: &gobgp.Actions{RouteAction: reject}})
		}
		all = append(all, proto.Clone(t.defined[name]).(*gobgp.Policy).Statements...)
	}
	return all
}

func accepts(s *gobgp.Statement) bool { return s.Actions.RouteAction == accept }

func (t *translator) lists(classes []*class) error {
	chain := conf.Applied(&t.file.Global.ApplyPolicy, t.direction)
	global := t.statements(chain)
	selects := slices.ContainsFunc(global, accepts)
	var m *mark
	if selects && slices.ContainsFunc(classes, func(c *class) bool { return len(c.rules.Own.Policies) > 0 || c.rules.Own.Default == policy.Reject }) {
		if m = t.chooseMark(global); m == nil {
			return fmt.Errorf("GoBGP cannot run the neighbours' %s policies after a global list that accepts routes and uses both communities and "+
				"large communities: move its statements to the neighbours' lists", conf.Directions[t.direction])
		}
		t.add(&gobgp.Conditions{}, m.removal()) // a neighbour may have sent it
	}
	marking := false
	for _, s := range global {
		if marking {
			*m.condition(s.Conditions) = m.absent
		}
		if m != nil && accepts(s) {
			m.addTo(s.Actions)
			s.Actions.RouteAction, marking = gobgp.RouteAction_NONE, true
		}
		// No import policy keeps us from announcing our own prefixes.
		if s.Actions.RouteAction == reject && t.direction == conf.Import {
			t.restrict(s, everyone)
		} else {
			t.add(s.Conditions, s.Actions)
		}
	}
	// What the global list has not accepted goes no further, unless a neighbour's policy may yet accept it.
	for _, c := range classes {
		if chain.Default == policy.Reject && selects || c.rules.Unnamed && c.ranges[0].IsSingleIP() {
			t.rejectUnmarked(m, c.ranges)
		} else if c.rules.Unnamed {
			t.rejectUnmarked(m, exclusive(c, classes))
		}
	}
	if m != nil {
		t.add(&gobgp.Conditions{}, m.removal())
	}
	for _, c := range classes {
		for _, s := range t.statements(c.rules.Own) {
			t.restrict(s, c.ranges)
		}
		verdict := accept
		if c.rules.Own.Default == policy.Reject || c.rules.Own.Default == policy.Undecided && chain.Default == policy.Reject && !selects {
			verdict = reject
		}
		t.add(&gobgp.Conditions{NeighborSet: t.neighbors(c.ranges)}, &gobgp.Actions{RouteAction: verdict})
	}
	// A neighbour that is no longer in the file gets nothing while its session ends.
	t.add(&gobgp.Conditions{NeighborSet: t.neighbors(everyone)}, &gobgp.Actions{RouteAction: reject})
	t.add(&gobgp.Conditions{}, &gobgp.Actions{RouteAction: accept})
	return nil
}

func (t *translator) rejectUnmarked(m *mark, ranges []netip.Prefix) {
	if len(ranges) == 0 {
		return
	}
	c := &gobgp.Conditions{NeighborSet: t.neighbors(ranges)}
	if m != nil {
		*m.condition(c) = m.absent
	}
	t.add(c, &gobgp.Actions{RouteAction: reject})
}

// exclusive returns the addresses of a class that no earlier class has.
func exclusive(c *class, classes []*class) (ranges []netip.Prefix) {
	var earlier []netip.Prefix
	for _, other := range classes[:slices.Index(classes, c)] {
		earlier = append(earlier, other.ranges...)
	}
	for _, prefix := range c.ranges {
		ranges = appendPart(ranges, prefix, earlier, false)
	}
	return ranges
}

// restrict adds a statement for some neighbours only, which its own neighbour set may narrow.
func (t *translator) restrict(s *gobgp.Statement, ranges []netip.Prefix) {
	sets := t.file.DefinedSets.NeighborSets
	own := s.Conditions.NeighborSet
	if i := slices.IndexFunc(sets, func(set oc.NeighborSet) bool { return own != nil && set.NeighborSetName == own.Name }); i >= 0 {
		var members, narrowed []netip.Prefix
		for _, line := range sets[i].NeighborInfoList {
			prefix, _ := policy.ParseRange(line)
			members = append(members, prefix)
		}
		for _, prefix := range ranges {
			narrowed = appendPart(narrowed, prefix, members, own.Type != gobgp.MatchSet_INVERT && len(members) > 0)
		}
		ranges = narrowed
	}
	if len(ranges) > 0 { // an empty set would match everyone
		s.Conditions.NeighborSet = t.neighbors(ranges)
		t.add(s.Conditions, s.Actions)
	}
}

// appendPart appends the part of a prefix that is inside a set, or else the part outside.
func appendPart(parts []netip.Prefix, prefix netip.Prefix, set []netip.Prefix, inside bool) []netip.Prefix {
	set = slices.DeleteFunc(slices.Clone(set), func(p netip.Prefix) bool { return !p.Overlaps(prefix) })
	covered := slices.ContainsFunc(set, func(p netip.Prefix) bool { return p.Bits() <= prefix.Bits() })
	if covered || len(set) == 0 {
		if covered == inside {
			parts = append(parts, prefix)
		}
		return parts
	}
	raw := prefix.Addr().AsSlice()
	raw[prefix.Bits()/8] |= 0x80 >> (prefix.Bits() % 8)
	upper, _ := netip.AddrFromSlice(raw)
	parts = appendPart(parts, netip.PrefixFrom(prefix.Addr(), prefix.Bits()+1), set, inside)
	return appendPart(parts, netip.PrefixFrom(upper, prefix.Bits()+1), set, inside)
}

// mark is a community of a reserved AS, which says that the global list has accepted a route.
type mark struct {
	text      string
	absent    *gobgp.MatchSet
	condition func(*gobgp.Conditions) **gobgp.MatchSet
	action    func(*gobgp.Actions) **gobgp.CommunityAction
}

// chooseMark finds a kind of community that is free where it is needed, for a
// statement has room for only one condition and one action of each kind.
func (t *translator) chooseMark(global []*gobgp.Statement) *mark {
	marks := map[gobgp.DefinedType]*mark{
		gobgp.DefinedType_LARGE_COMMUNITY: {
			text:      "4294967295:4294967295:4294967295",
			condition: func(c *gobgp.Conditions) **gobgp.MatchSet { return &c.LargeCommunitySet },
			action:    func(a *gobgp.Actions) **gobgp.CommunityAction { return &a.LargeCommunity },
		},
		gobgp.DefinedType_COMMUNITY: {
			text:      "65535:65279",
			condition: func(c *gobgp.Conditions) **gobgp.MatchSet { return &c.CommunitySet },
			action:    func(a *gobgp.Actions) **gobgp.CommunityAction { return &a.Community },
		},
	}
	first := slices.IndexFunc(global, accepts)
	for _, kind := range []gobgp.DefinedType{gobgp.DefinedType_LARGE_COMMUNITY, gobgp.DefinedType_COMMUNITY} {
		m, free := marks[kind], true
		for i, s := range global {
			free = free && (i <= first || *m.condition(s.Conditions) == nil)
			free = free && (!accepts(s) || (*m.action(s.Actions)).GetType() != gobgp.CommunityAction_REMOVE)
		}
		if free {
			m.absent = t.set(kind, m.text)
			m.absent.Type = gobgp.MatchSet_INVERT
			return m
		}
	}
	return nil
}

func (m *mark) addTo(a *gobgp.Actions) {
	old := *m.action(a)
	*m.action(a) = &gobgp.CommunityAction{Type: old.GetType(), Communities: append(old.GetCommunities(), m.text)}
}

func (m *mark) removal() *gobgp.Actions {
	a := &gobgp.Actions{}
	*m.action(a) = &gobgp.CommunityAction{Type: gobgp.CommunityAction_REMOVE, Communities: []string{m.text}}
	return a
}
