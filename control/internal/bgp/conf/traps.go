package conf

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/policy"
)

// checkInversions warns of "reject all but these prefixes" that is written for
// one family, on a session that carries both. A prefix set never matches a
// route of the other family, even inverted.
func (f *File) checkInversions() {
	all, _ := f.Sessions() // they have been checked
	for _, n := range all {
		for d := range Directions {
			own, global := f.statements(Applied(&n.ApplyPolicy, d)), f.statements(Applied(&f.Global.ApplyPolicy, d))
			inverted := map[oc.AfiSafiType]string{}
			closed := Applied(&n.ApplyPolicy, d).Default == policy.Reject ||
				Applied(&f.Global.ApplyPolicy, d).Default == policy.Reject
			for _, s := range slices.Concat(global, own) {
				m := s.Conditions.MatchPrefixSet
				if s.Actions.RouteDisposition != oc.ROUTE_DISPOSITION_REJECT_ROUTE || !f.concerns(s, n.State.NeighborAddress) {
					continue
				}
				if closed = closed || len(s.Conditions.BgpConditions.AfiSafiInList) > 0 && m.PrefixSet == ""; m.MatchSetOptions != oc.MATCH_SET_OPTIONS_RESTRICTED_TYPE_INVERT {
					continue
				}
				if strings.Contains(f.prefixSet(m.PrefixSet)[0].IpPrefix, ":") {
					inverted[oc.AFI_SAFI_TYPE_IPV6_UNICAST] = m.PrefixSet
				} else {
					inverted[oc.AFI_SAFI_TYPE_IPV4_UNICAST] = m.PrefixSet
				}
			}
			for _, a := range n.AfiSafis {
				if name := a.Config.AfiSafiName; !closed && len(inverted) == 1 && inverted[name] == "" && (name == oc.AFI_SAFI_TYPE_IPV4_UNICAST || name == oc.AFI_SAFI_TYPE_IPV6_UNICAST) {
					f.warn("the %s policy of %s lets all %s through: the inverted prefix set %q matches only its own family, so add one for the other",
						Directions[d], Name(&n), name, inverted[oc.AFI_SAFI_TYPE_IPV4_UNICAST]+inverted[oc.AFI_SAFI_TYPE_IPV6_UNICAST])
				}
			}
		}
	}
}

var anchoredPath = regexp.MustCompile(`^\^(\d*)[_$]`)

// checkExportedPaths warns of patterns for the path as it is in the table. On
// export to another AS, GoBGP has put our own in front before the policy runs.
func (f *File) checkExportedPaths() {
	all, _ := f.Sessions() // they have been checked
	for _, n := range all {
		if n.Config.PeerAs == n.Config.LocalAs || n.RouteServer.Config.RouteServerClient {
			continue
		}
		for _, s := range slices.Concat(f.statements(Applied(&f.Global.ApplyPolicy, Export)), f.statements(Applied(&n.ApplyPolicy, Export))) {
			for _, set := range f.DefinedSets.BgpDefinedSets.AsPathSets {
				if set.AsPathSetName != s.Conditions.BgpConditions.MatchAsPathSet.AsPathSet || !f.concerns(s, n.State.NeighborAddress) {
					continue
				}
				for _, pattern := range set.AsPathList {
					if m := anchoredPath.FindStringSubmatch(pattern); m != nil && m[0] != "^_" && m[1] != fmt.Sprint(n.Config.LocalAs) {
						f.warn("in AS path set %q, %q matches nothing on export by eBGP, where every path begins with %d: write that first", set.AsPathSetName, pattern, n.Config.LocalAs)
					}
				}
			}
		}
	}
}
