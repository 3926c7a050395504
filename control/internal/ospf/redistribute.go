package ospf

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// Source is where a route to redistribute comes from. When a prefix has several
// that are announced, the first in this order counts.
type Source uint8

// The sources.
const (
	SourceService Source = iota
	SourceConnected
	SourceStatic
	// SourceDefault is for a default route of any origin but OSPF itself.
	SourceDefault
)

// External is a route that may be redistributed.
type External struct {
	Prefix netip.Prefix
	Source Source
}

// SetExternals replaces the candidates for redistribution. The configuration
// decides which are announced; IPv6 prefixes never are. Whatever its source,
// 0.0.0.0/0 is governed by redistribute.default alone.
func (r *Router) SetExternals(externals []External) {
	sorted := slices.SortedFunc(slices.Values(externals), func(a, b External) int {
		return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Source, b.Source))
	})
	// A needless calculation would lengthen the hold time of the next real one.
	if !slices.Equal(sorted, r.externals) {
		r.externals, r.externalsStale = sorted, true
	}
}

func (c RedistributeConfig) policy(p prefix, source Source) *ExternalConfig {
	switch {
	case p == defaultPrefix:
		return c.Default
	case source == SourceStatic:
		return c.Static
	case source == SourceConnected:
		return c.Connected
	case source == SourceService && c.Service == nil:
		return &ExternalConfig{}
	case source == SourceService:
		return c.Service
	}
	return nil
}

// announced returns the prefixes to announce, each with its source.
func (r *Router) announced() map[prefix]Source {
	internal := map[prefix]bool{newPrefix(r.id, 32): r.idIsLocal}
	for _, i := range r.ifaces {
		for _, p := range i.subnets() {
			internal[p] = true
		}
	}
	config, sources := r.config.Redistribute, map[prefix]Source{}
	if config.Default != nil && config.Default.Always {
		sources[defaultPrefix] = SourceDefault
	}
	for _, e := range r.externals {
		if !e.Prefix.IsValid() || !e.Prefix.Addr().Is4() || e.Prefix.Addr().IsLinkLocalUnicast() {
			continue
		}
		p, ok := maskedPrefix(wire.IDOf(e.Prefix.Addr()), wire.Mask(e.Prefix.Bits()))
		if !ok || config.policy(p, e.Source) == nil || e.Source == SourceConnected && internal[p] {
			continue
		}
		if old, ok := sources[p]; !ok || e.Source < old {
			sources[p] = e.Source
		}
	}
	return sources
}

// wantExternals works out our AS-external-LSAs (RFC 2328 12.4.4).
func (r *Router) wantExternals() {
	r.externalsStale, r.linksStale, r.serviceStubs = false, true, nil
	sources := r.announced()
	if !slices.ContainsFunc(r.areas, func(a *area) bool { return !a.Stub }) {
		// Stub areas carry no externals, but services must still be reachable.
		maps.DeleteFunc(sources, func(_ prefix, s Source) bool { return s != SourceService })
		r.serviceStubs, sources = slices.Sorted(maps.Keys(sources)), nil
	}
	r.externalIDs = assignIDs(r.as, wire.TypeExternal, sources, r.externalIDs)
	bodies := make(map[wire.Key][]byte, len(sources))
	for p, id := range r.externalIDs {
		c := r.config.Redistribute.policy(p, sources[p])
		body := wire.ExternalBody{Mask: p.mask(), Type2: c.Type != 1, Metric: uint32(valueOr(c.Metric, 20)), Tag: uint32(c.Tag)}
		bodies[wire.NewKey(wire.TypeExternal, id, r.id)] = body.Encode()
	}
	r.as.want(bodies, wire.TypeExternal)
}
