package ospf

import (
	"cmp"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

const hostMask = ^ID(0)

// prefix is a masked IPv4 address above its length. It is cheaper as a map key
// than a netip.Prefix, and sorts the same way as routes are shown.
type prefix uint64

const defaultPrefix prefix = 0

func newPrefix(addr ID, length int) prefix { return prefix(addr&wire.Mask(length))<<8 | prefix(length) }

func prefixOf(p netip.Prefix) prefix { return newPrefix(wire.IDOf(p.Addr()), p.Bits()) }

// maskedPrefix reads a destination from an LSA. It refuses a mask with holes,
// and loopback and multicast networks, to which nothing may be forwarded.
func maskedPrefix(addr, mask ID) (prefix, bool) {
	length, ok := mask.MaskLength()
	addr &= mask
	return newPrefix(addr, length), ok && addr>>24 != 127 && addr>>28 != 0xe
}

func (p prefix) addr() ID            { return ID(p >> 8) }
func (p prefix) length() int         { return int(p & 0xff) }
func (p prefix) mask() ID            { return wire.Mask(p.length()) }
func (p prefix) netip() netip.Prefix { return netip.PrefixFrom(p.addr().Addr(), p.length()) }

// assignIDs gives each prefix a link state ID of its own from among its
// addresses, which generalises RFC 2328 appendix E. A prefix keeps its old ID
// unless a longer one has no other choice. One is left without an ID only if
// longer prefixes hold every one of its addresses.
func assignIDs[T any](db *database, t wire.LSAType, wanted map[prefix]T, old map[prefix]ID) map[prefix]ID {
	ids, holders := make(map[prefix]ID, len(wanted)), make(map[ID]prefix, len(wanted))
	var waiting []prefix
	for p := range wanted {
		if id, ok := old[p]; ok {
			ids[p], holders[id] = id, p
		} else {
			waiting = append(waiting, p)
		}
	}
	// The shortest choose first, so that they get the plain network address.
	slices.SortFunc(waiting, func(a, b prefix) int { return cmp.Or(cmp.Compare(a.length(), b.length()), cmp.Compare(a, b)) })
	for ; len(waiting) > 0; waiting = waiting[1:] {
		p := waiting[0]
		free := func(id ID) bool { _, held := holders[id]; return !held }
		// Some routers miss that the old prefix is gone when an LSA changes its mask.
		unused := func(id ID) bool {
			e := db.entries[wire.NewKey(t, id, db.r.id)]
			return free(id) && (e == nil || !e.live() || e.SummaryBody().Mask == p.mask())
		}
		heldByShorter := func(id ID) bool { return holders[id].length() < p.length() }
		for _, fits := range []func(ID) bool{unused, free, heldByShorter} {
			if id, ok := p.findID(fits); ok {
				if !free(id) {
					delete(ids, holders[id])
					waiting = append(waiting, holders[id])
				}
				ids[p], holders[id] = id, p
				break
			}
		}
	}
	return ids
}

// findID tries the network address, and then the others from the top down.
func (p prefix) findID(fits func(ID) bool) (ID, bool) {
	if fits(p.addr()) {
		return p.addr(), true
	}
	for id := p.addr() | ^p.mask(); id > p.addr(); id-- {
		if fits(id) {
			return id, true
		}
	}
	return 0, false
}
