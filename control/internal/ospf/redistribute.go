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
// decides which are announced; those of the other family never are. Whatever its source,
// the default route is governed by redistribute.default alone.
func (r *Router) SetExternals(externals []External) {
	sorted := slices.SortedFunc(slices.Values(externals), func(a, b External) int {
		return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Source, b.Source))
	})
	// A needless calculation would lengthen the hold time of the next real one.
	if !slices.Equal(sorted, r.externals) {
		r.externals, r.externalsStale = sorted, true
	}
}

func (c RedistributeConfig) policy(p netip.Prefix, source Source) *ExternalConfig {
	switch {
	case p.Bits() == 0:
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
func (r *Router) announced() map[netip.Prefix]Source {
	internal := map[netip.Prefix]bool{host(r.id.Addr()): r.idIsLocal}
	for _, i := range r.ifaces {
		for _, p := range i.subnets() {
			internal[p] = true
		}
	}
	config, sources := r.config.Redistribute, map[netip.Prefix]Source{}
	if config.Default != nil && config.Default.Always {
		sources[r.dialect.everything] = SourceDefault
	}
	for _, e := range r.externals {
		p := e.Prefix.Masked()
		if !routable(p) || !r.version.Routes(p.Addr()) || p.Addr().IsLinkLocalUnicast() {
			continue
		}
		if config.policy(p, e.Source) == nil || e.Source == SourceConnected && internal[p] {
			continue
		}
		if old, ok := sources[p]; !ok || e.Source < old {
			sources[p] = e.Source
		}
	}
	return sources
}

func (c *ExternalConfig) body(p netip.Prefix) wire.ExternalBody {
	return wire.ExternalBody{Prefix: p, Type2: c.Type != 1, Metric: uint32(valueOr(c.Metric, 20)), Tag: uint32(c.Tag)}
}

// wantExternals works out our AS-external-LSAs (RFC 2328 12.4.4) and NSSA-LSAs.
func (r *Router) wantExternals() {
	r.externalsStale, r.linksStale, r.serviceStubs = false, true, nil
	sources, wanted := r.announced(), map[netip.Prefix]wire.Content{}
	for _, a := range r.areas {
		if a.NSSA {
			r.wantNSSA(a, sources)
		}
	}
	if slices.ContainsFunc(r.areas, (*area).ordinary) {
		for p, body := range r.table.translated {
			wanted[p] = r.dialect.EncodeExternal(body)
		}
		for p, source := range sources {
			wanted[p] = r.dialect.EncodeExternal(r.config.Redistribute.policy(p, source).body(p))
		}
	} else if !r.inNSSA() {
		// Stub areas carry no externals, but services must still be reachable.
		maps.DeleteFunc(sources, func(_ netip.Prefix, s Source) bool { return s != SourceService })
		r.serviceStubs = slices.SortedFunc(maps.Keys(sources), netip.Prefix.Compare)
	}
	r.as.wantPrefixes(wire.TypeExternal, wanted)
}

func (r *Router) inNSSA() bool {
	return slices.ContainsFunc(r.areas, func(a *area) bool { return a.NSSA })
}
