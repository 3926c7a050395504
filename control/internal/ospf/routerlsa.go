package ospf

import (
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// ownLink is a link of ours at its true cost, or with the type LinkStub, a prefix of ours.
type ownLink struct {
	wire.Link
	prefix   netip.Prefix
	iface    *iface    // nil for the router's own addresses
	neighbor *neighbor // of a point-to-point link
}

func stubLink(p netip.Prefix, cost uint16, i *iface) ownLink {
	return ownLink{Link: wire.Link{Type: wire.LinkStub, Cost: cost}, prefix: p, iface: i}
}

// ownLinks describes our interfaces to an area (RFC 2328 12.4.1).
func (r *Router) ownLinks(a *area) (links []ownLink) {
	for _, i := range a.ifaces {
		if i.state != ifDown {
			links = i.appendLinks(links)
		}
	}
	if a.hasRouterID() {
		links = append(links, stubLink(host(r.id.Addr()), 0, nil))
	}
	for _, p := range r.serviceStubs {
		links = append(links, stubLink(p, 0, nil))
	}
	return links
}

// hasRouterID reports whether the router ID is advertised in the area without an interface. Like any
// address, it belongs to one area: its loopback interface's, or else the lowest.
func (a *area) hasRouterID() bool {
	r := a.db.r
	onLoopback := func(i *iface) bool { return i.link.Loopback && i.state != ifDown && i.owns(r.id.Addr()) }
	first := max(slices.IndexFunc(r.areas, (*area).active), 0)
	return r.idIsLocal && r.areas[first] == a && !slices.ContainsFunc(r.ifaces, onLoopback)
}

// LinkData returns the name of an interface in our router-LSA, as it last was up.
func (r *Router) LinkData(name string) ID {
	if i := r.byName[name]; i != nil {
		return i.linkData
	}
	return 0
}

func (i *iface) appendLinks(links []ownLink) []ownLink {
	transit := false
	for _, n := range i.neighbors {
		l := wire.Link{ID: n.id, Data: i.linkData, Far: n.interfaceID, Type: wire.LinkPointToPoint, Cost: i.cost()}
		switch {
		case !n.adjacent() || i.override.Hide:
		case i.state == ifPointToPoint:
			links = append(links, ownLink{Link: l, iface: i, neighbor: n})
		case !transit && (i.state == ifDR || n.alias == i.dr):
			transit, l.Type, l.ID = true, wire.LinkTransit, i.dr
			if i.state == ifDR {
				l.Far = i.interfaceID
			}
			links = append(links, ownLink{Link: l, iface: i})
		}
	}
	for _, p := range i.subnets() {
		if !transit || !i.r.dialect.ofNetwork(i, p) {
			links = append(links, stubLink(p, i.cost(), i))
		}
	}
	return links
}

// Advertised reports whether no change of our router-LSAs is held back.
func (r *Router) Advertised() bool {
	for _, a := range r.areas {
		for key := range a.db.pending {
			if key.Type() == wire.TypeRouter {
				return false
			}
		}
	}
	return !r.linksStale
}

// wantLinks works out the LSAs that describe our links.
func (r *Router) wantLinks() {
	r.linksStale = false
	r.scheduleSPF()
	for _, a := range r.areas {
		links := r.ownLinks(a)
		for at, l := range links {
			if l.Type != wire.LinkStub && r.IsStubRouter() {
				links[at].Cost = maxCost
			}
		}
		r.dialect.wantTopology(a, r.flags(a), links)
	}
}

// flags returns those of our router-LSA. The border router of an NSSA is a boundary
// router even while it translates nothing, since the election needs that (RFC 3101 3.1).
func (r *Router) flags(a *area) (flags uint8) {
	border := r.isBorder()
	if border {
		flags |= wire.FlagBorder
	}
	if border && a.translatesAlways() {
		flags |= wire.FlagTranslator
	}
	originates := a.ordinary() && len(r.as.stateIDs[wire.TypeExternal]) > 0 || len(a.db.stateIDs[wire.TypeNSSA]) > 0
	// FRR 8's ospf6d misses that a border router has become a boundary router, so in OSPFv3 we always are.
	if originates || border && !a.Stub && (r.inNSSA() || r.version == V3) {
		flags |= wire.FlagExternal
	}
	return flags
}

// describesNetwork reports whether the link's network-LSA is ours to make (RFC 2328 12.4.2).
func (i *iface) describesNetwork() bool { return i.state == ifDR && i.hasFullNeighbor() }

func (i *iface) networkKey() wire.Key { return i.r.key(wire.TypeNetwork, i.linkData) }

func (i *iface) attachedRouters() []ID {
	routers := []ID{i.r.id}
	for _, n := range i.neighbors {
		if n.adjacent() {
			routers = append(routers, n.id)
		}
	}
	slices.Sort(routers)
	return routers
}
