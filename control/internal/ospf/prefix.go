package ospf

import (
	"cmp"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

func host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// covers reports whether a prefix lies within another.
func covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// routable refuses the prefixes to which nothing may be forwarded.
func routable(p netip.Prefix) bool {
	addr := p.Addr()
	if !p.IsValid() || addr.IsLoopback() || addr.IsMulticast() {
		return false
	}
	return addr.Is4() || !addr.IsLinkLocalUnicast() && !addr.Is4In6()
}

// prefixOf returns the destination of a summary-LSA or an external LSA.
func (r *Router) prefixOf(e *entry) netip.Prefix {
	if e.Type() == wire.TypeSummary {
		return r.dialect.Summary(e.LSA).Prefix
	}
	return r.dialect.External(e.LSA).Prefix
}

// wantPrefixes asks for one LSA of a type for each prefix, and for no other of that type.
func (db *database) wantPrefixes(t wire.LSAType, prefixes map[netip.Prefix]wire.Content) {
	db.stateIDs[t] = db.assignIDs(t, prefixes)
	wanted := make(contents, len(prefixes))
	for p, id := range db.stateIDs[t] {
		wanted[db.r.key(t, id)] = prefixes[p]
	}
	db.want(wanted, t)
}

// adoptIDs takes over the link state IDs of the last run (RFC 5187 3.1).
func (db *database) adoptIDs() {
	ids := map[wire.LSAType]map[netip.Prefix]ID{wire.TypeSummary: {}, wire.TypeExternal: {}, wire.TypeNSSA: {}}
	for _, e := range db.sorted() {
		if e.Router == db.r.id && e.live() && ids[e.Type()] != nil {
			ids[e.Type()][db.r.prefixOf(e)] = e.ID
		}
	}
	db.stateIDs = ids
}

// assignIDs gives each prefix a link state ID of its own. A prefix keeps its old
// ID unless a longer one has no other choice. One is left without an ID only in
// OSPFv2, if longer prefixes hold every one of its addresses.
func (db *database) assignIDs(t wire.LSAType, wanted map[netip.Prefix]wire.Content) map[netip.Prefix]ID {
	ids, holders := make(map[netip.Prefix]ID, len(wanted)), make(map[ID]netip.Prefix, len(wanted))
	var waiting []netip.Prefix
	for p := range wanted {
		if id, ok := db.stateIDs[t][p]; ok {
			ids[p], holders[id] = id, p
		} else {
			waiting = append(waiting, p)
		}
	}
	// The shortest choose first, so that they get the plain network address.
	slices.SortFunc(waiting, func(a, b netip.Prefix) int {
		return cmp.Or(cmp.Compare(a.Bits(), b.Bits()), a.Compare(b))
	})
	for ; len(waiting) > 0; waiting = waiting[1:] {
		p := waiting[0]
		free := func(id ID) bool { return !holders[id].IsValid() }
		// Some routers miss that the old prefix is gone when an LSA changes its prefix.
		unused := func(id ID) bool {
			e := db.entries[db.r.key(t, id)]
			return free(id) && (e == nil || !e.live() || db.r.prefixOf(e) == p)
		}
		heldByShorter := func(id ID) bool { return holders[id].Bits() < p.Bits() }
		if id, ok := db.r.findID(p, unused, free, heldByShorter); ok {
			if !free(id) {
				delete(ids, holders[id])
				waiting = append(waiting, holders[id])
			}
			ids[p], holders[id] = id, p
		}
	}
	return ids
}

// findID returns the best ID that passes the first test that any passes.
func (r *Router) findID(p netip.Prefix, tests ...func(ID) bool) (ID, bool) {
	for _, fits := range tests {
		for id := range r.dialect.stateIDs(p) {
			if fits(id) {
				return id, true
			}
		}
	}
	return 0, false
}
