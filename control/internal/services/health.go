package services

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
)

// probe is a health check. Services that ask for the same one share it.
type probe struct {
	target            netip.AddrPort
	interval, timeout time.Duration
	rise, fall        int
}

func probeOf(sv config.Service, backend config.Endpoint) probe {
	k := sv.Check
	target := netip.AddrPortFrom(backend.Addr(), cmp.Or(uint16(k.Port), backend.Port()))
	return probe{target, k.Interval.Duration, k.Timeout.Duration, k.Rise, k.Fall}
}

// try opens a TCP connection and closes it.
func (p probe) try(ctx context.Context) error {
	conn, err := (&net.Dialer{Timeout: p.timeout}).DialContext(ctx, "tcp", p.target.String())
	if err == nil {
		_ = conn.Close()
	}
	return err
}

// monitor repeats a probe.
type monitor struct {
	// fault is why the target is down, or nil.
	fault  atomic.Pointer[error]
	cancel context.CancelFunc // nil until it runs
}

// fault returns why a backend is down, or nil.
func (s *Subsystem) fault(sv config.Service, backend config.Endpoint) error {
	if *sv.Check.Enabled {
		if err := s.monitors[probeOf(sv, backend)].fault.Load(); err != nil {
			return *err
		}
	}
	return nil
}

// prepareMonitors returns the monitors of a configuration. New ones are tried
// once, so that a backend is in its true state when the change takes effect.
func prepareMonitors(ctx context.Context, c *config.Config, running map[probe]*monitor) map[probe]*monitor {
	var tries sync.WaitGroup
	monitors := map[probe]*monitor{}
	for _, sv := range c.Services {
		for _, backend := range sv.Backends {
			p := probeOf(sv, backend)
			if !*sv.Check.Enabled || monitors[p] != nil {
				continue
			}
			if monitors[p] = running[p]; monitors[p] == nil {
				m := &monitor{}
				monitors[p] = m
				tries.Go(func() {
					if err := p.try(ctx); err != nil {
						m.fault.Store(&err)
					}
				})
			}
		}
	}
	tries.Wait()
	return monitors
}

func (s *Subsystem) replaceMonitors(monitors map[probe]*monitor) {
	for p, m := range s.monitors {
		if monitors[p] == nil {
			m.cancel()
		}
	}
	for p, m := range monitors {
		if m.cancel == nil {
			ctx, cancel := context.WithCancel(s.env.Context)
			m.cancel = cancel
			s.env.Go(func() { s.watch(ctx, p, m) })
		}
	}
	s.monitors = monitors
}

func (s *Subsystem) watch(ctx context.Context, p probe, m *monitor) {
	log := s.env.Log.With("backend", p.target)
	// against counts the results in a row that contradict the state.
	against := 0
	if err := m.fault.Load(); err != nil {
		log.Warn("backend is down", "error", *err)
		against = p.rise - 1 // the first try may have come before the route to it
	}
	// The first pause is random, so that probes do not go out together.
	for pause := rand.N(p.interval); ; pause = p.interval {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		err := p.try(ctx)
		switch up := m.fault.Load() == nil; {
		case ctx.Err() != nil:
			return
		case up == (err == nil):
			against = 0
			continue
		case up && against+1 >= p.fall:
			m.fault.Store(&err)
			log.Warn("backend is down", "error", err)
		case !up && against+1 >= p.rise:
			m.fault.Store(nil)
			log.Info("backend is up")
		default:
			against++
			continue
		}
		against = 0
		kernel.Signal(s.changed)
	}
}
