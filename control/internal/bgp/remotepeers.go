package bgp

import (
	"context"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v3/api"

	"carom/control/internal/kernel"
)

func (m *mirror) listPeers(ctx context.Context) error {
	peers, err := m.rawPeers(ctx)
	if err != nil {
		return err
	}
	m.origins = map[source]*origin{}
	m.known.Store(&peers)
	// The end of a session has no event for its paths that were not the best.
	up := map[string]int64{}
	for _, p := range peers {
		if stateName(p.GetState()) == "established" {
			up[p.State.NeighborAddress] = p.GetTimers().GetState().GetUptime().GetSeconds()
		}
	}
	for name, since := range m.up {
		if up[name] != since {
			m.markContested()
			break
		}
	}
	m.up = up
	return nil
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
	o := &origin{internal: from.as == m.as.Load()}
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
