package bgp

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/internal/api"
)

// listed is a route of a neighbour's table, which is described only when its
// turn comes, because a table may have millions.
type listed struct {
	prefix         netip.Prefix
	id             uint32
	filtered, best bool
	attributes     func() (netip.Addr, attributes)
}

func inOrder(routes []listed, each func(api.BGPRoute) bool) {
	slices.SortFunc(routes, func(a, b listed) int { return cmp.Or(a.prefix.Compare(b.prefix), cmp.Compare(a.id, b.id)) })
	for i := 0; i < len(routes) && each(routes[i].describe()); i++ {
	}
}

func (r *remote) Routes(ctx context.Context, name string, sent bool, each func(api.BGPRoute) bool) error {
	routes, err := r.routes(ctx, name, sent)
	if err == nil {
		inOrder(routes, each)
	}
	return err
}

func (l listed) describe() api.BGPRoute {
	hop, attr := l.attributes()
	r := api.BGPRoute{Prefix: l.prefix, PathID: l.id, NextHop: hop, Filtered: l.filtered, Best: l.best, Communities: []string{}}
	if a, ok := attr(wire.BGP_ATTR_TYPE_AS_PATH).(*wire.PathAttributeAsPath); ok {
		r.ASPath = strings.TrimSpace(wire.AsPathString(a))
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_ORIGIN).(*wire.PathAttributeOrigin); ok {
		r.Origin = []string{"igp", "egp", "incomplete"}[min(a.Value, 2)]
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_MULTI_EXIT_DISC).(*wire.PathAttributeMultiExitDisc); ok {
		r.MED = &a.Value
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_LOCAL_PREF).(*wire.PathAttributeLocalPref); ok {
		r.LocalPref = &a.Value
	}
	for _, c := range communitiesOf(attr) {
		r.Communities = append(r.Communities, fmt.Sprintf("%d:%d", c>>16, c&0xffff))
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_LARGE_COMMUNITY).(*wire.PathAttributeLargeCommunities); ok {
		for _, c := range a.Values {
			r.Communities = append(r.Communities, c.String())
		}
	}
	return r
}

func noSuchNeighbor(name string) error {
	return fmt.Errorf("there is no neighbour %q: `carom show bgp` lists them", name)
}
