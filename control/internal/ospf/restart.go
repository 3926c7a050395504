package ospf

import (
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

// Restarting gracefully (RFC 3623 sections 2 and 5, RFC 5187), while something else forwards.

type restart struct {
	// grace is how long neighbours are asked to wait. It is 0 unless we restart or suspend.
	grace time.Duration
	// Until announcedAt we send nothing but grace-LSAs, and hear nothing. It is
	// never until the first Advance.
	announcedAt, announceAt instant
	// leaveAt is 0 until every adjacency has been back.
	leaveAt     instant
	held, whole bool
	// adopting is set from the end of a restart until the first calculation.
	adopting bool
}

// Restarting reports whether our LSAs and routes of the last run still stand in for ours.
func (r *Router) Restarting() bool { return r.phase == restarting }

// Restarted reports whether a graceful restart has ended with every adjacency back.
func (r *Router) Restarted() bool { return r.whole }

// HoldRestart keeps a restart from ending while there are routes to redistribute that are not known yet.
func (r *Router) HoldRestart(held bool) { r.held = held }

// Suspend is Shutdown for a router that forwards on, and will be back within
// some time. Its LSAs and adjacencies stay.
func (r *Router) Suspend(now time.Time, grace time.Duration) {
	if r.setTime(now); r.phase < draining {
		r.grace = min(grace, maxGrace)
		r.wantGrace(wire.RestartSoftware)
		r.enter(suspending, r.now+flushPatience)
	}
}

func (i *iface) graceKey() wire.Key { return i.r.dialect.graceKey(i) }

func (r *Router) wantGrace(reason uint8) {
	for _, i := range r.ifaces {
		if i.speaks() {
			seconds := uint32((r.grace + time.Second - 1) / time.Second)
			body := wire.Grace{Seconds: seconds, Reason: reason, Addr: i.addr()}.Encode()
			o := i.db.review(i.graceKey())
			// Neighbours may still hold that of the last restart, whose number is forgotten.
			o.nextSeq = wire.InitialSeq + int32(r.wall.UnixMilli()/100%(1<<31))
			o.wanted, o.content = true, wire.Content{Options: i.db.headerOptions(i.graceKey()), Body: body}
		}
	}
}

// frozen reports whether an LSA of ours must stay as neighbours have it.
func (r *Router) frozen(key wire.Key) bool {
	return (r.phase == restarting || r.phase == suspending) && !key.IsGrace()
}

func (r *Router) announcing() bool { return r.Restarting() && r.now < r.announcedAt }

// announce repeats our grace-LSAs for longer than a neighbour may discard them
// as too soon. A Hello that came first would end the adjacency.
func (r *Router) announce() instant {
	if r.now >= r.announceAt {
		r.announceAt = r.now + safeArrival/4
		for _, i := range r.ifaces {
			if e := i.db.entries[i.graceKey()]; e != nil && i.speaks() {
				grace := wire.LSA{Header: e.header(r.now), Body: e.Body}
				i.send(r.allRouters, &wire.Packet{Type: wire.TypeUpdate, LSAs: []wire.LSA{grace}})
			}
		}
	}
	return min(r.announceAt, r.announcedAt)
}

// graceAcknowledged reports whether all neighbours know that we suspend.
func (r *Router) graceAcknowledged() bool {
	return !slices.ContainsFunc(r.ifaces, func(i *iface) bool {
		_, pending := i.db.pending[i.graceKey()]
		e := i.db.entries[i.graceKey()]
		return pending || e != nil && e.unacked > 0
	})
}

// adoptRoles takes the DR and its backup from a neighbour's Hello, since an election would change them.
func (i *iface) adoptRoles(h wire.Hello) {
	if i.r.Restarting() && i.state != ifPointToPoint && i.dr == 0 && h.DR != 0 {
		i.setRoles(h.DR, h.BDR)
	}
}

func (r *Router) advanceRestart() {
	if r.announcedAt == never {
		// A neighbour that has not shown itself within the dead interval is gone.
		patience := time.Duration(0)
		for _, i := range r.ifaces {
			if i.speaks() {
				patience = max(patience, i.config.dead())
			}
		}
		r.announcedAt = r.now + safeArrival + helloGap*4
		r.phaseEnd = r.announcedAt + min(patience, r.grace)
		r.wantGrace(wire.RestartUnknown)
	}
	back, consistent := !r.announcing(), true
	for _, a := range r.areas {
		b, c := a.compareWithLastRun()
		back, consistent = back && b, consistent && c
	}
	switch overdue := r.now >= r.phaseEnd; {
	case !consistent:
		r.endRestart("the topology has changed")
	case back && r.leaveAt == 0:
		// A helper may still be loading when we are full. Told that we have finished, it would withdraw its link to us.
		r.leaveAt = r.now + time.Second
		r.phaseEnd = r.leaveAt
	case back && !r.held && r.now >= r.leaveAt:
		r.whole = true
		r.endRestart("every adjacency is back")
	case overdue && (back || r.exchanging > 0) && r.now < r.grace:
		r.phaseEnd = r.now + time.Second
	case overdue:
		r.endRestart("its time is up")
	}
}

// compareWithLastRun reports whether the adjacencies that our old router-LSA
// lists are back, and whether the neighbours' LSAs still agree with it (2.2).
func (a *area) compareWithLastRun() (back, consistent bool) {
	self := a.db.r.id
	old := a.db.routerLSA(self)
	if old == nil {
		// A neighbour that has told us all it knows would have had it.
		return !slices.ContainsFunc(a.ifaces, (*iface).speaks), !slices.ContainsFunc(a.ifaces, (*iface).hasFullNeighbor)
	}
	back = true
	for _, l := range old.router.Links {
		at := slices.IndexFunc(a.ifaces, func(i *iface) bool { return i.speaks() && i.linkData == l.Data })
		if at < 0 {
			return false, false
		}
		i := a.ifaces[at]
		full := func(match func(*neighbor) bool) bool {
			return slices.ContainsFunc(i.neighbors, func(n *neighbor) bool { return n.state == nbrFull && match(n) })
		}
		if l.Type == wire.LinkPointToPoint {
			// During an exchange, the one of its router-LSAs that has the link may be yet to come.
			if e := a.db.routerLSA(l.ID); e != nil && !e.linksTo(l.Type, self) && !a.db.exchanging() {
				return false, false
			}
			back = back && full(func(n *neighbor) bool { return n.id == l.ID })
			continue
		}
		if i.dr != 0 && i.dr != l.ID {
			return false, false
		}
		for _, alias := range []ID{l.ID, i.bdr} {
			back = back && (alias == 0 || alias == i.alias() ||
				full(func(n *neighbor) bool { return n.alias == alias }))
		}
		if network := a.db.entries[i.networkKey()]; l.ID == i.alias() {
			back = back && network != nil && !slices.ContainsFunc(network.network.Routers, func(id ID) bool {
				return id != self && !full(func(n *neighbor) bool { return n.id == id })
			})
		}
	}
	return back, true
}

// endRestart replaces what the last run advertised, and flushes the grace-LSAs (2.3).
func (r *Router) endRestart(reason string) {
	r.log.Info("OSPF graceful restart ended", "reason", reason)
	r.enter(running, never)
	r.grace, r.spfAt, r.externalsStale, r.adopting = 0, r.now, true, true
	for _, i := range r.ifaces {
		i.db.want(nil, wire.TypeOpaqueLink, wire.TypeGrace)
		i.electionDue = true
	}
	for db := range r.databases {
		for key := range db.own {
			db.review(key)
		}
	}
}

// adoptLastRun gives the prefixes of the first table after a restart the link state IDs that they had.
func (r *Router) adoptLastRun() {
	if r.adopting {
		r.adopting = false
		for db := range r.databases {
			db.adoptIDs()
		}
		r.wantExternals()
	}
}
