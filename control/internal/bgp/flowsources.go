package bgp

import (
	"context"
	"errors"
	"net/netip"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/native"
)

// What the Enforcer reads from each kind of speaker.

func (e *Embedded) sourced(p *native.Path) sourced {
	from := native.Source(p)
	s := e.sessions[from]
	return sourced{addrOf(from.Address), addrOf(from.ID), s != nil && !s.external(), attributesOf(p)}
}

func (e *Embedded) flows(ctx context.Context) (list []flow, _ error) {
	e.do(func() {
		for i, family := range flowFamilies {
			t := e.in.GlobalRib.Tables[family]
			if t == nil {
				continue
			}
			for _, d := range t.Destinations {
				f := flow{flowKey: flowKey{componentsOf(d.NLRI), i == 1}}
				for _, p := range d.KnownPathList {
					f.paths = append(f.paths, e.sourced(p))
				}
				if f.paths != nil {
					list = append(list, f)
				}
			}
		}
	})
	return list, ctx.Err()
}

// componentsOf leaves out the length, which GoBGP writes wrongly for a long NLRI.
func componentsOf(nlri wire.AddrPrefixInterface) string {
	var components []wire.FlowSpecComponentInterface
	switch n := nlri.(type) {
	case *wire.FlowSpecIPv4Unicast:
		components = n.Value
	case *wire.FlowSpecIPv6Unicast:
		components = n.Value
	}
	var all []byte
	for _, c := range components {
		raw, err := c.Serialize()
		if err != nil {
			return ""
		}
		all = append(all, raw...)
	}
	return string(all)
}

func (e *Embedded) bestPaths(ctx context.Context, prefixes []netip.Prefix, each func(netip.Prefix, sourced)) error {
	e.do(func() {
		for _, prefix := range prefixes {
			if p := bestOf(e.pathsTo(prefix)); p != nil {
				each(prefix, e.sourced(p))
			}
		}
	})
	return ctx.Err()
}

func (r *remote) sourced(p *gobgp.Path) (s sourced) {
	s.neighbor, _ = netip.ParseAddr(p.NeighborIp)
	s.routerID, _ = netip.ParseAddr(p.SourceId)
	s.attr, s.internal = attributesOfMessage(p), p.SourceAsn == r.as.Load()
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
				s := r.sourced(p)
				s.attr = withBinaryCommunities(p, s.attr)
				f.paths = append(f.paths, s)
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
