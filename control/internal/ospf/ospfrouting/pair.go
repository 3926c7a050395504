package ospfrouting

import (
	"carom/control/internal/ospf"
	"carom/control/internal/subsystem"
)

// Pair does what concerns both versions. As a subsystem it comes after them, and has them stop side by side.
type Pair struct {
	subsystem.Base
	V2, V3 *Subsystem
}

// NewPair returns both versions, turned off. They share the RIB's source OSPF, each for its own family.
func NewPair(env *subsystem.Env, routes RIB) *Pair {
	return &Pair{V2: newSubsystem(env, routes, ospf.V2), V3: newSubsystem(env, routes, ospf.V3)}
}

func (p *Pair) each(f func(*Subsystem)) {
	f(p.V2)
	f(p.V3)
}

// RoutesChanged has the redistributed routes looked at again.
func (p *Pair) RoutesChanged() { p.each((*Subsystem).routesChanged) }

// Drain steers traffic away from the router, or ends that.
func (p *Pair) Drain(on bool) { p.each(func(o *Subsystem) { o.drain(on) }) }

// WaitFor takes what reports whether the sources of the routes to redistribute have learned them.
// It is called before the start.
func (p *Pair) WaitFor(synced func() bool) { p.each(func(o *Subsystem) { o.othersSynced = synced }) }

// Settled reports whether both versions have learned their routes.
func (p *Pair) Settled() bool { return p.V2.Synced() && p.V3.Synced() }

func (p *Pair) Stop() { p.each((*Subsystem).beginStop) }
