package control

import (
	"net/netip"
	"slices"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
)

// subsystem is a part of the router that the configuration can turn on, change
// and turn off. Each registers itself from its own file, and embeds
// baseSubsystem for the methods that it does not need.
type subsystem interface {
	// prepare is called at the start and on every reload, one at a time. It
	// does whatever can fail, and changes nothing that abort cannot undo.
	// router.config() is still the old configuration, or at the start this one.
	prepare(c *config.Config) (change, error)

	// These are called with the router's lock held, so never two at once, and
	// never during a commit. They must be quick. After each round of commits,
	// both are called with the current values.
	hostChanged(h *kernel.Host)
	// servicesChanged gives the service addresses that should be announced.
	servicesChanged(addrs []netip.Addr)

	// serve adds routes to the management API, once, before prepare.
	serve(mux *apiMux)
	// collect and synced may be called at any time, from any goroutine.
	collect(m *metrics)
	// synced reports whether the subsystem has learned its routes since the
	// start. When all have, the routes of the previous run are swept.
	synced() bool

	// stop is called once, in reverse order, while the router still forwards.
	// It may follow a failed or missing prepare.
	stop()
}

// change is a prepared change. Exactly one of its functions is called; either
// may be nil. commit runs with the router's lock held, and must be quick.
type change struct {
	commit, abort func()
	warnings      []string
}

type baseSubsystem struct{}

func (baseSubsystem) prepare(*config.Config) (change, error) { return change{}, nil }
func (baseSubsystem) hostChanged(*kernel.Host)               {}
func (baseSubsystem) servicesChanged([]netip.Addr)           {}
func (baseSubsystem) serve(*apiMux)                          {}
func (baseSubsystem) collect(*metrics)                       {}
func (baseSubsystem) synced() bool                           { return true }
func (baseSubsystem) stop()                                  {}

// stage orders the subsystems.
type stage int

const (
	stageCore     stage = iota // ports, the table and the export
	stageProtocol              // sources of routes
	stageOverlay               // what builds on the protocols
	// stageRoutes is last, because loading routes is the one step that takes
	// effect in prepare.
	stageRoutes
)

type registration struct {
	stage stage
	build func(*router) subsystem
}

var registry []registration

func registerSubsystem(s stage, build func(*router) subsystem) {
	registry = append(registry, registration{s, build})
	slices.SortStableFunc(registry, func(a, b registration) int { return int(a.stage - b.stage) })
}

// find returns the router's subsystem of a type, which must be of an earlier stage.
func find[T subsystem](r *router) T {
	i := slices.IndexFunc(r.subsystems, func(s subsystem) bool { _, ok := s.(T); return ok })
	return r.subsystems[i].(T)
}
