package speaker

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
)

// neighbor is a configured neighbour, or a dynamic one that has called. It outlives its sessions.
type neighbor struct {
	config Neighbor
	name   string
	// address is not valid while an unnumbered neighbour has not been found.
	address netip.Addr
	dynamic bool
	removed bool

	admin Admin
	// releaseAt is when a neighbour that passed its limit may come back, unless it is zero.
	releaseAt time.Time

	// opening has the connections that are not yet established.
	opening     []*conn
	established *conn
	// hangUp is set while we are calling. backOff is the wait after the next failure.
	hangUp  context.CancelFunc
	callAt  time.Time
	backOff time.Duration
	reach   rib.Reach

	// stale has the sources of earlier sessions whose paths are kept, and leftovers counts those that are dead.
	stale     []*source
	leftovers int
	// restarting is set until it has been sent our routes after our own restart.
	restarting bool

	toldState State
	toldAdmin Admin
	history
}

// history is what is counted of a neighbour over all its sessions.
type history struct {
	sent, received               Messages
	flaps, malformed, unsendable uint64
	down, lastErrorAt, warnedAt  time.Time
	lastError, lastMalformed     string
	// errorTells means that lastError is a NOTIFICATION.
	errorTells bool
}

func (n *neighbor) hasLeftovers() bool { return len(n.stale)+n.leftovers > 0 }

// sources yields those whose paths count.
func (n *neighbor) sources() iter.Seq[*source] {
	all := slices.Clone(n.stale)
	if c := n.established; c != nil {
		all = append(all, c.sources[:]...)
	}
	return slices.Values(slices.DeleteFunc(all, func(from *source) bool { return from == nil }))
}

func (n *neighbor) outputs() []*output {
	if n.established == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(n.established.outputs[:]), func(o *output) bool { return o == nil })
}

func (s *Speaker) outputs() iter.Seq[*output] {
	return func(yield func(*output) bool) {
		for _, n := range s.neighbors {
			for _, o := range n.outputs() {
				if !yield(o) {
					return
				}
			}
		}
	}
}

func (n *neighbor) state() State {
	state := Active
	switch {
	case n.established != nil:
		return Established
	case n.admin != Up || n.removed || !n.address.IsValid():
		return Idle
	case n.hangUp != nil:
		state = Connect
	}
	for _, c := range n.opening {
		state = max(state, c.state)
	}
	return state
}

// localAS is what a neighbour takes us for (RFC 5065, 4).
func (g *Global) localAS(n *Session) uint32 {
	if n.LocalAS == 0 && g.Confederation != 0 && n.PeerAS != g.AS && !slices.Contains(g.Members, n.PeerAS) {
		return g.Confederation
	}
	return cmp.Or(n.LocalAS, g.AS)
}

func (g *Global) kindOf(peerAS, localAS uint32) Kind {
	switch {
	case peerAS == localAS:
		return Internal
	case g.Confederation != 0 && slices.Contains(g.Members, peerAS):
		return Member
	}
	return External
}

func (s *Speaker) kindOf(n *neighbor) Kind {
	if n.established != nil {
		return n.established.peer.Kind
	}
	return s.config.kindOf(n.config.PeerAS, s.config.localAS(&n.config.Session))
}

// adjacent reports whether a neighbour of a kind must be on one of our links.
func (c *Session) adjacent(kind Kind) bool {
	return kind != Internal && c.TTL <= 1 && (c.MinTTL == 0 || c.MinTTL >= 254)
}

func (s *Speaker) addNeighbor(config Neighbor, dynamic bool) *neighbor {
	n := &neighbor{
		config: config, name: config.Name(), dynamic: dynamic,
		restarting: s.Restarting && config.Restart.Enabled && (s.deferring || time.Since(s.started) < restartWindow),
	}
	if config.Disabled || s.heldDown[n.name] {
		n.admin = Disabled
	}
	if dynamic {
		s.dynamic++
	}
	s.neighbors[n.name] = n
	if config.Interface == "" {
		s.place(n, config.Address)
	}
	return n
}

// place gives a neighbour its address.
func (s *Speaker) place(n *neighbor, address netip.Addr) {
	delete(s.byAddress, n.address)
	n.address, s.byAddress[address] = address, n
	n.callSoon(0)
}

func (s *Speaker) removeNeighbor(n *neighbor, farewell *wire.Notification) {
	n.removed = true
	s.disconnect(n, farewell)
	delete(s.neighbors, n.name)
	delete(s.byAddress, n.address)
	if n.dynamic {
		s.dynamic--
	}
	s.tell(wantsSessions, func() Event {
		e := s.sessionEvent(n)
		e.Removed = true
		return e
	})
}

// disconnect ends all of a neighbour's connections, and keeps none of its routes.
func (s *Speaker) disconnect(n *neighbor, farewell *wire.Notification) {
	n.stopCalling()
	for _, c := range append(slices.Clone(n.opening), n.established) {
		if c != nil {
			s.end(c, ending{sent: farewell, hard: true})
		}
	}
	s.dropStale(n, func(*source) bool { return true })
	s.tellState(n)
}

func (s *Speaker) runTimers(n *neighbor, now time.Time) {
	if n.admin == OverLimit && !n.releaseAt.IsZero() && now.After(n.releaseAt) {
		s.setAdmin(n, Up, nil)
	}
	s.ageStale(n, now)
	idle := n.established == nil && len(n.opening) == 0 && n.admin == Up
	switch {
	case idle && n.dynamic && len(n.stale) == 0:
		s.removeNeighbor(n, nil)
	case !now.Before(n.callAt):
		s.call(n)
	}
}

func (s *Speaker) setAdmin(n *neighbor, admin Admin, farewell *wire.Notification) {
	if s.heldDown[n.name] {
		admin = Disabled
	}
	if n.admin == admin {
		return
	}
	if n.admin = admin; admin == Up {
		n.callSoon(0)
	} else {
		s.disconnect(n, farewell)
	}
	s.tellState(n)
}

// followLinks ends the adjacent sessions whose link has gone, with no graceful
// restart. When it returns they start afresh, and so wait for no retry timer.
func (s *Speaker) followLinks(host *kernel.Host) {
	old := s.host
	s.host = host
	for _, n := range s.neighbors {
		switch was, is := isAttached(old, n.address), isAttached(host, n.address); {
		case is && !was:
			n.callSoon(0)
		case was && !is && n.config.adjacent(s.kindOf(n)):
			s.Log.Warn("BGP peer has lost its link", "peer", n.name)
			s.disconnect(n, &wire.Notification{Cause: wire.Reset, Detail: "its link went down"})
		}
	}
}

// resolveNeighbors calls at once those neighbours to which a route has appeared.
func (s *Speaker) resolveNeighbors() {
	for _, n := range s.neighbors {
		if n.established != nil || n.config.Passive || !n.address.IsValid() {
			continue
		}
		reach := s.Routes.Reach(rib.NextHop{Addr: n.address.WithZone(""), Interface: n.address.Zone()})
		if reach.Reachable && reach != n.reach && n.backOff > 0 {
			n.callSoon(tickPause) // Linux is given the route meanwhile
		}
		n.reach = reach
	}
}

// with runs a function on the neighbour that has a name or an address.
func (s *Speaker) with(name string, do func(*neighbor)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.neighbors[name]
	if addr, err := netip.ParseAddr(name); n == nil && err == nil {
		n = s.byAddress[addr.Unmap()]
	}
	if n == nil {
		return fmt.Errorf("%q: %w", name, ErrNoNeighbor)
	}
	do(n)
	return nil
}

// Reset ends a session with an Administrative Reset. We call again after IdleAfterReset.
func (s *Speaker) Reset(name, text string) error {
	return s.with(name, func(n *neighbor) {
		s.restart(n, wire.Farewell(wire.Reset, text))
		n.callSoon(n.config.IdleAfterReset)
	})
}

// Shutdown ends a session with an Administrative Shutdown. It may start again at once.
func (s *Speaker) Shutdown(name, text string) error {
	return s.Drop(name, wire.Farewell(wire.Shutdown, text))
}

// Drop ends a session with a NOTIFICATION and no graceful restart. It may start again at once.
func (s *Speaker) Drop(name string, farewell *wire.Notification) error {
	return s.with(name, func(n *neighbor) { s.restart(n, farewell) })
}

func (s *Speaker) restart(n *neighbor, farewell *wire.Notification) {
	s.disconnect(n, farewell)
	if n.admin == OverLimit {
		s.setAdmin(n, Up, nil)
	}
	n.callSoon(firstBackOff)
}

// Disable ends a session, and holds the neighbour down.
func (s *Speaker) Disable(name, text string) error {
	return s.with(name, func(n *neighbor) { s.setAdmin(n, Disabled, wire.Farewell(wire.Shutdown, text)) })
}

// Enable ends any holding down.
func (s *Speaker) Enable(name string) error {
	return s.with(name, func(n *neighbor) { s.setAdmin(n, Up, nil) })
}

// HoldDown disables the neighbours that have some names, whatever Configure and Enable say, until it is called without them.
func (s *Speaker) HoldDown(names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.heldDown
	s.heldDown = map[string]bool{}
	for _, name := range names {
		s.heldDown[name] = true
	}
	for name, n := range s.neighbors {
		if s.heldDown[name] {
			s.setAdmin(n, Disabled, &wire.Notification{Cause: wire.Shutdown})
		} else if before[name] && !n.config.Disabled {
			s.setAdmin(n, Up, nil)
		}
	}
}

// Release lets the neighbours come back that are held down for passing a limit.
func (s *Speaker) Release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, n := range s.neighbors {
		if n.admin == OverLimit {
			s.setAdmin(n, Up, nil)
		}
	}
}

// SoftReset judges a neighbour's paths again, or sends it ours again. An empty name means all.
func (s *Speaker) SoftReset(name string, in, out bool) error {
	reset := func(n *neighbor) {
		for from := range n.sources() {
			if in {
				s.judgeAgain(from)
			}
		}
		for _, o := range n.outputs() {
			if out {
				o.repeat()
			}
		}
	}
	if name != "" {
		return s.with(name, reset)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, n := range s.neighbors {
		reset(n)
	}
	return nil
}

func (s *Speaker) sortedNeighbors() []*neighbor {
	return slices.SortedFunc(maps.Values(s.neighbors), func(a, b *neighbor) int {
		return cmp.Or(a.address.Compare(b.address), cmp.Compare(a.name, b.name))
	})
}

// Neighbors describes all neighbours, in the order of their addresses.
func (s *Speaker) Neighbors() []NeighborStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make([]NeighborStatus, 0, len(s.neighbors))
	for _, n := range s.sortedNeighbors() {
		all = append(all, s.status(n))
	}
	return all
}

// Neighbor describes one.
func (s *Speaker) Neighbor(name string) (status NeighborStatus, err error) {
	err = s.with(name, func(n *neighbor) { status = s.status(n) })
	return status, err
}

func (s *Speaker) status(n *neighbor) NeighborStatus {
	status := NeighborStatus{
		Config: n.config, Name: n.name, Address: n.address, Dynamic: n.dynamic, Kind: s.kindOf(n),
		Adjacent: n.config.adjacent(s.kindOf(n)), State: n.state(), Admin: n.admin, ReleaseAt: n.releaseAt,
		Down: n.down, Flaps: n.flaps, LastError: n.lastError, LastErrorAt: n.lastErrorAt,
		Restarting: n.restarting, Awaited: s.deferring && !n.heard(), Sent: n.sent, Received: n.received,
		Malformed: n.malformed, LastMalformed: n.lastMalformed, Unsendable: n.unsendable,
	}
	for from := range n.sources() {
		f := &status.Families[from.table.family]
		f.Received += from.paths
		f.Accepted += from.accepted
		f.Stale, f.LongLived = f.Stale || from.state != live, f.LongLived || from.state == longLived
	}
	for _, o := range n.outputs() {
		f := &status.Families[o.table.family]
		f.Advertised, f.EndOfRIBSent, f.EndOfRIBReceived = o.count, o.endOfRIBSent, n.established.endOfRIB[o.table.family]
		f.Due = o.due.n
	}
	if n.established != nil {
		status.Peer = n.established.peer
	}
	return status
}
