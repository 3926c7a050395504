package bgprouting

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"carom/control/internal/bgp"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
)

// unreachable names the next hops that keep BGP's routes from being used. The RIB knows
// those of the prefixes that have no other route, and Carom's own speaker knows the rest.
func (b *Subsystem) unreachable(f *bgp.Follower) []problem.Problem {
	const shown = 8
	hops := slices.Concat(b.rib.Unreachable(rib.BGP), f.Unreachable())
	if len(hops) == 0 {
		return nil
	}
	slices.SortFunc(hops, netip.Addr.Compare)
	hops = slices.Compact(hops)
	named := strings.Trim(fmt.Sprint(hops[:min(len(hops), shown)]), "[]")
	return []problem.Problem{problem.BGPUnreachable.Of("",
		"routes are not used, because no route leads to %d of their next hops (%s): add a route to each, "+
			"which must not be a default route, or have the neighbour make itself the next hop", len(hops), named)}
}
