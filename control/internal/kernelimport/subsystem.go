package kernelimport

import (
	"context"
	"errors"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
)

// Subsystem follows the links' subnets, and with kernel.import all other routes.
type Subsystem struct {
	subsystem.Base
	Importer
	env         *subsystem.Env
	cancel      context.CancelFunc // nil before the start
	subnetsOnly bool
	// done is closed when the last run has ended.
	done chan struct{}
}

// New returns the subsystem.
func New(env *subsystem.Env, routes *rib.RIB) *Subsystem {
	return &Subsystem{env: env, Importer: Importer{RIB: routes, Log: env.Log}}
}

func (im *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	if im.cancel != nil {
		return subsystem.Change{Commit: func() {
			if im.subnetsOnly == c.Kernel.Import {
				im.cancel()
				im.run(!c.Kernel.Import)
			}
		}}, nil
	}
	// Carom must not take over from Linux with fewer routes than Linux has.
	im.run(!c.Kernel.Import)
	for deadline := time.Now().Add(time.Minute); im.Dumps.Load() == 0; time.Sleep(time.Millisecond) {
		if err := im.env.Interrupted.Err(); err != nil {
			return subsystem.Change{}, err
		} else if time.Now().After(deadline) {
			return subsystem.Change{}, errors.New("the kernel's routes cannot be read: see the log")
		}
	}
	return subsystem.Change{}, nil
}

func (im *Subsystem) run(subnetsOnly bool) {
	previous, done := im.done, make(chan struct{})
	ctx, cancel := context.WithCancel(im.env.Context)
	im.cancel, im.done, im.subnetsOnly = cancel, done, subnetsOnly
	im.env.Go(func() {
		defer close(done)
		if previous != nil {
			<-previous
		}
		im.Run(ctx, subnetsOnly)
	})
}

func (im *Subsystem) Problems() []problem.Problem { return im.Importer.Problems() }

func (im *Subsystem) Collect(m *subsystem.Metrics) {
	m.Counter("kernel_import_dumps", "Times that the kernel's whole main table was read.", im.Dumps.Load())
	m.Counter("kernel_import_limit_hits", "Times that the FIB had no room for the kernel's routes.", im.Refused.Load())
}
