// Package export copies routes to the kernel, for the host's own traffic and for
// Linux to forward by if Carom dies. At the start it adopts what an earlier run
// left there, so that taking over loses no route that Linux had.
package export

import (
	"hash/maphash"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
)

// Subsystem runs kernel.export.
type Subsystem struct {
	subsystem.Base
	env      *subsystem.Env
	rib      *rib.RIB
	synced   func() bool
	started  bool
	mode     atomic.Value // the value of kernel.export
	wake     chan struct{}
	backends atomic.Pointer[[]netip.Prefix] // in order

	need atomic.Pointer[Need]

	mu    sync.Mutex
	dirty map[netip.Prefix]struct{}
	// recheck asks for a comparison with the kernel, which drops routes without
	// a word when a link or an address goes.
	recheck bool
	// installed has a hash of each route that the kernel is believed to hold.
	installed map[netip.Prefix]uint64
	seed      maphash.Seed
	failures  atomic.Uint64
	// refused has why the kernel lacks a route that it should have.
	refused map[netip.Prefix]error
}

// New returns the subsystem. synced reports whether every protocol has learned
// its routes, so that those of an earlier run may go.
func New(env *subsystem.Env, routes *rib.RIB, synced func() bool) *Subsystem {
	e := &Subsystem{
		env: env, rib: routes, synced: synced, wake: make(chan struct{}, 1), seed: maphash.MakeSeed(),
		dirty: map[netip.Prefix]struct{}{}, installed: map[netip.Prefix]uint64{}, refused: map[netip.Prefix]error{},
	}
	e.mode.Store("none")
	e.need.Store(&Need{})
	return e
}

// Exports reports whether a source's routes go to the kernel.
func (e *Subsystem) Exports(source rib.Source) bool {
	switch source {
	case rib.Connected, rib.Kernel:
		return false
	case rib.Stale:
		return true
	case rib.File, rib.BGP, rib.Announced:
		return e.mode.Load() == "all"
	}
	return e.mode.Load() != "none"
}

// Changed is told by the RIB of a prefix whose route may have changed.
func (e *Subsystem) Changed(prefix netip.Prefix) {
	e.mu.Lock()
	e.dirty[prefix] = struct{}{}
	e.mu.Unlock()
	kernel.Signal(e.wake)
}

// Removed is told of each of our routes that leaves the kernel, whoever removed it.
func (e *Subsystem) Removed(prefix netip.Prefix) {
	e.mu.Lock()
	_, believed := e.installed[prefix]
	if believed {
		e.installed[prefix] = 0
	}
	e.mu.Unlock()
	if believed {
		e.Changed(prefix)
	}
}

func (e *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	if e.env.Phase() == subsystem.Starting {
		if err := e.adopt(c); err != nil {
			return subsystem.Change{}, err
		}
	}
	return subsystem.Change{Commit: func() { e.mode.Store(c.Kernel.Export) }}, nil
}

// adopt takes the earlier run's routes into the RIB.
func (e *Subsystem) adopt(c *config.Config) error {
	routes, err := kernel.Exported()
	if err != nil {
		return err
	}
	isOthers := map[int]bool{}
	for _, link := range e.env.Host().Links {
		isOthers[link.Index] = c.Interface(link.Name) == nil && kernel.Claimed(link.Name)
	}
	stale, paths := map[netip.Prefix]*rib.Path{}, map[uint64]*rib.Path{}
	for prefix, route := range routes {
		if slices.ContainsFunc(route.NextHops, func(n dataplane.NextHop) bool { return isOthers[n.Ifindex] }) {
			continue // another router's
		}
		hash := e.hash(route)
		if paths[hash] == nil {
			paths[hash] = &rib.Path{Action: route.Action}
			for _, n := range route.NextHops {
				paths[hash].NextHops = append(paths[hash].NextHops, rib.NextHop{Addr: n.Addr, Ifindex: n.Ifindex})
			}
		}
		stale[prefix] = paths[hash]
		e.mu.Lock()
		e.installed[prefix] = hash
		e.mu.Unlock()
	}
	return e.rib.Apply(rib.Stale, maps.All(stale))
}

func (e *Subsystem) hash(route kernel.Route) uint64 {
	sum := uint64(route.Action)
	for _, n := range route.NextHops {
		sum += maphash.Comparable(e.seed, n)
	}
	return sum<<1 | 1
}

func (e *Subsystem) HostChanged(*kernel.Host) {
	e.mu.Lock()
	e.recheck = true
	e.mu.Unlock()
	kernel.Signal(e.wake)
}

func (e *Subsystem) Start() {
	e.started = true
	e.followBackends()
	e.env.Every(0, e.wake, e.flush)
	if e.rib.Counts()[rib.Stale] == 0 {
		return
	}
	e.env.Go(func() {
		deadline := time.Now().Add(e.env.Config().Kernel.StaleTime.Duration)
		for !e.synced() && time.Now().Before(deadline) {
			select {
			case <-e.env.Context.Done():
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
		count := len(e.rib.Won(func(s rib.Source) bool { return s == rib.Stale }))
		if err := e.rib.Replace(rib.Stale, maps.All(map[netip.Prefix]*rib.Path{})); err != nil {
			e.env.Log.Error("cannot sweep the earlier run's routes", "error", err)
			return
		}
		e.env.Log.Info("swept the earlier run's routes", "removed", count)
	})
}

func (e *Subsystem) flush() {
	e.mu.Lock()
	dirty, recheck := e.dirty, e.recheck
	e.dirty, e.recheck = map[netip.Prefix]struct{}{}, false
	e.mu.Unlock()
	if recheck {
		e.compare(dirty)
	}
	e.write(e.env.Context.Done(), dirty, func(prefix netip.Prefix) *kernel.Route {
		if best, ok := e.rib.Best(prefix); ok && e.wants(prefix, best) && best.Action != dataplane.Punt {
			return &kernel.Route{Action: best.Action, NextHops: best.NextHops}
		}
		return e.backendRoute(prefix)
	})
}

// compare adds to dirty every prefix that is exported or should be, and
// corrects what is believed of the kernel.
func (e *Subsystem) compare(dirty map[netip.Prefix]struct{}) {
	for _, prefix := range append(e.rib.Won(e.Watches), e.rib.ByLinux()...) {
		dirty[prefix] = struct{}{}
	}
	actual, err := kernel.Exported()
	if err != nil {
		e.env.Log.Error("cannot read the kernel's routes", "error", err)
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for prefix := range e.installed {
		dirty[prefix] = struct{}{}
		if route, ok := actual[prefix]; ok {
			e.installed[prefix] = e.hash(route)
		} else {
			delete(e.installed, prefix)
		}
	}
}

// write makes the kernel hold what want gives for each prefix.
func (e *Subsystem) write(cancelled <-chan struct{}, prefixes map[netip.Prefix]struct{}, want func(netip.Prefix) *kernel.Route) {
	writer, err := kernel.NewRouteWriter()
	if err != nil {
		e.env.Log.Error("cannot export routes", "error", err)
		return
	}
	defer writer.Close()
	for prefix := range prefixes {
		select {
		case <-cancelled:
			return
		default:
		}
		route := want(prefix)
		e.mu.Lock()
		old, present := e.installed[prefix]
		delete(e.refused, prefix)
		if route == nil {
			delete(e.installed, prefix)
		} else {
			e.installed[prefix] = e.hash(*route)
		}
		e.mu.Unlock()
		if route == nil && !present || route != nil && old == e.hash(*route) {
			continue
		}
		err := writer.Set(prefix, route)
		if err != nil {
			// Better no route in the kernel than the one that this should replace.
			e.mu.Lock()
			delete(e.installed, prefix)
			e.refused[prefix] = err
			e.mu.Unlock()
			_ = writer.Set(prefix, nil)
			e.failures.Add(1)
			e.env.Log.Warn("the kernel refused a route", "prefix", prefix, "error", err)
		}
	}
}

// Close removes our routes from the kernel. A start that failed leaves them, and
// so does a stop after which neighbours go on sending us traffic.
func (e *Subsystem) Close() {
	if !e.started || e.env.Keeping() || e.env.Config().LeavesBGPToLinux() {
		return
	}
	all := map[netip.Prefix]struct{}{}
	for prefix := range e.installed {
		all[prefix] = struct{}{}
	}
	e.write(nil, all, func(netip.Prefix) *kernel.Route { return nil })
}

func (e *Subsystem) Problems() []problem.Problem {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.refused) == 0 {
		return nil
	}
	first := slices.MinFunc(slices.Collect(maps.Keys(e.refused)), netip.Prefix.Compare)
	return []problem.Problem{problem.KernelRouteRefused.Of("",
		"the kernel refused routes, so Linux cannot forward by them; the first is %s (%v): "+
			"mend its next hop, or remove it", first, e.refused[first])}
}

func (e *Subsystem) Collect(m *subsystem.Metrics) {
	e.mu.Lock()
	defer e.mu.Unlock()
	m.Gauge("exported_routes", "Routes exported to the kernel.", float64(len(e.installed)))
	m.Counter("export_failures", "Routes that the kernel refused.", e.failures.Load())
}
