// Package ospfrouting connects the OSPF speaker to the host and the RIB.
package ospfrouting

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
	"carom/control/internal/mgmt"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/speaker"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/internal/api/ospfview"
)

// Subsystem runs [ospf].
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	rib RIB
	// OthersSynced reports whether the sources of the routes to redistribute have learned them. It is set before the start.
	OthersSynced func() bool
	// localChanged is signalled when a route that may be redistributed has changed.
	localChanged chan struct{}
	// speaker is set once the configuration first uses OSPF.
	speaker    atomic.Pointer[speaker.Speaker]
	drained    atomic.Bool
	cancel     context.CancelFunc
	done       chan struct{}
	watchers   []chan struct{}
	linkNames  []string // as last given to the speaker
	services   atomic.Pointer[[]netip.Addr]
	lastChange atomic.Int64 // of a route, in Unix nanoseconds

	mu     sync.Mutex // serialises changes to the RIB's OSPF routes
	routes map[netip.Prefix]ospf.Route
	// pinned narrows routes to one of their next hops.
	pinned map[netip.Prefix]fabric.Hop
}

// RIB takes the routes, and has those to redistribute.
type RIB interface {
	Apply(rib.Source, rib.Changes) error
	Best(netip.Prefix) (rib.Best, bool)
	Won(func(rib.Source) bool) []netip.Prefix
}

// New returns the subsystem, turned off.
func New(env *subsystem.Env, routes RIB) *Subsystem {
	return &Subsystem{env: env, rib: routes, localChanged: make(chan struct{}, 1), routes: map[netip.Prefix]ospf.Route{}}
}

// Redistributes reports whether a change to a source's routes calls for RoutesChanged.
func Redistributes(source rib.Source) bool { return source <= rib.Static }

// RoutesChanged has the redistributed routes looked at again.
func (o *Subsystem) RoutesChanged() { kernel.Signal(o.localChanged) }

// Drain steers traffic away from the router, or ends that.
func (o *Subsystem) Drain(on bool) {
	o.drained.Store(on)
	if s := o.speaker.Load(); s != nil {
		s.Drain(on)
	}
}

// Speaker returns nil until the configuration first uses OSPF.
func (o *Subsystem) Speaker() *speaker.Speaker { return o.speaker.Load() }

// Watch has c signalled when an area or its routes have changed. It is called before the start.
func (o *Subsystem) Watch(c chan struct{}) { o.watchers = append(o.watchers, c) }

func (o *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	settings := c.OSPFConfig()
	if s := o.speaker.Load(); s != nil {
		return subsystem.Change{Commit: func() {
			if err := s.Reconfigure(settings); err != nil {
				o.env.Log.Error("cannot reconfigure OSPF", "error", err)
			}
		}}, nil
	}
	if len(settings.Interfaces) == 0 {
		return subsystem.Change{}, nil
	}
	probe, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return subsystem.Change{}, c.Errorf("ospf", "OSPF needs CAP_NET_RAW, or root: %w", err)
	}
	_ = unix.Close(probe)
	var grace time.Duration
	if o.env.Resumed && o.env.Phase() == subsystem.Starting {
		grace = c.Dataplane.Nonstop.Or(c.Kernel.StaleTime.Duration)
	}
	s, err := speaker.New(settings, speaker.Options{
		Logger: o.env.Log, OnRoutes: o.install, OnArea: func(ospf.ID) { o.signal() }, SequenceFile: o.env.Socket + ".ospf-sequence", Grace: grace,
	})
	if err != nil {
		return subsystem.Change{}, c.Errorf("ospf", "%w", err)
	}
	return subsystem.Change{Commit: func() { o.start(s) }}, nil
}

func (o *Subsystem) start(s *speaker.Speaker) {
	ctx, cancel := context.WithCancel(o.env.Context)
	o.cancel, o.done = cancel, make(chan struct{})
	o.speaker.Store(s)
	s.Drain(o.drained.Load())
	go func() {
		defer close(o.done)
		// Nobody is invited to send through a router that does not forward yet.
		select {
		case <-o.env.Ready:
		case <-ctx.Done():
			return
		}
		if err := s.Run(ctx); err != nil {
			o.env.Log.Error("OSPF stopped", "error", err)
		}
	}()
	// The tick notices a default route from a source that sends no signal.
	o.env.Every(time.Second, o.localChanged, func() {
		list := o.externals()
		s.SetExternals(list)
		// A default route that BGP has yet to bring back must not be flushed meanwhile.
		wanted := o.env.Config().OSPF.Redistribute.Default
		s.HoldRestart(wanted != nil && !wanted.Always && !o.OthersSynced() && !slices.ContainsFunc(list, func(e ospf.External) bool { return e.Source == ospf.SourceDefault }))
	})
}

func (o *Subsystem) Stop() {
	if o.cancel != nil {
		if o.env.Keeping() {
			o.speaker.Load().Suspend(o.env.Config().Dataplane.Nonstop.Or(time.Minute))
		}
		o.cancel()
		<-o.done
	}
}

func (o *Subsystem) signal() {
	for _, w := range o.watchers {
		kernel.Signal(w)
	}
}

func (o *Subsystem) HostChanged(host *kernel.Host) {
	s, c := o.speaker.Load(), o.env.Config()
	if s == nil {
		return
	}
	s.SetRouterIDLocal(host.IsLocal(c.RouterID))
	// OSPF hears of every link, to know all the addresses that are ours.
	for _, name := range o.linkNames {
		if host.Link(name).Index == 0 {
			s.SetLink(ospf.Link{Name: name})
		}
	}
	o.linkNames = o.linkNames[:0]
	for _, link := range host.Links {
		o.linkNames = append(o.linkNames, link.Name)
		state := ospf.Link{Name: link.Name, Index: link.Index, Up: link.Running, MTU: link.MTU, Loopback: link.Loopback}
		for _, a := range link.Addrs {
			state.Addrs = append(state.Addrs, ospf.Address{Prefix: a.Prefix, Peer: a.Peer, Scoped: a.Scoped, Secondary: a.Secondary})
		}
		s.SetLink(state)
	}
	o.signal()
}

func (o *Subsystem) ServicesChanged(addrs []netip.Addr) {
	o.services.Store(&addrs)
	kernel.Signal(o.localChanged)
}

func (o *Subsystem) externals() (list []ospf.External) {
	wanted := o.env.Config().OSPF.Redistribute
	add := func(source ospf.Source, from ...rib.Source) {
		for _, prefix := range o.rib.Won(func(s rib.Source) bool { return slices.Contains(from, s) }) {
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
	if best, ok := o.rib.Best(everything); ok && best.Source != rib.OSPF && best.Source != rib.Stale {
		list = append(list, ospf.External{Prefix: everything, Source: ospf.SourceDefault})
	}
	if services := o.services.Load(); services != nil {
		for _, addr := range *services {
			list = append(list, ospf.External{Prefix: netip.PrefixFrom(addr, addr.BitLen()), Source: ospf.SourceService})
		}
	}
	return list
}

func (o *Subsystem) install(changes []ospf.Route) {
	o.mu.Lock()
	defer o.mu.Unlock()
	prefixes := make([]netip.Prefix, len(changes))
	for i, route := range changes {
		if prefixes[i], o.routes[route.Prefix] = route.Prefix, route; len(route.NextHops) == 0 {
			delete(o.routes, route.Prefix)
		}
	}
	o.apply(prefixes)
	o.lastChange.Store(time.Now().UnixNano())
	o.signal()
}

// Pin narrows routes to single next hops, and widens those no longer named.
func (o *Subsystem) Pin(hops map[netip.Prefix]fabric.Hop) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !maps.Equal(hops, o.pinned) {
		o.pinned = hops
		o.apply(slices.Collect(maps.Keys(o.routes)))
	}
}

func (o *Subsystem) apply(prefixes []netip.Prefix) {
	changes := func(prefixes ...netip.Prefix) rib.Changes {
		return func(yield func(netip.Prefix, *rib.Path) bool) {
			for _, prefix := range prefixes {
				if !yield(prefix, o.path(prefix)) {
					return
				}
			}
		}
	}
	err := o.rib.Apply(rib.OSPF, changes(prefixes...))
	if err == nil {
		return
	}
	// A full table must not keep withdrawals and changed next hops out.
	o.env.Log.Error("cannot install every OSPF route", "error", err)
	for _, prefix := range prefixes {
		_ = o.rib.Apply(rib.OSPF, changes(prefix))
	}
}

func (o *Subsystem) path(prefix netip.Prefix) *rib.Path {
	route, ok := o.routes[prefix]
	if !ok {
		return nil
	}
	p := &rib.Path{Metric: route.Cost + route.Type2Cost}
	for _, n := range route.NextHops {
		hop := rib.NextHop{Addr: n.Addr, Ifindex: n.Index}
		if o.pinned[prefix] == (fabric.Hop{Interface: n.Interface, Addr: n.Addr}) {
			return &rib.Path{NextHops: []rib.NextHop{hop}, Metric: p.Metric}
		}
		p.NextHops = append(p.NextHops, hop)
	}
	return p
}

// Synced waits for a full neighbour on every interface that could have one, and
// then for the routes to hold still.
func (o *Subsystem) Synced() bool {
	const quiet = 3 * time.Second
	s := o.speaker.Load()
	if s == nil {
		return true
	}
	if restarting, whole := s.Restart(); restarting {
		return false
	} else if installed, needed := s.Progress(); whole { // it has all the neighbours that the last run had
		return installed > 0 && (installed >= needed || time.Since(time.Unix(0, o.lastChange.Load())) > quiet)
	}
	neighbors, speaks := s.Neighbors(), false
	for _, port := range o.env.Config().Interfaces {
		if port.OSPF == nil || port.OSPF.Passive || !o.env.Host().Link(port.Name).Running {
			continue
		}
		if speaks = true; !slices.ContainsFunc(neighbors, func(n ospfview.Neighbor) bool { return n.Interface == port.Name && n.State == "Full" }) {
			return false
		}
	}
	last := o.lastChange.Load()
	return !speaks || last != 0 && time.Since(time.Unix(0, last)) > quiet
}

// Areas returns a snapshot of each area that the router has an interface in.
func (o *Subsystem) Areas() (snapshots []ospf.Snapshot) {
	s := o.speaker.Load()
	if s == nil {
		return nil
	}
	var ids []ospf.ID
	for _, settings := range o.env.Config().OSPFConfig().Interfaces {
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

func serveOSPF[T any](o *Subsystem, mux *mgmt.Mux, name string, list func(*speaker.Speaker) []T) {
	mgmt.Handle(mux, "GET /ospf/"+name, func(*http.Request) ([]T, error) {
		s := o.speaker.Load()
		if s == nil {
			return nil, errors.New("OSPF is not configured: add an ospf key to an [[interface]]")
		}
		return append([]T{}, list(s)...), nil
	})
}

func (o *Subsystem) Serve(mux *mgmt.Mux) {
	serveOSPF(o, mux, "neighbors", (*speaker.Speaker).Neighbors)
	serveOSPF(o, mux, "interfaces", (*speaker.Speaker).Interfaces)
	serveOSPF(o, mux, "database", (*speaker.Speaker).Database)
	serveOSPF(o, mux, "routes", (*speaker.Speaker).Routes)
}

// Problems names the neighbours whose routes are not learned, once that has lasted.
func (o *Subsystem) Problems() (problems []problem.Problem) {
	const patience = 10 // seconds
	s := o.speaker.Load()
	if s == nil {
		return nil
	}
	for _, n := range s.Neighbors() {
		if refused := n.StateSeconds == 0; n.Problem != "" && (refused || n.StateSeconds > patience) {
			problems = append(problems, problem.OSPFNeighbor.Of(n.Address, "OSPF: neighbour %s on %s: %s", n.Address, n.Interface, n.Problem))
		}
	}
	return problems
}

func (o *Subsystem) Collect(m *subsystem.Metrics) {
	s := o.speaker.Load()
	if s == nil {
		return
	}
	c := s.Counters()
	by := func(name, help, label string, counts map[string]uint64) {
		for key, n := range counts {
			m.Counter(name, help, n, label, key)
		}
	}
	by("ospf_received_packets", "OSPF packets received.", "type", c.Received)
	by("ospf_sent_packets", "OSPF packets sent.", "type", c.Sent)
	by("ospf_malformed", "OSPF packets and LSAs that did not decode.", "reason", c.Malformed)
	by("ospf_refused", "OSPF packets and LSAs that conflict with the configuration.", "reason", c.Refused)
	m.Counter("ospf_spf_runs", "Route calculations.", c.SPFRuns)
	m.Counter("ospf_neighbor_changes", "Changes of a neighbour's state.", c.NeighborChanges)
	m.Counter("ospf_retransmissions", "OSPF retransmissions.", c.Retransmissions)
	m.Counter("ospf_send_errors", "OSPF packets that could not be sent.", c.SendErrors)
	m.Gauge("ospf_lsas", "LSAs in the database.", float64(c.LSAs))
	m.Gauge("ospf_full_neighbors", "Neighbours in state Full.", float64(c.FullNeighbors))
}
