package ospf

import (
	"math"
	"slices"

	"carom/control/internal/ospf/wire"
)

const unreached = math.MaxUint32

// vertex is a router or a transit network.
type vertex struct {
	*entry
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
	networks  map[ID][]int32
	summaries []*entry
	own       []ownLink
	stubs     int // an estimate of the number of destinations
	queue     vertexQueue
}

func newGraph(a *area) *graph {
	g := &graph{area: a, routers: make(map[ID]int32, len(a.db.entries)), networks: map[ID][]int32{}}
	g.vertices = make([]vertex, 0, len(a.db.entries))
	exits := make([]exit, 0, len(a.db.entries))
	for _, e := range a.db.entries {
		if !e.live() {
			continue
		}
		at := int32(len(g.vertices))
		switch e.Type() {
		case wire.TypeRouter:
			exits = append(exits, exit{a.ID, e.ID})
			g.routers[e.ID] = at
			g.vertices = append(g.vertices, vertex{entry: e, distance: unreached, exits: exits[len(exits)-1:]})
			g.stubs += len(e.router.Links)/2 + 1
		case wire.TypeNetwork:
			g.networks[e.ID] = append(g.networks[e.ID], at)
			g.vertices = append(g.vertices, vertex{entry: e, distance: unreached})
		case wire.TypeSummary, wire.TypeASBRSummary:
			g.summaries = append(g.summaries, e)
		}
	}
	return g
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
		for _, at := range g.networks[l.ID] {
			if v := &g.vertices[at]; slices.Contains(v.network.Routers, from) && (best < 0 || g.supersedes(v, &g.vertices[best])) {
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
	return at, ok && g.vertices[at].linksTo(wire.LinkTransit, network.ID)
}

func (v *vertex) linksTo(t wire.LinkType, id ID) bool {
	for _, l := range v.router.Links {
		if l.ID == id && l.Type == t {
			return true
		}
	}
	return false
}

// shortestPaths is the first stage of RFC 2328 16.1. The root's links come from
// the interfaces rather than our LSA, which may be waiting out its interval.
func (g *graph) shortestPaths(r *Router) {
	if at, ok := g.routers[r.id]; ok {
		g.vertices[at].done = true
	}
	g.own = r.ownLinks(g.area)
	self := []exit{{g.area.ID, r.id}}
	for _, l := range g.own {
		if at, ok := g.target(r.id, l.Link); ok {
			h := hop{iface: l.iface}
			if l.neighbor != nil {
				h.addr = l.neighbor.addr
			}
			g.relax(at, uint32(l.Cost), []hop{h}, self)
		}
	}
	for len(g.queue) > 0 {
		v := &g.vertices[g.queue.pop()]
		if v.done {
			continue
		}
		v.done = true
		for _, l := range v.router.Links {
			if at, ok := g.target(v.ID, l); ok {
				g.relax(at, v.distance+uint32(l.Cost), v.hops, v.exits)
			}
		}
		for _, id := range v.network.Routers {
			if at, ok := g.member(v, id); ok {
				g.relax(at, v.distance, hopsAcross(v, &g.vertices[at]), nil)
			}
		}
	}
}

func (g *graph) relax(at int32, distance uint32, hops []hop, parents []exit) {
	v := &g.vertices[at]
	if v.done || distance > v.distance || len(hops) == 0 || distance >= unreached/2 {
		return
	}
	if distance < v.distance {
		v.distance, v.hops = distance, nil
		if v.isNetwork() {
			v.exits = nil
		}
		g.queue.push(distance, v.isNetwork(), at)
	}
	v.hops = union(v.hops, hops, hop.compare)
	if v.isNetwork() {
		v.exits = union(v.exits, parents, exit.compare)
	}
}

// hopsAcross returns the next hops to a router behind a network (RFC 2328
// 16.1.1). On an attached network those are the router's own addresses, as far
// as we hear it there.
func hopsAcross(network, router *vertex) (hops []hop) {
	if !slices.ContainsFunc(network.hops, hop.direct) {
		return network.hops
	}
	for _, h := range network.hops {
		if !h.direct() {
			hops = union(hops, []hop{h}, hop.compare)
			continue
		}
		for _, l := range router.router.Links {
			if l.Type != wire.LinkTransit || l.ID != network.ID {
				continue
			}
			if n := h.iface.neighbor(router.ID, l.Data); n != nil && n.bidirectional() {
				hops = union(hops, []hop{{h.iface, l.Data}}, hop.compare)
			}
		}
	}
	return hops
}

// union merges two sorted sets, which are shared and so never changed.
func union[T comparable](a, b []T, compare func(T, T) int) []T {
	if len(a) == 0 {
		return b
	}
	for _, x := range b {
		if at, found := slices.BinarySearchFunc(a, x, compare); !found {
			a = slices.Insert(slices.Clip(a), at, x)
		}
	}
	return a
}

// vertexQueue is a binary heap of distance, kind and index packed in a word.
// Networks come before routers at the same distance, so that all equal-cost
// paths are found (RFC 2328 16.1, step 3).
type vertexQueue []uint64

func (q *vertexQueue) push(distance uint32, network bool, at int32) {
	item := uint64(distance)<<32 | uint64(at)
	if !network {
		item |= 1 << 31
	}
	h := append(*q, item)
	for i := len(h) - 1; i > 0 && h[(i-1)/2] > h[i]; i = (i - 1) / 2 {
		h[i], h[(i-1)/2] = h[(i-1)/2], h[i]
	}
	*q = h
}

func (q *vertexQueue) pop() int32 {
	h := *q
	top, last := h[0], len(h)-1
	h[0], h = h[last], h[:last]
	for i, child := 0, 1; child < last; i, child = child, 2*child+1 {
		if child+1 < last && h[child+1] < h[child] {
			child++
		}
		if h[i] <= h[child] {
			break
		}
		h[i], h[child] = h[child], h[i]
	}
	*q = h
	return int32(top & math.MaxInt32)
}
