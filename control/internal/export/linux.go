package export

import (
	"net/netip"
	"slices"

	"carom/control/internal/rib"
)

// Linux needs a route for whatever it is left to forward, so those are exported
// whatever kernel.export says.

// Need is the traffic that is left to Linux, beside that of routes which leave by its links.
type Need struct {
	// All is for when it receives on a port in Carom's place.
	All bool
	// Destinations are those of IPsec policies.
	Destinations []netip.Prefix
}

// SetNeed replaces the need.
func (e *Subsystem) SetNeed(need Need) {
	e.need.Store(&need)
	e.HostChanged(nil)
}

// Watches reports whether any of a source's routes may go to the kernel.
func (e *Subsystem) Watches(source rib.Source) bool {
	need := e.need.Load()
	return e.Exports(source) || (need.All || len(need.Destinations) > 0) && source != rib.Connected && source != rib.Kernel
}

func (e *Subsystem) wants(prefix netip.Prefix, best rib.Best) bool {
	need := e.need.Load()
	return e.Exports(best.Source) || best.ByLinux || e.Watches(best.Source) && (need.All || slices.ContainsFunc(need.Destinations, prefix.Overlaps))
}
