package rib

import (
	"net/netip"

	"carom/dataplane"
)

// discards reports whether a route drops its packets on purpose.
func (res resolution) discards() bool {
	return res.winner != nil && res.action != dataplane.Forward && res.action != dataplane.Punt && !res.lost
}

// Discards reports whether the route to exactly this prefix does so.
func (r *RIB) Discards(prefix netip.Prefix) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entryAt(prefix)
	return e != nil && e.discards()
}

// Discarding returns the prefixes of all such routes.
func (r *RIB) Discarding() []netip.Prefix {
	return r.collect(func(netip.Prefix) bool { return true }, func(e *entry) bool { return e.discards() })
}
