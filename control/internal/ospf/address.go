package ospf

import (
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// Address is an address of a link, with its length.
type Address struct {
	netip.Prefix
	// Peer is the far end's address, if one was given.
	Peer netip.Addr
	// Scoped means that the address is good only on its link or in this host.
	Scoped bool
	// Secondary means that the link has an older address in the same subnet.
	Secondary bool
}

// attachment is the part of an interface that cannot change while it is up.
type attachment struct {
	index            int
	addr, mask, peer ID
}

func (a attachment) unnumbered() bool { return a.mask == hostMask && a.peer == 0 }

func (i *iface) attachmentOf(a Address) attachment {
	return attachment{i.link.Index, wire.IDOf(a.Addr()), wire.Mask(a.Bits()), wire.IDOf(a.Peer)}
}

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

// attachments lists what the interface could speak from, best first. Of equals,
// the oldest address comes first.
func (i *iface) attachments() (list []attachment) {
	for _, a := range slices.SortedStableFunc(slices.Values(i.link.Addrs), func(a, b Address) int { return i.drawback(a) - i.drawback(b) }) {
		list = append(list, i.attachmentOf(a))
	}
	if i.config.pointToPoint() && i.r.idIsLocal {
		list = append(list, attachment{index: i.link.Index, addr: i.r.id, mask: hostMask})
	}
	return list
}

// chooseAttachment keeps an address that neighbours know for as long as it
// exists, and otherwise takes the best.
func (i *iface) chooseAttachment() attachment {
	switch list := i.attachments(); {
	case len(i.neighbors) > 0 && slices.Contains(list, i.attachment):
		return i.attachment
	case len(list) > 0:
		return list[0]
	}
	return attachment{}
}

// follow moves an interface without neighbours to another of its subnets, in
// which a router has sent an acceptable Hello. Two routers that each moved to
// the other's subnet would never meet, so the higher ID waits.
func (i *iface) follow(src ID, p *wire.Packet, payload []byte) bool {
	if p.Type != wire.TypeHello || len(i.neighbors) > 0 || i.r.id >= p.Router && i.r.now < i.upAt+i.config.dead() {
		return false
	}
	list := i.attachments()
	at := slices.IndexFunc(list, func(a attachment) bool { return a.mask == p.Hello.Mask && (a.addr^src)&a.mask == 0 && a.addr != src })
	if at < 0 || i.config.authenticate(i.r.wall, p.AuthType, payload) != "" {
		return false
	}
	i.attach(list[at])
	return true
}

func (i *iface) attach(at attachment) {
	i.down("address changed")
	i.attachment = at
	i.up()
}

// subnets returns the networks that an interface leads to.
func (i *iface) subnets() (subnets []prefix) {
	for _, a := range i.link.Addrs {
		p, spoken := prefixOf(a.Prefix), i.speaks() && i.attachmentOf(a) == i.attachment
		switch {
		case a.Addr().IsLinkLocalUnicast() && !spoken, spoken && i.unnumbered():
			continue
		case i.link.Loopback: // a host route (RFC 2328 12.4.1)
			p = newPrefix(wire.IDOf(a.Addr()), 32)
		case a.Peer.IsValid():
			p = newPrefix(wire.IDOf(a.Peer), a.Bits())
		}
		if !slices.Contains(subnets, p) {
			subnets = append(subnets, p)
		}
	}
	return subnets
}

// flushOrphans flushes the network-LSAs that another router ID left behind for
// any address of ours (RFC 2328 13.4). One whose DR is still reachable and
// attached shows a duplicate address, and to fight over it would cut that network off.
func (r *Router) flushOrphans() {
	ours := map[ID]bool{}
	for _, link := range r.links {
		for _, a := range link.Addrs {
			ours[wire.IDOf(a.Addr())] = true
		}
	}
	for _, a := range r.areas {
		var suspects []*entry
		for _, e := range a.db.entries {
			if e.Type() == wire.TypeNetwork && e.live() && e.Router != r.id && ours[e.ID] {
				suspects = append(suspects, e)
			}
		}
		if len(suspects) == 0 || a.db.exchanging() {
			continue
		}
		g := newGraph(a)
		reached := g.reachableFrom(r.id)
		slices.SortFunc(suspects, byKey)
		for _, e := range suspects {
			if dr, attached := g.member(&vertex{entry: e}, e.Router); !attached || !reached[dr] {
				a.db.flush(e)
			}
		}
	}
}

// address returns the address that the interface speaks from, or would.
func (i *iface) address() netip.Prefix {
	at := i.chooseAttachment()
	if i.state != ifDown {
		at = i.attachment
	}
	if n := slices.IndexFunc(i.link.Addrs, func(a Address) bool { return i.attachmentOf(a) == at }); n >= 0 {
		return i.link.Addrs[n].Prefix
	}
	return netip.Prefix{}
}
