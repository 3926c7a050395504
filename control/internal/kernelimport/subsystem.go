package kernelimport

import (
	"context"
	"net/netip"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
)

// Subsystem runs kernel.import.
type Subsystem struct {
	subsystem.Base
	Importer
	env    *subsystem.Env
	cancel context.CancelFunc // nil while it is off
	// done is closed when the last run has ended and withdrawn its routes.
	done chan struct{}
}

// New returns the subsystem, turned off.
func New(env *subsystem.Env, routes *rib.RIB) *Subsystem {
	return &Subsystem{env: env, Importer: Importer{RIB: routes, Log: env.Log}}
}

func (im *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	switch on := im.cancel != nil; {
	case c.Kernel.Import == on:
		return subsystem.Change{}, nil
	case on:
		return subsystem.Change{Commit: im.turnOff}, nil
	case im.env.Phase() != subsystem.Starting:
		return subsystem.Change{Commit: im.turnOn}, nil
	}
	// Carom must not take over from Linux with fewer routes than Linux has.
	im.turnOn()
	for deadline := time.Now().Add(time.Minute); im.Dumps.Load() == 0; time.Sleep(time.Millisecond) {
		if err := im.env.Interrupted.Err(); err != nil {
			return subsystem.Change{}, err
		} else if time.Now().After(deadline) {
			return subsystem.Change{}, c.Errorf("kernel.import", "the kernel's routes cannot be read: see the log, or set it to false")
		}
	}
	return subsystem.Change{}, nil
}

func (im *Subsystem) turnOn() {
	previous, done := im.done, make(chan struct{})
	ctx, cancel := context.WithCancel(im.env.Context)
	im.cancel, im.done = cancel, done
	im.env.Go(func() {
		defer close(done)
		if previous != nil {
			<-previous
		}
		if im.Run(ctx); im.env.Context.Err() != nil {
			return
		}
		if err := im.RIB.Replace(rib.Kernel, func(func(netip.Prefix, *rib.Path) bool) {}); err != nil {
			im.env.Log.Error("cannot withdraw the kernel's routes", "error", err)
		}
	})
}

func (im *Subsystem) turnOff() {
	im.cancel()
	im.cancel = nil
}

func (im *Subsystem) Collect(m *subsystem.Metrics) {
	m.Counter("kernel_import_dumps", "Times that the kernel's whole main table was read.", im.Dumps.Load())
	m.Counter("kernel_import_limit_hits", "Times that the FIB had no room for the kernel's routes.", im.Refused.Load())
}
