package ospf

import (
	"net/netip"

	"carom/control/internal/ospf/wire"
)

// areaRange is a configured range that has networks of its area inside it.
type areaRange struct {
	area   ID
	prefix netip.Prefix
}

// addRanges finds the active ranges, each at the cost of its dearest network (RFC 2328 12.4.3). What is
// inside one and has no route is discarded, since a default route could bring it back here (11.1).
func (t *table) addRanges(r *Router) {
	for _, a := range r.areas {
		if len(a.Ranges) == 0 {
			continue
		}
		for _, route := range t.routes {
			if c := narrowest(a.Ranges, route.prefix); c != nil && c.advertised() && route.area == a.ID {
				key := areaRange{a.ID, c.Prefix}
				t.ranges[key] = uint32(valueOr(c.Cost, int(max(t.ranges[key], route.cost))))
			}
		}
	}
	for _, a := range r.areas {
		for _, c := range a.Ranges {
			if cost, active := t.ranges[areaRange{a.ID, c.Prefix}]; active {
				t.offer(c.Prefix, path{kind: InterArea, area: a.ID, cost: cost, discard: true})
			}
		}
	}
}

// penalty is what a stub router adds to the routes that it passes from area to area. Our links'
// costs do not count in a path that leaves the area here, so they alone would not keep traffic away.
func (r *Router) penalty() uint32 {
	if r.IsStubRouter() {
		return maxCost
	}
	return 0
}

// defaultCost is that of the default route that a border router sends into a stub area or an NSSA.
func (a *area) defaultCost() uint32 {
	return min(uint32(valueOr(a.DefaultCost, 1))+a.db.r.penalty(), wire.Infinity-1)
}

// summarize returns the cost at which a path is advertised into an area, if it is.
func (a *area) summarize(p path) (uint32, bool) {
	exported := p.area != a.ID && !p.discard && (p.kind == IntraArea || p.kind == InterArea && p.area == backbone)
	cost := p.cost
	if !p.direct() {
		cost += a.db.r.penalty()
	}
	return cost, exported && cost < wire.Infinity
}

// summaries returns the prefixes that a border router advertises into an area, with their costs.
func (r *Router) summaries(a *area) map[netip.Prefix]uint32 {
	costs := map[netip.Prefix]uint32{}
	if !a.NoSummary {
		for _, route := range r.table.routes {
			cost, ok := a.summarize(route.path)
			if ok && (route.kind != IntraArea || narrowest(r.area(route.area).Ranges, route.prefix) == nil) {
				costs[route.prefix] = cost
			}
		}
		for key, cost := range r.table.ranges {
			cost = min(cost+r.penalty(), wire.Infinity-1)
			if old, ok := costs[key.prefix]; key.area != a.ID && (!ok || cost < old) {
				costs[key.prefix] = cost
			}
		}
	}
	if a.NSSA {
		delete(costs, r.dialect.everything) // it would beat the NSSA's own default (RFC 3101 2.7)
	}
	if a.Stub || a.NoSummary {
		costs[r.dialect.everything] = a.defaultCost()
	}
	return costs
}

// wantSummaries works out our summary-LSAs for an area (RFC 2328 12.4.3).
func (r *Router) wantSummaries(a *area) {
	prefixes, routers := map[netip.Prefix]wire.Content{}, contents{}
	if r.isBorder() {
		for p, cost := range r.summaries(a) {
			prefixes[p] = r.dialect.EncodeSummary(wire.SummaryBody{Prefix: p, Metric: cost})
		}
		for id := range r.table.boundary {
			if cost, ok := a.summarize(r.table.toBoundary(id)); ok && a.ordinary() {
				body := wire.SummaryBody{Router: id, Metric: cost}
				routers[r.key(wire.TypeASBRSummary, id)] = r.dialect.EncodeSummary(body)
			}
		}
	}
	a.db.wantPrefixes(wire.TypeSummary, prefixes)
	a.db.want(routers, wire.TypeASBRSummary)
}
