package ospf

import (
	"cmp"
	"slices"

	"carom/control/internal/ospf/wire"
)

// hop is a next hop. Without an address, the destination is on the interface.
type hop struct {
	iface *iface
	addr  ID
}

func (h hop) direct() bool { return h.addr == 0 }

func (h hop) compare(o hop) int {
	if h.iface != o.iface {
		return cmp.Compare(h.iface.name, o.iface.name)
	}
	return cmp.Compare(h.addr, o.addr)
}

// exit is the last router of an area on the way to a destination.
type exit struct{ area, router ID }

func (e exit) compare(o exit) int {
	return cmp.Or(cmp.Compare(e.area, o.area), cmp.Compare(e.router, o.router))
}

// path is the set of best paths to a destination (RFC 2328 section 11). Its
// kind is 0 if there is none.
type path struct {
	kind  PathType
	area  ID
	cost  uint32
	cost2 uint32 // the metric of a type 2 external
	hops  []hop
	exits []exit
}

// direct reports whether the destination is this router or attached to it.
func (p path) direct() bool { return len(p.hops) == 0 || slices.ContainsFunc(p.hops, hop.direct) }

// merge returns the better of two paths, or both as one if they tie.
func (p path) merge(o path) path {
	order := cmp.Or(cmp.Compare(p.kind, o.kind), cmp.Compare(p.cost2, o.cost2), cmp.Compare(p.cost, o.cost))
	if p.kind == 0 || order > 0 {
		return o
	}
	if order == 0 {
		p.area = min(p.area, o.area)
		p.hops, p.exits = union(p.hops, o.hops, hop.compare), union(p.exits, o.exits, exit.compare)
	}
	return p
}

// table is the routing table.
type table struct {
	networks map[prefix]path
	// boundary holds the paths to AS boundary routers, by router and area.
	boundary map[ID]map[ID]path
}

// calculate builds the routing table (RFC 2328 section 16).
func (r *Router) calculate() *table {
	graphs, size := make([]*graph, len(r.areas)), 0
	for at, a := range r.areas {
		graphs[at] = newGraph(a)
		graphs[at].shortestPaths(r)
		size += graphs[at].stubs/2 + len(graphs[at].summaries)
	}
	t := &table{networks: make(map[prefix]path, max(size, len(r.table.networks))), boundary: map[ID]map[ID]path{}}
	for _, g := range graphs {
		t.addIntraArea(r.id, g)
	}
	// RFC 3509 2.2: without a backbone adjacency, any area's summaries serve.
	backboneOnly := r.isBorder() && slices.ContainsFunc(r.areas[0].ifaces, (*iface).hasFullNeighbor)
	for _, g := range graphs {
		if !backboneOnly || g.area.ID == backbone {
			t.addInterArea(g, r.isBorder())
		}
	}
	t.addExternal(r)
	return t
}

func (t *table) offer(addr, mask ID, p path) {
	if dest, ok := maskedPrefix(addr, mask); ok {
		t.networks[dest] = t.networks[dest].merge(p)
	}
}

func (t *table) offerBoundary(router ID, p path) {
	if t.boundary[router] == nil {
		t.boundary[router] = map[ID]path{}
	}
	t.boundary[router][p.area] = t.boundary[router][p.area].merge(p)
}

// toBoundary picks the cheapest path to an AS boundary router, and of equals
// that of the largest area (RFC 2328 16.4, step 3, with RFC1583Compatibility).
func (t *table) toBoundary(router ID) (best path) {
	for _, p := range t.boundary[router] {
		if best.kind == 0 || p.cost < best.cost || p.cost == best.cost && p.area > best.area {
			best = p
		}
	}
	return best
}

func (g *graph) pathVia(v *vertex, kind PathType, metric uint32) path {
	return path{kind: kind, area: g.area.ID, cost: v.distance + metric, hops: v.hops, exits: v.exits}
}

// addIntraArea enters the tree's networks and stubs (RFC 2328 16.1).
func (t *table) addIntraArea(self ID, g *graph) {
	for _, l := range g.own {
		p := path{kind: IntraArea, area: g.area.ID, cost: uint32(l.Cost), exits: []exit{{g.area.ID, self}}}
		if l.iface != nil {
			p.hops = []hop{{iface: l.iface}}
		}
		switch l.Type {
		case wire.LinkStub:
			t.offer(l.ID, l.Data, p)
		case wire.LinkTransit: // attached, even before its network-LSA has come
			t.offer(l.iface.addr, l.iface.mask, p)
		}
	}
	for at := range g.vertices {
		v := &g.vertices[at]
		if v.distance == unreached {
			continue
		}
		if v.isNetwork() {
			t.offer(v.ID, v.network.Mask, g.pathVia(v, IntraArea, 0))
		} else if v.router.Flags&wire.FlagExternal != 0 && !g.area.Stub {
			t.offerBoundary(v.ID, g.pathVia(v, IntraArea, 0))
		}
		for _, l := range v.router.Links {
			if l.Type == wire.LinkStub {
				t.offer(l.ID, l.Data, g.pathVia(v, IntraArea, uint32(l.Cost)))
			}
		}
	}
}

// addInterArea is RFC 2328 16.2. Our own summaries drop out because the root
// has no distance.
func (t *table) addInterArea(g *graph, border bool) {
	for _, e := range g.summaries {
		body := e.SummaryBody()
		at, ok := g.routers[e.Router]
		if !ok || body.Metric == wire.Infinity {
			continue
		}
		v := &g.vertices[at]
		switch {
		case v.distance == unreached || v.router.Flags&wire.FlagBorder == 0:
		case e.Type() == wire.TypeASBRSummary:
			if !g.area.Stub && e.ID != g.area.db.r.id {
				t.offerBoundary(e.ID, g.pathVia(v, InterArea, body.Metric))
			}
		case border && g.area.Stub && body.Mask == 0:
			// Two border routers that took each other's default would loop.
		default:
			t.offer(e.ID, body.Mask, g.pathVia(v, InterArea, body.Metric))
		}
	}
}

// addExternal is RFC 2328 16.4.
func (t *table) addExternal(r *Router) {
	for _, e := range r.as.entries {
		if e.Type() != wire.TypeExternal || !e.live() || e.Router == r.id {
			continue
		}
		body, p := e.ExternalBody(), t.toBoundary(e.Router)
		if p.kind != 0 && body.Forward != 0 {
			p = t.toForwarder(body.Forward)
		}
		if p.kind == 0 || body.Metric == wire.Infinity {
			continue
		}
		if body.Type2 {
			p.kind, p.cost2 = External2, body.Metric
		} else {
			p.kind, p.cost = External1, p.cost+body.Metric
		}
		t.offer(e.ID, body.Mask, p)
	}
}

// toForwarder finds the longest internal route to a forwarding address.
func (t *table) toForwarder(addr ID) path {
	for length := 32; length >= 0; length-- {
		p := t.networks[newPrefix(addr, length)]
		if p.kind != IntraArea && p.kind != InterArea {
			continue
		}
		hops := p.hops
		p.hops = nil
		for _, h := range hops {
			if h.direct() {
				if h.iface.owns(addr) {
					return path{}
				}
				h.addr = addr
			}
			p.hops = union(p.hops, []hop{h}, hop.compare)
		}
		if len(p.hops) == 0 {
			return path{}
		}
		return p
	}
	return path{}
}

func (i *iface) owns(addr ID) bool {
	for _, p := range i.link.Addrs {
		if wire.IDOf(p.Addr()) == addr {
			return true
		}
	}
	return false
}
