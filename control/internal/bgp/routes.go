package bgp

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/native"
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

func (e *Embedded) Routes(ctx context.Context, name string, sent bool, each func(api.BGPRoute) bool) error {
	routes, err := e.routes(ctx, name, sent)
	inOrder(routes, each)
	return err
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

func NoSuchNeighbor(name string) error {
	return fmt.Errorf("there is no neighbour %q: `carom show bgp` lists them", name)
}

func (e *Embedded) routes(_ context.Context, name string, sent bool) (routes []listed, err error) {
	e.do(func() {
		s := e.session(name)
		switch {
		case s == nil:
			err = NoSuchNeighbor(name)
		case sent:
			for key, paths := range s.out.sent {
				for i := 0; i < len(paths) && key.prefix.IsValid(); i++ {
					routes = append(routes, listed{prefix: key.prefix, id: paths[i].id, attributes: paths[i].decode})
				}
			}
		default:
			for _, family := range unicast {
				if t := s.peer.AdjRibIn.Table[family]; t != nil {
					for _, d := range t.Destinations {
						for _, p := range d.KnownPathList {
							routes = append(routes, e.describeReceived(s, p))
						}
					}
				}
			}
		}
	})
	return routes, err
}

func (e *Embedded) describeReceived(s *session, p *native.Path) listed {
	nlri := native.NLRI(p)
	l := listed{prefix: prefixOf(nlri), id: nlri.PathIdentifier(), attributes: func() (netip.Addr, attributes) { return nextHopOf(attributesOf(p)), attributesOf(p) }}
	if s.managed {
		paths := e.pathsTo(l.prefix)
		i := slices.IndexFunc(paths, func(known *native.Path) bool { return native.NLRI(known) == nlri })
		l.filtered, l.best = i < 0, i == 0 && bestOf(paths) != nil
	}
	return l
}

func (s sentPath) decode() (netip.Addr, attributes) {
	b, all := []byte(s.attrs.Value()), map[wire.BGPAttrType]wire.PathAttributeInterface{}
	for rest := b[16:]; len(rest) > 0; {
		a, err := wire.GetPathAttribute(rest)
		if err != nil || a.DecodeFromBytes(rest) != nil {
			break
		}
		all[a.GetType()], rest = a, rest[a.Len():]
	}
	return addrOf(b[:16]), func(kind wire.BGPAttrType) wire.PathAttributeInterface { return all[kind] }
}
