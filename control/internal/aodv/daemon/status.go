package daemon

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
	"carom/internal/api"
)

type counters struct {
	sent, received, ignored, dropped map[string]uint64
	sendErrors, routeChanges         uint64
}

func newCounters() counters {
	zeros := func(keys ...string) map[string]uint64 {
		counts := map[string]uint64{}
		for _, key := range keys {
			counts[key] = 0
		}
		return counts
	}
	types := []string{wire.RREQ.String(), wire.RREP.String(), wire.RERR.String(), wire.RREPAck.String()}
	return counters{
		sent: zeros(types...), received: zeros(types...), ignored: zeros("malformed", "outside_prefix", "unknown_sender"),
		dropped: zeros(string(aodv.NotFound), string(aodv.NoRoute), string(aodv.QueueFull), "send_failed"),
	}
}

// Status returns the node's tables and counters.
func (d *Daemon) Status() api.AODV {
	d.mu.Lock()
	defer d.mu.Unlock()
	now, c := time.Since(d.started), d.counters
	s := api.AODV{
		Address: d.Self, Prefix: d.Prefix, Variant: string(d.settings.Protocol.Variant), Notice: d.currentNotice(now), Sequence: d.node.Seq(),
		Neighbors: []api.AODVNeighbor{}, Routes: []api.AODVRoute{}, Discoveries: []api.AODVDiscovery{},
		Sent: maps.Clone(c.sent), Received: maps.Clone(c.received), Ignored: maps.Clone(c.ignored), Dropped: maps.Clone(c.dropped),
		SendErrors: c.sendErrors, RouteChanges: c.routeChanges,
	}
	for _, addr := range slices.Sorted(maps.Keys(d.peers)) {
		p := d.peers[addr]
		n := api.AODVNeighbor{Address: addr.IP(), Interface: p.port.name, SilentSeconds: time.Since(p.heard).Seconds()}
		if time.Since(p.signalAt) < aodv.SignalLifetime {
			n.SignalDBm = p.signal
		}
		s.Neighbors = append(s.Neighbors, n)
	}
	for _, r := range d.node.Routes() {
		route := api.AODVRoute{
			Destination: r.Dest.IP(), NextHop: r.NextHop.IP(), Hops: int(r.Hops), Sequence: r.Seq, Valid: r.Valid,
			ExpiresSeconds: max(r.Expires-now, 0).Seconds(), Precursors: []netip.Addr{},
		}
		for _, a := range r.Precursors {
			route.Precursors = append(route.Precursors, a.IP())
		}
		s.Routes = append(s.Routes, route)
	}
	d.node.Discoveries(func(dest wire.Addr, waiting int) {
		s.Discoveries = append(s.Discoveries, api.AODVDiscovery{Destination: dest.IP(), Waiting: waiting})
	})
	return s
}
