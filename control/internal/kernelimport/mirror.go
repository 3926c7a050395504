package kernelimport

import (
	"net/netip"

	"github.com/gaissmai/bart"

	"carom/control/internal/rib"
	"carom/dataplane"
)

// route is one of a prefix's routes, which are listed by metric.
type route struct {
	way  *way
	next *route
	// reading is the number of the last one that began before the kernel told of it.
	metric, reading uint32
	connected       bool
}

// mirror is the main table, as far as events and readings have told.
type mirror struct {
	routes bart.Table[*route]
	ways   map[string]*way
	// maxWays is how many there may be before the unused ones are forgotten.
	maxWays int
	objects map[uint32]object
	// usedObjects are those that a route has named.
	usedObjects map[uint32]bool
	// links has the flags of those that have had an event.
	links      map[int]uint32
	hasAddress func(ifindex int) bool
	// subnetsOnly leaves out all but the connected routes.
	subnetsOnly bool
	// unsupported is a route that matches on more than the destination.
	unsupported netip.Prefix

	// inDoubt asks for a reading. reading is the one in progress, or nil, and readings counts them.
	inDoubt  bool
	reading  *reading
	readings uint32

	// isLoaded means that the RIB has had the first reading. After that, it must hear
	// at once of the prefixes in changed, and in due course of those in backlog.
	isLoaded bool
	changed  map[netip.Prefix]struct{}
	backlog  []netip.Prefix
	// waysChanged means that the backlog lacks the routes of some ways that have changed or gone.
	waysChanged bool
}

const fewWays = 1 << 14

func newMirror(subnetsOnly bool) *mirror {
	return &mirror{
		ways: map[string]*way{}, maxWays: fewWays, objects: map[uint32]object{}, usedObjects: map[uint32]bool{},
		links: map[int]uint32{}, hasAddress: hasAddress, subnetsOnly: subnetsOnly, inDoubt: true, changed: map[netip.Prefix]struct{}{},
	}
}

func (m *mirror) parse(b []byte) (message, bool) {
	msg, ok := parseRoute(b)
	msg.wanted = msg.wanted && (msg.connected || !m.subnetsOnly)
	return msg, ok
}

func (m *mirror) newRoute(msg message) *route {
	return &route{way: m.wayOf(msg), metric: msg.metric, reading: m.readings, connected: msg.connected}
}

// edit replaces a prefix's routes of one metric by what change makes of them.
func (m *mirror) edit(prefix netip.Prefix, metric uint32, change func(alike []*route) []*route) {
	m.routes.Modify(prefix, func(first *route, _ bool) (_ *route, remove bool) {
		at := &first
		for *at != nil && (*at).metric < metric {
			at = &(*at).next
		}
		var alike []*route
		rest := *at
		for ; rest != nil && rest.metric == metric; rest = rest.next {
			if !rest.way.gone {
				alike = append(alike, rest)
			}
		}
		for _, r := range change(alike) {
			*at = r
			at = &r.next
		}
		*at = rest
		return first, first == nil
	})
}

// followWays brings the routes into line with the ways, if need be.
func (m *mirror) followWays() {
	if m.waysChanged || len(m.ways) > m.maxWays {
		m.sweep(func(netip.Prefix, *route) bool { return false })
	}
}

// sweep visits every route. It removes those that are stale or whose way has gone, and adds what changes to the backlog.
func (m *mirror) sweep(isStale func(netip.Prefix, *route) bool) {
	type survivors struct {
		prefix netip.Prefix
		first  *route
	}
	var shortened []survivors
	for prefix, was := range m.routes.All() {
		first, changed := was, false
		for at := &first; *at != nil; {
			if r := *at; r.way.gone || isStale(prefix, r) {
				*at, changed = r.next, true
			} else {
				r.way.inUse = true
				at, changed = &r.next, changed || r.way.changed
			}
		}
		if changed {
			m.backlog = append(m.backlog, prefix)
		}
		if first != was {
			shortened = append(shortened, survivors{prefix, first})
		}
	}
	for _, s := range shortened {
		m.routes.Modify(s.prefix, func(*route, bool) (_ *route, remove bool) { return s.first, s.first == nil })
	}
	for key, w := range m.ways {
		if !w.inUse {
			delete(m.ways, key)
		}
		w.inUse, w.changed = false, false
	}
	m.waysChanged, m.maxWays = false, max(2*len(m.ways), fewWays)
}

func (r *route) alive() bool {
	return r.way.path.Action != dataplane.Forward || len(r.way.path.NextHops) > 0
}

// best is the first of the routes, other than connected ones, that has a live next hop or needs none.
func (r *route) best() *rib.Path {
	for ; r != nil; r = r.next {
		if !r.connected && r.alive() {
			return r.way.path
		}
	}
	return nil
}

// behindKernel is the distance of a subnet to which Linux has a better route.
const behindKernel = 6

// subnet is the first connected route, with the others as its backups.
func (r *route) subnet() (path *rib.Path) {
	for distance := uint8(0); r != nil; r = r.next {
		switch {
		case !r.alive():
		case !r.connected:
			distance = behindKernel
		case path == nil:
			path = &rib.Path{Distance: distance, NextHops: r.way.path.NextHops, MTU: r.way.path.MTU, Source: r.way.path.Source}
		default:
			path.Backups = append(path.Backups, r.way.path.NextHops...)
		}
	}
	return path
}

// all yields what a view finds among the routes of each prefix.
func (m *mirror) all(view func(*route) *rib.Path) rib.Changes {
	return func(yield func(netip.Prefix, *rib.Path) bool) {
		for prefix, first := range m.routes.All() {
			if path := view(first); path != nil && !yield(prefix, path) {
				return
			}
		}
	}
}
