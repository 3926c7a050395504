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
	// Tentative means that duplicate address detection has yet to finish, so nothing can be sent from it.
	Tentative bool
}

// attachment is the part of an interface that cannot change while it is up.
type attachment struct {
	index int
	// own is the address that it speaks from, with its length.
	own  netip.Prefix
	peer netip.Addr
	// linkData names it in our links. Only OSPFv3 has an interfaceID.
	linkData, interfaceID ID
}

func (a attachment) addr() netip.Addr { return a.own.Addr() }

func (a attachment) unnumbered() bool { return a.own.IsSingleIP() && !a.peer.IsValid() }

// mask returns the subnet mask, which only IPv4 has.
func (a attachment) mask() ID {
	if !a.addr().Is4() {
		return 0
	}
	return wire.Mask(a.own.Bits())
}

// alias is how Hellos name us when we are the DR or its backup.
func (i *iface) alias() ID { return i.r.dialect.alias(i.r.id, i.addr()) }

func (i *iface) owns(addr netip.Addr) bool {
	return slices.ContainsFunc(i.link.Addrs, func(a Address) bool { return a.Addr() == addr })
}

// chooseAttachment keeps an address that neighbours know for as long as it
// exists, and otherwise takes the best.
func (i *iface) chooseAttachment() attachment {
	switch list := i.r.dialect.attachments(i); {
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
func (i *iface) follow(d wire.Datagram, p *wire.Packet) bool {
	if p.Type != wire.TypeHello || len(i.neighbors) > 0 || i.r.id >= p.Router && i.r.now < i.upAt+i.config.dead() {
		return false
	}
	list := i.r.dialect.attachments(i)
	at := slices.IndexFunc(list, func(a attachment) bool {
		return a.mask() == p.Hello.Mask && a.own.Contains(d.Src) && a.addr() != d.Src
	})
	if at < 0 || i.authenticate(d, p) != "" {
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
func (i *iface) subnets() (subnets []netip.Prefix) {
	for _, a := range i.link.Addrs {
		p, spoken := a.Masked(), i.speaks() && a.Prefix == i.own && a.Peer == i.peer
		switch {
		case a.Addr().IsLinkLocalUnicast() && !spoken, spoken && i.unnumbered():
			continue
		case i.link.Loopback: // a host route (RFC 2328 12.4.1)
			p = host(a.Addr())
		case a.Peer.IsValid():
			p = netip.PrefixFrom(a.Peer, a.Bits()).Masked()
		}
		if routable(p) && !slices.Contains(subnets, p) {
			subnets = append(subnets, p)
		}
	}
	return subnets
}

// flushOrphans flushes the network-LSAs that another router ID left behind for
// any address of ours (RFC 2328 13.4). One whose DR is still reachable and
// attached shows a duplicate address, and to fight over it would cut that network off.
func (r *Router) flushOrphans() {
	if !r.dialect.perSubnet {
		return
	}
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
	if !slices.ContainsFunc(i.link.Addrs, func(a Address) bool { return a.Prefix == at.own }) {
		return netip.Prefix{} // it borrows the router ID
	}
	return at.own
}
