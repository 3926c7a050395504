// Package verify is an explicit-state model checker for the AODV state machine.
//
// It searches breadth first, so counterexamples are shortest. States are told
// apart by 128-bit hashes.
package verify

import (
	"context"
	"fmt"
	"hash/maphash"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"carom/control/internal/aodv"
)

// MaxNodes bounds a topology.
const MaxNodes = 5

const maxPackets = 3

// Options are the bounds of a search.
type Options struct {
	Variant aodv.Variant
	Without aodv.Rule
	Nodes   int
	// Packets are for the last node. The first is the first node's, at time 0;
	// the others are any node's, at any step.
	Packets int
	// Changes is how many links may break or appear.
	Changes int
	// Delays is how often time may pass while messages are on their way.
	Delays int
	// Reboots is how often a node may lose its memory.
	Reboots int
	Hellos  bool
	// Horizon ends new packets, changes and reboots.
	Horizon time.Duration
	// Stream is for how long the first node goes on sending after the horizon.
	// Those events take one fixed order. Whenever a node deletes a route or ends
	// its wait after a reboot, it may send a probe to any node, whose events
	// take every order again.
	Stream time.Duration
	// Links, such as "S-A,A-D", is the only topology to search, unless it is empty.
	Links string
	// MaxStates bounds the search of one topology.
	MaxStates int
}

// Validate checks the bounds.
func (o Options) Validate() error {
	switch {
	case o.Nodes < 2 || o.Nodes > MaxNodes:
		return fmt.Errorf("%d nodes is outside 2 to %d", o.Nodes, MaxNodes)
	case o.Packets < 1 || o.Packets > maxPackets:
		return fmt.Errorf("%d packets is outside 1 to %d", o.Packets, maxPackets)
	case o.Changes < 0 || o.Changes > 3 || o.Delays < 0 || o.Delays > 20:
		return fmt.Errorf("%d changes and %d delays: give 0 to 3 changes and 0 to 20 delays", o.Changes, o.Delays)
	case o.Horizon < 0 || o.Horizon > time.Minute:
		return fmt.Errorf("a horizon of %v is outside 0s to 1m", o.Horizon)
	case o.Reboots < 0 || o.Reboots > 2:
		return fmt.Errorf("%d reboots is outside 0 to 2", o.Reboots)
	case o.Stream < 0 || o.Stream > 2*time.Minute:
		return fmt.Errorf("a stream of %v is outside 0s to 2m", o.Stream)
	case o.Without != "" && !slices.Contains(aodv.Rules, o.Without):
		return fmt.Errorf("%q is not a rule: use one of %q", o.Without, aodv.Rules)
	}
	_, err := o.topologies()
	return err
}

func (o Options) topologies() (list []links, err error) {
	if o.Links == "" {
		for l := range links(1) << (o.Nodes * (o.Nodes - 1) / 2) {
			list = append(list, l)
		}
		return list, nil
	}
	var l links
	names := strings.Split("SABC"[:o.Nodes-1]+"D", "")
	for pair := range strings.FieldsFuncSeq(o.Links, func(r rune) bool { return r == ',' || r == ' ' }) {
		from, to, _ := strings.Cut(strings.ToUpper(pair), "-")
		a, b := slices.Index(names, from), slices.Index(names, to)
		if a < 0 || b < 0 || a == b {
			return nil, fmt.Errorf(`%q is not a link: join two of %v, as in "S-D"`, pair, names)
		}
		l |= link(a, b)
	}
	return []links{l}, nil
}

type property int

const (
	loopFreedom property = iota
	ordering
	discovery
	delivery
	properties
)

// Verdict is the outcome for one property.
type Verdict struct {
	// SomePath means that every topology that joins S and D has a run that meets the property.
	SomePath bool
	// Counterexample is a shortest run that breaks it, or nil if all paths meet it.
	Counterexample []string
}

// Result is the outcome of a search.
type Result struct {
	Topologies, States                         int
	LoopFreedom, Ordering, Discovery, Delivery Verdict
}

// finding is what the search of one topology showed.
type finding struct {
	states      int
	met, broken [properties]bool
	runs        [properties][]action
	err         error
}

func newModel(o Options) *model {
	return &model{Options: o, seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}}
}

// Run searches every graph on the nodes, connected or not, so smaller networks
// are covered too. progress is called after each, from any goroutine.
func Run(ctx context.Context, o Options, progress func(total int)) (Result, error) {
	if err := o.Validate(); err != nil {
		return Result{}, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	topologies, _ := o.topologies()
	findings := make([]finding, len(topologies))
	var taken atomic.Int64
	var workers sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), 8) { // each may hold a gigabyte
		workers.Go(func() {
			for l := int(taken.Add(1)) - 1; l < len(findings) && ctx.Err() == nil; l = int(taken.Add(1)) - 1 {
				if findings[l] = newModel(o).search(ctx, topologies[l]); findings[l].err != nil {
					cancel(findings[l].err)
				}
				progress(len(findings))
			}
		})
	}
	if workers.Wait(); ctx.Err() != nil {
		return Result{}, context.Cause(ctx)
	}
	r := Result{Topologies: len(findings)}
	for _, f := range findings {
		r.States += f.states
	}
	for p, v := range [properties]*Verdict{&r.LoopFreedom, &r.Ordering, &r.Discovery, &r.Delivery} {
		shortest := -1
		v.SomePath = true
		for l, f := range findings {
			v.SomePath = v.SomePath && (f.met[p] || !topologies[l].connects(0, o.Nodes-1))
			if f.broken[p] && (shortest < 0 || len(f.runs[p]) < len(findings[shortest].runs[p])) {
				shortest = l
			}
		}
		if shortest >= 0 {
			v.Counterexample = newModel(o).retell(property(p), topologies[shortest], findings[shortest].runs[p])
		}
	}
	return r, nil
}

// edge is how a state was first reached.
type edge struct {
	parent int32
	action action
}

func (m *model) search(ctx context.Context, l links) (f finding) {
	first := m.start(l)
	seen, edges, queue := map[digest]struct{}{m.digest(first): {}}, []edge{{}}, []*state{first}
	var actions []action
	for id := int32(0); len(queue) > 0; id++ {
		s := queue[0]
		queue[0], queue = nil, queue[1:]
		if f.err = ctx.Err(); len(edges) > m.MaxStates {
			f.err = fmt.Errorf("one topology has over %d states: lower the bounds, or raise the limit on states", m.MaxStates)
		}
		if f.err != nil {
			return f
		}
		actions = m.actions(actions[:0], s)
		ended := true
		for i := 0; i < len(actions); i++ {
			act := actions[i]
			next := m.apply(s, act)
			ended = ended && act.verb >= inject
			if m.drew && !act.lose {
				actions = append(actions, action{act.verb, act.a, act.b, true})
			}
			for p := range properties {
				if f.met[p] = f.met[p] || m.met[p]; m.broken[p] && !f.broken[p] {
					f.broken[p], f.runs[p] = true, append(trace(edges, id), act)
				}
			}
			if m.broken[loopFreedom] {
				continue // packets would circle for ever
			}
			key := m.digest(next)
			if _, known := seen[key]; !known {
				seen[key] = struct{}{}
				edges, queue = append(edges, edge{id, act}), append(queue, next)
			}
		}
		if ended { // a whole run, without a loop
			f.met[loopFreedom] = true
			f.met[ordering] = f.met[ordering] || !f.broken[ordering] || m.ordered(l, trace(edges, id))
		}
	}
	f.states = len(edges)
	return f
}

// ordered replays a run, and reports whether the ordering held throughout.
func (m *model) ordered(l links, steps []action) bool {
	s := m.start(l)
	for _, act := range steps {
		if s = m.apply(s, act); m.broken[ordering] {
			return false
		}
	}
	return true
}

func trace(edges []edge, id int32) (steps []action) {
	for ; id != 0; id = edges[id].parent {
		steps = append(steps, edges[id].action)
	}
	slices.Reverse(steps)
	return steps
}
