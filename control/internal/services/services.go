// Package services runs the virtual addresses: their table, sweeps and health checks.
package services

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"carom/balancer/service"
	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/traffic/recent"
)

// Subsystem runs the [[service]] tables.
type Subsystem struct {
	subsystem.Base
	env     *subsystem.Env
	publish subsystem.Publish
	// changed is signalled when the addresses to announce may have.
	changed chan struct{}
	// shadowed holds the service addresses that the host has taken since they were configured.
	shadowed map[netip.Addr]bool

	mu       sync.Mutex // taken after the router's lock
	config   *config.Config
	balancer *service.Balancer // nil without services
	// endpoints are those whose packets go to the workers.
	endpoints []netip.AddrPort
	// stopSweeps returns when the last sweep has ended.
	stopSweeps func()
	monitors   map[probe]*monitor
	// refused follows the connections that found the flow table full.
	refused recent.Losses
}

// New returns the subsystem. announce is given the addresses that should be announced.
func New(env *subsystem.Env, publish subsystem.Publish, announce func([]netip.Addr)) *Subsystem {
	s := &Subsystem{env: env, publish: publish, changed: make(chan struct{}, 1), config: &config.Config{}}
	env.Every(0, s.changed, func() {
		s.mu.Lock()
		s.configure()
		addrs := s.announced()
		s.mu.Unlock()
		announce(addrs)
	})
	return s
}

func (s *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	if len(c.Services) == 0 {
		return subsystem.Change{Commit: s.Stop}, nil
	}
	warnings, err := checkServiceAddrs(c, s.env.Host())
	if err != nil {
		return subsystem.Change{}, err
	}
	s.mu.Lock()
	balancer, running, capacity := s.balancer, s.monitors, s.config.Flows.Capacity
	s.mu.Unlock()
	var abort func()
	if balancer == nil {
		if balancer, err = service.New(c.Flows.Capacity, max(len(c.Dataplane.CPUs), 1)); err != nil {
			return subsystem.Change{}, c.Errorf("flows.capacity", "%w", err)
		}
		abort = balancer.Close
	} else if capacity != c.Flows.Capacity {
		return subsystem.Change{}, c.Errorf("flows.capacity", "changing this setting needs a restart")
	}
	monitors := prepareMonitors(s.env.Interrupted, c, running)
	return subsystem.Change{Abort: abort, Warnings: warnings, Commit: func() { s.commit(c, balancer, monitors) }}, nil
}

// checkServiceAddrs refuses addresses whose packets go to Linux, and warns of
// those that nobody answers ARP or ND for.
func checkServiceAddrs(c *config.Config, host *kernel.Host) (warnings []string, err error) {
	for i, sv := range c.Services {
		key, addr := fmt.Sprintf("service[%d]", i), sv.Address.Addr()
		if host.IsLocal(addr) {
			return nil, c.Errorf(key+".address", "%s is one of this host's own addresses, whose packets go to Linux: remove it from the interface, or choose another", addr)
		}
		for _, b := range sv.Backends {
			if host.IsLocal(b.Addr()) {
				return nil, c.Errorf(key+".backends", "%s is one of this host's own addresses: a backend must be reached through a port", b.Addr())
			}
		}
		for _, port := range c.Interfaces {
			if slices.ContainsFunc(host.Link(port.Name).Prefixes(), func(p netip.Prefix) bool { return p.Contains(addr) }) {
				warnings = append(warnings, c.Errorf(key+".address",
					"%s is inside the subnet of %s, where nothing answers ARP or ND for it: give the clients there a route to it through this router", addr, port.Name).Error())
			}
		}
	}
	return warnings, nil
}

func (s *Subsystem) commit(c *config.Config, balancer *service.Balancer, monitors map[probe]*monitor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replaceMonitors(monitors)
	fresh := s.balancer == nil
	s.config, s.balancer = c, balancer
	// The workers must have an endpoint's packets for as long as the balancer knows it.
	wanted, gone := endpointsOf(c), map[netip.AddrPort]bool{}
	for _, e := range s.endpoints {
		if _, stays := slices.BinarySearchFunc(wanted, e, netip.AddrPort.Compare); !stays {
			gone[e] = true
		}
	}
	if !fresh {
		s.divert(slices.AppendSeq(slices.Clone(wanted), maps.Keys(gone)))
	}
	if s.configure(); fresh {
		s.stopSweeps = s.startSweeps(balancer)
	}
	if len(gone) > 0 {
		for f := range balancer.Flows() {
			if gone[f.Backend] { // it drains
				wanted, gone[f.Backend] = append(wanted, f.Backend), false
			}
		}
	}
	s.divert(wanted)
	kernel.Signal(s.changed)
}

func endpointsOf(c *config.Config) (endpoints []netip.AddrPort) {
	for _, sv := range c.Services {
		endpoints = append(endpoints, netip.AddrPortFrom(sv.Address.Addr(), 0))
		for _, b := range sv.Backends {
			endpoints = append(endpoints, b.AddrPort)
		}
	}
	slices.SortFunc(endpoints, netip.AddrPort.Compare)
	return slices.Compact(endpoints)
}

func (s *Subsystem) divert(endpoints []netip.AddrPort) {
	if translator := dataplane.TranslatorOf(s.balancer); !slices.Equal(endpoints, s.endpoints) {
		s.endpoints = endpoints
		s.publish(func(state *dataplane.State) { state.Translator, state.Endpoints = translator, endpoints })
	}
}

// Stop ends all services. A later commit may start them again.
func (s *Subsystem) Stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.balancer == nil {
		return
	}
	s.replaceMonitors(nil)
	s.stopSweeps()
	s.publish(func(state *dataplane.State) { state.Translator, state.Endpoints = nil, nil })
	s.balancer.Close()
	s.config, s.balancer, s.endpoints = &config.Config{}, nil, nil
	kernel.Signal(s.changed)
}

// configure gives the balancer the services, with their backends' health.
func (s *Subsystem) configure() {
	if s.balancer == nil {
		return
	}
	list := make([]service.Service, len(s.config.Services))
	for i, sv := range s.config.Services {
		list[i] = service.Service{Address: sv.Address.AddrPort, UDP: sv.Protocol == "udp", Maglev: sv.Method == "maglev"}
		for _, b := range sv.Backends {
			if s.fault(sv, b) == nil {
				list[i].Backends = append(list[i].Backends, b.AddrPort)
			} else {
				list[i].Down = append(list[i].Down, b.AddrPort)
			}
		}
	}
	if err := s.balancer.Configure(list); err != nil {
		s.env.Log.Error("cannot update the services", "error", err)
	}
}

// announced lists the addresses that have a service with a healthy backend.
func (s *Subsystem) announced() (addrs []netip.Addr) {
	for _, sv := range s.config.Services {
		if *sv.Announce && slices.ContainsFunc(sv.Backends, func(b config.Endpoint) bool { return s.fault(sv, b) == nil }) {
			addrs = append(addrs, sv.Address.Addr())
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

func (s *Subsystem) startSweeps(balancer *service.Balancer) (stop func()) {
	quit, done, start := make(chan struct{}), make(chan struct{}), time.Now()
	go func() {
		defer close(done)
		for {
			f, began := s.env.Config().Flows, time.Now()
			balancer.Advance(began.Sub(start), service.Policy{IdleTimeout: f.IdleTimeout.Duration, Sweep: f.Sweep.Duration, HighWater: f.HighWater})
			// A table that stays full is swept at every step, so the pause keeps
			// that to a fifth of a core.
			step := max(min(f.Sweep.Duration/10, 100*time.Millisecond), 4*time.Since(began))
			select {
			case <-quit:
				return
			case <-time.After(min(step, f.Sweep.Duration)):
			}
		}
	}()
	return func() { close(quit); <-done }
}

func (s *Subsystem) HostChanged(host *kernel.Host) {
	shadowed := map[netip.Addr]bool{}
	for _, sv := range s.env.Config().Services {
		if addr := sv.Address.Addr(); host.IsLocal(addr) && !shadowed[addr] {
			if shadowed[addr] = true; !s.shadowed[addr] {
				s.env.Log.Warn("a service's address is now one of this host's own, so its packets go to Linux: remove it from the interface", "address", addr)
			}
		}
	}
	s.shadowed = shadowed
}
