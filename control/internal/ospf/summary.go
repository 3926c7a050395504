package ospf

import "carom/control/internal/ospf/wire"

// wantSummaries works out our summary-LSAs for an area (RFC 2328 12.4.3).
func (r *Router) wantSummaries(a *area) {
	metrics, bodies := map[prefix]uint32{}, map[wire.Key][]byte{}
	if r.isBorder() {
		// Our links' costs do not count in a path that leaves the area here, so
		// a stub router must add them to its summaries to keep traffic away.
		var penalty uint32
		if r.IsStubRouter() {
			penalty = maxCost
		}
		metric := func(p path) (uint32, bool) {
			exported := p.area != a.ID && (p.kind == IntraArea || p.kind == InterArea && p.area == backbone)
			cost := p.cost
			if !p.direct() {
				cost += penalty
			}
			return cost, exported && cost < wire.Infinity
		}
		for dest, p := range r.table.networks {
			if cost, ok := metric(p); ok && !a.NoSummary {
				metrics[dest] = cost
			}
		}
		for id := range r.table.boundary {
			if cost, ok := metric(r.table.toBoundary(id)); ok && !a.Stub {
				bodies[wire.NewKey(wire.TypeASBRSummary, id, r.id)] = wire.SummaryBody{Metric: cost}.Encode()
			}
		}
		if a.Stub {
			metrics[defaultPrefix] = min(uint32(valueOr(a.DefaultCost, 1))+penalty, wire.Infinity-1)
		}
	}
	a.summaryIDs = assignIDs(a.db, wire.TypeSummary, metrics, a.summaryIDs)
	for p, id := range a.summaryIDs {
		bodies[wire.NewKey(wire.TypeSummary, id, r.id)] = wire.SummaryBody{Mask: p.mask(), Metric: metrics[p]}.Encode()
	}
	a.db.want(bodies, wire.TypeSummary, wire.TypeASBRSummary)
}
