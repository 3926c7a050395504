package bgp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
	"carom/internal/api"
)

// What an operator is shown of Carom's own speaker.

// Naming adds the cure to the error for an unknown neighbour.
func Naming(name string, err error) error {
	if errors.Is(err, speaker.ErrNoNeighbor) {
		return fmt.Errorf("there is no neighbour %q: `carom show bgp` lists them", name)
	}
	return err
}

// DescribeNeighbor answers GET /bgp/neighbor.
func DescribeNeighbor(n *speaker.NeighborStatus) api.BGPNeighbor {
	d := api.BGPNeighbor{
		BGPPeer: summarize(n), Type: [...]string{"", "ibgp", "confederation", "ebgp"}[n.Kind], Group: n.Config.Group, Dynamic: n.Dynamic,
		Role: n.Config.Role.String(), LastMalformed: n.LastMalformed, Unsendable: n.Unsendable,
		MessagesSent: messages(n.Sent), MessagesReceived: messages(n.Received),
		Capabilities: []string{}, Families: []api.BGPFamily{},
	}
	if n.LastError != "" {
		d.LastErrorSeconds = int64(time.Since(n.LastErrorAt).Seconds())
	}
	if n.Admin == speaker.OverLimit && !n.ReleaseAt.IsZero() {
		d.ReleaseSeconds = 1 + int64(time.Until(n.ReleaseAt).Seconds())
	}
	if p := n.Peer; p != nil {
		d.LocalAddress, d.LocalAS, d.HoldSeconds, d.KeepaliveSeconds = p.LocalAddress, p.LocalAS, p.Hold.Seconds(), p.Keepalive.Seconds()
		d.Capabilities = capabilities(p)
	}
	for f := range wire.Families {
		if counts := n.Families[f]; n.Config.Families[f].Enabled {
			d.Families = append(d.Families, api.BGPFamily{
				Family: f.String(), Agreed: n.Peer != nil && n.Peer.Families[f], Limit: n.Config.Limits[f].Max,
				Received: counts.Received, Accepted: counts.Accepted, Advertised: counts.Advertised,
				Due: counts.Due, Stale: counts.Stale, EndOfRIB: counts.EndOfRIBReceived,
			})
		}
	}
	return d
}

func messages(m speaker.Messages) api.BGPMessages {
	return api.BGPMessages{Open: m.Open, Update: m.Update, Notification: m.Notification, Keepalive: m.Keepalive, Refresh: m.Refresh}
}

// capabilities names those that both sides have.
func capabilities(p *speaker.Peer) []string {
	ours, _ := wire.ParseOpen(p.SentOpen[wire.HeaderSize:]) // the session rests on both
	theirs, _ := wire.ParseOpen(p.ReceivedOpen[wire.HeaderSize:])
	names := []string{}
	for name, agreed := range map[string]bool{
		"four-byte-as": !p.Out.TwoByteAS, "route-refresh": theirs.Refresh, "extended-messages": p.Out.Extended,
		"extended-next-hop": ours.IPv6NextHops && theirs.IPv6NextHops, "role": ours.Role != wire.NoRole && theirs.Role != wire.NoRole,
		"graceful-restart": ours.Graceful && theirs.Graceful, "long-lived-restart": ours.LongLived && theirs.LongLived,
		"add-path-send": slices.Contains(p.Out.AddPath[:], true), "add-path-receive": slices.Contains(p.In.AddPath[:], true),
	} {
		if agreed {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// DescribeDestination answers GET /bgp/route. For a single address it takes the longest prefix that has paths.
func DescribeDestination(s *speaker.Speaker, prefix netip.Prefix) (d api.BGPDestination, _ error) {
	query := speaker.Query{View: speaker.All, Family: wire.Unicast(prefix), Exact: []wire.NLRI{{Prefix: prefix}}, Explain: true}
	for bits := prefix.Bits() - 1; bits >= 0 && prefix.IsSingleIP(); bits-- {
		query.Exact = append(query.Exact, wire.NLRI{Prefix: netip.PrefixFrom(prefix.Addr(), bits)})
	}
	paths, err := first(s, query)
	if err != nil {
		return d, err
	} else if paths == nil {
		return d, fmt.Errorf("BGP has no path to %s", prefix)
	}
	d = api.BGPDestination{Prefix: paths[0].NLRI.Prefix, Exports: []api.BGPExport{}}
	for _, p := range paths {
		it := api.BGPPath{
			BGPRoute: describePath(&p), Multipath: p.Multipath && !p.Best, Unusable: p.Unusable, Stale: p.Stale,
			Reason: p.Reason, AgeSeconds: int64(time.Since(p.Learned).Seconds()), Others: otherAttributes(p.Attrs),
		}
		if p.From != nil {
			it.Neighbor = p.From.Address
		}
		d.Paths = append(d.Paths, it)
	}
	query.View, query.WithFiltered, query.Exact = speaker.Advertised, true, []wire.NLRI{{Prefix: d.Prefix}}
	for _, n := range s.Neighbors() {
		query.Neighbor = n.Name
		if sent, _ := first(s, query); sent != nil { // the neighbour may just have gone
			export := api.BGPExport{Neighbor: n.Address, Sent: !sent[0].Filtered}
			if !export.Sent {
				export.Reason = cmp.Or(sent[0].Reason, "the export policy")
			}
			d.Exports = append(d.Exports, export)
		}
	}
	return d, nil
}

func first(s *speaker.Speaker, query speaker.Query) ([]speaker.Path, error) {
	all, err := s.Paths(query)
	if err != nil {
		return nil, err
	}
	for paths := range all {
		return paths, nil
	}
	return nil, nil
}

// otherAttributes describes those that api.BGPRoute has no field for.
func otherAttributes(attrs wire.Attrs) []string {
	others := []string{}
	for a := range attrs.All() {
		var ids []netip.Addr
		for id := range slices.Chunk([]byte(a.Value), 4) {
			addr, _ := netip.AddrFromSlice(id)
			ids = append(ids, addr)
		}
		switch a.Code {
		case wire.Origin, wire.Path, wire.MED, wire.LocalPref, wire.Communities, wire.LargeCommunities:
		case wire.OriginatorID:
			others = append(others, fmt.Sprint("originator ", ids[0]))
		case wire.ClusterList:
			others = append(others, fmt.Sprint("clusters ", ids))
		case wire.AtomicAggregate:
			others = append(others, "atomic-aggregate")
		case wire.OnlyToCustomer:
			as, _ := attrs.Number(a.Code)
			others = append(others, fmt.Sprint("only-to-customer ", as))
		case wire.ExtendedCommunities:
			others = append(others, fmt.Sprintf("extended-communities %016x", attrs.Extended()))
		default:
			others = append(others, fmt.Sprintf("attribute %d %x", a.Code, a.Value))
		}
	}
	return others
}

// ListRoutes is Source.Routes for the prefixes that match accepts, or for all if that is nil.
func ListRoutes(ctx context.Context, s *speaker.Speaker, neighbor string, sent bool, match func(netip.Prefix) bool,
	each func(api.BGPRoute) bool) error {
	if _, err := s.Neighbor(neighbor); err != nil {
		return Naming(neighbor, err)
	}
	query := speaker.Query{View: speaker.Received, Neighbor: neighbor, Sorted: true}
	if sent {
		query.View = speaker.Advertised
	}
	if match != nil {
		query.Match = func(n wire.NLRI) bool { return match(n.Prefix) }
	}
	for _, query.Family = range []wire.Family{wire.IPv4, wire.IPv6} {
		all, err := s.Paths(query)
		if err != nil {
			return Naming(neighbor, err)
		}
		for paths := range all {
			slices.SortFunc(paths, func(a, b speaker.Path) int { return cmp.Compare(a.NLRI.ID, b.NLRI.ID) })
			for _, p := range paths {
				p.Best = p.Best && !sent
				if ctx.Err() != nil || !each(describePath(&p)) {
					return ctx.Err()
				}
			}
		}
	}
	return nil
}

func describePath(p *speaker.Path) api.BGPRoute {
	r := api.BGPRoute{
		Prefix: p.NLRI.Prefix, PathID: p.NLRI.ID, NextHop: p.Attrs.NextHop(), ASPath: p.Attrs.ASPath().String(),
		Origin: []string{"igp", "egp", "incomplete"}[p.Attrs.Origin()], Communities: []string{}, Filtered: p.Filtered, Best: p.Best,
	}
	if med, ok := p.Attrs.Number(wire.MED); ok {
		r.MED = &med
	}
	if preference, ok := p.Attrs.Number(wire.LocalPref); ok {
		r.LocalPref = &preference
	}
	for _, c := range p.Attrs.List(wire.Communities) {
		r.Communities = append(r.Communities, fmt.Sprintf("%d:%d", c>>16, c&0xffff))
	}
	for _, c := range p.Attrs.Large() {
		r.Communities = append(r.Communities, fmt.Sprintf("%d:%d:%d", c[0], c[1], c[2]))
	}
	return r
}
