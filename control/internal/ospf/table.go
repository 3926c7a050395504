package ospf

import (
	"cmp"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// hop is a next hop. Without an address, the destination is on the interface.
type hop struct {
	iface *iface
	addr  netip.Addr
}

func (h hop) direct() bool { return !h.addr.IsValid() }

func (h hop) compare(o hop) int {
	if h.iface != o.iface {
		return cmp.Compare(h.iface.name, o.iface.name)
	}
	return h.addr.Compare(o.addr)
}

// exit is the last router of an area on the way to a destination.
type exit struct{ area, router ID }

func (e exit) compare(o exit) int {
	return cmp.Or(cmp.Compare(e.area, o.area), cmp.Compare(e.router, o.router))
}

// path is the set of best paths to a destination (RFC 2328 section 11). Its
// kind is 0 if there is none.
type path struct {
	kind PathType
	// connected means that the destination is ours or one of our subnets, so that the host has a route already.
	connected bool
	// discard marks a range that we advertise. It beats all other paths of its kind.
	discard bool
	// shunned marks an external path that yields to any of its kind and type 2 metric that is not.
	shunned bool
	area    ID
	cost    uint32
	cost2   uint32 // the metric of a type 2 external
	hops    []hop
	exits   []exit
}

// direct reports whether the destination is this router or attached to it.
func (p *path) direct() bool { return len(p.hops) == 0 || slices.ContainsFunc(p.hops, hop.direct) }

// exported reports whether the path is reported as a Route.
func (p *path) exported() bool { return p.kind != 0 && !p.connected }

// usedHops leaves out the routers that tie with a direct path.
func (p *path) usedHops() []hop {
	if !p.direct() {
		return p.hops
	}
	return slices.DeleteFunc(slices.Clone(p.hops), func(h hop) bool { return !h.direct() })
}

// compare is negative if p is the better path.
func (p *path) compare(o path) int {
	switch {
	case p.kind != o.kind:
		return cmp.Compare(p.kind, o.kind)
	case p.discard != o.discard:
		return ahead(p.discard)
	case p.cost2 != o.cost2:
		return cmp.Compare(p.cost2, o.cost2)
	case p.shunned != o.shunned:
		return ahead(o.shunned)
	}
	return cmp.Compare(p.cost, o.cost)
}

func ahead(first bool) int {
	if first {
		return -1
	}
	return 1
}

// merge takes another path if that is better, and adds it if they tie.
func (p *path) merge(o path) {
	switch order := p.compare(o); {
	case p.kind == 0 || order > 0:
		*p = o
	case order == 0:
		p.area, p.connected = min(p.area, o.area), p.connected || o.connected
		p.hops, p.exits = union(p.hops, o.hops, hop.compare), union(p.exits, o.exits, exit.compare)
	}
}

// route is an entry of the routing table.
type route struct {
	prefix netip.Prefix
	path
}

// table is the routing table.
type table struct {
	// routes has a gap, whose kind is 0, for each prefix of the index that has no route. size counts the others.
	routes []route
	size   int
	// index passes from each table to the next, so that a prefix keeps its place and tables are quick to compare.
	index map[netip.Prefix]int32
	// boundary holds the paths to AS boundary routers, by router and area. Those of an NSSA are left out.
	boundary       map[ID]map[ID]path
	sparesBackbone bool
	// ranges holds the costs of those that are advertised.
	ranges map[areaRange]uint32
	// elected holds the NSSAs whose translator we are, and translated what we make of their LSAs.
	elected    map[*area]bool
	translated externalBodies
}

// calculate builds the routing table (RFC 2328 section 16, RFC 5340 4.8).
func (r *Router) calculate() *table {
	graphs := make([]*graph, len(r.areas))
	for at, a := range r.areas {
		graphs[at] = newGraph(a)
		graphs[at].shortestPaths(r)
	}
	t := &table{
		routes: make([]route, len(r.table.index)), index: r.table.index,
		boundary: map[ID]map[ID]path{}, sparesBackbone: r.dialect.sparesBackbone,
		ranges: map[areaRange]uint32{}, elected: map[*area]bool{}, translated: externalBodies{},
	}
	for _, g := range graphs {
		t.addIntraArea(r, g)
	}
	border := r.isBorder()
	if border {
		t.addRanges(r)
	}
	// RFC 3509 2.2: without a backbone adjacency, any area's summaries serve.
	backboneOnly := border && slices.ContainsFunc(r.areas[0].ifaces, (*iface).hasFullNeighbor)
	for _, g := range graphs {
		if !backboneOnly || g.area.ID == backbone {
			t.addInterArea(r, g)
		}
	}
	t.externals(r, nil).offer()
	nssas := slices.DeleteFunc(graphs, func(g *graph) bool { return !g.area.NSSA })
	for _, g := range nssas {
		t.externals(r, g).offer()
	}
	for _, g := range nssas {
		if border {
			t.translate(r, g)
		}
	}
	return t
}

func (t *table) path(dest netip.Prefix) path {
	if at, ok := t.index[dest]; ok && int(at) < len(t.routes) {
		return t.routes[at].path
	}
	return path{}
}

func isGap(r route) bool { return r.kind == 0 }

func (t *table) sorted() []route {
	routes := slices.DeleteFunc(slices.Clone(t.routes), isGap)
	slices.SortFunc(routes, func(a, b route) int { return a.prefix.Compare(b.prefix) })
	return routes
}

// compact starts a new index once most of the old one is gaps.
func (t *table) compact() {
	if len(t.routes) <= 2*t.size {
		return
	}
	t.routes, t.index = slices.DeleteFunc(t.routes, isGap), make(map[netip.Prefix]int32, t.size)
	for at, r := range t.routes {
		t.index[r.prefix] = int32(at)
	}
}

func (t *table) offer(dest netip.Prefix, p path) {
	at, ok := t.index[dest]
	if !ok {
		at = int32(len(t.routes))
		t.index[dest], t.routes = at, append(t.routes, route{})
	}
	if r := &t.routes[at]; r.kind == 0 {
		r.prefix, r.path = dest, p
		t.size++
	} else {
		r.merge(p)
	}
}

func (t *table) offerBoundary(router ID, p path) {
	if t.boundary[router] == nil {
		t.boundary[router] = map[ID]path{}
	}
	best := t.boundary[router][p.area]
	best.merge(p)
	t.boundary[router][p.area] = best
}

// shuns reports whether a path to a boundary router or a forwarding address is second best (RFC 2328 16.4.1).
func (t *table) shuns(p path) bool {
	return t.sparesBackbone && (p.kind != IntraArea || p.area == backbone)
}

// toBoundary picks the cheapest of the preferred paths to an AS boundary router,
// and of equals that of the largest area (RFC 2328 16.4, step 3).
func (t *table) toBoundary(router ID) (best path) {
	for _, p := range t.boundary[router] {
		better := p.cost < best.cost || p.cost == best.cost && p.area > best.area
		if t.shuns(p) != t.shuns(best) {
			better = t.shuns(best)
		}
		if best.kind == 0 || better {
			best = p
		}
	}
	return best
}

func (g *graph) pathVia(v *vertex, kind PathType, metric uint32) path {
	return path{kind: kind, area: g.area.ID, cost: v.distance + metric, hops: v.hops, exits: v.exits}
}

// addIntraArea enters the tree's networks and stubs (RFC 2328 16.1).
func (t *table) addIntraArea(r *Router, g *graph) {
	self := []exit{{g.area.ID, r.id}}
	for _, l := range g.own {
		p := path{kind: IntraArea, connected: true, area: g.area.ID, cost: uint32(l.Cost), exits: self}
		if l.iface != nil {
			p.hops = []hop{{iface: l.iface}}
		}
		switch l.Type {
		case wire.LinkStub:
			t.offer(l.prefix, p)
		case wire.LinkTransit: // attached, even before its network-LSA has come
			for _, subnet := range l.iface.subnets() {
				if r.dialect.ofNetwork(l.iface, subnet) {
					t.offer(subnet, p)
				}
			}
		}
	}
	for at := range g.vertices {
		v := &g.vertices[at]
		if v.distance == unreached {
			continue
		}
		if v.router.Flags&wire.FlagExternal != 0 && g.area.ordinary() {
			t.offerBoundary(v.Router, g.pathVia(v, IntraArea, 0))
		}
		for _, s := range v.stubs {
			t.offer(s.Prefix, g.pathVia(v, IntraArea, uint32(s.Cost)))
		}
	}
}

// addInterArea is RFC 2328 16.2. Our own summaries drop out because the root
// has no distance.
func (t *table) addInterArea(r *Router, g *graph) {
	// Two border routers that took each other's default would loop.
	noDefault := r.isBorder() && !g.area.ordinary()
	for _, e := range g.summaries {
		body, v := r.dialect.Summary(e.LSA), g.reached(e.Router)
		switch {
		case v == nil || v.router.Flags&wire.FlagBorder == 0 || body.Metric == wire.Infinity:
		case e.Type() == wire.TypeASBRSummary:
			if g.area.ordinary() && body.Router != r.id {
				t.offerBoundary(body.Router, g.pathVia(v, InterArea, body.Metric))
			}
		case routable(body.Prefix) && (body.Prefix.Bits() > 0 || !noDefault):
			t.offer(body.Prefix, g.pathVia(v, InterArea, body.Metric))
		}
	}
}
