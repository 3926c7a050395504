package control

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
	"carom/control/internal/rib"
	"carom/dataplane"
)

// exporter copies routes to the kernel, for the host's own traffic and for
// Linux to forward by if Carom dies. At the start it adopts what an earlier run
// left there, so that taking over loses no route that Linux had.
type exporter struct {
	baseSubsystem
	router *router
	mode   atomic.Value // the value of kernel.export
	wake   chan struct{}

	mu    sync.Mutex
	dirty map[netip.Prefix]struct{}
	// recheck asks for a comparison with the kernel, which drops routes without
	// a word when a link or an address goes.
	recheck bool
	// installed has a hash of each route that the kernel is believed to hold.
	installed map[netip.Prefix]uint64
	seed      maphash.Seed
	failures  atomic.Uint64
}

func newExporter(r *router) *exporter {
	e := &exporter{
		router: r, wake: make(chan struct{}, 1), seed: maphash.MakeSeed(),
		dirty: map[netip.Prefix]struct{}{}, installed: map[netip.Prefix]uint64{},
	}
	e.mode.Store("none")
	return e
}

func (e *exporter) exports(source rib.Source) bool {
	switch source {
	case rib.Connected, rib.Kernel:
		return false
	case rib.Stale:
		return true
	case rib.File, rib.BGP:
		return e.mode.Load() == "all"
	}
	return e.mode.Load() != "none"
}

// watches and changed are called by the RIB.
func (e *exporter) watches(source rib.Source) bool { return e.exports(source) || isLocalSource(source) }

func isLocalSource(source rib.Source) bool { return source <= rib.Static }

func (e *exporter) changed(prefix netip.Prefix) {
	e.mu.Lock()
	e.dirty[prefix] = struct{}{}
	e.mu.Unlock()
	kernel.Signal(e.wake)
	kernel.Signal(e.router.localRoutesChanged)
}

// removed is told of each of our routes that leaves the kernel, whoever removed it.
func (e *exporter) removed(prefix netip.Prefix) {
	e.mu.Lock()
	_, believed := e.installed[prefix]
	if believed {
		e.installed[prefix] = 0
	}
	e.mu.Unlock()
	if believed {
		e.changed(prefix)
	}
}

func (e *exporter) prepare(c *config.Config) (change, error) {
	if e.router.phase.Load() == starting {
		if err := e.adopt(c); err != nil {
			return change{}, err
		}
	}
	return change{commit: func() { e.mode.Store(c.Kernel.Export) }}, nil
}

// adopt takes the earlier run's routes on our ports into the RIB.
func (e *exporter) adopt(c *config.Config) error {
	routes, err := kernel.Exported()
	if err != nil {
		return err
	}
	isPort := map[int]bool{}
	for _, port := range c.Interfaces {
		isPort[e.router.host().Link(port.Name).Index] = true
	}
	stale, paths := map[netip.Prefix]*rib.Path{}, map[uint64]*rib.Path{}
	for prefix, route := range routes {
		if len(route.NextHops) > 0 && !slices.ContainsFunc(route.NextHops, func(n dataplane.NextHop) bool { return isPort[n.Ifindex] }) {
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
	return e.router.rib.Apply(rib.Stale, maps.All(stale))
}

func (e *exporter) hash(route kernel.Route) uint64 {
	sum := uint64(route.Action)
	for _, n := range route.NextHops {
		sum += maphash.Comparable(e.seed, n)
	}
	return sum<<1 | 1
}

func (e *exporter) hostChanged(*kernel.Host) {
	e.mu.Lock()
	e.recheck = true
	e.mu.Unlock()
	kernel.Signal(e.wake)
}

func (e *exporter) start() {
	r := e.router
	r.every(0, e.wake, e.flush)
	if r.rib.Counts()[rib.Stale] == 0 {
		return
	}
	r.tasks.Go(func() {
		deadline := time.Now().Add(r.config().Kernel.StaleTime.Duration)
		for slices.ContainsFunc(r.subsystems, func(s subsystem) bool { return !s.synced() }) && time.Now().Before(deadline) {
			select {
			case <-r.ctx.Done():
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
		count := len(r.rib.Won(func(s rib.Source) bool { return s == rib.Stale }))
		if err := r.rib.Replace(rib.Stale, maps.All(map[netip.Prefix]*rib.Path{})); err != nil {
			r.log.Error("cannot sweep the earlier run's routes", "error", err)
			return
		}
		r.log.Info("swept the earlier run's routes", "removed", count)
	})
}

func (e *exporter) flush() {
	r := e.router
	e.mu.Lock()
	dirty, recheck := e.dirty, e.recheck
	e.dirty, e.recheck = map[netip.Prefix]struct{}{}, false
	e.mu.Unlock()
	if recheck {
		e.compare(dirty)
	}
	e.write(r.ctx.Done(), dirty, func(prefix netip.Prefix) *kernel.Route {
		if best, ok := r.rib.Best(prefix); ok && e.exports(best.Source) && best.Action != dataplane.Punt {
			return &kernel.Route{Action: best.Action, NextHops: best.NextHops}
		}
		return nil
	})
}

// compare adds to dirty every prefix that is exported or should be, and
// corrects what is believed of the kernel.
func (e *exporter) compare(dirty map[netip.Prefix]struct{}) {
	for _, prefix := range e.router.rib.Won(e.exports) {
		dirty[prefix] = struct{}{}
	}
	actual, err := kernel.Exported()
	if err != nil {
		e.router.log.Error("cannot read the kernel's routes", "error", err)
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
func (e *exporter) write(cancelled <-chan struct{}, prefixes map[netip.Prefix]struct{}, want func(netip.Prefix) *kernel.Route) {
	writer, err := kernel.NewRouteWriter()
	if err != nil {
		e.router.log.Error("cannot export routes", "error", err)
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
			e.mu.Unlock()
			_ = writer.Set(prefix, nil)
			e.failures.Add(1)
			e.router.log.Warn("the kernel refused a route", "prefix", prefix, "error", err)
		}
	}
}

// withdrawAll removes our routes from the kernel, after the tasks have ended.
func (e *exporter) withdrawAll() {
	all := map[netip.Prefix]struct{}{}
	for prefix := range e.installed {
		all[prefix] = struct{}{}
	}
	e.write(nil, all, func(netip.Prefix) *kernel.Route { return nil })
}

func (e *exporter) collect(m *metrics) {
	e.mu.Lock()
	defer e.mu.Unlock()
	m.gauge("exported_routes", "Routes exported to the kernel.", float64(len(e.installed)))
	m.counter("export_failures", "Routes that the kernel refused.", e.failures.Load())
}
