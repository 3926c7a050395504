package export

import (
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
	"carom/dataplane"
)

// Health checks are the host's own traffic. Where a backend lies behind a route
// that the kernel is not given, such as BGP's, it gets a host route instead.

func backends(c *config.Config) (hosts []netip.Prefix) {
	for _, sv := range c.Services {
		for _, b := range sv.Backends {
			hosts = append(hosts, netip.PrefixFrom(b.Addr(), b.Addr().BitLen()))
		}
	}
	slices.SortFunc(hosts, netip.Prefix.Compare)
	return slices.Compact(hosts)
}

func (e *Subsystem) followBackends() {
	var seen *config.Config
	var version uint64
	var hosts []netip.Prefix
	e.env.Every(250*time.Millisecond, nil, func() {
		c, v, before := e.env.Config(), e.rib.Version(), hosts
		if c == seen && v == version {
			return
		}
		seen, version, hosts = c, v, backends(c)
		e.backends.Store(new(hosts))
		for _, host := range slices.Concat(before, hosts) {
			e.Changed(host)
		}
	})
}

// backendRoute returns the host route that a prefix needs, or nil.
func (e *Subsystem) backendRoute(prefix netip.Prefix) *kernel.Route {
	hosts := e.backends.Load()
	if hosts == nil || e.mode.Load() != "igp" {
		return nil
	}
	if _, found := slices.BinarySearchFunc(*hosts, prefix, netip.Prefix.Compare); !found {
		return nil
	}
	if cover, ok := e.rib.Covering(prefix, rib.Stale); ok && (cover.Source == rib.BGP || cover.Source == rib.File) && cover.Action == dataplane.Forward {
		return &kernel.Route{NextHops: cover.NextHops}
	}
	return nil
}
