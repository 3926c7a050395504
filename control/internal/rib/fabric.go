package rib

import (
	"maps"
	"net/netip"
	"slices"

	"carom/dataplane"
)

// Fabric is what balancing has found out about the routes of the other routers.
// A packet may go by way of an intermediate only if that has its route too.
type Fabric struct {
	Prefixes map[netip.Prefix]Mark
	// AllShared means that every router has every route, whatever its source.
	AllShared bool
	// LacksOSPF3 means that some router does not get OSPF's routes for IPv6.
	LacksOSPF3 bool
}

// Mark is what is known of one prefix.
type Mark struct {
	// Shared means that every intermediate has a route to it.
	Shared bool
	// Egress, if valid, is the only router at which its packets can leave the fabric.
	Egress netip.Addr
}

// SetFabric replaces what is known of the fabric. The map must not be changed afterwards.
func (r *RIB) SetFabric(f Fabric) {
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.fabric
	if r.fabric = f; r.closed {
		return
	}
	if !maps.Equal(old.Prefixes, f.Prefixes) {
		r.remark(old.Prefixes)
		r.remark(f.Prefixes)
	}
	if old.AllShared != f.AllShared || old.LacksOSPF3 != f.LacksOSPF3 {
		r.resolveAll(nil)
	}
}

// remark moves prefixes to the entries that have their marks, by giving each a path that it has already.
func (r *RIB) remark(prefixes map[netip.Prefix]Mark) {
	var bySource [sources][]change
	for prefix := range prefixes {
		if e := r.entryAt(prefix); e != nil && e.mark != r.fabric.Prefixes[prefix] {
			p := e.ranked()[0]
			bySource[p.source] = append(bySource[p.source], change{prefix: prefix, path: &p.Path})
		}
	}
	for source, changes := range bySource {
		if len(changes) > 0 {
			r.change(Source(source), changes, nil)
		}
	}
}

// isShared reports whether the other routers have a route because they have its source.
func (f *Fabric) isShared(p *path) bool {
	if p.source == OSPF && f.LacksOSPF3 && !f.AllShared {
		return !slices.ContainsFunc(p.NextHops, func(n NextHop) bool { return n.Addr.Is6() })
	}
	return p.source == OSPF || p.source == BGP || f.AllShared
}

// marked adds what is known of an entry's prefixes to the resolution of its winner.
func (v *resolver) marked(e *entry, res resolution) resolution {
	if res.winner == nil || res.action != dataplane.Forward {
		return res
	}
	res.interior = res.winner.source == OSPF || e.mark.Shared
	// A route that leads where OSPF's would is as good as that one.
	if ospf := e.candidates[OSPF]; ospf != nil && !res.interior && res.winner.source != BGP {
		same := v.path(ospf)
		res.interior = same.transit && slices.Equal(same.members, res.members)
	}
	if res.interior {
		res.egress = e.mark.Egress
		res.transit = res.transit || res.winner.source != OSPF || e.mark.Shared
	}
	return res
}
