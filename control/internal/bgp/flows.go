package bgp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/gaissmai/bart"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/flowspec"
	"carom/control/internal/rib"
	"carom/internal/api"
	"carom/internal/traffic/filter"
)

// flowFamilies are those of FlowSpec, for IPv4 and IPv6.
var flowFamilies = [2]wire.RouteFamily{wire.RF_FS_IPv4_UC, wire.RF_FS_IPv6_UC}

// flow is a FlowSpec NLRI with its paths, the best first.
type flow struct {
	flowKey
	paths []sourced
}

type flowKey struct {
	components string
	is6        bool
}

// sourced is a path with the neighbour that it came from, if any.
type sourced struct {
	neighbor, routerID netip.Addr
	internal           bool
	attr               attributes
}

// originator follows RFC 8955, 6. A reflector names it by its router ID, so that stands for any internal neighbour.
func (s sourced) originator() netip.Addr {
	if !s.internal {
		return s.neighbor
	} else if id, ok := s.attr(wire.BGP_ATTR_TYPE_ORIGINATOR_ID).(*wire.PathAttributeOriginatorId); ok {
		return addrOf(id.Value)
	}
	return s.routerID
}

// firstAS returns the neighbouring AS, or 0 for a path from our own AS or confederation.
func (s sourced) firstAS() uint32 {
	if a, ok := s.attr(wire.BGP_ATTR_TYPE_AS_PATH).(*wire.PathAttributeAsPath); ok {
		for _, segment := range a.Value {
			if segment.ASLen() > 0 && len(segment.GetAS()) > 0 {
				return segment.GetAS()[0]
			}
		}
	}
	return 0
}

func (s sourced) extendedCommunities() (list [][]byte) {
	var all []wire.ExtendedCommunityInterface
	if a, ok := s.attr(wire.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES).(*wire.PathAttributeExtendedCommunities); ok {
		all = a.Value
	}
	if a, ok := s.attr(wire.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES).(*wire.PathAttributeIP6ExtendedCommunities); ok {
		all = slices.Concat(all, a.Value)
	}
	for _, c := range all {
		if raw, err := c.Serialize(); err == nil && len(raw) >= 8 {
			list = append(list, raw)
		}
	}
	return list
}

// Enforcer keeps a filter in step with a speaker's FlowSpec routes.
type Enforcer struct {
	table    *Table
	covering func(netip.Prefix, ...rib.Source) (rib.Cover, bool)
	enforce  func([]filter.Rule, []api.FilterRule)
	wake     chan struct{}

	// passing is held through a pass, and guards the next three.
	passing sync.Mutex
	on      bool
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
	if e.on && !on {
		e.enforce(nil, nil)
		e.forget(nil)
	}
	e.on, e.trusted = on, trusted
	e.flowsChanged()
}

func (e *Enforcer) flowsChanged() {
	if e != nil {
		signal(e.wake)
	}
}

// unicastChanged is called with the table's lock held, which a new look at it waits for.
func (e *Enforcer) unicastChanged(batch []change) {
	if e == nil {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for i := 0; i < len(batch) && e.known.Size() > 0; i++ {
		prefix := batch[i].prefix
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
	if !e.on {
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
			if invalid == nil || r.Invalid != nil || r.Communities == nil {
				r.Communities, r.Invalid = append([][]byte{}, p.extendedCommunities()...), invalid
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
	if !p.internal || p.firstAS() != 0 {
		switch cover, _ := e.covering(to); {
		case !view.best.IsValid():
			return errors.New("no BGP route covers its destination"), nil
		case cover.Prefix.IsValid() && cover.Source != rib.BGP && cover.Prefix.Bits() >= view.best.Bits():
			return fmt.Errorf("its destination is routed by %s, which is not from BGP", cover.Prefix), nil
		case view.originator != p.originator():
			return fmt.Errorf("the best route to its destination, %s, is not its sender's", view.best), nil
		case !p.internal && view.firstAS != p.firstAS():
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
			view.best, view.originator, view.firstAS = prefix, p.originator(), p.firstAS()
		}
	})
	for some := range slices.Chunk(below, fetchSize) {
		if err == nil && view.best.IsValid() && !view.foreign.IsValid() {
			err = speaker.bestPaths(ctx, some, func(prefix netip.Prefix, p sourced) {
				if p.firstAS() != view.firstAS && (!view.foreign.IsValid() || prefix.Compare(view.foreign) < 0) {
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
