package bgp

import (
	"slices"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/native"
)

// driver is an Embedded as its server's loop sees it.
type driver struct{ *Embedded }

func (e driver) Event(p *native.Peer, event *native.Event) {
	s := e.sessions[p.FSM.PeerInfo]
	state, changes := event.Data.(wire.FSMState)
	if !changes {
		e.receive(s, event)
		return
	}
	if s.out.detach(); state == wire.BGP_FSM_ESTABLISHED {
		keepWithoutHoldTime(p.FSM)
		e.learn(s)
		e.handleDeferring(p, event)
	} else {
		native.Handle(e.in, p, event)
	}
	if e.settle(); state == wire.BGP_FSM_ESTABLISHED {
		e.attach(s)
	}
	e.listSessions()
}

func (e driver) Requested() {
	e.settle()
	e.listSessions()
	e.hook()
	e.Flush()
}

func (e driver) Flush() {
	e.collect()
	for _, s := range e.sessions {
		s.out.flush()
	}
}

// OriginsChanged has the policies look again at routes that came before their
// ROAs. With a full table that is dear, and caches change all the time, so it
// rests for many times as long as it took.
func (e driver) OriginsChanged() {
	const gather, rest = 500 * time.Millisecond, 20
	if r := &e.revalidation; !r.due && e.file.Validates() {
		r.due = true
		time.AfterFunc(max(gather, time.Until(r.next)), func() {
			e.do(func() {
				began := time.Now()
				e.quietly(func() { _ = native.Reimport(e.in, "", 0) }) // it fails only for a neighbour's address
				r.due, r.next = false, time.Now().Add(rest*time.Since(began))
			})
		})
	}
}

// keepWithoutHoldTime stands in for a hold time of 0, which GoBGP would take as
// a write deadline that has passed.
func keepWithoutHoldTime(f *native.FSM) {
	const never = 1e9 // seconds
	f.Lock.Lock()
	defer f.Lock.Unlock()
	if t := &f.PConf.Timers.State; t.NegotiatedHoldTime == 0 {
		t.NegotiatedHoldTime, t.KeepaliveInterval = never, never
	}
}

func (e *Embedded) receive(s *session, event *native.Event) {
	if m, ok := event.Data.(*wire.BGPMessage); ok {
		if update, ok := m.Body.(*wire.BGPUpdate); ok {
			mendNextHops(update, event.Paths)
		}
	}
	restore := s.spareLimits(len(event.Paths))
	if len(event.Paths) == 1 && native.IsEndOfRIB(event.Paths[0]) {
		e.handleDeferring(s.peer, event)
	} else if !e.takeDirectly(s, event) {
		native.Handle(e.in, s.peer, event)
	}
	restore()
	// A path that has looped replaces the neighbour's earlier one (RFC 4271, 9),
	// which GoBGP would go on using.
	for _, p := range event.Paths {
		if p.Rejected && !p.IsWithdraw && s.managed && prefixOf(native.NLRI(p)).IsValid() {
			native.Propagate(e.in, s.peer, []*native.Path{native.Clone(p, true)})
		}
	}
	e.settle()
}

// takeDirectly puts an ordinary UPDATE in the table, unless somebody watches.
// GoBGP would also work out what to tell each neighbour, only to be overruled.
func (e *Embedded) takeDirectly(s *session, event *native.Event) bool {
	unusual := func(p *native.Path) bool { return native.IsEndOfRIB(p) || !prefixOf(native.NLRI(p)).IsValid() }
	if !s.managed || s.out.real == nil || len(event.Paths) == 0 || e.in.Watched() || slices.ContainsFunc(event.Paths, unusual) {
		return false
	}
	paths, _, notification := native.Receive(s.peer, event)
	if notification != nil {
		native.Send(s.peer, nil, notification, true)
	}
	options := e.in.ImportOptions(s.peer)
	e.best.direct = true
	for _, p := range paths {
		if !p.IsWithdraw {
			if accepted := e.filter(conf.Import, s, p, options); accepted != nil {
				p = accepted
			} else {
				p = native.Clone(p, true)
			}
		}
		e.touch(prefixOf(native.NLRI(p)))
		native.Insert(e.in.GlobalRib, p)
	}
	e.best.direct = false
	return true
}

// mendNextHops gives the prefixes in MP_REACH_NLRI that attribute's next hops
// alone. GoBGP would prefer a NEXT_HOP beside it, and lose the link-local one.
func mendNextHops(update *wire.BGPUpdate, paths []*native.Path) {
	var reach *wire.PathAttributeMpReachNLRI
	stray := false
	for _, a := range update.PathAttributes {
		switch a := a.(type) {
		case *wire.PathAttributeMpReachNLRI:
			reach = a
		case *wire.PathAttributeNextHop:
			stray = true
		}
	}
	if reach == nil {
		return
	}
	onlyLinkLocal := !reach.Nexthop.IsGlobalUnicast() && reach.LinkLocalNexthop.IsLinkLocalUnicast()
	for i := 0; i < len(paths) && (stray || onlyLinkLocal); i++ {
		p := paths[i]
		if own, ok := native.Attribute(p, wire.BGP_ATTR_TYPE_MP_REACH_NLRI).(*wire.PathAttributeMpReachNLRI); ok {
			if onlyLinkLocal {
				own.Nexthop = reach.LinkLocalNexthop
			}
			p.PathAttrs = slices.DeleteFunc(slices.Clone(p.PathAttrs), func(a wire.PathAttributeInterface) bool { return a.GetType() == wire.BGP_ATTR_TYPE_NEXT_HOP })
		}
	}
}

// spareLimits hides the prefix limits that so many more paths cannot reach. To
// check one, GoBGP counts the neighbour's whole table after every message, so
// that a full table would take hours.
func (s *session) spareLimits(more int) (restore func()) {
	f := s.peer.FSM
	if !s.limited || more == 0 {
		return func() {}
	}
	f.Lock.Lock()
	defer f.Lock.Unlock()
	limits := make([]uint32, len(f.PConf.AfiSafis))
	for i := range limits {
		a := &f.PConf.AfiSafis[i]
		limit, family := &a.PrefixLimit.Config, a.State.Family
		threshold := uint64(limit.MaxPrefixes)
		if limit.ShutdownThresholdPct > 0 && !s.peer.PrefixLimitWarned[family] {
			threshold = threshold * uint64(limit.ShutdownThresholdPct) / 100
		}
		if limits[i] = limit.MaxPrefixes; uint64(s.received(family)+more) <= threshold {
			limit.MaxPrefixes = 0
		}
	}
	return func() {
		f.Lock.Lock()
		defer f.Lock.Unlock()
		for i, limit := range limits {
			f.PConf.AfiSafis[i].PrefixLimit.Config.MaxPrefixes = limit
		}
	}
}
