package bgp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"carom/control/internal/bgp/flowspec"
	"carom/control/internal/rib"
	"carom/internal/api"
	"carom/internal/traffic/filter"
)

// flow is a FlowSpec NLRI with its paths, the best first.
type flow struct {
	flowKey
	paths []sourced
}

type flowKey struct {
	components string
	is6        bool
}

// sourced is what validation and enforcement read of a path.
type sourced struct {
	// neighbor is where it came from, unless it was added here.
	neighbor netip.Addr
	internal bool
	// originator follows RFC 8955, 6. A reflector names it by its router ID, so that stands for any internal neighbour.
	originator netip.Addr
	// firstAS is the neighbouring AS, or 0 for a path from our own AS or confederation.
	firstAS uint32
	// asPath returns the numbers of the AS path, without a confederation's.
	asPath func() []uint32
	// communities are the extended ones, as on the wire.
	communities [][]byte
	// validated, unless nil, tells the speaker whether it may pass the route on.
	validated func(valid bool)
}

// Enforcer keeps a filter in step with a speaker's FlowSpec routes.
type Enforcer struct {
	table    *Table
	covering func(netip.Prefix, ...rib.Source) (rib.Cover, bool)
	enforce  func([]filter.Rule, []api.FilterRule)
	wake     chan struct{}

	// passing is held through a pass, and guards changes to the next three.
	passing sync.Mutex
	on      atomic.Bool
	trusted []netip.Addr
	specs   map[flowKey]*flowspec.Spec

	mu sync.Mutex
	// known has the destinations of routes. A change of the unicast routes above or below one makes it stale.
	known bart.Table[*unicastView]
}

// unicastView is what validation needs to know about a destination.
type unicastView struct {
	stale bool
	// best is the longest prefix that covers it, with its path's originator and neighbouring AS.
	best       netip.Prefix
	originator netip.Addr
	firstAS    uint32
	// foreign is a more specific prefix from another AS.
	foreign netip.Prefix
}

// NewEnforcer returns one that is off, for a table that does not run yet.
func NewEnforcer(table *Table, covering func(netip.Prefix, ...rib.Source) (rib.Cover, bool), enforce func([]filter.Rule, []api.FilterRule)) *Enforcer {
	e := &Enforcer{table: table, covering: covering, enforce: enforce, wake: make(chan struct{}, 1)}
	table.flows = e
	return e
}

// Configure turns it on or off. The routes of trusted neighbours need no validation.
func (e *Enforcer) Configure(on bool, trusted []netip.Addr) {
	e.passing.Lock()
	defer e.passing.Unlock()
	if e.on.Load() && !on {
		e.enforce(nil, nil)
		e.forget(nil)
	}
	e.on.Store(on)
	e.trusted = trusted
	e.flowsChanged()
}

func (e *Enforcer) validates() bool { return e != nil && e.on.Load() }

func (e *Enforcer) flowsChanged() {
	if e != nil {
		signal(e.wake)
	}
}

// unicastChanged is called with the table's lock held, which a new look at it waits for.
func (e *Enforcer) unicastChanged(batch []rib.Change) {
	if e == nil {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for i := 0; i < len(batch) && e.known.Size() > 0; i++ {
		prefix := batch[i].Prefix
		if !e.known.OverlapsPrefix(prefix) {
			continue
		}
		for _, view := range e.known.Subnets(prefix) {
			view.stale = true
		}
		for _, view := range e.known.Supernets(prefix) {
			view.stale = true
		}
		e.flowsChanged()
	}
}

// forget keeps only some destinations.
func (e *Enforcer) forget(keep map[netip.Prefix]bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	var gone []netip.Prefix
	for prefix := range e.known.All() {
		if !keep[prefix] {
			gone = append(gone, prefix)
		}
	}
	for _, prefix := range gone {
		e.known.Delete(prefix)
	}
}

// run makes a pass after each change, and one a second for the sake of routes from other protocols.
func (e *Enforcer) run(ctx context.Context, speaker Source) {
	for tick := time.Tick(time.Second); ; {
		began := time.Now()
		if err := e.pass(ctx, speaker); err != nil && ctx.Err() == nil {
			e.table.log.Warn("cannot read the FlowSpec routes; keeping the rules", "error", err)
		}
		pause(ctx, time.Since(began)/2)
		select {
		case <-ctx.Done():
			return
		case <-e.wake:
		case <-tick:
		}
	}
}

func (e *Enforcer) pass(ctx context.Context, speaker Source) error {
	e.passing.Lock()
	defer e.passing.Unlock()
	if !e.on.Load() {
		return nil
	}
	flows, err := speaker.flows(ctx)
	routes, specs, used := make([]flowspec.Route, len(flows)), make(map[flowKey]*flowspec.Spec, len(flows)), map[netip.Prefix]bool{}
	for i := 0; i < len(flows) && err == nil; i++ {
		f, r := flows[i], &routes[i]
		if r.Spec = e.specs[f.flowKey]; r.Spec == nil {
			r.Spec = flowspec.Parse([]byte(f.components), f.is6)
		}
		specs[f.flowKey] = r.Spec
		// The best valid path counts, or else the best one's fault.
		for _, p := range slices.Backward(f.paths) {
			var invalid error
			if p.neighbor.IsValid() && !slices.Contains(e.trusted, p.neighbor.WithZone("")) {
				used[r.Destination()] = true
				if invalid, err = e.validate(ctx, speaker, r.Destination(), p); err != nil {
					break
				}
			}
			if p.validated != nil {
				p.validated(invalid == nil)
			}
			if invalid == nil || r.Invalid != nil || r.Communities == nil {
				r.Communities, r.Invalid = append([][]byte{}, p.communities...), invalid
			}
		}
	}
	if err == nil {
		e.specs = specs
		e.forget(used)
		e.enforce(flowspec.Rules(routes))
	}
	return err
}

// validate applies RFC 8955, 6, as RFC 9117 revises it.
func (e *Enforcer) validate(ctx context.Context, speaker Source, to netip.Prefix, p sourced) (invalid, err error) {
	defer func() {
		if invalid != nil {
			invalid = fmt.Errorf("%w, and %s is not in bgp.flowspec_trusted", invalid, p.neighbor)
		}
	}()
	if !to.IsValid() {
		return errors.New("it has no destination prefix"), nil
	}
	view, err := e.view(ctx, speaker, to)
	if err != nil {
		return nil, err
	}
	if !p.internal || p.firstAS != 0 {
		switch cover, _ := e.covering(to); {
		case !view.best.IsValid():
			return errors.New("no BGP route covers its destination"), nil
		case cover.Prefix.IsValid() && cover.Source != rib.BGP && cover.Prefix.Bits() >= view.best.Bits():
			return fmt.Errorf("its destination is routed by %s, which is not from BGP", cover.Prefix), nil
		case view.originator != p.originator:
			return fmt.Errorf("the best route to its destination, %s, is not its sender's", view.best), nil
		case !p.internal && view.firstAS != p.firstAS:
			return fmt.Errorf("the best route to its destination, %s, is from another AS", view.best), nil
		}
	}
	if view.best.IsValid() && view.foreign.IsValid() {
		return fmt.Errorf("the more specific route %s is from another AS", view.foreign), nil
	}
	return nil, nil
}

func (e *Enforcer) view(ctx context.Context, speaker Source, to netip.Prefix) (_ unicastView, err error) {
	e.mu.Lock()
	kept, ok := e.known.Get(to)
	if ok && !kept.stale {
		defer e.mu.Unlock()
		return *kept, nil
	}
	kept = &unicastView{} // a change from here on makes it stale
	e.known.Insert(to, kept)
	e.mu.Unlock()
	var view unicastView
	above, below := e.table.around(to)
	err = speaker.bestPaths(ctx, above, func(prefix netip.Prefix, p sourced) {
		if !view.best.IsValid() || prefix.Bits() > view.best.Bits() {
			view.best, view.originator, view.firstAS = prefix, p.originator, p.firstAS
		}
	})
	for some := range slices.Chunk(below, fetchSize) {
		if err == nil && view.best.IsValid() && !view.foreign.IsValid() {
			err = speaker.bestPaths(ctx, some, func(prefix netip.Prefix, p sourced) {
				if p.firstAS != view.firstAS && (!view.foreign.IsValid() || prefix.Compare(view.foreign) < 0) {
					view.foreign = prefix
				}
			})
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	view.stale = kept.stale || err != nil
	*kept = view
	return view, err
}
