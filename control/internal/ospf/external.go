package ospf

import (
	"net/netip"

	"carom/control/internal/ospf/wire"
)

// The routes to external destinations (RFC 2328 16.4, RFC 3101 2.5).

// externals finds the paths that the external LSAs of one flooding scope offer.
type externals struct {
	r *Router
	t *table
	// nssa is the graph of the NSSA, or nil for the AS.
	nssa       *graph
	forwarders map[netip.Addr]path
}

func (t *table) externals(r *Router, nssa *graph) externals {
	return externals{r, t, nssa, map[netip.Addr]path{}}
}

// paths visits each LSA that gives a route.
func (x externals) paths(visit func(*entry, wire.ExternalBody, path)) {
	db := x.r.as
	if x.nssa != nil {
		db = x.nssa.area.db
	}
	for _, e := range db.entries {
		if e.Type() != wire.TypeExternal && e.Type() != wire.TypeNSSA || !e.live() || e.Router == x.r.id {
			continue
		}
		body := x.r.dialect.External(e.LSA)
		p := x.toOriginator(e.Router, body)
		if p.kind != 0 && body.Forward.IsValid() {
			p = x.toForwarder(body.Forward)
		}
		if p.kind == 0 || body.Metric == wire.Infinity || !routable(body.Prefix) {
			continue
		}
		p.shunned = x.t.shuns(p)
		if body.Type2 {
			p.kind, p.cost2 = External2, body.Metric
		} else {
			p.kind, p.cost = External1, p.cost+body.Metric
		}
		visit(e, body, p)
	}
}

func (x externals) offer() {
	x.paths(func(_ *entry, body wire.ExternalBody, p path) { x.t.offer(body.Prefix, p) })
}

func (x externals) toOriginator(router ID, body wire.ExternalBody) path {
	if x.nssa == nil {
		return x.t.toBoundary(router)
	}
	// Two border routers that took each other's default would loop.
	if body.Prefix.Bits() == 0 && x.r.isBorder() && (!body.Propagate || x.nssa.area.NoSummary) {
		return path{}
	}
	if v := x.nssa.reached(router); v != nil && v.router.Flags&wire.FlagExternal != 0 {
		return x.nssa.pathVia(v, IntraArea, 0)
	}
	return path{}
}

// toForwarder finds the path to a forwarding address, which must stay where the LSA is known.
func (x externals) toForwarder(addr netip.Addr) path {
	p, known := x.forwarders[addr]
	if known {
		return p
	}
	p = x.t.longestInternal(addr)
	switch {
	case p.kind == 0:
	case x.nssa == nil && x.r.area(p.area).NSSA, x.nssa != nil && (p.kind != IntraArea || p.area != x.nssa.area.ID):
		p = path{}
	default:
		p = p.towards(addr)
	}
	x.forwarders[addr] = p
	return p
}

func (t *table) longestInternal(addr netip.Addr) path {
	for length := addr.BitLen(); length >= 0; length-- {
		if p := t.path(netip.PrefixFrom(addr, length).Masked()); p.kind == IntraArea || p.kind == InterArea {
			return p
		}
	}
	return path{}
}

// towards turns the path to a network into that to an address in it, unless the address is ours.
func (p path) towards(addr netip.Addr) path {
	hops := p.hops
	p.hops, p.connected = nil, false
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
