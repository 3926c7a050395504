package bgprouting

import (
	"net/netip"

	"carom/control/internal/bfd"
	"carom/dataplane"
)

// BFDPeers implements liveness.Client.
func (b *Subsystem) BFDPeers() map[bfd.Peer]netip.Addr {
	peers := map[bfd.Peer]netip.Addr{}
	if f := b.follower.Load(); f != nil {
		for addr, source := range f.SingleHop() {
			peers[bfd.Peer{Interface: addr.Zone(), Addr: addr.WithZone("")}] = source
		}
	}
	return peers
}

// BFDFailed implements liveness.Client. Traffic moves at once, and the peer's routes go afterwards.
// BGP cannot announce a restart beforehand, so a peer that restarts is not spared (RFC 5882 4.3.2.2).
func (b *Subsystem) BFDFailed(peer bfd.Peer, ifindex int, _ bool) {
	if f := b.follower.Load(); f != nil {
		b.env.Go(func() {
			defer b.rib.Shun(dataplane.NextHop{Ifindex: ifindex, Addr: peer.Addr})()
			f.Drop(b.env.Context, peer.Addr.WithZone(peer.Interface))
		})
	}
}

// Expects implements liveness.Rememberer.
func (b *Subsystem) Expects(peer bfd.Peer) bool {
	f := b.follower.Load()
	return f != nil && f.Has(peer.Addr.WithZone(peer.Interface))
}
