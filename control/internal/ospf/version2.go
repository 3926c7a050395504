package ospf

import (
	"iter"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// version2 is the model of OSPFv2, in which IPv4 addresses serve as names.
type version2 struct{}

// maxLinks is the most that OSPFv2's one router-LSA can hold.
const maxLinks = (maxBody - 4) / 12

func (version2) alias(_ ID, addr netip.Addr) ID { return wire.IDOf(addr) }

// drawback ranks the addresses that an interface could speak from. The least is best.
func (i *iface) drawback(a Address) (rank int) {
	for _, bad := range [...]bool{
		a.IsSingleIP() && !i.config.pointToPoint(), // of no use at all
		a.Scoped || a.Addr().IsLinkLocalUnicast(),
		a.IsSingleIP() && !a.Peer.IsValid(),
		a.Secondary,
	} {
		if rank *= 2; bad {
			rank++
		}
	}
	return rank
}

// attachments puts the oldest of equal addresses first.
func (version2) attachments(i *iface) (list []attachment) {
	better := func(a, b Address) int { return i.drawback(a) - i.drawback(b) }
	addrs := slices.SortedStableFunc(slices.Values(i.link.Addrs), better)
	if i.config.pointToPoint() && i.r.idIsLocal {
		addrs = append(addrs, Address{Prefix: host(i.r.id.Addr())})
	}
	for _, a := range addrs {
		at := attachment{index: i.link.Index, own: a.Prefix, peer: a.Peer, linkData: wire.IDOf(a.Addr())}
		if at.unnumbered() {
			at.linkData = ID(at.index)
		}
		list = append(list, at)
	}
	return list
}

func (version2) unusable(i *iface, at attachment) string {
	switch {
	case !at.own.IsValid():
		return "no IPv4 address"
	case at.own.IsSingleIP() && !i.config.pointToPoint() && !i.passive():
		return `a /32 address needs network = "point-to-point" or passive = true`
	}
	return ""
}

func (version2) ofNetwork(i *iface, p netip.Prefix) bool { return p == i.own.Masked() }

// wantTopology is RFC 2328 12.4.1 and 12.4.2.
func (version2) wantTopology(a *area, flags uint8, links []ownLink) {
	r, body := a.db.r, wire.RouterBody{Flags: flags}
	for _, l := range links[:min(len(links), maxLinks)] {
		if l.Type == wire.LinkStub {
			l.ID, l.Data = wire.IDOf(l.prefix.Addr()), wire.Mask(l.prefix.Bits())
		}
		body.Links = append(body.Links, l.Link)
	}
	wanted := contents{r.key(wire.TypeRouter, r.id): wire.V2.EncodeRouter(body)}
	for _, i := range a.ifaces {
		if i.describesNetwork() {
			network := wire.NetworkBody{Mask: i.mask(), Routers: i.attachedRouters()}
			wanted[i.networkKey()] = wire.V2.EncodeNetwork(network)
		}
	}
	a.db.want(wanted, wire.TypeRouter, wire.TypeNetwork)
}

// stateIDs yields the network address, and then the prefix's others from the top down.
// That generalises RFC 2328 appendix E.
func (version2) stateIDs(p netip.Prefix) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		first := wire.IDOf(p.Addr())
		more := yield(first)
		for id := first | ^wire.Mask(p.Bits()); more && id > first; id-- {
			more = yield(id)
		}
	}
}

func (version2) graceKey(i *iface) wire.Key { return i.r.key(wire.TypeOpaqueLink, wire.GraceID) }
