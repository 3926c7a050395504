package control

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/logging"
	"carom/control/internal/mgmt"
	"carom/control/internal/nonstop"
	"carom/control/internal/orders"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/api"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/pinned"
)

// router takes the subsystems through the start, reloads and the stop.
//
// Locks are taken in this order: reloadMu, mu, the RIB's, stateMu.
type router struct {
	options    Options
	configPath string
	started    time.Time
	logLevel   slog.LevelVar

	// env shows the fields after it to the subsystems.
	env        subsystem.Env
	cancel     context.CancelFunc
	tasks      sync.WaitGroup
	ready      chan struct{}
	phase      atomic.Value // subsystem.Phase
	configured atomic.Pointer[config.Config]
	host       atomic.Pointer[kernel.Host]

	// interrupt ends Run, and keep says that forwarding is then to go on.
	interrupt context.CancelFunc
	keep      atomic.Bool

	keeper     *pinned.Keeper
	nonstop    *nonstop.Subsystem
	orders     *orders.Subsystem
	plane      *dataplane.Plane
	rib        *rib.RIB
	watcher    *kernel.Watcher
	api        *mgmt.Server
	subsystems []subsystem.Subsystem

	reloadMu sync.Mutex
	trial    trial
	mu       sync.Mutex
	services []netip.Addr

	stateMu sync.Mutex
	state   dataplane.State
}

func newRouter(interrupted context.Context, configPath string, c *config.Config, options Options) *router {
	r := &router{options: options, configPath: configPath, started: time.Now(), ready: make(chan struct{})}
	interrupted, r.interrupt = context.WithCancel(interrupted)
	r.env = subsystem.Env{
		Log:    logging.New(options.Log, c.Log.Format, &r.logLevel),
		Socket: cmp.Or(options.Socket, c.Socket, options.DefaultSocket, api.DefaultSocket),
		Config: r.configured.Load, Host: r.host.Load, Phase: func() subsystem.Phase { return r.phase.Load().(subsystem.Phase) },
		Ready: r.ready, Interrupted: interrupted, Go: r.tasks.Go,
	}
	r.env.Context, r.cancel = context.WithCancel(context.Background())
	r.configured.Store(c)
	r.phase.Store(subsystem.Starting)
	return r
}

// publish is the subsystem.Publish of the router.
func (r *router) publish(edit func(*dataplane.State)) {
	r.stateMu.Lock()
	defer r.stateMu.Unlock()
	edit(&r.state)
	state := r.state
	if err := r.plane.Publish(&state); err != nil {
		r.env.Log.Error("cannot update the dataplane", "error", err)
	}
}

func (r *router) published() dataplane.State {
	r.stateMu.Lock()
	defer r.stateMu.Unlock()
	return r.state
}

// setServices says which service addresses to announce. The caller must not
// hold the router's lock.
func (r *router) setServices(addrs []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.env.Phase() != subsystem.Stopping && !slices.Equal(addrs, r.services) {
		r.services = addrs
		for _, s := range r.subsystems {
			s.ServicesChanged(addrs)
		}
	}
}

// start leaves the traffic to Linux until every route is loaded.
func (r *router) start() error {
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	c := r.env.Config()
	if err := r.build(c); err != nil {
		return err
	}
	if err := r.listen(c); err != nil {
		return err
	}
	warnings, err := r.apply(c)
	if err != nil {
		return err
	}
	for _, w := range warnings {
		r.env.Log.Warn(w)
	}
	if err := r.plane.Activate(); err != nil {
		return err
	}
	// CPUs that the user has named are the workers' alone, once the table is loaded.
	cpupin.Vacate(c.Dataplane.CPUs)
	r.phase.Store(subsystem.Forwarding)
	close(r.ready)
	for _, s := range r.subsystems {
		s.Start()
	}
	r.env.Every(0, r.watcher.HostChanged, r.followHost)
	r.logProblems()
	r.env.Log.Info("forwarding", "after", time.Since(r.started).Round(time.Millisecond), "socket", r.env.Socket)
	r.notifySystemd()
	r.tasks.Go(debug.FreeOSMemory) // reading a table leaves much garbage
	return nil
}

// apply prepares every subsystem for a configuration, and commits all or none.
func (r *router) apply(c *config.Config) (warnings []string, err error) {
	var changes []subsystem.Change
	for _, s := range r.subsystems {
		prepared, err := s.Prepare(c)
		if err != nil {
			for _, earlier := range slices.Backward(changes) {
				if earlier.Abort != nil {
					earlier.Abort()
				}
			}
			return nil, err
		}
		changes, warnings = append(changes, prepared), append(warnings, prepared.Warnings...)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.configured.Store(c)
	_ = r.logLevel.UnmarshalText([]byte(c.Log.Level))
	for _, prepared := range changes {
		if prepared.Commit != nil {
			prepared.Commit()
		}
	}
	for _, s := range r.subsystems {
		s.HostChanged(r.env.Host())
		s.ServicesChanged(r.services)
	}
	return warnings, nil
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
		{"dataplane.pin_dir", old.Dataplane.PinDir == c.Dataplane.PinDir},
		{"log.format", old.Log.Format == c.Log.Format},
	} {
		if !setting.same {
			return c.Errorf(setting.key, "changing this setting needs a restart")
		}
	}
	return nil
}

// followHost takes in a change of links or addresses.
func (r *router) followHost() {
	if host := r.host.Load().WithMembersNow(); host != nil {
		r.setHost(host)
	}
	host, err := kernel.ReadHost()
	if err != nil {
		r.env.Log.Error("cannot read the kernel's links", "error", err)
		time.AfterFunc(time.Second, func() { kernel.Signal(r.watcher.HostChanged) })
		return
	}
	r.setHost(host)
}

func (r *router) setHost(host *kernel.Host) {
	r.mu.Lock()
	r.host.Store(host)
	if r.env.Phase() != subsystem.Stopping {
		for _, s := range r.subsystems {
			s.HostChanged(host)
		}
	}
	r.mu.Unlock()
}

func (r *router) stop() {
	wasForwarding := r.env.Phase() == subsystem.Forwarding
	keeping := r.keep.Load() && r.keeper != nil && (r.env.Config().Nonstop() || r.keeper.Holding())
	r.mu.Lock()
	r.env.Keeping = func() bool { return keeping }
	r.phase.Store(subsystem.Stopping)
	r.mu.Unlock()
	notify("STOPPING=1")
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	if keeping && r.subsystems == nil {
		r.keeper.Leave()
	}
	for _, s := range slices.Backward(r.subsystems) {
		s.Stop()
	}
	r.cancel()
	if r.api != nil {
		r.api.Close()
	}
	r.tasks.Wait()
	var table fib.Table
	if r.rib != nil {
		table = r.rib.Close()
	}
	if r.plane != nil {
		r.plane.Close()
	}
	if r.keeper != nil {
		r.keeper.Close()
	}
	if table != nil {
		table.Close()
	}
	for _, s := range r.subsystems {
		s.Close()
	}
	if wasForwarding {
		r.env.Log.Info("stopped", "keeps_forwarding", keeping)
	}
}
