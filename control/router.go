package control

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/api"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/algorithms"
)

// The router's states.
const (
	starting   = "starting"
	forwarding = "forwarding"
	stopping   = "stopping"
)

// router ties the subsystems together.
//
// Locks are taken in this order: reloadMu, mu, the RIB's, stateMu.
type router struct {
	options    Options
	configPath string
	started    time.Time
	log        *slog.Logger
	logLevel   slog.LevelVar

	// ctx ends when the subsystems have stopped. Stopping waits for tasks.
	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup
	// interrupted ends when the router is told to stop.
	interrupted context.Context
	// ready is closed when the router has taken the traffic over.
	ready chan struct{}

	readers    fib.Readers
	plane      *dataplane.Plane
	rib        *rib.RIB
	watcher    *kernel.Watcher
	api        *apiServer
	subsystems []subsystem
	neighbors  *neighbors
	exporter   *exporter

	// punt and seen, if set, receive the packets of punted and watched routes.
	// Workers call them, so they must not block.
	punt atomic.Pointer[func(ifindex int, packet []byte) bool]
	seen atomic.Pointer[func(source, destination netip.Addr)]
	// localRoutesChanged is signalled when a route that may be redistributed has changed.
	localRoutesChanged chan struct{}
	// portsChanged is signalled when the dataplane's ports need syncing.
	portsChanged chan struct{}

	phase      atomic.Value // string
	configured atomic.Pointer[config.Config]
	hostNow    atomic.Pointer[kernel.Host]

	reloadMu sync.Mutex
	mu       sync.Mutex
	services []netip.Addr

	stateMu sync.Mutex
	state   dataplane.State
}

func newRouter(configPath string, c *config.Config, options Options) *router {
	r := &router{options: options, configPath: configPath, started: time.Now(), ready: make(chan struct{})}
	r.localRoutesChanged, r.portsChanged = make(chan struct{}, 1), make(chan struct{}, 1)
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.log = newLogger(options.Log, c.Log.Format, &r.logLevel)
	r.configured.Store(c)
	r.phase.Store(starting)
	return r
}

func (r *router) config() *config.Config { return r.configured.Load() }

func (r *router) host() *kernel.Host { return r.hostNow.Load() }

func (r *router) socketPath() string {
	return cmp.Or(r.options.Socket, r.config().Socket, r.options.DefaultSocket, api.DefaultSocket)
}

// every runs f at an interval, and on each signal, until the router stops.
// The interval may be 0 and the channel nil.
func (r *router) every(interval time.Duration, signal <-chan struct{}, f func()) {
	r.tasks.Go(func() {
		var tick <-chan time.Time
		if interval > 0 {
			tick = time.Tick(interval)
		}
		for {
			select {
			case <-r.ctx.Done():
				return
			case <-tick:
			case <-signal:
			}
			f()
		}
	})
}

// publish changes the dataplane's state. edit must replace, not modify, the
// slices and maps in it.
func (r *router) publish(edit func(*dataplane.State)) {
	r.stateMu.Lock()
	defer r.stateMu.Unlock()
	edit(&r.state)
	state := r.state
	if err := r.plane.Publish(&state); err != nil {
		r.log.Error("cannot update the dataplane", "error", err)
	}
}

// setServices says which service addresses to announce. The caller must not
// hold the router's lock.
func (r *router) setServices(addrs []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.phase.Load() != stopping && !slices.Equal(addrs, r.services) {
		r.services = addrs
		for _, s := range r.subsystems {
			s.servicesChanged(addrs)
		}
	}
}

// start leaves the traffic to Linux until every route is loaded.
func (r *router) start(ctx context.Context) error {
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	r.interrupted = ctx
	c := r.config()
	if err := r.build(c); err != nil {
		return err
	}
	warnings, err := r.apply(c)
	if err != nil {
		return err
	}
	for _, w := range warnings {
		r.log.Warn(w)
	}
	if err := r.plane.Activate(); err != nil {
		return err
	}
	// CPUs that the user has named are the workers' alone, once the table is loaded.
	cpupin.Vacate(c.Dataplane.CPUs)
	r.phase.Store(forwarding)
	close(r.ready)
	r.exporter.start()
	r.every(0, r.watcher.HostChanged, r.followHost)
	r.every(time.Second, r.portsChanged, func() { _ = r.plane.SyncPorts() }) // it logs what fails
	r.log.Info("forwarding", "after", time.Since(r.started).Round(time.Millisecond), "socket", r.socketPath())
	r.notifySystemd()
	r.tasks.Go(debug.FreeOSMemory) // reading a table leaves much garbage
	return nil
}

// build makes the parts that last as long as the router.
func (r *router) build(c *config.Config) (err error) {
	host, err := kernel.ReadHost()
	if err != nil {
		return err
	}
	r.hostNow.Store(host)
	r.neighbors, r.exporter = newNeighbors(r), newExporter(r)
	if r.watcher, err = kernel.Watch(r.log, r.exporter.removed); err != nil {
		return err
	}
	r.tasks.Go(func() { r.watcher.Run(r.ctx) })
	cpus := c.Dataplane.CPUs
	if len(cpus) == 0 {
		cpus = cpupin.Allowed()[len(cpupin.Allowed())-1:]
	}
	r.plane, err = dataplane.New(dataplane.Options{
		Mode: c.Dataplane.Mode, CPUs: cpus, OwnsCPUs: len(c.Dataplane.CPUs) > 0, Readers: &r.readers, Log: r.log, Resolve: r.neighbors.request,
		Punt: func(ifindex int, packet []byte) bool {
			f := r.punt.Load()
			return f != nil && (*f)(ifindex, packet)
		},
		Seen: func(source, destination netip.Addr) {
			if f := r.seen.Load(); f != nil {
				(*f)(source, destination)
			}
		},
	})
	if err != nil {
		return c.Errorf("dataplane.cpus", "%w", err)
	}
	table, err := r.newTable(c)
	if err != nil {
		return err
	}
	r.state.Table = table
	r.rib = rib.New(rib.Options{
		Table: table, MaxPrefixes: c.Dataplane.MaxPrefixes, Log: r.log, Notify: r.exporter.watches, Changed: r.exporter.changed,
		Publish: func(table fib.Table, groups []dataplane.Group) {
			r.publish(func(s *dataplane.State) { s.Table, s.Groups = table, groups })
			kernel.Signal(r.neighbors.gatewaysChanged)
		},
	})
	r.subsystems = []subsystem{r.neighbors, r.exporter}
	for _, entry := range registry {
		r.subsystems = append(r.subsystems, entry.build(r))
	}
	r.neighbors.start()
	r.api, err = listenAPI(r)
	return err
}

func (r *router) newTable(c *config.Config) (fib.Table, error) {
	return algorithms.New(c.Dataplane.FIB, fib.Options{Readers: &r.readers, MaxPrefixes: c.Dataplane.MaxPrefixes})
}

// apply prepares every subsystem for a configuration, and commits all or none.
func (r *router) apply(c *config.Config) (warnings []string, err error) {
	var changes []change
	for _, s := range r.subsystems {
		prepared, err := s.prepare(c)
		if err != nil {
			for _, earlier := range slices.Backward(changes) {
				if earlier.abort != nil {
					earlier.abort()
				}
			}
			return nil, err
		}
		changes, warnings = append(changes, prepared), append(warnings, prepared.warnings...)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.configured.Store(c)
	_ = r.logLevel.UnmarshalText([]byte(c.Log.Level))
	for _, prepared := range changes {
		if prepared.commit != nil {
			prepared.commit()
		}
	}
	for _, s := range r.subsystems {
		s.hostChanged(r.host())
		s.servicesChanged(r.services)
	}
	return warnings, nil
}

// reload applies the differences in the file, or nothing.
func (r *router) reload() (result api.Result, err error) {
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	if r.phase.Load() != forwarding {
		return result, fmt.Errorf("the router is %s", r.phase.Load())
	}
	c, err := config.Load(r.configPath)
	if err == nil {
		err = needsRestart(r.config(), c)
	}
	if err == nil {
		result.Warnings, err = r.apply(c)
	}
	if err != nil {
		r.log.Error("reload refused; nothing changed", "error", err)
		return result, fmt.Errorf("nothing changed: %w", err)
	}
	if err := r.plane.SyncPorts(); err != nil {
		result.Warnings = append(result.Warnings, err.Error())
	}
	r.log.Info("reloaded", "warnings", result.Warnings)
	return result, nil
}

func needsRestart(old, c *config.Config) error {
	for _, setting := range []struct {
		key  string
		same bool
	}{
		{"router_id", old.RouterID == c.RouterID || !old.RouterID.IsValid()},
		{"socket", old.Socket == c.Socket},
		{"socket_group", old.SocketGroup == c.SocketGroup},
		{"dataplane.mode", old.Dataplane.Mode == c.Dataplane.Mode},
		{"dataplane.cpus", slices.Equal(old.Dataplane.CPUs, c.Dataplane.CPUs)},
		{"dataplane.max_prefixes", old.Dataplane.MaxPrefixes == c.Dataplane.MaxPrefixes},
		{"log.format", old.Log.Format == c.Log.Format},
	} {
		if !setting.same {
			return c.Errorf(setting.key, "changing this setting needs a restart")
		}
	}
	return nil
}

// followHost takes in a change of links or addresses. Routes are repaired
// before ports are opened or closed, which is slow.
func (r *router) followHost() {
	host, err := kernel.ReadHost()
	if err != nil {
		r.log.Error("cannot read the kernel's links", "error", err)
		time.AfterFunc(time.Second, func() { kernel.Signal(r.watcher.HostChanged) })
		return
	}
	r.mu.Lock()
	r.hostNow.Store(host)
	if r.phase.Load() != stopping {
		for _, s := range r.subsystems {
			s.hostChanged(host)
		}
	}
	r.mu.Unlock()
	kernel.Signal(r.portsChanged)
}

func (r *router) stop() {
	wasForwarding := r.phase.Load() == forwarding
	r.mu.Lock()
	r.phase.Store(stopping)
	r.mu.Unlock()
	notify("STOPPING=1")
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	for _, s := range slices.Backward(r.subsystems) {
		s.stop()
	}
	r.cancel()
	if r.api != nil {
		r.api.close()
	}
	r.tasks.Wait()
	var table fib.Table
	if r.rib != nil {
		table = r.rib.Close()
	}
	if r.plane != nil {
		r.plane.Close()
	}
	if table != nil {
		table.Close()
	}
	if wasForwarding {
		r.exporter.withdrawAll()
		r.log.Info("stopped")
	}
	if r.subsystems != nil {
		find[*ports](r).release()
	}
}
