package subsystem

import (
	"context"
	"log/slog"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
)

// Phase is where the router is in its life.
type Phase string

// The phases, in order.
const (
	Starting   Phase = "starting"
	Forwarding Phase = "forwarding"
	Stopping   Phase = "stopping"
)

// Env is what any subsystem may know of the process that it runs in. It leads
// to no other subsystem, and changes nothing.
type Env struct {
	Log *slog.Logger
	// Socket is the path of the management socket. State files lie beside it.
	Socket string

	Config func() *config.Config
	Host   func() *kernel.Host
	Phase  func() Phase

	// Resumed means that an earlier run was still forwarding at the start.
	Resumed bool
	// Keeping reports, from Stopping on, whether forwarding goes on without the process.
	Keeping func() bool

	// Ready is closed when the router has taken the traffic over.
	Ready <-chan struct{}
	// Interrupted ends when the router is told to stop, and Context when the
	// subsystems have stopped.
	Interrupted, Context context.Context
	// Go runs a task, which must end with Context. Stopping waits for it.
	Go func(func())
}

// Every runs f at an interval, and on each signal, until the router stops.
// The interval may be 0 and the channel nil.
func (e *Env) Every(interval time.Duration, signal <-chan struct{}, f func()) {
	e.Go(func() {
		var tick <-chan time.Time
		if interval > 0 {
			tick = time.Tick(interval)
		}
		for {
			select {
			case <-e.Context.Done():
				return
			case <-tick:
			case <-signal:
			}
			f()
		}
	})
}
