package ospf

import (
	"cmp"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// Snapshot is an area at one moment. It holds only what is reachable from this
// router, in a fixed order, with the costs that are advertised. Routers with
// equal databases thus see the same Routers, Networks and Opaques, but for the
// Local part of links.
type Snapshot struct {
	Area, Self ID
	Routers    []AreaRouter  // by ID
	Networks   []AreaNetwork // by ID
	Opaques    []Opaque      // by type, ID and router; ours too
	Routes     []AreaRoute   // by prefix
}

// AreaRouter is a router of an area.
type AreaRouter struct {
	ID               ID
	Border, Boundary bool
	// Links holds those that pass the two-way check.
	Links []AreaLink
	Stubs []AreaStub
}

// AreaLink leads from a router to a router or a transit network.
type AreaLink struct {
	// Type is wire.LinkTransit if To is a network's ID. Otherwise To is a router.
	Type wire.LinkType
	To   ID
	Cost uint16
	// Data is the interface's address or, if it is unnumbered, its index. In OSPFv3 it is the interface ID.
	Data ID
	// Local is set for our own links.
	Local *LocalLink
}

// LocalLink says how to send over one of our own links.
type LocalLink struct {
	Interface string
	Index     int
	// Neighbors holds the address of each router at the far end.
	Neighbors map[ID]netip.Addr
}

// AreaStub is a network at the edge of the graph.
type AreaStub struct {
	Prefix netip.Prefix
	Cost   uint16
}

// AreaNetwork is a transit network. Leaving it for a router costs nothing.
type AreaNetwork struct {
	// ID is the address of its DR. In OSPFv3 it is a number that holds within the snapshot.
	ID ID
	// Prefix is the first, if there are several.
	Prefix  netip.Prefix
	Routers []ID
}

// AreaRoute is one of our routes, directly attached ones included.
type AreaRoute struct {
	Prefix netip.Prefix
	Type   PathType
	// Exits are the last routers of the area on our best paths. For a route
	// that is attached here or goes through another area, that is Self.
	Exits []ID
}

// Snapshot describes an area, if the router is attached to it.
func (r *Router) Snapshot(id ID) (Snapshot, bool) {
	a := r.area(id)
	if a == nil {
		return Snapshot{}, false
	}
	g := newGraph(a)
	reached := g.reachableFrom(r.id)
	s := Snapshot{Area: id, Self: r.id}
	entries := a.db.sorted()
	names := r.networkNames(entries)
	for _, e := range entries {
		at, isRouter := g.routers[e.Router]
		switch {
		case !e.live():
		case e.Type() == wire.TypeNetwork:
			for _, at := range g.networks[e.network.ID] {
				if v := &g.vertices[at]; reached[at] && v.entry == e {
					s.Networks = append(s.Networks, g.describeNetwork(v, names[e.network.ID]))
				}
			}
		case !isRouter || !reached[at]:
		case e.Key == g.vertices[at].Key:
			s.Routers = append(s.Routers, g.describeRouter(&g.vertices[at], names))
		case e.Type() == wire.TypeOpaqueArea:
			s.Opaques = append(s.Opaques, Opaque{e.Router, uint8(e.ID >> 24), uint32(e.ID & 0xffffff), e.Body})
		}
	}
	slices.SortFunc(s.Routers, func(a, b AreaRouter) int { return cmp.Compare(a.ID, b.ID) })
	t := r.table
	if r.spfAt != never { // the table lags the database
		t = r.calculate()
	}
	for _, p := range t.sorted() {
		if p.discard {
			continue
		}
		route := AreaRoute{Prefix: p.prefix, Type: p.kind}
		for _, e := range p.exits {
			if e.area == id && !p.direct() {
				route.Exits = append(route.Exits, e.router)
			}
		}
		if route.Exits == nil {
			route.Exits = []ID{r.id}
		}
		s.Routes = append(s.Routes, route)
	}
	return s, true
}

// networkNames gives each transit network its AreaNetwork.ID.
func (r *Router) networkNames(sorted []*entry) map[wire.NetworkID]ID {
	names := map[wire.NetworkID]ID{}
	for _, e := range sorted {
		switch {
		case e.Type() != wire.TypeNetwork || !e.live():
		case r.dialect.perSubnet:
			names[e.network.ID] = e.ID
		default:
			names[e.network.ID] = ID(len(names) + 1)
		}
	}
	return names
}

// orderedStubs returns a vertex's prefixes in the order of its own LSA or, if they come from others, sorted.
func (v *vertex) orderedStubs() []wire.Stub {
	if len(v.stubs) == len(v.prefixes.Stubs) {
		return v.stubs
	}
	return slices.SortedFunc(slices.Values(v.stubs), func(a, b wire.Stub) int {
		return cmp.Or(byPrefix(a, b), cmp.Compare(a.Cost, b.Cost))
	})
}

func (g *graph) reachableFrom(router ID) []bool {
	reached := make([]bool, len(g.vertices))
	var stack []int32
	visit := func(at int32, ok bool) {
		if ok && !reached[at] {
			reached[at], stack = true, append(stack, at)
		}
	}
	root, ok := g.routers[router]
	for visit(root, ok); len(stack) > 0; {
		v := &g.vertices[stack[len(stack)-1]]
		stack = stack[:len(stack)-1]
		for _, l := range v.router.Links {
			visit(g.target(v.Router, l))
		}
		for _, id := range v.network.Routers {
			visit(g.member(v, id))
		}
	}
	return reached
}

func (g *graph) describeNetwork(v *vertex, name ID) AreaNetwork {
	n := AreaNetwork{ID: name}
	if len(v.stubs) > 0 {
		n.Prefix = v.orderedStubs()[0].Prefix
	}
	for _, id := range v.network.Routers {
		if _, ok := g.member(v, id); ok {
			n.Routers = append(n.Routers, id)
		}
	}
	slices.Sort(n.Routers)
	return n
}

func (g *graph) describeRouter(v *vertex, networks map[wire.NetworkID]ID) AreaRouter {
	flags := v.router.Flags
	router := AreaRouter{ID: v.Router, Border: flags&wire.FlagBorder != 0, Boundary: flags&wire.FlagExternal != 0}
	for _, s := range v.orderedStubs() {
		router.Stubs = append(router.Stubs, AreaStub{s.Prefix, s.Cost})
	}
	for _, l := range v.router.Links {
		if _, ok := g.target(v.Router, l); !ok {
			continue
		}
		link := AreaLink{Type: l.Type, To: l.ID, Cost: l.Cost, Data: l.Data}
		if l.Type == wire.LinkTransit {
			link.To = networks[l.Network()]
		}
		if v.Router == g.area.db.r.id {
			if link.Local = g.area.localLink(l); link.Local == nil {
				continue // it has failed, and our LSA will soon say so
			}
		}
		router.Links = append(router.Links, link)
	}
	return router
}

func (a *area) localLink(l wire.Link) *LocalLink {
	for _, i := range a.ifaces {
		if !i.speaks() || i.linkData != l.Data {
			continue
		}
		neighbors := map[ID]netip.Addr{}
		for _, n := range i.neighbors {
			if l.Type == wire.LinkTransit && n.bidirectional() || n.id == l.ID && n.adjacent() {
				neighbors[n.id] = n.addr
			}
		}
		if len(neighbors) > 0 {
			return &LocalLink{i.name, i.index, neighbors}
		}
	}
	return nil
}
