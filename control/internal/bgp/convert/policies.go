package convert

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	codec "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/policy"
)

// The file's words, in the order of the API's numbers.
var (
	matchWords       = []string{"any", "all", "invert"}
	comparisonWords  = []string{"eq", "ge", "le"}
	validationWords  = []string{"", "not-found", "valid", "invalid"}
	routeTypeWords   = []string{"", "internal", "external", "local"}
	originWords      = []string{"", "igp", "egp", "incomplete"}
	dispositionWords = []string{"", "accept-route", "reject-route"}
	optionWords      = []string{"add", "remove", "replace"}
)

// number returns the API's number for a word, or 0 for none.
func number[N ~int32, W ~string](words []string, word W) N {
	return N(max(slices.Index(words, strings.TrimPrefix(strings.ToLower(string(word)), "attribute-")), 0))
}

// checker keeps the first error of a conversion.
type checker struct{ err error }

func (c *checker) fail(format string, args ...any) {
	if c.err == nil {
		c.err = fmt.Errorf(format, args...)
	}
}

// word returns the file's word for one of the API's numbers.
func word[W ~string, N ~int32](c *checker, what string, words []string, n N) W {
	if n < 0 || int(n) >= len(words) {
		c.fail("%d is not a kind of %s", n, what)
		return ""
	}
	return W(words[n])
}

// narrow refuses a number that GoBGP would wrap.
func narrow[To uint8 | uint16 | uint32, From uint32 | uint64](c *checker, what string, n From) To {
	if From(To(n)) != n {
		c.fail("%s is %d, which is above the limit of %d", what, n, ^To(0))
	}
	return To(n)
}

// Pattern returns a line of a set as GoBGP lists it.
func Pattern(kind gobgp.DefinedType, line string) string {
	switch kind {
	case gobgp.DefinedType_NEIGHBOR:
		if prefix, ok := policy.ParseRange(line); ok {
			return prefix.String()
		}
	case gobgp.DefinedType_AS_PATH:
		line, _ = policy.PathPattern(line)
	case gobgp.DefinedType_COMMUNITY:
		return policy.CommunityPattern(line)
	case gobgp.DefinedType_EXT_COMMUNITY:
		return policy.ExtendedPattern(line)
	case gobgp.DefinedType_LARGE_COMMUNITY:
		return policy.LargePattern(line)
	}
	return line
}

// Sets returns the messages for sets that have been checked.
func Sets(sets *oc.DefinedSets) (all []*gobgp.DefinedSet) {
	add := func(kind gobgp.DefinedType, name string, lines []string) *gobgp.DefinedSet {
		set := &gobgp.DefinedSet{DefinedType: kind, Name: name, List: slices.Clone(lines)}
		if name != "" {
			all = append(all, set)
		}
		return set
	}
	for _, s := range sets.PrefixSets {
		set := add(gobgp.DefinedType_PREFIX, s.PrefixSetName, nil)
		for _, line := range s.PrefixList {
			prefix, least, most, _ := policy.ParsePrefix(line)
			set.Prefixes = append(set.Prefixes,
				&gobgp.Prefix{IpPrefix: prefix.String(), MaskLengthMin: uint32(least), MaskLengthMax: uint32(most)})
		}
	}
	for _, s := range sets.NeighborSets {
		add(gobgp.DefinedType_NEIGHBOR, s.NeighborSetName, s.NeighborInfoList)
	}
	for _, s := range sets.BgpDefinedSets.AsPathSets {
		add(gobgp.DefinedType_AS_PATH, s.AsPathSetName, s.AsPathList)
	}
	for _, s := range sets.BgpDefinedSets.CommunitySets {
		add(gobgp.DefinedType_COMMUNITY, s.CommunitySetName, s.CommunityList)
	}
	for _, s := range sets.BgpDefinedSets.ExtCommunitySets {
		add(gobgp.DefinedType_EXT_COMMUNITY, s.ExtCommunitySetName, s.ExtCommunityList)
	}
	for _, s := range sets.BgpDefinedSets.LargeCommunitySets {
		add(gobgp.DefinedType_LARGE_COMMUNITY, s.LargeCommunitySetName, s.LargeCommunityList)
	}
	return all
}

// SetsOf is the inverse of Sets.
func SetsOf(all []*gobgp.DefinedSet) (sets oc.DefinedSets, _ error) {
	bgp := &sets.BgpDefinedSets
	for _, s := range all {
		name, lines := s.GetName(), s.GetList()
		if name == "" {
			return sets, fmt.Errorf("a set has no name")
		}
		switch s.DefinedType {
		case gobgp.DefinedType_PREFIX:
			set := oc.PrefixSet{PrefixSetName: name}
			for _, p := range s.Prefixes {
				lengths := fmt.Sprint(p.GetMaskLengthMin(), "..", p.GetMaskLengthMax())
				set.PrefixList = append(set.PrefixList, oc.Prefix{IpPrefix: p.GetIpPrefix(), MasklengthRange: lengths})
			}
			sets.PrefixSets = append(sets.PrefixSets, set)
		case gobgp.DefinedType_NEIGHBOR:
			sets.NeighborSets = append(sets.NeighborSets, oc.NeighborSet{NeighborSetName: name, NeighborInfoList: lines})
		case gobgp.DefinedType_AS_PATH:
			bgp.AsPathSets = append(bgp.AsPathSets, oc.AsPathSet{AsPathSetName: name, AsPathList: lines})
		case gobgp.DefinedType_COMMUNITY:
			bgp.CommunitySets = append(bgp.CommunitySets, oc.CommunitySet{CommunitySetName: name, CommunityList: lines})
		case gobgp.DefinedType_EXT_COMMUNITY:
			set := oc.ExtCommunitySet{ExtCommunitySetName: name, ExtCommunityList: lines}
			bgp.ExtCommunitySets = append(bgp.ExtCommunitySets, set)
		case gobgp.DefinedType_LARGE_COMMUNITY:
			set := oc.LargeCommunitySet{LargeCommunitySetName: name, LargeCommunityList: lines}
			bgp.LargeCommunitySets = append(bgp.LargeCommunitySets, set)
		default:
			return sets, fmt.Errorf("set %q has the type %s, which no condition takes", name, s.DefinedType)
		}
	}
	return sets, nil
}

// Policy returns the message for a policy that has been checked. Each of its statements has a name.
func Policy(p *oc.PolicyDefinition) *gobgp.Policy {
	m := &gobgp.Policy{Name: p.Name}
	for i := range p.Statements {
		s := &p.Statements[i]
		m.Statements = append(m.Statements, &gobgp.Statement{
			Name: policy.StatementName(p, i), Conditions: conditions(&s.Conditions), Actions: actions(&s.Actions),
		})
	}
	return m
}

func matchSet[W ~string](name string, option W) *gobgp.MatchSet {
	if name == "" {
		return nil
	}
	return &gobgp.MatchSet{Name: name, Type: number[gobgp.MatchSet_Type](matchWords, option)}
}

func conditions(c *oc.Conditions) *gobgp.Conditions {
	bgp := &c.BgpConditions
	m := &gobgp.Conditions{
		PrefixSet:       matchSet(c.MatchPrefixSet.PrefixSet, c.MatchPrefixSet.MatchSetOptions),
		NeighborSet:     matchSet(c.MatchNeighborSet.NeighborSet, c.MatchNeighborSet.MatchSetOptions),
		AsPathSet:       matchSet(bgp.MatchAsPathSet.AsPathSet, bgp.MatchAsPathSet.MatchSetOptions),
		CommunitySet:    matchSet(bgp.MatchCommunitySet.CommunitySet, bgp.MatchCommunitySet.MatchSetOptions),
		ExtCommunitySet: matchSet(bgp.MatchExtCommunitySet.ExtCommunitySet, bgp.MatchExtCommunitySet.MatchSetOptions),
		RpkiResult:      number[int32](validationWords, bgp.RpkiValidationResult),
		RouteType:       number[gobgp.Conditions_RouteType](routeTypeWords, bgp.RouteType),
		Origin:          number[gobgp.RouteOriginType](originWords, bgp.OriginEq),
		NextHopInList:   bgp.NextHopInList,
	}
	m.LargeCommunitySet = matchSet(bgp.MatchLargeCommunitySet.LargeCommunitySet, bgp.MatchLargeCommunitySet.MatchSetOptions)
	if n := bgp.AsPathLength; n.Operator != "" {
		m.AsPathLength = &gobgp.AsPathLength{Type: number[gobgp.AsPathLength_Type](comparisonWords, n.Operator), Length: n.Value}
	}
	if n := bgp.CommunityCount; n.Operator != "" {
		m.CommunityCount = &gobgp.CommunityCount{Type: number[gobgp.CommunityCount_Type](comparisonWords, n.Operator), Count: n.Value}
	}
	for _, name := range bgp.AfiSafiInList {
		afi, safi := codec.RouteFamilyToAfiSafi(codec.AddressFamilyValueMap[string(name)])
		m.AfiSafiIn = append(m.AfiSafiIn, &gobgp.Family{Afi: gobgp.Family_Afi(afi), Safi: gobgp.Family_Safi(safi)})
	}
	return m
}

func communityAction(option string, lines []string) *gobgp.CommunityAction {
	if option == "" {
		return nil
	}
	return &gobgp.CommunityAction{Type: number[gobgp.CommunityAction_Type](optionWords, option), Communities: lines}
}

func actions(a *oc.Actions) *gobgp.Actions {
	bgp := &a.BgpActions
	plain, extended, large := &bgp.SetCommunity, &bgp.SetExtCommunity, &bgp.SetLargeCommunity
	m := &gobgp.Actions{
		RouteAction:    number[gobgp.RouteAction](dispositionWords, a.RouteDisposition),
		Community:      communityAction(plain.Options, plain.SetCommunityMethod.CommunitiesList),
		ExtCommunity:   communityAction(extended.Options, extended.SetExtCommunityMethod.CommunitiesList),
		LargeCommunity: communityAction(string(large.Options), large.SetLargeCommunityMethod.CommunitiesList),
	}
	if med := string(bgp.SetMed); med != "" {
		m.Med = &gobgp.MedAction{Type: gobgp.MedAction_REPLACE}
		m.Med.Value, _ = strconv.ParseInt(med, 10, 64)
		if med[0] == '+' || med[0] == '-' {
			m.Med.Type = gobgp.MedAction_MOD
		}
	}
	if p := bgp.SetAsPathPrepend; p.As != "" {
		as, _ := strconv.ParseUint(p.As, 10, 32)
		m.AsPrepend = &gobgp.AsPrependAction{Asn: uint32(as), Repeat: uint32(p.RepeatN), UseLeftMost: p.As == "last-as"}
	}
	switch hop := strings.ToLower(string(bgp.SetNextHop)); hop {
	case "":
	case "self", "unchanged", "peer-address":
		m.Nexthop = &gobgp.NexthopAction{Self: hop == "self", Unchanged: hop == "unchanged", PeerAddress: hop == "peer-address"}
	default:
		m.Nexthop = &gobgp.NexthopAction{Address: hop}
	}
	if bgp.SetLocalPref != 0 {
		m.LocalPref = &gobgp.LocalPrefAction{Value: bgp.SetLocalPref}
	}
	if origin := number[gobgp.RouteOriginType](originWords, bgp.SetRouteOrigin); origin != 0 {
		m.OriginAction = &gobgp.OriginAction{Origin: origin}
	}
	return m
}

// PolicyOf is the inverse of Policy.
func PolicyOf(m *gobgp.Policy) (oc.PolicyDefinition, error) {
	p, c := oc.PolicyDefinition{Name: m.GetName()}, &checker{}
	for _, s := range m.GetStatements() {
		p.Statements = append(p.Statements, oc.Statement{
			Name:       s.GetName(),
			Conditions: c.conditions(cmp.Or(s.GetConditions(), &gobgp.Conditions{})),
			Actions:    c.actions(cmp.Or(s.GetActions(), &gobgp.Actions{})),
		})
	}
	return p, c.err
}

func matchSetOf[W ~string](c *checker, m *gobgp.MatchSet) (string, W) {
	if m.GetName() == "" {
		return "", ""
	}
	return m.Name, word[W](c, "match", matchWords, m.Type)
}

func (c *checker) conditions(m *gobgp.Conditions) (out oc.Conditions) {
	type restricted = oc.MatchSetOptionsRestrictedType
	type option = oc.MatchSetOptionsType
	bgp := &out.BgpConditions
	path, plain, extended, large := &bgp.MatchAsPathSet, &bgp.MatchCommunitySet, &bgp.MatchExtCommunitySet, &bgp.MatchLargeCommunitySet
	out.MatchPrefixSet.PrefixSet, out.MatchPrefixSet.MatchSetOptions = matchSetOf[restricted](c, m.PrefixSet)
	out.MatchNeighborSet.NeighborSet, out.MatchNeighborSet.MatchSetOptions = matchSetOf[restricted](c, m.NeighborSet)
	path.AsPathSet, path.MatchSetOptions = matchSetOf[option](c, m.AsPathSet)
	plain.CommunitySet, plain.MatchSetOptions = matchSetOf[option](c, m.CommunitySet)
	extended.ExtCommunitySet, extended.MatchSetOptions = matchSetOf[option](c, m.ExtCommunitySet)
	large.LargeCommunitySet, large.MatchSetOptions = matchSetOf[option](c, m.LargeCommunitySet)
	bgp.RpkiValidationResult = word[oc.RpkiValidationResultType](c, "RPKI result", validationWords, max(m.RpkiResult, 0))
	bgp.RouteType = word[oc.RouteType](c, "route", routeTypeWords, m.RouteType)
	bgp.OriginEq = word[oc.BgpOriginAttrType](c, "origin", originWords, m.Origin)
	bgp.NextHopInList = m.NextHopInList
	if n := m.AsPathLength; n != nil {
		operator := word[oc.AttributeComparison](c, "comparison", comparisonWords, n.Type)
		bgp.AsPathLength = oc.AsPathLength{Operator: operator, Value: n.Length}
	}
	if n := m.CommunityCount; n != nil {
		operator := word[oc.AttributeComparison](c, "comparison", comparisonWords, n.Type)
		bgp.CommunityCount = oc.CommunityCount{Operator: operator, Value: n.Count}
	}
	for _, f := range m.AfiSafiIn {
		bgp.AfiSafiInList = append(bgp.AfiSafiInList, oc.AfiSafiType(FamilyName(f)))
	}
	return out
}

func (c *checker) communityAction(m *gobgp.CommunityAction) (string, []string) {
	if m == nil {
		return "", nil
	}
	return word[string](c, "community action", optionWords, m.Type), m.Communities
}

func (c *checker) actions(m *gobgp.Actions) (out oc.Actions) {
	bgp := &out.BgpActions
	out.RouteDisposition = word[oc.RouteDisposition](c, "route action", dispositionWords, m.RouteAction)
	bgp.SetCommunity.Options, bgp.SetCommunity.SetCommunityMethod.CommunitiesList = c.communityAction(m.Community)
	bgp.SetExtCommunity.Options, bgp.SetExtCommunity.SetExtCommunityMethod.CommunitiesList = c.communityAction(m.ExtCommunity)
	option, lines := c.communityAction(m.LargeCommunity)
	bgp.SetLargeCommunity.Options = oc.BgpSetCommunityOptionType(option)
	bgp.SetLargeCommunity.SetLargeCommunityMethod.CommunitiesList = lines
	switch med := m.Med; {
	case med == nil:
	case med.Type == gobgp.MedAction_MOD:
		bgp.SetMed = oc.BgpSetMedType(fmt.Sprintf("%+d", med.Value))
	case med.Value < 0 || med.Value > math.MaxUint32:
		c.fail("a MED cannot be %d", med.Value)
	default:
		bgp.SetMed = oc.BgpSetMedType(fmt.Sprint(med.Value))
	}
	if p := m.AsPrepend; p != nil {
		bgp.SetAsPathPrepend = oc.SetAsPathPrepend{As: fmt.Sprint(p.Asn), RepeatN: narrow[uint8](c, "repeat", p.Repeat)}
		if p.UseLeftMost {
			bgp.SetAsPathPrepend.As = "last-as"
		}
	}
	switch hop := m.Nexthop; {
	case hop.GetSelf():
		bgp.SetNextHop = "self"
	case hop.GetUnchanged():
		bgp.SetNextHop = "unchanged"
	case hop.GetPeerAddress():
		bgp.SetNextHop = "peer-address"
	default:
		bgp.SetNextHop = oc.BgpNextHopType(hop.GetAddress())
	}
	bgp.SetLocalPref = m.LocalPref.GetValue()
	bgp.SetRouteOrigin = word[oc.BgpOriginAttrType](c, "origin", originWords, m.OriginAction.GetOrigin())
	return out
}
