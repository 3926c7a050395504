package ospf

import (
	"maps"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// Not-so-stubby areas (RFC 3101). Their routes are calculated with the other externals.

// externalBodies holds external LSAs by their prefixes.
type externalBodies = map[netip.Prefix]wire.ExternalBody

// wantNSSA works out our NSSA-LSAs (2.3 and 2.4). They ask to be translated, unless we
// flood AS-external-LSAs ourselves.
func (r *Router) wantNSSA(a *area, sources map[netip.Prefix]Source) {
	wanted, forward := map[netip.Prefix]wire.Content{}, a.forwardingAddress()
	floods := slices.ContainsFunc(r.areas, func(a *area) bool { return a.ordinary() && a.active() })
	if r.isBorder() && !a.NoSummary {
		body := wire.ExternalBody{Prefix: r.dialect.everything, Type2: true, Metric: a.defaultCost()}
		wanted[body.Prefix] = r.dialect.EncodeExternal(body)
	}
	a.stranded = false
	for p, source := range sources {
		policy := r.config.Redistribute.policy(p, source)
		body := policy.body(p)
		if !floods && valueOr(policy.Propagate, true) {
			body.Propagate, body.Forward = forward.IsValid(), forward
			a.stranded = a.active() && !forward.IsValid()
		}
		wanted[p] = r.dialect.EncodeExternal(body)
	}
	a.db.wantPrefixes(wire.TypeNSSA, wanted)
}

// forwardingAddress returns an address of ours that the area has a route to. It prefers
// one that does not depend on a link, and then one on a link without other routers.
func (a *area) forwardingAddress() (best netip.Addr) {
	if a.hasRouterID() {
		return a.db.r.id.Addr()
	}
	bestRank := 0
	for _, i := range a.ifaces {
		rank, subnets := 1, i.subnets()
		if i.link.Loopback {
			rank = 3
		} else if i.passive() {
			rank = 2
		}
		for _, own := range i.link.Addrs {
			advertised := slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return p.Contains(own.Addr()) })
			if i.state != ifDown && rank > bestRank && advertised && own.Addr().IsGlobalUnicast() {
				best, bestRank = own.Addr(), rank
			}
		}
	}
	return best
}

// Stranded lists the NSSAs that our redistributed routes cannot leave, because we have no address in them.
func (r *Router) Stranded() (areas []ID) {
	for _, a := range r.areas {
		if a.stranded {
			areas = append(areas, a.ID)
		}
	}
	return areas
}

// electsUs reports whether we are to translate: no border router that both the NSSA and
// the rest of the AS reach does so always, or has a higher ID (3.1).
func (t *table) electsUs(g *graph) bool {
	return g.area.translatesAlways() || !slices.ContainsFunc(g.vertices, func(v vertex) bool {
		border := v.distance != unreached && v.router.Flags&wire.FlagBorder != 0 && t.toBoundary(v.Router).kind != 0
		return border && (v.router.Flags&wire.FlagTranslator != 0 || v.Router > g.area.db.r.id)
	})
}

// installed returns the NSSA-LSAs that ask to be translated and that our routes follow.
func (x externals) installed() externalBodies {
	bodies, routers := externalBodies{}, map[netip.Prefix]wire.Key{}
	x.paths(func(e *entry, body wire.ExternalBody, p path) {
		if !body.Propagate || !body.Forward.IsValid() || p.compare(x.t.path(body.Prefix)) != 0 {
			return
		}
		if old := routers[body.Prefix]; e.Router > old.Router || e.Router == old.Router && e.ID > old.ID {
			body.Propagate = false
			bodies[body.Prefix], routers[body.Prefix] = body, e.Key
		}
	})
	return bodies
}

// translate works out the AS-external-LSAs that stand for an NSSA's (3.2).
func (t *table) translate(r *Router, g *graph) {
	a := g.area
	t.elected[a] = t.electsUs(g)
	if !t.elected[a] && r.now >= a.translatesUntil {
		return
	}
	installed, inside := t.externals(r, g).installed(), map[*RangeConfig][]netip.Prefix{}
	for p, body := range installed {
		if c := narrowest(a.ExternalRanges, p); c == nil {
			t.translated[p] = body
		} else if c.advertised() {
			inside[c] = append(inside[c], p)
		}
	}
	for c, parts := range inside {
		if len(parts) == 1 && parts[0] == c.Prefix && c.Cost == nil {
			t.translated[c.Prefix] = installed[c.Prefix]
			continue
		}
		body := t.aggregate(c, parts)
		t.translated[c.Prefix] = body
		// A default route, or another translator's aggregate, could bring back what has no route inside.
		if _, exact := installed[c.Prefix]; !exact {
			t.offer(c.Prefix, path{kind: External1, cost: body.Metric, discard: true})
		}
	}
}

// aggregate describes a range by the worst route in it.
func (t *table) aggregate(c *RangeConfig, parts []netip.Prefix) wire.ExternalBody {
	var worst1, worst2 uint32
	body := wire.ExternalBody{Prefix: c.Prefix}
	for _, prefix := range parts {
		p := t.path(prefix)
		body.Type2 = body.Type2 || p.kind == External2
		worst1, worst2 = max(worst1, p.cost), max(worst2, p.cost2)
	}
	cost := worst1
	if body.Type2 {
		cost = worst2 + 1
	}
	body.Metric = uint32(valueOr(c.Cost, int(min(cost, wire.Infinity-1))))
	return body
}

// followTranslation acts on a new table. A translator that is deposed goes on for a while,
// so that its successor's LSAs are there before its own go (3.3).
func (r *Router) followTranslation(old *table) {
	for _, a := range r.areas {
		if r.table.elected[a] {
			a.translatesUntil = never
		} else if a.translatesUntil == never {
			a.translatesUntil = r.now + translatorStability
		}
	}
	if !maps.Equal(old.translated, r.table.translated) {
		r.wantExternals()
	}
}

// expireTranslators ends the work of deposed translators, and returns when the next one's ends.
func (r *Router) expireTranslators() instant {
	next := never
	for _, a := range r.areas {
		if r.now < a.translatesUntil {
			next = min(next, a.translatesUntil)
		} else if a.translatesUntil != 0 {
			a.translatesUntil, r.spfAt = 0, r.now
		}
	}
	return next
}
