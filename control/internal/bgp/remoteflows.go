package bgp

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// What the Enforcer reads from a GoBGP.

func (r *remote) sourced(p *gobgp.Path) sourced {
	neighbor, _ := netip.ParseAddr(p.NeighborIp)
	routerID, _ := netip.ParseAddr(p.SourceId)
	return sourcedFrom(neighbor, routerID, p.SourceAsn == r.as.Load(), withBinaryCommunities(p, attributesOfMessage(p)))
}

func sourcedFrom(neighbor, routerID netip.Addr, internal bool, attr attributes) sourced {
	s := sourced{neighbor: neighbor, internal: internal, originator: neighbor}
	if id, ok := attr(wire.BGP_ATTR_TYPE_ORIGINATOR_ID).(*wire.PathAttributeOriginatorId); ok && internal {
		s.originator = addrOf(id.Value)
	} else if internal {
		s.originator = routerID
	}
	var numbers []uint32
	if a, ok := attr(wire.BGP_ATTR_TYPE_AS_PATH).(*wire.PathAttributeAsPath); ok {
		for _, segment := range a.Value {
			if segment.ASLen() > 0 { // a confederation's has no length
				numbers = append(numbers, segment.GetAS()...)
			}
		}
	}
	if len(numbers) > 0 {
		s.firstAS = numbers[0]
	}
	s.asPath = func() []uint32 { return numbers }
	var all []wire.ExtendedCommunityInterface
	if a, ok := attr(wire.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES).(*wire.PathAttributeExtendedCommunities); ok {
		all = a.Value
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES).(*wire.PathAttributeIP6ExtendedCommunities); ok {
		all = slices.Concat(all, a.Value)
	}
	for _, c := range all {
		if raw, err := c.Serialize(); err == nil && len(raw) >= 8 {
			s.communities = append(s.communities, raw)
		}
	}
	return s
}

func (r *remote) flows(ctx context.Context) (list []flow, _ error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	for i, family := range messageFamilies {
		// The decoded forms leave out what gobgpd does not know, and so would widen a rule.
		stream, err := r.client.ListPath(ctx, &gobgp.ListPathRequest{
			Family: &gobgp.Family{Afi: family.Afi, Safi: gobgp.Family_SAFI_FLOW_SPEC_UNICAST}, EnableNlriBinary: true, EnableAttributeBinary: true,
		})
		err = drain(stream, err, func(response *gobgp.ListPathResponse) {
			f := flow{flowKey: flowKey{is6: i == 1}}
			for _, p := range response.GetDestination().GetPaths() {
				if raw := p.NlriBinary; len(raw) > 0 && int(raw[0]) == len(raw)-1 {
					f.components = string(raw[1:])
				}
				f.paths = append(f.paths, r.sourced(p))
			}
			if f.paths != nil {
				list = append(list, f)
			}
		})
		if err != nil && !strings.Contains(err.Error(), "not supported") {
			return nil, errors.Join(err, ctx.Err())
		}
	}
	return list, nil
}

func withBinaryCommunities(p *gobgp.Path, others attributes) attributes {
	return func(kind wire.BGPAttrType) wire.PathAttributeInterface {
		if kind != wire.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES && kind != wire.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES {
			return others(kind)
		}
		for _, raw := range p.PattrsBinary {
			if a, err := wire.GetPathAttribute(raw); err == nil && wire.BGPAttrType(raw[1]) == kind && a.DecodeFromBytes(raw) == nil {
				return a
			}
		}
		return nil
	}
}

func (r *remote) bestPaths(ctx context.Context, prefixes []netip.Prefix, each func(netip.Prefix, sourced)) error {
	if len(prefixes) == 0 {
		return nil
	}
	return r.list(ctx, &gobgp.ListPathRequest{}, prefixes, func(prefix netip.Prefix, paths []*gobgp.Path) { each(prefix, r.sourced(paths[0])) })
}
