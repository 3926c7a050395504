package control

import (
	"context"
	"net/netip"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernelimport"
	"carom/control/internal/rib"
)

func init() {
	registerSubsystem(stageProtocol, func(r *router) subsystem {
		return &importer{router: r, Importer: kernelimport.Importer{RIB: r.rib, Log: r.log}}
	})
}

// importer runs kernel.import.
type importer struct {
	baseSubsystem
	kernelimport.Importer
	router *router
	cancel context.CancelFunc // nil while it is off
	// done is closed when the last run has ended and withdrawn its routes.
	done chan struct{}
}

func (im *importer) prepare(c *config.Config) (change, error) {
	switch on := im.cancel != nil; {
	case c.Kernel.Import == on:
		return change{}, nil
	case on:
		return change{commit: im.turnOff}, nil
	case im.router.phase.Load() != starting:
		return change{commit: im.turnOn}, nil
	}
	// Carom must not take over from Linux with fewer routes than Linux has.
	im.turnOn()
	for deadline := time.Now().Add(time.Minute); im.Dumps.Load() == 0; time.Sleep(time.Millisecond) {
		if err := im.router.interrupted.Err(); err != nil {
			return change{}, err
		} else if time.Now().After(deadline) {
			return change{}, c.Errorf("kernel.import", "the kernel's routes cannot be read: see the log, or set it to false")
		}
	}
	return change{}, nil
}

func (im *importer) turnOn() {
	r, previous, done := im.router, im.done, make(chan struct{})
	ctx, cancel := context.WithCancel(r.ctx)
	im.cancel, im.done = cancel, done
	r.tasks.Go(func() {
		defer close(done)
		if previous != nil {
			<-previous
		}
		if im.Run(ctx); r.ctx.Err() != nil {
			return
		}
		if err := r.rib.Replace(rib.Kernel, func(func(netip.Prefix, *rib.Path) bool) {}); err != nil {
			r.log.Error("cannot withdraw the kernel's routes", "error", err)
		}
	})
}

func (im *importer) turnOff() {
	im.cancel()
	im.cancel = nil
}

func (im *importer) collect(m *metrics) {
	m.counter("kernel_import_dumps", "Times that the kernel's whole main table was read.", im.Dumps.Load())
	m.counter("kernel_import_limit_hits", "Times that the FIB had no room for the kernel's routes.", im.Refused.Load())
}
