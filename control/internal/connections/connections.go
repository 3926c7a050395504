// Package connections takes over from Linux the connections that the host's own rules have accepted.
//
// Linux gets all traffic of the tracked ports. A witness at the end of its firewall reports some of the
// packets that have come through (witness.go). For each, connection tracking tells the translation
// (tracking.go), and package audit whether the rules treat all of that direction's packets alike. That
// direction then enters the dataplane's table (take.go), and stays while it is busy and Linux keeps
// the connection (upkeep.go). Whenever anything is in doubt, the table is emptied (accelerator.go).
// That loses nothing, because a packet that is not in the table goes to Linux.
package connections

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/fib"
)

// Subsystem runs kernel.conflicts = "accelerate".
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs

	mu sync.Mutex // guards the rest
	// running is nil while no port is tracked, or if it could not start. err then says why.
	running *accelerator
	err     error
	triedAt time.Time
	stopped bool
}

// Needs is what the connections take from the rest of the router.
type Needs struct {
	Plane interface {
		SyncPorts() error
		Routes(func(leadsBy func(addr netip.Addr, ifindex int) bool))
	}
	Readers *fib.Readers
	Publish subsystem.Publish
	State   func() dataplane.State
	// RoutesVersion changes with any route.
	RoutesVersion func() uint64
}

// New returns the subsystem, which does nothing until a port is tracked.
func New(env *subsystem.Env, needs Needs) *Subsystem { return &Subsystem{env: env, Needs: needs} }

// Start follows the ports that the audit marks.
func (s *Subsystem) Start() {
	s.follow()
	s.env.Every(interval, nil, s.follow)
}

func (s *Subsystem) follow() {
	const retry = 5 * time.Second
	wanted := slices.ContainsFunc(s.State().Ports, func(p dataplane.Port) bool { return p.Tracked })
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case !wanted || s.stopped:
		s.end()
	case s.running == nil && (s.err == nil || time.Since(s.triedAt) > retry):
		s.running, s.err = startAccelerator(s.Needs)
		s.triedAt = time.Now()
	}
}

func (s *Subsystem) end() {
	if s.running != nil {
		s.running.close()
	}
	s.running, s.err = nil, nil
}

// Stop gives every connection back to Linux.
func (s *Subsystem) Stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	s.end()
}
