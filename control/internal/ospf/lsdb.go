package ospf

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

// entry is one instance of an LSA. Its Age is that at the time it was installed.
type entry struct {
	wire.LSA
	*graphPart

	installed instant
	sent      instant // last in an update
	unacked   int     // the retransmission lists that hold it
	ours      bool    // we made this very instance
	flooded   bool    // it came unasked
	// hasty means that it closely follows an instance that we sent, so that
	// neighbours may discard it (RFC 2328 13, step 5a).
	hasty bool
	// reroutes means that it changes the topology, unlike a refresh.
	reroutes bool
	obsolete bool // no longer in the database
}

// live reports whether the instance was installed below MaxAge. One that ages
// out is replaced by an instance that is not live.
func (e *entry) live() bool { return e.Age < wire.MaxAge }

func (e *entry) header(now instant) wire.Header {
	h := e.Header
	h.Age = uint16(min(int64(h.Age)+int64((now-e.installed)/time.Second), wire.MaxAge))
	return h
}

// due returns when the instance must be refreshed, or else reaches MaxAge.
func (e *entry) due() instant {
	if e.ours {
		return e.installed + refreshTime
	}
	return e.installed + time.Duration(wire.MaxAge-e.Age)*time.Second
}

// usage is what other routers' LSAs take of the database limit.
type usage struct{ live, all, bytes int }

// database holds the LSAs of one flooding scope: an interface, an area, or with
// neither of them, the AS.
type database struct {
	r     *Router
	iface *iface
	area  *area
	use   *usage

	entries map[wire.Key]*entry
	dying   map[wire.Key]*entry // those at MaxAge
	own     map[wire.Key]*origin
	pending map[wire.Key]struct{} // own LSAs that may need a new instance
	// routerLSAs holds the live ones of each router, by ID. Only OSPFv3 has several.
	routerLSAs map[ID][]*entry
	// stateIDs holds the link state IDs of the prefixes that we advertise.
	stateIDs map[wire.LSAType]map[netip.Prefix]ID

	ageAt, sweepAt, originateAt instant
}

func newDatabase(r *Router, use *usage) *database {
	return &database{
		r: r, use: use, ageAt: never, sweepAt: never, originateAt: never,
		entries: map[wire.Key]*entry{}, dying: map[wire.Key]*entry{}, own: map[wire.Key]*origin{}, pending: map[wire.Key]struct{}{},
		routerLSAs: map[ID][]*entry{}, stateIDs: map[wire.LSAType]map[netip.Prefix]ID{},
	}
}

// database returns the interface's database of a scope, or nil if its area has none.
func (i *iface) database(scope wire.Scope) *database {
	switch {
	case scope == wire.ScopeLink:
		return i.db
	case scope == wire.ScopeArea:
		return i.area.db
	case scope == wire.ScopeAS && i.area.ordinary():
		return i.r.as
	}
	return nil
}

// databaseOf returns where an LSA belongs that arrives on the interface, or nil if it may not.
func (i *iface) databaseOf(key wire.Key) *database {
	if key.Type() == wire.TypeNSSA && !i.area.NSSA {
		return nil
	}
	return i.database(key.Scope())
}

// interfaces yields those that the scope reaches.
func (db *database) interfaces(yield func(*iface) bool) {
	for _, i := range db.r.ifaces {
		inScope := db == i.db || db == i.area.db || db == db.r.as && i.area.ordinary()
		if inScope && !yield(i) {
			return
		}
	}
}

func byKey(a, b *entry) int { return a.Order(b.Key) }

// sorted returns the entries in a fixed order. A nil database has none.
func (db *database) sorted() []*entry {
	if db == nil {
		return nil
	}
	return slices.SortedFunc(maps.Values(db.entries), byKey)
}

func (db *database) account(e *entry, sign int) {
	if e.ours {
		return
	}
	db.use.all += sign
	db.use.bytes += sign * int(e.Length)
	if e.live() {
		db.use.live += sign
	}
}

// hasRoom reports whether an LSA may replace old, which may be nil. Flushed
// LSAs have room of their own, because they cannot leave during an exchange.
func (db *database) hasRoom(l wire.LSA, old *entry) bool {
	limit := db.r.config.maxLSAs()
	growth := int(l.Length)
	if old != nil {
		growth -= int(old.Length)
	}
	switch {
	case growth > 0 && db.use.bytes+growth > limit*bytesPerLSA, old == nil && db.use.all >= 2*limit:
		return false
	case l.Age == wire.MaxAge || old != nil && old.live():
		return true
	}
	return db.use.live < limit
}

// DatabaseFull begins the problem of a neighbour whose LSAs find no room.
const DatabaseFull = "the database is full"

func (r *Router) databaseFull() string {
	return fmt.Sprintf("%s: raise %s.max_lsas from %d", DatabaseFull, r.version.Key(), r.config.maxLSAs())
}

// install replaces the database's copy (RFC 2328 13.2).
func (db *database) install(e *entry) {
	r := db.r
	e.installed, e.sent = r.now, longAgo
	e.graphPart = decodePart(r.dialect.Format, e.LSA)
	changed := e.live()
	if old := db.entries[e.Key]; old != nil {
		changed = old.live() != e.live() || e.live() && !old.Has(wire.Content{Options: e.Options, Body: e.Body})
		e.hasty = r.now-old.sent < safeArrival
		db.remove(old)
	}
	db.entries[e.Key], e.reroutes = e, changed && e.Type().Routing()
	db.account(e, +1)
	if e.Type() == wire.TypeRouter && e.live() {
		at, _ := slices.BinarySearchFunc(db.routerLSAs[e.Router], e, byKey)
		db.routerLSAs[e.Router] = slices.Insert(db.routerLSAs[e.Router], at, e)
	}
	if e.live() {
		db.ageAt = min(db.ageAt, e.due())
	} else {
		db.dying[e.Key] = e
		db.sweepAt = min(db.sweepAt, r.now+sweepInterval)
	}
	switch t := e.Type(); {
	case !changed:
	case t == wire.TypeOpaqueArea:
		db.area.changed = true
	case t == wire.TypeLink:
		r.linksStale = r.linksStale || db.iface.state == ifDR
	case t == wire.TypeRouter || t == wire.TypeNetwork || t == wire.TypePrefixes || t.Routing() && e.Router != r.id:
		r.scheduleSPF()
	}
}

// remove takes an instance out of the database and all retransmission lists.
func (db *database) remove(e *entry) {
	if e.unacked > 0 {
		for i := range db.interfaces {
			for _, n := range i.neighbors {
				n.acknowledged(e.Key)
			}
		}
	}
	e.obsolete = true
	db.account(e, -1)
	delete(db.entries, e.Key)
	delete(db.dying, e.Key)
	if e.Type() == wire.TypeRouter && e.live() {
		at, _ := slices.BinarySearchFunc(db.routerLSAs[e.Router], e, byKey)
		db.routerLSAs[e.Router] = slices.Delete(db.routerLSAs[e.Router], at, at+1)
		if len(db.routerLSAs[e.Router]) == 0 {
			delete(db.routerLSAs, e.Router)
		}
	}
}

func (db *database) clear() {
	for _, e := range db.entries {
		db.remove(e)
	}
	for key := range db.own {
		db.review(key)
	}
}

// flush ages an LSA to MaxAge and floods it (RFC 2328 14 and 14.1).
func (db *database) flush(old *entry) {
	e := &entry{LSA: old.LSA, ours: old.ours}
	e.Age = wire.MaxAge
	db.install(e)
	db.flood(e, nil)
	db.r.counters.LSAsFlushed++
}

// age refreshes our LSAs, flushes others' that have grown old, and removes
// those whose flush is complete (RFC 2328 section 14).
func (db *database) age() {
	now := db.r.now
	if now >= db.ageAt {
		var expired []*entry
		next := never
		for _, e := range db.entries {
			switch {
			case !e.live():
			case now < e.due():
				next = min(next, e.due())
			case e.ours:
				db.review(e.Key)
			default:
				expired = append(expired, e)
			}
		}
		db.ageAt = max(next, now+time.Second)
		slices.SortFunc(expired, byKey)
		for _, e := range expired {
			db.flush(e)
		}
	}
	if now >= db.sweepAt {
		for key, e := range db.dying {
			if e.unacked == 0 && now-e.installed >= flushedHold && !db.exchanging() {
				db.remove(e)
				if db.own[key] != nil {
					db.review(key).nextSeq = max(e.Seq+1, wire.InitialSeq) // MaxSeq wraps
				}
			}
		}
		if db.sweepAt = never; len(db.dying) > 0 {
			db.sweepAt = now + sweepInterval
		}
	}
}

// exchanging reports whether a neighbour in the scope is in state Exchange or
// Loading, and so may yet ask for or deliver an LSA that is being flushed.
func (db *database) exchanging() bool {
	if db.r.exchanging > 0 {
		for i := range db.interfaces {
			if slices.ContainsFunc(i.neighbors, func(n *neighbor) bool { return n.state.exchanging() }) {
				return true
			}
		}
	}
	return false
}
