package bgp

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"
)

// SingleHop returns the neighbours whose paths are worth watching, each with our
// address if that is known. One counts from when it is established, since FRR
// starts its BFD anew at that moment, and still counts while it restarts.
func (f *Follower) SingleHop() map[netip.Addr]netip.Addr {
	f.mu.Lock()
	defer f.mu.Unlock()
	all := map[netip.Addr]netip.Addr{}
	for _, n := range f.surveyed.Neighbors {
		addr, err := netip.ParseAddr(n.Name)
		source, watched := f.watched[addr]
		if err != nil || n.Multihop || !n.Established && !watched {
			continue
		}
		if known, _ := netip.ParseAddr(n.Source); known.IsValid() && !known.IsUnspecified() {
			source = known.WithZone("")
		}
		all[addr] = source
	}
	f.watched = maps.Clone(all)
	return all
}

// Has reports whether the speaker has a neighbour, up or down.
func (f *Follower) Has(addr netip.Addr) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.ContainsFunc(f.surveyed.Neighbors, func(n Neighbor) bool { return n.Name == addr.String() })
}

// Drop ends the session with a neighbour that cannot be reached, with no
// graceful restart. It returns when the RIB has lost the neighbour's routes.
func (f *Follower) Drop(ctx context.Context, addr netip.Addr) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if err := f.speaker.Drop(ctx, addr.String()); err != nil {
		f.log.Error("cannot end a BGP session whose path has failed", "peer", addr, "error", err)
	}
	f.locked(func() {
		delete(f.watched, addr)
		if i := slices.IndexFunc(f.surveyed.Neighbors, func(n Neighbor) bool { return n.Name == addr.String() }); i >= 0 {
			f.surveyed.Neighbors[i].Established = false
		}
	})
	// A remote speaker does not say when it has sent the last withdrawal.
	const trickle = 1000
	for before, calm := f.table.flushed(), false; !calm && pause(ctx, time.Second); {
		now := f.table.flushed()
		before, calm = now, now-before < trickle
	}
}

// flushed applies what is pending, and returns how many changes there have been.
func (t *Table) flushed() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.flush()
	t.pendingMu.Lock()
	defer t.pendingMu.Unlock()
	return t.updates
}
