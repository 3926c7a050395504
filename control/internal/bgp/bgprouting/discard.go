package bgprouting

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
)

// discardUnused keeps an unreachable route to each announced prefix whose unused
// addresses would otherwise go back to the upstream, which sends them to us.
func (b *Subsystem) discardUnused() {
	unreachable, installed := &rib.Path{Action: dataplane.Unreachable}, map[netip.Prefix]*rib.Path{}
	b.env.Every(100*time.Millisecond, nil, func() {
		if b.env.Phase() == subsystem.Stopping {
			return // a graceful stop leaves them in the kernel
		}
		wanted := map[netip.Prefix]*rib.Path{}
		if f := b.follower.Load(); f != nil {
			external := f.External()
			for _, prefix := range b.prefixes() {
				if cover, ok := b.rib.Covering(prefix, rib.Announced, rib.Stale); prefix.Bits() > 0 && (!ok || b.leadsOut(cover, external)) {
					wanted[prefix] = unreachable
				}
			}
		}
		if maps.Equal(wanted, installed) {
			return
		}
		if err := b.rib.Replace(rib.Announced, maps.All(wanted)); err != nil {
			b.env.Log.Error("cannot install the routes that keep announced prefixes from looping", "error", err)
			return
		}
		installed = wanted
	})
}

// leadsOut reports whether a route takes packets towards other networks.
func (b *Subsystem) leadsOut(route rib.Cover, external []netip.Addr) bool {
	isDefault := route.Prefix.Bits() == 0
	if route.Source == rib.BGP && route.Distance != rib.InternalBGP || isDefault && (route.Source == rib.BGP || route.Source == rib.OSPF) {
		return true
	}
	return slices.ContainsFunc(external, func(peer netip.Addr) bool {
		link := b.rib.Reach(rib.NextHop{Addr: peer.WithZone(""), Interface: peer.Zone()}).Ifindex
		return slices.ContainsFunc(route.NextHops, func(n dataplane.NextHop) bool { return n.Addr == peer.WithZone("") || isDefault && n.Ifindex == link })
	})
}
