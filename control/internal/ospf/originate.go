package ospf

import (
	"bytes"
	"maps"
	"slices"

	"carom/control/internal/ospf/wire"
)

// The rest of the router only says which LSAs it wants to exist. This file
// brings the database into line (RFC 2328 12.4, 13.4 and 14.1), so a change, a
// refresh, a stale copy from before a restart and a wrap all take one path.

// origin is the state of one of our LSAs.
type origin struct {
	wanted  bool
	content wire.Content
	last    instant // of the latest instance that we made
	// nextSeq follows the last instance to leave the database. A neighbour may
	// keep a flushed instance much longer than we do, and we must outnumber it.
	nextSeq int32
}

// key returns that of an LSA of ours.
func (r *Router) key(t wire.LSAType, id ID) wire.Key { return r.dialect.Key(t, id, r.id) }

// headerOptions returns the options in the header of an LSA of ours. OSPFv3 has none there.
func (db *database) headerOptions(key wire.Key) (options uint8) {
	if db.r.version == V2 && (db.area == nil || db.area.ordinary()) {
		options = wire.OptionE
	}
	if key.Type().Opaque() {
		options |= wire.OptionO
	}
	return options
}

// review has an LSA of ours looked at again.
func (db *database) review(key wire.Key) *origin {
	o := db.own[key]
	if o == nil {
		o = &origin{last: longAgo, nextSeq: wire.InitialSeq}
		db.own[key] = o
	}
	db.pending[key], db.originateAt = struct{}{}, db.r.now
	return o
}

// want replaces the wanted LSAs of some types with those given.
func (db *database) want(bodies contents, types ...wire.LSAType) {
	for key, o := range db.own {
		if _, ok := bodies[key]; !ok && o.wanted && slices.Contains(types, key.Type()) {
			db.review(key).wanted = false
		}
	}
	for key, c := range bodies {
		c.Options |= db.headerOptions(key)
		if o := db.own[key]; o == nil || !o.wanted || o.content.Options != c.Options ||
			!bytes.Equal(o.content.Body, c.Body) {
			o = db.review(key)
			o.wanted, o.content = true, c
		}
	}
}

func (db *database) originate() {
	if db.r.now < db.originateAt {
		return
	}
	db.originateAt = never
	for _, key := range slices.SortedFunc(maps.Keys(db.pending), wire.Key.Order) {
		if at := db.reconcile(key); at == never {
			delete(db.pending, key)
		} else {
			db.originateAt = min(db.originateAt, at)
		}
	}
}

// reconcile makes the next instance of an LSA if one is needed. It returns when
// to try again, if it is too soon for that.
func (db *database) reconcile(key wire.Key) instant {
	r, o, e := db.r, db.own[key], db.entries[key]
	wanted, live := o.wanted && (r.phase < flushing || r.phase == suspending), e != nil && e.live()
	wrapping := e != nil && e.Seq == wire.MaxSeq
	switch {
	case r.frozen(key):
	case !wanted && e == nil:
		delete(db.own, key)
	case !live && (!wanted || wrapping):
		// Its removal, once all have acknowledged the flush, brings us back.
	case wanted && live && e.ours && r.now < e.due() && e.Has(o.content):
	case !wanted || wrapping:
		if at := o.last + safeArrival; r.now < at {
			return at
		}
		o.last = r.now
		db.flush(e)
	case r.now < o.last+r.config.lsaInterval():
		return o.last + r.config.lsaInterval()
	default:
		seq := o.nextSeq
		if e != nil {
			seq = e.Seq + 1
		}
		e = &entry{LSA: wire.NewLSA(key, seq, o.content), ours: true}
		o.last = r.now
		db.install(e)
		db.flood(e, nil)
		r.counters.LSAsOriginated++
	}
	return never
}
