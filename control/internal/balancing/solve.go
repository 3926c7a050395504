package balancing

import (
	"context"
	"time"

	"carom/control/internal/fabric"
	"carom/control/internal/kernel"
	"carom/control/internal/ospf"
)

const (
	// A solve waits for more changes: minDamping after a quiet time, and twice
	// as long each time that they keep coming, up to maxDamping.
	minDamping, maxDamping = 100 * time.Millisecond, 3200 * time.Millisecond
	// pairPatience is how long the common weights wait for the router's own, so that flows move only once.
	pairPatience = 100 * time.Millisecond
)

// current reports whether the common weights are those of the area as it is.
func (a *balancedArea) current() bool { return a.solution != nil && a.model.Same(a.solution.Model) }

func (a *balancedArea) solved() bool { return a.current() && a.solution.Complete }

// keepSolved starts a solve if one is needed. One that has only pairs left to find is not worth finishing for an earlier area.
func (b *Subsystem) keepSolved(id ospf.ID, a *balancedArea) {
	if a.cancel != nil && a.completing && !a.current() {
		a.cancel()
	}
	if a.cancel != nil || a.solved() {
		return
	}
	a.damping = min(2*a.damping, maxDamping)
	if time.Since(a.started) > 2*maxDamping {
		a.damping = minDamping
	}
	ctx, cancel := context.WithCancel(b.env.Context)
	a.cancel = cancel
	damping := a.damping
	b.env.Go(func() {
		select {
		case <-ctx.Done():
		case <-time.After(damping):
			b.solve(ctx, id, a)
		}
		cancel()
		b.mu.Lock()
		a.cancel, a.completing = nil, false
		b.mu.Unlock()
		kernel.Signal(b.wake)
	})
}

func (b *Subsystem) solve(ctx context.Context, id ospf.ID, a *balancedArea) {
	b.mu.Lock()
	model, scheme, started := a.model, a.scheme, time.Now()
	a.started = started
	b.mu.Unlock()
	adopt := func(solution *fabric.Solution) {
		b.mu.Lock()
		defer b.mu.Unlock()
		if scheme != a.scheme {
			return
		}
		if a.solution == nil || a.solution.Digest != solution.Digest {
			b.env.Log.Info("balancing weights changed", "area", id, "digest", solution.Digest,
				"intermediates", len(solution.Weights), "problem", solution.Problem)
		}
		if solution.Complete {
			b.solves++
		}
		a.solution, a.completing, a.solveTime = solution, true, time.Since(started)
		kernel.Signal(b.wake)
	}
	common, err := fabric.Solve(ctx, model, scheme)
	if err != nil {
		return
	}
	done := make(chan *fabric.Solution, 1)
	go func() {
		defer close(done)
		if complete, err := common.Completed(ctx); err == nil {
			done <- complete
		}
	}()
	var complete *fabric.Solution
	select {
	case complete = <-done:
	case <-time.After(pairPatience):
		adopt(common)
		complete = <-done
	}
	if complete != nil {
		adopt(complete)
	}
}
