package bgprouting

import (
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
)

// originatePause is how often the routes that we originate from are looked at.
const originatePause = 250 * time.Millisecond

// redistributable has the sources behind each value of bgp.redistribute.
var redistributable = map[string][]rib.Source{"static": {rib.Static, rib.Runtime}, "connected": {rib.Connected}, "ospf": {rib.OSPF}}

// originate follows bgp.redistribute and bgp.announce_if_reachable.
func (b *Subsystem) originate() {
	b.originating.Lock()
	defer b.originating.Unlock()
	c, f := b.env.Config().BGP, b.follower.Load()
	if c == nil || b.env.Phase() == subsystem.Stopping {
		return
	}
	var sources []rib.Source
	var redistributed, reachable []netip.Prefix
	for _, name := range c.Redistribute {
		sources = append(sources, redistributable[name]...)
	}
	if sources != nil {
		redistributed = b.rib.Won(func(s rib.Source) bool { return slices.Contains(sources, s) })
		redistributed = slices.DeleteFunc(redistributed, func(p netip.Prefix) bool { return p.Bits() > 0 && !p.Addr().IsGlobalUnicast() })
		slices.SortFunc(redistributed, netip.Prefix.Compare)
	}
	if !slices.Equal(redistributed, b.redistributed) {
		b.redistributed = redistributed
		b.instruct(nil, func(d *duties) { d.redistributed = redistributed })
	}
	if len(c.Conditional) > 0 && f != nil {
		inside := b.leadsInside(f.External())
		for _, prefix := range c.Conditional {
			// Another edge's route to the same prefix shows nothing, and ours would replace it.
			if b.rib.AnyWithin(prefix, func(r rib.Cover) bool { return inside(r) && (r.Source != rib.BGP || r.Prefix != prefix) }) {
				reachable = append(reachable, prefix)
			}
		}
	}
	if !slices.Equal(reachable, b.reachable) {
		b.announce(func() { b.reachable = reachable })
	}
}

// leadsInside returns a test for a route into our own network. The router's own
// addresses and the links to other networks are there even when it is cut off from that.
func (b *Subsystem) leadsInside(external []netip.Addr) func(rib.Cover) bool {
	host, outer := b.env.Host(), map[int]bool{}
	for _, peer := range external {
		outer[b.rib.Reach(rib.NextHop{Addr: peer.WithZone(""), Interface: peer.Zone()}).Ifindex] = true
	}
	return func(route rib.Cover) bool {
		if route.Action != dataplane.Forward || route.Source == rib.BGP && route.Distance != rib.InternalBGP {
			return false
		}
		return slices.ContainsFunc(route.NextHops, func(n dataplane.NextHop) bool {
			link := host.LinkAt(n.Ifindex)
			toNeighbor := slices.ContainsFunc(external, func(peer netip.Addr) bool { return peer.WithZone("") == n.Addr })
			return !link.Loopback && link.Kind != "dummy" && !toNeighbor && (route.Source != rib.Connected || !outer[n.Ifindex])
		})
	}
}
