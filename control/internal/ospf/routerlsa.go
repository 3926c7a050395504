package ospf

import (
	"slices"

	"carom/control/internal/ospf/wire"
)

// maxLinks is the most that a router-LSA can hold.
const maxLinks = (maxBody - 4) / 12

// ownLink is a link of our router-LSA, at its true cost.
type ownLink struct {
	wire.Link
	iface    *iface    // nil for the router's own addresses
	neighbor *neighbor // of a point-to-point link
}

func (r *Router) routerKey() wire.Key { return wire.NewKey(wire.TypeRouter, r.id, r.id) }

func stubLink(p prefix, cost uint16, i *iface) ownLink {
	return ownLink{Link: wire.Link{ID: p.addr(), Data: p.mask(), Type: wire.LinkStub, Cost: cost}, iface: i}
}

// ownLinks describes our interfaces to an area (RFC 2328 12.4.1).
func (r *Router) ownLinks(a *area) (links []ownLink) {
	for _, i := range a.ifaces {
		if i.state != ifDown {
			links = i.appendLinks(links)
		}
	}
	// Like any address, the router ID belongs to one area: its loopback
	// interface's, or else the lowest.
	id, first := newPrefix(r.id, 32), slices.IndexFunc(r.areas, (*area).active)
	onLoopback := func(i *iface) bool { return i.link.Loopback && i.state != ifDown && slices.Contains(i.subnets(), id) }
	if r.idIsLocal && r.areas[max(first, 0)] == a && !slices.ContainsFunc(r.ifaces, onLoopback) {
		links = append(links, stubLink(id, 0, nil))
	}
	for _, p := range r.serviceStubs {
		links = append(links, stubLink(p, 0, nil))
	}
	return links[:min(len(links), maxLinks)]
}

// linkData names the interface in its links.
func (a attachment) linkData() ID {
	if a.unnumbered() {
		return ID(a.index)
	}
	return a.addr
}

// LinkData returns the name of an interface in our router-LSA, as it last was up.
func (r *Router) LinkData(name string) ID {
	if i := r.byName[name]; i != nil {
		return i.linkData()
	}
	return 0
}

func (i *iface) appendLinks(links []ownLink) []ownLink {
	transit := false
	for _, n := range i.neighbors {
		switch {
		case !n.adjacent() || i.override.Hide:
		case i.state == ifPointToPoint:
			links = append(links, ownLink{wire.Link{ID: n.id, Data: i.linkData(), Type: wire.LinkPointToPoint, Cost: i.cost()}, i, n})
		case !transit && (i.state == ifDR || n.addr == i.dr):
			transit = true
			links = append(links, ownLink{wire.Link{ID: i.dr, Data: i.addr, Type: wire.LinkTransit, Cost: i.cost()}, i, nil})
		}
	}
	for _, p := range i.subnets() {
		if !transit || p.addr() != i.addr&i.mask || p.mask() != i.mask {
			links = append(links, stubLink(p, i.cost(), i))
		}
	}
	return links
}

// Advertised reports whether no change of our router-LSAs is held back.
func (r *Router) Advertised() bool {
	return !r.linksStale && !slices.ContainsFunc(r.areas, func(a *area) bool {
		_, pending := a.db.pending[r.routerKey()]
		return pending
	})
}

// wantLinks works out our router-LSAs and network-LSAs.
func (r *Router) wantLinks() {
	r.linksStale = false
	r.scheduleSPF()
	for _, a := range r.areas {
		var body wire.RouterBody
		if r.isBorder() {
			body.Flags |= wire.FlagBorder
		}
		if len(r.externalIDs) > 0 && !a.Stub {
			body.Flags |= wire.FlagExternal
		}
		for _, l := range r.ownLinks(a) {
			if l.Type != wire.LinkStub && r.IsStubRouter() {
				l.Cost = maxCost
			}
			body.Links = append(body.Links, l.Link)
		}
		bodies := map[wire.Key][]byte{r.routerKey(): body.Encode()}
		for _, i := range a.ifaces {
			if i.state == ifDR && i.hasFullNeighbor() {
				bodies[wire.NewKey(wire.TypeNetwork, i.addr, r.id)] = i.networkBody().Encode()
			}
		}
		a.db.want(bodies, wire.TypeRouter, wire.TypeNetwork)
	}
}

// networkBody is RFC 2328 12.4.2.
func (i *iface) networkBody() wire.NetworkBody {
	body := wire.NetworkBody{Mask: i.mask, Routers: []ID{i.r.id}}
	for _, n := range i.neighbors {
		if n.adjacent() {
			body.Routers = append(body.Routers, n.id)
		}
	}
	slices.Sort(body.Routers)
	return body
}
