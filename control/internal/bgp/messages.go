package bgp

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/protobuf/proto"

	"carom/control/internal/bgp/convert"
	ownwire "carom/control/internal/bgp/wire"
	"carom/internal/api"
)

var messageFamilies = [2]*gobgp.Family{{Afi: gobgp.Family_AFI_IP, Safi: gobgp.Family_SAFI_UNICAST}, {Afi: gobgp.Family_AFI_IP6, Safi: gobgp.Family_SAFI_UNICAST}}

// list asks for the paths to some prefixes or, if those are nil, to all.
func (r *remote) list(ctx context.Context, request *gobgp.ListPathRequest, prefixes []netip.Prefix, each func(netip.Prefix, []*gobgp.Path)) error {
	// The forms of the wire cost gobgpd far less. An old one does not know these two settings.
	request.EnableOnlyBinary, request.BatchSize = true, fetchSize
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
	if family, ok := convert.FamilyOf(p.Family); ok && p.Nlri == nil {
		nlri, _ := ownwire.ParseNLRI(family, p.NlriBinary)
		return nlri.Prefix
	}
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
		a, err := convert.Safely(func() (wire.PathAttributeInterface, error) {
			for _, encoded := range p.Pattrs {
				if strings.HasSuffix(encoded.TypeUrl, messageNames[kind]) {
					return apiutil.UnmarshalAttribute(encoded)
				}
			}
			for _, raw := range p.PattrsBinary {
				if len(raw) > 2 && wire.BGPAttrType(raw[1]) == kind {
					a, _ := wire.GetPathAttribute(raw)
					return a, a.DecodeFromBytes(raw)
				}
			}
			return nil, nil
		})
		if err != nil {
			return nil
		}
		return a
	}
}

// ownPath leaves the next hop open, for GoBGP to fill with each session's own address.
func ownPath(prefix netip.Prefix, withdraw bool) (*gobgp.Path, error) {
	var nlri wire.AddrPrefixInterface = wire.NewIPAddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
	var hop wire.PathAttributeInterface = wire.NewPathAttributeNextHop("0.0.0.0")
	if prefix.Addr().Is6() {
		nlri = wire.NewIPv6AddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
		hop = wire.NewPathAttributeMpReachNLRI("::", []wire.AddrPrefixInterface{nlri})
	}
	return apiutil.NewPath(nlri, withdraw, []wire.PathAttributeInterface{wire.NewPathAttributeOrigin(wire.BGP_ORIGIN_ATTR_TYPE_IGP), hop}, time.Now())
}

func addRequest(path *gobgp.Path) *gobgp.AddPathRequest {
	return &gobgp.AddPathRequest{TableType: gobgp.TableType_GLOBAL, Path: path}
}

func deleteRequest(path *gobgp.Path) *gobgp.DeletePathRequest {
	return &gobgp.DeletePathRequest{TableType: gobgp.TableType_GLOBAL, Family: path.Family, Path: path}
}

func stateName(s *gobgp.PeerState) string {
	switch {
	case s.GetAdminState() == gobgp.PeerState_DOWN:
		return "disabled"
	case s.GetAdminState() == gobgp.PeerState_PFX_CT:
		return "prefix-limit"
	case s.GetSessionState() == gobgp.PeerState_UNKNOWN:
		return "idle"
	}
	return strings.ToLower(s.SessionState.String())
}

func describePeer(p *gobgp.Peer) api.BGPPeer {
	s := p.GetState()
	peer := api.BGPPeer{
		Address: s.GetNeighborAddress(), Description: p.GetConf().GetDescription(), AS: peerAS(p),
		RouterID: s.GetRouterId(), State: stateName(s),
	}
	if up := p.GetTimers().GetState().GetUptime(); up != nil && peer.State == "established" {
		peer.UptimeSeconds = max(int64(time.Since(up.AsTime())/time.Second), 0)
	}
	for _, family := range p.AfiSafis {
		peer.Received += family.GetState().GetReceived()
		peer.Accepted += family.GetState().GetAccepted()
	}
	return peer
}

func (f *Feed) peerEvent(event *gobgp.WatchEventResponse_PeerEvent) {
	state := event.GetPeer().GetState()
	f.Peer(state.GetNeighborAddress(), state.GetPeerAsn(), stateName(state))
}
