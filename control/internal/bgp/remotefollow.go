package bgp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gaissmai/bart"
	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/protobuf/proto"

	"carom/control/internal/kernel"
)

// fetchSize is how many prefixes are asked for at once.
const fetchSize = 2000

// mirror follows a remote gobgpd through one connection. Events only say which
// prefixes have changed, and the paths are then asked for. So a prefix's paths
// come whole and in gobgpd's order, those that are not the best too, however
// the release at hand cuts its events up.
type mirror struct {
	*remote
	*feed
	chooser chooser
	host    *kernel.Host
	origins map[source]*origin
	// contested are the prefixes with more than one path.
	contested bart.Lite
	wake      chan struct{}

	mu           sync.Mutex
	dirty        map[netip.Prefix]struct{}
	peersChanged bool
}

// source is all that a path tells of the peer that it came from.
type source struct {
	address, routerID string
	as                uint32
}

func (r *remote) follow(ctx context.Context, to *feed) error {
	// The API does not tell always-compare-med, so a higher MED never wins on cost.
	m := &mirror{
		remote: r, feed: to, chooser: chooser{reach: r.Routes.Reach, multipath: to.speaker.UseMultiplePaths, alwaysMED: true},
		host: r.Host(), wake: make(chan struct{}, 1), dirty: map[netip.Prefix]struct{}{},
	}
	ctx, cancel := context.WithCancelCause(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { cancel(cmp.Or(m.watch(ctx), errors.New("gobgpd has stopped sending events"))) })
	cancel(m.run(ctx))
	return context.Cause(ctx)
}

func (m *mirror) watch(ctx context.Context) error {
	stream, err := m.client.WatchEvent(ctx, &gobgp.WatchEventRequest{
		Peer: &gobgp.WatchEventRequest_Peer{},
		Table: &gobgp.WatchEventRequest_Table{Filters: []*gobgp.WatchEventRequest_Table_Filter{
			{Type: gobgp.WatchEventRequest_Table_Filter_BEST}, {Type: gobgp.WatchEventRequest_Table_Filter_POST_POLICY},
		}},
	})
	return drain(stream, err, func(event *gobgp.WatchEventResponse) {
		if event.GetPeer() != nil {
			m.peer(event.GetPeer())
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		m.peersChanged = m.peersChanged || event.GetPeer() != nil
		for _, p := range event.GetTable().GetPaths() {
			if prefix := prefixOfMessage(p); prefix.IsValid() {
				m.dirty[prefix] = struct{}{}
			}
		}
		signal(m.wake)
	})
}

func (m *mirror) run(ctx context.Context) error {
	// The first event, about the peers, shows that no later change will be missed.
	select {
	case <-ctx.Done():
		return nil
	case <-m.wake:
	}
	if err := m.listPeers(ctx); err != nil {
		return err
	}
	err := m.list(ctx, &gobgp.ListPathRequest{}, nil, func(prefix netip.Prefix, paths []*gobgp.Path) {
		if m.decide(prefix, paths); slices.ContainsFunc(paths, m.isOurs) {
			m.doubt(prefix) // an earlier run may have left it
		}
	})
	if err == nil {
		m.dumped()
	}
	var version uint64
	for tick := time.Tick(trackPause); err == nil; {
		select {
		case <-ctx.Done():
			return nil
		case <-m.wake:
		case <-tick:
			m.followLinks(ctx, m.Host())
			if v := m.Routes.Version(); v != version {
				version = v
				m.chooser.refresh(m.rechoose)
			}
		}
		err = m.fetch(ctx)
	}
	return err
}

func (m *mirror) rechoose() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for prefix := range m.contested.All() {
		m.dirty[prefix] = struct{}{}
	}
}

// fetch takes in some of the prefixes that have changed.
func (m *mirror) fetch(ctx context.Context) error {
	var prefixes []netip.Prefix
	m.mu.Lock()
	for prefix := range m.dirty {
		if len(prefixes) == fetchSize {
			signal(m.wake)
			break
		}
		prefixes = append(prefixes, prefix)
		delete(m.dirty, prefix)
	}
	if len(prefixes) > 0 && len(m.dirty) == 0 {
		m.dirty = map[netip.Prefix]struct{}{} // a map does not shrink
	}
	peersChanged := m.peersChanged
	m.peersChanged = false
	m.mu.Unlock()
	if peersChanged {
		if err := m.listPeers(ctx); err != nil {
			return err
		}
	}
	if len(prefixes) == 0 {
		return nil
	}
	seen := make(map[netip.Prefix]bool, len(prefixes))
	err := m.list(ctx, &gobgp.ListPathRequest{}, prefixes, func(prefix netip.Prefix, paths []*gobgp.Path) {
		seen[prefix] = true
		m.decide(prefix, paths)
	})
	for _, prefix := range prefixes {
		if err == nil && !seen[prefix] {
			m.decide(prefix, nil)
		}
	}
	return err
}

func (m *mirror) decide(prefix netip.Prefix, paths []*gobgp.Path) {
	all := make([]candidate, 0, len(paths))
	for _, p := range paths {
		it, err := m.chooser.candidate(m.origin(source{p.NeighborIp, p.SourceId, p.SourceAsn}), attributesOfMessage(p), len(paths) > 1)
		if err != nil {
			m.reject(fmt.Errorf("%s from %s: %w", prefix, p.NeighborIp, err))
		}
		if !p.IsNexthopInvalid {
			all = append(all, it)
		}
	}
	if len(all) > 1 {
		m.contested.Insert(prefix)
	} else {
		m.contested.Delete(prefix)
	}
	_, route := m.chooser.choose(all)
	m.set(prefix, route)
}

func (m *mirror) listPeers(ctx context.Context) error {
	peers, err := m.rawPeers(ctx)
	if m.origins = map[source]*origin{}; err == nil {
		m.known.Store(&peers)
	}
	return err
}

func peerAS(p *gobgp.Peer) uint32 { return max(p.GetState().GetPeerAsn(), p.GetConf().GetPeerAsn()) }

func isExternal(p *gobgp.Peer) bool { return peerAS(p) != p.GetConf().GetLocalAsn() }

func isAdjacent(p *gobgp.Peer) bool {
	return isExternal(p) && !p.GetEbgpMultihop().GetEnabled() && (!p.GetTtlSecurity().GetEnabled() || p.TtlSecurity.TtlMin >= 254)
}

func (m *mirror) origin(from source) *origin {
	if o := m.origins[from]; o != nil {
		return o
	}
	o := &origin{internal: from.as == m.speaker.Asn}
	o.address, _ = netip.ParseAddr(from.address)
	// A path does not tell the interface of its peer, nor the zone of its address.
	var links, identified []string
	for _, p := range *m.known.Load() {
		addr, err := netip.ParseAddr(p.GetState().GetNeighborAddress())
		if err != nil || addr.WithZone("") != o.address {
			continue
		}
		o.internal, o.adjacent = o.internal || !isExternal(p), isAdjacent(p)
		own := linksTo(m.Host(), addr, false)
		if links = append(links, own...); p.State.RouterId == from.routerID {
			identified = append(identified, own...)
		}
	}
	if len(identified) == 1 {
		links = identified
	}
	o.link, m.origins[from] = func() (string, error) { return onlyLink(links) }, o
	return o
}

// followLinks ends the adjacent sessions whose link has gone, if gobgpd runs them from this host.
func (m *mirror) followLinks(ctx context.Context, host *kernel.Host) {
	old := m.host
	if m.host = host; old == host {
		return
	}
	for _, p := range *m.known.Load() {
		name := p.GetState().GetNeighborAddress()
		local, _ := netip.ParseAddr(p.GetTransport().GetLocalAddress())
		if !isAdjacent(p) || !old.IsLocal(local.WithZone("")) || !isAttached(old, name) || isAttached(host, name) {
			continue
		}
		call, cancel := context.WithTimeout(ctx, callTimeout)
		_, err := m.client.ShutdownPeer(call, &gobgp.ShutdownPeerRequest{Address: name, Communication: "link down"})
		if cancel(); err != nil {
			m.Log.Error("cannot end the session of a BGP peer that has lost its link", "peer", name, "error", err)
		} else {
			m.Log.Warn("BGP peer has lost its link", "peer", name)
		}
	}
}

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
	wire.BGP_ATTR_TYPE_LARGE_COMMUNITY: ".LargeCommunitiesAttribute",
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
