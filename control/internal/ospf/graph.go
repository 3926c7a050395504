package ospf

import (
	"slices"

	"carom/control/internal/ospf/wire"
)

// graphPart is what an LSA adds to its area's graph, decoded once. Other LSAs share noPart.
type graphPart struct {
	router   wire.RouterBody // without stub links
	network  wire.NetworkBody
	prefixes wire.PrefixBody // the routable ones
}

var noPart = &graphPart{}

func decodePart(f wire.Format, l wire.LSA) *graphPart {
	var part graphPart
	switch l.Type() {
	case wire.TypeRouter:
		part.router = f.Router(l)
		part.router.Links = slices.DeleteFunc(part.router.Links,
			func(l wire.Link) bool { return l.Type == wire.LinkStub })
	case wire.TypeNetwork:
		part.network = f.Network(l)
	case wire.TypePrefixes:
	default:
		return noPart
	}
	part.prefixes = f.Prefixes(l)
	part.prefixes.Stubs = slices.DeleteFunc(part.prefixes.Stubs, func(s wire.Stub) bool { return !routable(s.Prefix) })
	return new(part)
}

// routerLSA returns a router's live router-LSAs as one (RFC 5340 4.8.1), or nil.
func (db *database) routerLSA(router ID) *entry { return joined(db.routerLSAs[router]) }

func joined(parts []*entry) *entry {
	switch len(parts) {
	case 0:
		return nil
	case 1:
		return parts[0]
	}
	whole := &entry{LSA: parts[0].LSA, graphPart: &graphPart{router: parts[0].router}}
	whole.router.Links = nil
	for _, e := range parts {
		whole.router.Links = append(whole.router.Links, e.router.Links...)
	}
	return whole
}

// vertex is a router or a transit network.
type vertex struct {
	*entry
	stubs    []wire.Stub
	distance uint32
	done     bool
	hops     []hop
	// exits holds the router itself, or the routers before a network.
	exits []exit
}

func (v *vertex) isNetwork() bool { return v.Type() == wire.TypeNetwork }

// graph is an area's topology, and after shortestPaths its tree.
type graph struct {
	area     *area
	vertices []vertex
	routers  map[ID]int32
	// networks lists the network-LSAs by ID. An ID has several while the LSA
	// of a DR that changed its router ID lingers.
	networks  map[wire.NetworkID][]int32
	summaries []*entry
	own       []ownLink
	queue     vertexQueue
}

func newGraph(a *area) *graph {
	routers := len(a.db.routerLSAs)
	g := &graph{area: a, routers: make(map[ID]int32, routers), networks: map[wire.NetworkID][]int32{}}
	g.vertices = make([]vertex, 0, routers+routers/4)
	exits := make([]exit, 0, routers)
	for id, parts := range a.db.routerLSAs {
		e := joined(parts)
		if needed := a.db.r.dialect.forwarding & wire.OptionV6; e.router.Options&needed == needed {
			exits = append(exits, exit{a.ID, id})
			g.routers[id] = g.add(e, exits[len(exits)-1:])
		}
	}
	var prefixLSAs []*entry
	for key, e := range a.db.entries {
		switch t := key.Type(); {
		case t == wire.TypeRouter || !e.live():
		case t == wire.TypeNetwork:
			g.networks[e.network.ID] = append(g.networks[e.network.ID], g.add(e, nil))
		case t == wire.TypePrefixes:
			prefixLSAs = append(prefixLSAs, e)
		case t == wire.TypeSummary || t == wire.TypeASBRSummary:
			g.summaries = append(g.summaries, e)
		}
	}
	for _, e := range prefixLSAs {
		if e.prefixes.Network != (wire.NetworkID{}) {
			for _, at := range g.networks[e.prefixes.Network] {
				g.attach(at, e.prefixes.Stubs)
			}
		} else if at, ok := g.routers[e.Router]; ok {
			g.attach(at, e.prefixes.Stubs)
		}
	}
	return g
}

func (g *graph) add(e *entry, exits []exit) int32 {
	at := int32(len(g.vertices))
	g.vertices = append(g.vertices, vertex{entry: e, distance: unreached, exits: exits})
	g.attach(at, e.prefixes.Stubs)
	return at
}

// attach gives a vertex more prefixes. It changes no list, since those belong to the LSAs.
func (g *graph) attach(at int32, stubs []wire.Stub) {
	if v := &g.vertices[at]; len(v.stubs) == 0 {
		v.stubs = slices.Clip(stubs)
	} else {
		v.stubs = append(v.stubs, stubs...)
	}
}

// target follows a router's link. It fails unless the far end links back
// (RFC 2328 16.1, step 2b).
func (g *graph) target(from ID, l wire.Link) (int32, bool) {
	switch l.Type {
	case wire.LinkPointToPoint, wire.LinkVirtual:
		at, ok := g.routers[l.ID]
		return at, ok && g.vertices[at].linksTo(l.Type, from)
	case wire.LinkTransit:
		best := int32(-1)
		for _, at := range g.networks[l.Network()] {
			if v := &g.vertices[at]; slices.Contains(v.network.Routers, from) &&
				(best < 0 || g.supersedes(v, &g.vertices[best])) {
				best = at
			}
		}
		return best, best >= 0
	}
	return 0, false
}

// supersedes chooses between two network-LSAs with one ID: that of a router
// which is still attached, or else the one that came last.
func (g *graph) supersedes(a, b *vertex) bool {
	_, aAttached := g.member(a, a.Router)
	if _, bAttached := g.member(b, b.Router); aAttached != bAttached {
		return aAttached
	}
	return a.due() > b.due() || a.due() == b.due() && a.Router > b.Router
}

// member finds a router that a network lists, if it links back.
func (g *graph) member(network *vertex, router ID) (int32, bool) {
	at, ok := g.routers[router]
	return at, ok && g.vertices[at].joins(network.network.ID)
}

// reached returns a router that the tree holds, or nil. The root is not among them.
func (g *graph) reached(router ID) *vertex {
	if at, ok := g.routers[router]; ok && g.vertices[at].distance != unreached {
		return &g.vertices[at]
	}
	return nil
}

func (e *entry) joins(network wire.NetworkID) bool {
	for _, l := range e.router.Links {
		if l.Network() == network && l.Type == wire.LinkTransit {
			return true
		}
	}
	return false
}

func (e *entry) linksTo(t wire.LinkType, id ID) bool {
	for _, l := range e.router.Links {
		if l.ID == id && l.Type == t {
			return true
		}
	}
	return false
}
