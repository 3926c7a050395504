package control

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/kernel"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/speaker"
	"carom/control/internal/rib"
	"carom/internal/api/ospfview"
)

func init() {
	registerSubsystem(stageProtocol, func(r *router) subsystem {
		return &ospfRouting{router: r, routes: map[netip.Prefix][]ospf.NextHop{}}
	})
}

// ospfRouting connects the OSPF speaker to the host and the RIB.
type ospfRouting struct {
	router *router
	// speaker is set once the configuration first uses OSPF.
	speaker atomic.Pointer[speaker.Speaker]
	cancel  context.CancelFunc
	done    chan struct{}
	// watchers are signalled when an area or its routes have changed. They are
	// added before the start.
	watchers   []chan struct{}
	services   atomic.Pointer[[]netip.Addr]
	lastChange atomic.Int64 // of a route, in Unix nanoseconds

	mu     sync.Mutex // serialises changes to the RIB's OSPF routes
	routes map[netip.Prefix][]ospf.NextHop
	// pinned narrows routes to one of their next hops.
	pinned map[netip.Prefix]fabric.Hop
}

func (o *ospfRouting) prepare(c *config.Config) (change, error) {
	r, settings := o.router, c.OSPFConfig()
	if s := o.speaker.Load(); s != nil {
		return change{commit: func() {
			if err := s.Reconfigure(settings); err != nil {
				r.log.Error("cannot reconfigure OSPF", "error", err)
			}
		}}, nil
	}
	if len(settings.Interfaces) == 0 {
		return change{}, nil
	}
	probe, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return change{}, c.Errorf("ospf", "OSPF needs CAP_NET_RAW, or root: %w", err)
	}
	_ = unix.Close(probe)
	s, err := speaker.New(settings, speaker.Options{
		Logger: r.log, OnRoutes: o.install, OnArea: func(ospf.ID) { o.signal() }, SequenceFile: r.socketPath() + ".ospf-sequence",
	})
	if err != nil {
		return change{}, c.Errorf("ospf", "%w", err)
	}
	return change{commit: func() { o.start(s) }}, nil
}

func (o *ospfRouting) start(s *speaker.Speaker) {
	r := o.router
	ctx, cancel := context.WithCancel(r.ctx)
	o.cancel, o.done = cancel, make(chan struct{})
	o.speaker.Store(s)
	go func() {
		defer close(o.done)
		// Nobody is invited to send through a router that does not forward yet.
		select {
		case <-r.ready:
		case <-ctx.Done():
			return
		}
		if err := s.Run(ctx); err != nil {
			r.log.Error("OSPF stopped", "error", err)
		}
	}()
	// The tick notices a default route from a source that sends no signal.
	r.every(time.Second, r.localRoutesChanged, func() { s.SetExternals(o.externals()) })
}

func (o *ospfRouting) stop() {
	if o.cancel != nil {
		o.cancel()
		<-o.done
	}
}

func (o *ospfRouting) signal() {
	for _, w := range o.watchers {
		kernel.Signal(w)
	}
}

func (o *ospfRouting) hostChanged(host *kernel.Host) {
	s, c := o.speaker.Load(), o.router.config()
	if s == nil {
		return
	}
	s.SetRouterIDLocal(host.IsLocal(c.RouterID))
	for _, port := range c.Interfaces {
		link := host.Link(port.Name)
		state := ospf.Link{Name: link.Name, Index: link.Index, Up: link.Running, MTU: link.MTU, Addrs: link.Prefixes()}
		if i := slices.IndexFunc(link.Addrs, func(a kernel.Addr) bool { return a.Addr().Is4() }); i >= 0 {
			state.Peer = link.Addrs[i].Peer
		}
		s.SetLink(state)
	}
	o.signal()
}

func (o *ospfRouting) servicesChanged(addrs []netip.Addr) {
	o.services.Store(&addrs)
	kernel.Signal(o.router.localRoutesChanged)
}

func (o *ospfRouting) externals() (list []ospf.External) {
	r, wanted := o.router, o.router.config().OSPF.Redistribute
	add := func(source ospf.Source, from ...rib.Source) {
		for _, prefix := range r.rib.Won(func(s rib.Source) bool { return slices.Contains(from, s) }) {
			list = append(list, ospf.External{Prefix: prefix, Source: source})
		}
	}
	if wanted.Static != nil {
		add(ospf.SourceStatic, rib.Static, rib.Runtime)
	}
	if wanted.Connected != nil {
		add(ospf.SourceConnected, rib.Connected)
	}
	everything := netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	if best, ok := r.rib.Best(everything); ok && best.Source != rib.OSPF && best.Source != rib.Stale {
		list = append(list, ospf.External{Prefix: everything, Source: ospf.SourceDefault})
	}
	if services := o.services.Load(); services != nil {
		for _, addr := range *services {
			list = append(list, ospf.External{Prefix: netip.PrefixFrom(addr, addr.BitLen()), Source: ospf.SourceService})
		}
	}
	return list
}

func (o *ospfRouting) install(changes []ospf.Route) {
	o.mu.Lock()
	defer o.mu.Unlock()
	prefixes := make([]netip.Prefix, len(changes))
	for i, route := range changes {
		if prefixes[i], o.routes[route.Prefix] = route.Prefix, route.NextHops; len(route.NextHops) == 0 {
			delete(o.routes, route.Prefix)
		}
	}
	o.apply(prefixes)
	o.lastChange.Store(time.Now().UnixNano())
	o.signal()
}

// pin narrows routes to single next hops, and widens those no longer named.
func (o *ospfRouting) pin(hops map[netip.Prefix]fabric.Hop) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !maps.Equal(hops, o.pinned) {
		o.pinned = hops
		o.apply(slices.Collect(maps.Keys(o.routes)))
	}
}

func (o *ospfRouting) apply(prefixes []netip.Prefix) {
	changes := func(prefixes ...netip.Prefix) rib.Changes {
		return func(yield func(netip.Prefix, *rib.Path) bool) {
			for _, prefix := range prefixes {
				if !yield(prefix, o.path(prefix)) {
					return
				}
			}
		}
	}
	err := o.router.rib.Apply(rib.OSPF, changes(prefixes...))
	if err == nil {
		return
	}
	// A full table must not keep withdrawals and changed next hops out.
	o.router.log.Error("cannot install every OSPF route", "error", err)
	for _, prefix := range prefixes {
		_ = o.router.rib.Apply(rib.OSPF, changes(prefix))
	}
}

func (o *ospfRouting) path(prefix netip.Prefix) *rib.Path {
	if len(o.routes[prefix]) == 0 {
		return nil
	}
	p := &rib.Path{}
	for _, n := range o.routes[prefix] {
		hop := rib.NextHop{Addr: n.Addr, Ifindex: n.Index}
		if o.pinned[prefix] == (fabric.Hop{Interface: n.Interface, Addr: n.Addr}) {
			return &rib.Path{NextHops: []rib.NextHop{hop}}
		}
		p.NextHops = append(p.NextHops, hop)
	}
	return p
}

// synced waits for a full neighbour on every interface that could have one, and
// then for the routes to hold still.
func (o *ospfRouting) synced() bool {
	const quiet = 3 * time.Second
	s := o.speaker.Load()
	if s == nil {
		return true
	}
	neighbors, speaks := s.Neighbors(), false
	for _, port := range o.router.config().Interfaces {
		if port.OSPF == nil || port.OSPF.Passive || !o.router.host().Link(port.Name).Running {
			continue
		}
		if speaks = true; !slices.ContainsFunc(neighbors, func(n ospfview.Neighbor) bool { return n.Interface == port.Name && n.State == "Full" }) {
			return false
		}
	}
	last := o.lastChange.Load()
	return !speaks || last != 0 && time.Since(time.Unix(0, last)) > quiet
}

// areas returns a snapshot of each area that the router has an interface in.
func (o *ospfRouting) areas() (snapshots []ospf.Snapshot) {
	s := o.speaker.Load()
	if s == nil {
		return nil
	}
	var ids []ospf.ID
	for _, settings := range o.router.config().OSPFConfig().Interfaces {
		ids = append(ids, settings.Area)
	}
	slices.Sort(ids)
	for _, id := range slices.Compact(ids) {
		if snapshot, ok := s.Snapshot(id); ok && len(snapshot.Routers) > 0 {
			snapshots = append(snapshots, snapshot)
		}
	}
	return snapshots
}

func serveOSPF[T any](o *ospfRouting, mux *apiMux, name string, list func(*speaker.Speaker) []T) {
	handle(mux, "GET /ospf/"+name, func(*http.Request) ([]T, error) {
		s := o.speaker.Load()
		if s == nil {
			return nil, errors.New("OSPF is not configured: add an ospf key to an [[interface]]")
		}
		return append([]T{}, list(s)...), nil
	})
}

func (o *ospfRouting) serve(mux *apiMux) {
	serveOSPF(o, mux, "neighbors", (*speaker.Speaker).Neighbors)
	serveOSPF(o, mux, "interfaces", (*speaker.Speaker).Interfaces)
	serveOSPF(o, mux, "database", (*speaker.Speaker).Database)
	serveOSPF(o, mux, "routes", (*speaker.Speaker).Routes)
}

func (o *ospfRouting) collect(m *metrics) {
	s := o.speaker.Load()
	if s == nil {
		return
	}
	c := s.Counters()
	by := func(name, help, label string, counts map[string]uint64) {
		for key, n := range counts {
			m.counter(name, help, n, label, key)
		}
	}
	by("ospf_received_packets", "OSPF packets received.", "type", c.Received)
	by("ospf_sent_packets", "OSPF packets sent.", "type", c.Sent)
	by("ospf_malformed", "OSPF packets and LSAs that did not decode.", "reason", c.Malformed)
	by("ospf_refused", "OSPF packets and LSAs that conflict with the configuration.", "reason", c.Refused)
	m.counter("ospf_spf_runs", "Route calculations.", c.SPFRuns)
	m.counter("ospf_neighbor_changes", "Changes of a neighbour's state.", c.NeighborChanges)
	m.counter("ospf_retransmissions", "OSPF retransmissions.", c.Retransmissions)
	m.counter("ospf_send_errors", "OSPF packets that could not be sent.", c.SendErrors)
	m.gauge("ospf_lsas", "LSAs in the database.", float64(c.LSAs))
	m.gauge("ospf_full_neighbors", "Neighbours in state Full.", float64(c.FullNeighbors))
}
