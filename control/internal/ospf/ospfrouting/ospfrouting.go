// Package ospfrouting connects the OSPF speakers to the host and the RIB.
package ospfrouting

import (
	"context"
	"log/slog"
	"maps"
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
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api/ospfview"
)

// Subsystem runs one version of OSPF.
type Subsystem struct {
	subsystem.Base
	env     *subsystem.Env
	rib     RIB
	version ospf.Version
	// othersSynced is as given to Pair.WaitFor.
	othersSynced func() bool
	// localChanged is signalled when a route that may be redistributed has changed.
	localChanged chan struct{}
	// speaker is set once the configuration first uses OSPF.
	speaker    atomic.Pointer[speaker.Speaker]
	drained    atomic.Bool
	patience   problem.Patience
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
	// overrides are kept for a speaker that a reload starts.
	overrides map[string]ospf.Override
}

// RIB takes the routes, and has those to redistribute.
type RIB interface {
	Apply(rib.Source, rib.Changes) error
	Best(netip.Prefix) (rib.Best, bool)
	Won(func(rib.Source) bool) []netip.Prefix
}

func newSubsystem(env *subsystem.Env, routes RIB, version ospf.Version) *Subsystem {
	return &Subsystem{
		env: env, rib: routes, version: version, localChanged: make(chan struct{}, 1),
		routes: map[netip.Prefix]ospf.Route{}, overrides: map[string]ospf.Override{},
	}
}

func (o *Subsystem) settings() ospf.Config { return o.env.Config().OSPFConfigOf(o.version) }

func (o *Subsystem) log() *slog.Logger {
	if o.version == ospf.V2 {
		return o.env.Log
	}
	return o.env.Log.With("version", 3)
}

// Redistributes reports whether a change to a source's routes calls for RoutesChanged.
func Redistributes(source rib.Source) bool { return source <= rib.Static }

func (o *Subsystem) routesChanged() { kernel.Signal(o.localChanged) }

func (o *Subsystem) drain(on bool) {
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
	settings := c.OSPFConfigOf(o.version)
	if s := o.speaker.Load(); s != nil {
		return subsystem.Change{Commit: func() {
			if err := s.Reconfigure(settings); err != nil {
				o.log().Error("cannot reconfigure OSPF", "error", err)
			}
		}}, nil
	}
	if len(settings.Interfaces) == 0 {
		return subsystem.Change{}, nil
	}
	probe, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return subsystem.Change{}, c.Errorf(o.version.Key(), "OSPF needs CAP_NET_RAW, or root: %w", err)
	}
	_ = unix.Close(probe)
	var grace time.Duration
	if o.env.Resumed && o.env.Phase() == subsystem.Starting {
		grace = c.Dataplane.Nonstop.Or(c.Kernel.StaleTime.Duration)
	}
	s, err := speaker.New(settings, speaker.Options{
		Logger: o.log(), OnRoutes: o.install, OnArea: func(ospf.ID) { o.signal() },
		SequenceFile: o.env.Socket + "." + o.version.Key() + "-sequence", Grace: grace,
	})
	if err != nil {
		return subsystem.Change{}, c.Errorf(o.version.Key(), "%w", err)
	}
	return subsystem.Change{Commit: func() { o.start(s) }}, nil
}

func (o *Subsystem) start(s *speaker.Speaker) {
	ctx, cancel := context.WithCancel(o.env.Context)
	o.cancel, o.done = cancel, make(chan struct{})
	o.mu.Lock()
	o.speaker.Store(s)
	for name, override := range o.overrides {
		s.SetOverride(name, override)
	}
	o.mu.Unlock()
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
			o.log().Error("OSPF stopped", "error", err)
		}
	}()
	// The tick notices a default route from a source that sends no signal.
	o.env.Every(time.Second, o.localChanged, func() {
		list := o.externals()
		s.SetExternals(list)
		// A default route that BGP has yet to bring back must not be flushed meanwhile.
		wanted := o.settings().Global.Redistribute.Default
		known := slices.ContainsFunc(list, func(e ospf.External) bool { return e.Source == ospf.SourceDefault })
		s.HoldRestart(wanted != nil && !wanted.Always && !o.othersSynced() && !known)
	})
}

func (o *Subsystem) beginStop() {
	if o.cancel != nil {
		if o.env.Keeping() {
			o.speaker.Load().Suspend(o.env.Config().Dataplane.Nonstop.Or(time.Minute))
		}
		o.cancel()
	}
}

func (o *Subsystem) Stop() {
	if o.cancel != nil {
		o.beginStop()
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
			state.Addrs = append(state.Addrs, ospf.Address{
				Prefix: a.Prefix, Peer: a.Peer, Scoped: a.Scoped, Secondary: a.Secondary, Tentative: a.Tentative,
			})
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
	wanted := o.settings().Global.Redistribute
	add := func(source ospf.Source, from ...rib.Source) {
		for _, prefix := range o.rib.Won(func(s rib.Source) bool { return slices.Contains(from, s) }) {
			if o.version.Routes(prefix.Addr()) {
				list = append(list, ospf.External{Prefix: prefix, Source: source})
			}
		}
	}
	if wanted.Static != nil {
		add(ospf.SourceStatic, rib.Static, rib.Runtime)
	}
	if wanted.Connected != nil {
		add(ospf.SourceConnected, rib.Connected)
	}
	everything := o.version.Default()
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
		if prefixes[i], o.routes[route.Prefix] = route.Prefix, route; route.Withdrawn() {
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
	o.log().Error("cannot install every OSPF route", "error", err)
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
	if route.Discard {
		p.Action = dataplane.Blackhole
	}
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
	for name, settings := range o.settings().Interfaces {
		if link := o.env.Host().Link(name); settings.Passive || link.Loopback || !link.Running {
			continue
		}
		speaks = true
		full := func(n ospfview.Neighbor) bool { return n.Interface == name && n.State == "Full" }
		if !slices.ContainsFunc(neighbors, full) {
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
	for _, settings := range o.settings().Interfaces {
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
