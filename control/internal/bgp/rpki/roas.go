// Package rpki takes route origin authorisations from RPKI caches (RFC 8210 and
// RFC 6810), and validates routes by them (RFC 6811).
//
//	cache -> pdu.go -> session.go -> a table for each cache -> Caches.Validate
package rpki

import (
	"cmp"
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
	"sort"
)

// ROA lets an AS originate a prefix, and the more specific ones up to MaxLength.
type ROA struct {
	Prefix    netip.Prefix
	MaxLength int
	AS        uint32
}

// Authorises reports whether a route that it covers is valid. AS 0 never is (RFC 6483, 4).
func (r ROA) Authorises(prefix netip.Prefix, origin uint32) bool {
	return r.AS != 0 && r.AS == origin && prefix.Bits() <= r.MaxLength
}

// State is the result of validation.
type State uint8

// The states, numbered as in GoBGP's API.
const (
	NotFound State = 1 + iota
	Valid
	Invalid
)

// record is a ROA without pointers. An IPv4 address stands at the top of high.
type record struct {
	high, low       uint64
	as              uint32
	family          uint8 // 4 or 6
	bits, maxLength uint8
}

func recordOf(prefix netip.Prefix) record {
	raw := prefix.Addr().As16()
	r := record{family: 6, bits: uint8(prefix.Bits())}
	r.high, r.low = binary.BigEndian.Uint64(raw[:]), binary.BigEndian.Uint64(raw[8:])
	if prefix.Addr().Is4() {
		r.family, r.high, r.low = 4, r.low<<32, 0
	}
	return r
}

func (r *record) roa() ROA {
	var raw [16]byte
	binary.BigEndian.PutUint64(raw[:], r.high)
	binary.BigEndian.PutUint64(raw[8:], r.low)
	addr := netip.AddrFrom16(raw)
	if r.family == 4 {
		addr = netip.AddrFrom4([4]byte(raw[:]))
	}
	return ROA{netip.PrefixFrom(addr, int(r.bits)), int(r.maxLength), r.as}
}

// comparePrefix puts a prefix just before those that it covers.
func (r *record) comparePrefix(o *record) int {
	switch {
	case r.family != o.family:
		return cmp.Compare(r.family, o.family)
	case r.high != o.high:
		return cmp.Compare(r.high, o.high)
	case r.low != o.low:
		return cmp.Compare(r.low, o.low)
	}
	return cmp.Compare(r.bits, o.bits)
}

func (r *record) compare(o *record) int {
	if c := r.comparePrefix(o); c != 0 {
		return c
	}
	return cmp.Or(cmp.Compare(r.as, o.as), cmp.Compare(r.maxLength, o.maxLength))
}

func (r *record) covers(o *record) bool {
	if r.family != o.family || r.bits > o.bits {
		return false
	} else if r.bits <= 64 {
		return (r.high^o.high)>>(64-r.bits) == 0
	}
	return r.high == o.high && (r.low^o.low)>>(128-r.bits) == 0
}

// table is all that one cache has said. It never changes, so readers need no lock.
type table struct {
	records []record // in order
	// groups has an entry for each distinct prefix.
	groups []group
	// counts and prefixes are the numbers of records and of groups, for IPv4 and IPv6.
	counts, prefixes [2]int
}

// group is the records of one prefix. Its parent is the longest prefix that covers it, or -1.
type group struct{ first, end, parent int32 }

func newTable(records []record) *table {
	t := &table{records: slices.Clip(records)}
	for i := range records {
		r, last := &records[i], int32(len(t.groups)-1)
		t.counts[r.family/6]++
		if i > 0 && r.comparePrefix(&records[i-1]) == 0 {
			t.groups[last].end++
			continue
		}
		t.prefixes[r.family/6]++
		t.groups = append(t.groups, group{int32(i), int32(i + 1), t.climb(last, r)})
	}
	return t
}

// climb returns the first that covers r among a group and its ancestors.
func (t *table) climb(g int32, r *record) int32 {
	for g >= 0 && !t.records[t.groups[g].first].covers(r) {
		g = t.groups[g].parent
	}
	return g
}

// covering yields the records of each prefix that covers a route, the longest first.
func (t *table) covering(prefix netip.Prefix) iter.Seq[[]record] {
	return func(yield func([]record) bool) {
		r := recordOf(prefix)
		after := sort.Search(len(t.groups), func(i int) bool {
			return t.records[t.groups[i].first].comparePrefix(&r) > 0
		})
		for g := t.climb(int32(after-1), &r); g >= 0; g = t.groups[g].parent {
			if !yield(t.records[t.groups[g].first:t.groups[g].end]) {
				return
			}
		}
	}
}

func (t *table) validate(prefix netip.Prefix, origin uint32) State {
	state := NotFound
	for records := range t.covering(prefix) {
		state = Invalid
		// The last record of an AS has its greatest length.
		after := sort.Search(len(records), func(i int) bool { return records[i].as > origin })
		if origin != 0 && after > 0 && records[after-1].as == origin && prefix.Bits() <= int(records[after-1].maxLength) {
			return Valid
		}
	}
	return state
}

// change is a Prefix PDU.
type change struct {
	record
	announce bool
}

// apply returns the table after a cache's answer, or the change that does not fit it (RFC 8210, 5.6).
func (t *table) apply(changes []change) (*table, *change) {
	slices.SortStableFunc(changes, func(a, b change) int { return a.compare(&b.record) })
	old, next := t.records, make([]record, 0, len(t.records)+len(changes))
	for i := range changes {
		c := &changes[i]
		for len(old) > 0 && old[0].compare(&c.record) <= 0 {
			next, old = append(next, old[0]), old[1:]
		}
		switch present := len(next) > 0 && next[len(next)-1] == c.record; {
		case present == c.announce:
			return nil, c
		case present:
			next = next[:len(next)-1]
		default:
			next = append(next, c.record)
		}
	}
	return newTable(append(next, old...)), nil
}

// differences returns the prefixes of the records that only one table has. Past a limit it gives up.
func (t *table) differences(other *table, limit int) (prefixes []netip.Prefix, complete bool) {
	a, b := t.records, other.records
	for len(a)+len(b) > 0 {
		if len(a) > 0 && len(b) > 0 && a[0] == b[0] {
			a, b = a[1:], b[1:]
			continue
		}
		if len(a) == 0 || len(b) > 0 && b[0].compare(&a[0]) < 0 {
			a, b = b, a
		}
		if len(prefixes) == limit {
			return nil, false
		}
		prefixes, a = append(prefixes, a[0].roa().Prefix), a[1:]
	}
	return slices.Compact(prefixes), true
}
