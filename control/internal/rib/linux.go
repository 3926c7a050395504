package rib

import (
	"net/netip"
	"slices"

	"carom/dataplane"
)

// byLinux reports whether a route of ours leaves only by links whose packets are given back to Linux.
func (r *RIB) byLinux(res resolution) bool {
	return len(res.members) > 0 && res.winner.source != Connected && res.winner.source != Kernel &&
		!slices.ContainsFunc(res.members, func(n dataplane.NextHop) bool { return !r.links[n.Ifindex].ByLinux })
}

// ByLinux returns the prefixes whose Best is that.
func (r *RIB) ByLinux() []netip.Prefix {
	return r.collect(func(netip.Prefix) bool { return true }, func(e *entry) bool { return r.byLinux(e.resolution) })
}

// AllLinuxs reports whether a prefix is the subnet of a link that Linux forwards
// to, with no route inside it.
func (r *RIB) AllLinuxs(prefix netip.Prefix) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for inner := range r.index.Subnets(prefix) {
		if inner != prefix {
			return false
		}
	}
	e := r.entryAt(prefix)
	return e != nil && e.winner != nil && e.winner.source == Connected && r.links[e.members[0].Ifindex].ByLinux
}

// Detour is routes of a family that only Linux can forward by, because of their link.
type Detour struct {
	Link string
	IPv4 bool
	// Shadowed is a prefix for which Linux would take a route of its own instead, if there is one.
	Shadowed netip.Prefix
}

// Detours leaves out what any host has: subnets, host routes and a default route on its other links.
func (r *RIB) Detours() (detours []Detour) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.byPaths {
		if e.winner == nil || e.winner.source == Connected || e.winner.LastResort {
			continue
		}
		var first dataplane.NextHop
		if e.winner.Linux && len(e.winner.NextHops) > 0 {
			first = dataplane.NextHop{Ifindex: e.winner.NextHops[0].Ifindex, Addr: e.winner.NextHops[0].Addr}
		} else if len(e.members) == 0 || slices.ContainsFunc(e.members, func(n dataplane.NextHop) bool { return r.links[n.Ifindex].Port }) {
			continue
		} else {
			first = e.members[0]
		}
		d := Detour{Link: r.links[first.Ifindex].Name, IPv4: !first.Addr.Is6()}
		if e.prefixes == nil {
			detours = append(detours, d)
		}
		for prefix := range e.prefixes {
			if d.IPv4 = prefix.Addr().Is4(); r.byLinux(e.resolution) && e.candidates[Kernel] != nil && e.candidates[Kernel].Shadows {
				d.Shadowed = prefix
			}
			if (e.winner.source != Kernel || !prefix.IsSingleIP()) && (len(detours) == 0 || d != detours[len(detours)-1]) {
				detours = append(detours, d)
			}
		}
	}
	return detours
}
