package aodv

import (
	"slices"

	"carom/control/internal/aodv/wire"
)

// Route is an entry of the route table.
type Route struct {
	Dest, NextHop wire.Addr
	Seq           uint32
	Hops          uint8
	Valid         bool
	// Expires is when a valid route becomes invalid, or an invalid one is deleted.
	Expires Time
	// Precursors is replaced, never changed in place.
	Precursors []wire.Addr

	// numbered means that Seq holds a number. confirmed means that a message
	// offered a route with it. Only such a number is passed on, and so only such
	// a number needs raising when the route is lost.
	numbered, confirmed bool
	// lapsed means that the route expired unused, and nobody upstream was told.
	lapsed bool
	// The route carries this node's data, or that of a source sourceHops away.
	sourceUntil, transitUntil Time
	sourceHops                uint8
	warnedUntil               Time
}

// newer compares sequence numbers, which wrap (section 6.1).
func newer(a, b uint32) bool { return int32(a-b) > 0 }

// Precedes reports whether next, the entry at r's next hop, is strictly better than r.
func (r Route) Precedes(next Route) bool {
	return newer(next.Seq, r.Seq) || next.Seq == r.Seq && next.Hops < r.Hops
}

func (r *Route) addPrecursor(a wire.Addr) {
	if i, found := slices.BinarySearch(r.Precursors, a); !found {
		r.Precursors = slices.Insert(slices.Clip(r.Precursors), i, a)
	}
}

// Routes returns the table, for reading until the node's next event.
func (n *Node) Routes() []Route { return n.routes }

// Lookup returns the valid route to a destination.
func (n *Node) Lookup(dest wire.Addr) (Route, bool) {
	if r := n.valid(dest); r != nil {
		return *r, true
	}
	return Route{}, false
}

func (n *Node) search(dest wire.Addr) (int, bool) {
	low, high := 0, len(n.routes)
	for low < high {
		if mid := (low + high) / 2; n.routes[mid].Dest < dest {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low, low < len(n.routes) && n.routes[low].Dest == dest
}

// find returns an entry or nil. The pointer is good until an entry is added or deleted.
func (n *Node) find(dest wire.Addr) *Route {
	if i, found := n.search(dest); found {
		return &n.routes[i]
	}
	return nil
}

func (n *Node) valid(dest wire.Addr) *Route {
	if r := n.find(dest); r != nil && r.Valid {
		return r
	}
	return nil
}

// entry finds or adds an entry. It returns nil for this node, and if the table is full.
func (n *Node) entry(dest wire.Addr) *Route {
	i, found := n.search(dest)
	if !found {
		if dest == n.self || len(n.routes) >= maxRoutes {
			return nil
		}
		n.routes = slices.Insert(n.routes, i, Route{Dest: dest})
	}
	return &n.routes[i]
}

func (n *Node) install(r *Route, via wire.Addr, hops uint8, lifetime Time) {
	changed := !r.Valid || r.NextHop != via
	if !r.Valid {
		r.Expires = 0
	}
	r.Valid, r.NextHop, r.Hops, r.Expires = true, via, hops, n.at(max(r.Expires, n.now+lifetime))
	if changed {
		r.warnedUntil = 0
		n.host.RouteChanged(*r)
	}
}

// learnNeighbor adds the one-hop route to a message's sender. It keeps the stored number.
func (n *Node) learnNeighbor(from wire.Addr, lifetime Time) {
	if r := n.entry(from); r != nil {
		n.install(r, from, 1, lifetime)
	}
}

// offer considers a route that a message describes (section 6.2), and returns
// the valid route that the node has afterwards, or nil.
func (n *Node) offer(dest, via wire.Addr, seq uint32, hops uint8, lifetime Time) *Route {
	r := n.entry(dest)
	if r == nil {
		return nil
	}
	same := seq == r.Seq
	switch {
	case !r.numbered, newer(seq, r.Seq), same && (!r.Valid || hops < r.Hops), n.Config.Without == RuleFresher:
		r.Seq, r.numbered, r.confirmed = seq, true, true
		n.install(r, via, hops, lifetime)
	case same:
		r.confirmed = true
		if via == r.NextHop {
			r.Expires = max(r.Expires, n.now+lifetime)
		}
	case !r.Valid:
		return nil
	}
	return r
}

// invalidate gives a route up. Expiry raises the number just as a break does:
// otherwise a node upstream could offer the old route back.
func (n *Node) invalidate(r *Route) {
	if r.confirmed && n.Config.Without != RuleRaise {
		r.Seq++
	}
	r.Valid, r.confirmed, r.lapsed, r.Expires = false, false, false, n.at(n.now+DeletePeriod)
	n.host.RouteChanged(*r)
}

// remember keeps the number of a source whose route has expired while its data
// still passes, for nodes downstream may refresh their routes to it through us.
func (n *Node) remember(source wire.Addr) {
	if r := n.find(source); r != nil {
		r.Expires = max(r.Expires, n.keepUntil(r))
	}
}

func (n *Node) expireRoutes() {
	deleted := false
	for i := range n.routes {
		if r := &n.routes[i]; r.Expires <= n.now && r.Valid {
			n.invalidate(r)
			r.Precursors, r.lapsed = nil, true
		} else if r.Expires <= n.now {
			deleted = true
		}
	}
	if deleted {
		n.routes = slices.DeleteFunc(n.routes, func(r Route) bool { return r.Expires <= n.now })
	}
}
