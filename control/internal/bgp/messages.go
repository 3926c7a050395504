package bgp

import (
	"context"
	"errors"
	"net/netip"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/protobuf/proto"
)

var messageFamilies = [2]*gobgp.Family{{Afi: gobgp.Family_AFI_IP, Safi: gobgp.Family_SAFI_UNICAST}, {Afi: gobgp.Family_AFI_IP6, Safi: gobgp.Family_SAFI_UNICAST}}

// list asks for the paths to some prefixes or, if those are nil, to all.
func (r *remote) list(ctx context.Context, request *gobgp.ListPathRequest, prefixes []netip.Prefix, each func(netip.Prefix, []*gobgp.Path)) error {
	for i, family := range messageFamilies {
		request.Family, request.Prefixes = family, nil
		for _, prefix := range prefixes {
			if familyOf(prefix) == i {
				request.Prefixes = append(request.Prefixes, &gobgp.TableLookupPrefix{Prefix: prefix.String()})
			}
		}
		if prefixes != nil && request.Prefixes == nil {
			continue
		}
		stream, err := r.client.ListPath(ctx, request)
		err = drain(stream, err, func(response *gobgp.ListPathResponse) {
			if paths := response.GetDestination().GetPaths(); len(paths) > 0 {
				if prefix := prefixOfMessage(paths[0]); prefix.IsValid() {
					each(prefix, paths)
				}
			}
		})
		// A gobgpd may have been started without one of the families.
		if err != nil && !strings.Contains(err.Error(), "not supported") {
			return errors.Join(err, ctx.Err())
		}
	}
	return nil
}

// prefixOfMessage returns an invalid prefix unless the path is unicast.
func prefixOfMessage(p *gobgp.Path) netip.Prefix {
	var nlri gobgp.IPAddressPrefix
	afi := p.GetFamily().GetAfi()
	if p.GetFamily().GetSafi() != gobgp.Family_SAFI_UNICAST || afi != gobgp.Family_AFI_IP && afi != gobgp.Family_AFI_IP6 || proto.Unmarshal(p.GetNlri().GetValue(), &nlri) != nil {
		return netip.Prefix{}
	}
	addr, err := netip.ParseAddr(nlri.Prefix)
	// GoBGP prints ::ffff:a.b.c.d as if it were IPv4.
	if err == nil && afi == gobgp.Family_AFI_IP6 {
		addr = netip.AddrFrom16(addr.As16())
	}
	return netip.PrefixFrom(addr, int(nlri.PrefixLen)).Masked()
}

var messageNames = map[wire.BGPAttrType]string{
	wire.BGP_ATTR_TYPE_ORIGIN: ".OriginAttribute", wire.BGP_ATTR_TYPE_AS_PATH: ".AsPathAttribute", wire.BGP_ATTR_TYPE_NEXT_HOP: ".NextHopAttribute",
	wire.BGP_ATTR_TYPE_MULTI_EXIT_DISC: ".MultiExitDiscAttribute", wire.BGP_ATTR_TYPE_LOCAL_PREF: ".LocalPrefAttribute",
	wire.BGP_ATTR_TYPE_COMMUNITIES: ".CommunitiesAttribute", wire.BGP_ATTR_TYPE_MP_REACH_NLRI: ".MpReachNLRIAttribute",
	wire.BGP_ATTR_TYPE_LARGE_COMMUNITY: ".LargeCommunitiesAttribute", wire.BGP_ATTR_TYPE_ORIGINATOR_ID: ".OriginatorIdAttribute",
}

// attributesOfMessage decodes only the attributes that are asked for.
func attributesOfMessage(p *gobgp.Path) attributes {
	return func(kind wire.BGPAttrType) wire.PathAttributeInterface {
		for _, encoded := range p.Pattrs {
			if strings.HasSuffix(encoded.TypeUrl, messageNames[kind]) {
				if a, err := apiutil.UnmarshalAttribute(encoded); err == nil {
					return a
				}
			}
		}
		return nil
	}
}
