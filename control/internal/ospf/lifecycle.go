package ospf

import (
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

type phase uint8

const (
	starting   phase = iota // a stub router, while its routes settle
	restarting              // gracefully, instead of starting
	running
	draining   // a stub router, while traffic moves away
	flushing   // our LSAs are being withdrawn
	suspending // neighbours are being asked to wait, instead of the last two
	stopped
)

type lifecycle struct {
	phase    phase
	phaseEnd instant
	// drained keeps it a stub router while it runs.
	drained bool
}

// IsStubRouter reports whether our links are advertised at the highest cost.
func (r *Router) IsStubRouter() bool { return r.drained || r.phase != running && r.grace == 0 }

// Drain makes it a stub router (RFC 6987), or ends that.
func (r *Router) Drain(on bool) {
	if on != r.drained {
		r.drained, r.linksStale, r.externalsStale = on, true, true
	}
}

func (r *Router) enter(p phase, end instant) {
	r.phase, r.phaseEnd, r.linksStale, r.externalsStale = p, end, true, true
	r.log.Info("OSPF phase changed", "phase", [...]string{"starting", "restarting", "running", "draining", "flushing", "suspending", "stopped"}[p])
}

// adjacencyFormed starts the clock of the start-up phase. Counting from the
// process's start instead would let it run out during the wait for a DR.
func (r *Router) adjacencyFormed() {
	if r.phase == starting && r.phaseEnd == never {
		r.phaseEnd = r.now + r.config.StubRouter.startup()
	}
}

// Shutdown begins a clean stop: the router steers traffic away, flushes its
// LSAs and takes leave of its neighbours. Advance it until Stopped. Routes are
// not withdrawn.
func (r *Router) Shutdown(now time.Time) {
	r.setTime(now)
	if r.phase >= draining {
		return
	}
	if r.Restarting() {
		r.endRestart("the router stops")
	}
	end := r.now
	if drain := r.config.StubRouter.shutdown(); drain > 0 && slices.ContainsFunc(r.ifaces, (*iface).hasFullNeighbor) {
		for _, a := range r.areas {
			for key, o := range a.db.own {
				if key.Type() == wire.TypeRouter {
					end = max(end, o.last+r.config.lsaInterval())
				}
			}
		}
		end += drain
	}
	r.enter(draining, end)
}

// Stopped reports whether a shutdown has finished.
func (r *Router) Stopped() bool { return r.phase == stopped }

func (r *Router) advancePhase() {
	switch due := r.now >= r.phaseEnd; {
	case r.phase == restarting:
		r.advanceRestart()
	case r.phase == suspending && (due || r.graceAcknowledged()):
		r.enter(stopped, never)
		for _, i := range r.ifaces {
			i.down("suspended")
		}
	case r.phase == starting && due:
		r.enter(running, never)
	case r.phase == draining && due:
		r.enter(flushing, r.now+flushPatience)
		for db := range r.databases {
			for key := range db.own {
				db.review(key)
			}
		}
	case r.phase == flushing && (due || r.flushed()):
		for _, i := range r.ifaces {
			i.leave("shutdown")
		}
		r.enter(stopped, never)
	}
}

func (r *Router) nextPhaseCheck() instant {
	if r.phase == flushing && r.flushed() || r.phase == suspending && r.graceAcknowledged() {
		return r.now
	}
	return r.phaseEnd
}

// flushed reports whether no neighbour can still hold a live LSA of ours.
func (r *Router) flushed() bool {
	if !slices.ContainsFunc(r.ifaces, (*iface).hasFullNeighbor) {
		return true
	}
	for db := range r.databases {
		for key := range db.own {
			if e := db.entries[key]; e != nil && (e.live() || e.unacked > 0) {
				return false
			}
		}
	}
	return true
}
