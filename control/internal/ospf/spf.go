package ospf

import (
	"math"
	"slices"

	"carom/control/internal/ospf/wire"
)

const unreached = math.MaxUint32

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
		// A router whose R bit is clear can be reached, but not crossed (RFC 5340 4.8.1).
		transit := v.router.Options&r.dialect.forwarding == r.dialect.forwarding
		for _, l := range v.router.Links {
			if at, ok := g.target(v.Router, l); ok && transit {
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
			if l.Type != wire.LinkTransit || l.Network() != network.network.ID {
				continue
			}
			if n := h.iface.neighbor(router.Router, l.Data.Addr()); n != nil && n.bidirectional() {
				hops = union(hops, []hop{{h.iface, n.addr}}, hop.compare)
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
