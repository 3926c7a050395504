package speaker

import (
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"

	"carom/control/internal/bgp/wire"
)

// dest is a destination: a prefix or a FlowSpec rule.
type dest struct {
	// next chains it in its bucket.
	next uint32
	// key is an IPv4 address, or the number of an IPv6 address or of a rule.
	key uint32
	// head starts the list of its paths. If it has a best path, that is the first.
	head uint32
	// holds counts the followers that were told of it, and so are owed a withdrawal.
	holds   uint16
	bits    uint8
	hasBest bool
}

// defaultDest is the default route's number in a unicast table, which always has it.
const defaultDest = 1

// table holds the destinations of one family. It is a hash table whose chains run through them.
type table struct {
	family  wire.Family
	dests   slab[dest]
	live    bitset
	buckets []uint32
	wide    slab[[16]byte]
	rules   slab[string]
	seed    maphash.Seed
	salt    [2]uint64

	// ofBest hear when a best path changes, and ofAll when any path does.
	ofBest, ofAll []*follower
	// occupied counts the destinations with paths, and accepted the paths that policy has let in.
	occupied, accepted int
	// withMED counts those of the latter that could lose on their MED.
	withMED int
}

func newTable(f wire.Family) *table {
	t := &table{family: f, buckets: make([]uint32, 256), seed: maphash.MakeSeed(), salt: [2]uint64{rand.Uint64(), rand.Uint64()}}
	if !f.IsFlow() {
		t.dests.at(t.obtain(wire.NLRI{Prefix: netip.PrefixFrom(unspecified(f), 0)})).holds++
	}
	return t
}

func unspecified(f wire.Family) netip.Addr {
	if f.Is6() {
		return netip.IPv6Unspecified()
	}
	return netip.IPv4Unspecified()
}

func (t *table) nlri(id uint32) wire.NLRI {
	switch d := t.dests.at(id); t.family {
	case wire.IPv4:
		var raw [4]byte
		binary.BigEndian.PutUint32(raw[:], d.key)
		return wire.NLRI{Prefix: netip.PrefixFrom(netip.AddrFrom4(raw), int(d.bits))}
	case wire.IPv6:
		return wire.NLRI{Prefix: netip.PrefixFrom(netip.AddrFrom16(*t.wide.at(d.key)), int(d.bits))}
	default:
		return wire.NLRI{Flow: *t.rules.at(d.key)}
	}
}

func fold(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}

// bucket hashes with a secret, so that no neighbour can choose prefixes that collide.
func (t *table) bucket(n wire.NLRI) *uint32 {
	var hash uint64
	if t.family.IsFlow() {
		hash = maphash.String(t.seed, n.Flow)
	} else {
		raw := n.Prefix.Addr().As16()
		hash = fold(binary.BigEndian.Uint64(raw[:])^t.salt[0], binary.BigEndian.Uint64(raw[8:])^t.salt[1])
		hash = fold(hash^uint64(n.Prefix.Bits()), 0x9e3779b97f4a7c15)
	}
	return &t.buckets[hash&uint64(len(t.buckets)-1)]
}

func key4(prefix netip.Prefix) uint32 {
	raw := prefix.Addr().As4()
	return binary.BigEndian.Uint32(raw[:])
}

func (t *table) is(d *dest, n wire.NLRI) bool {
	switch t.family {
	case wire.IPv4:
		return d.key == key4(n.Prefix) && int(d.bits) == n.Prefix.Bits()
	case wire.IPv6:
		return int(d.bits) == n.Prefix.Bits() && *t.wide.at(d.key) == n.Prefix.Addr().As16()
	}
	return *t.rules.at(d.key) == n.Flow
}

func (t *table) search(id uint32, n wire.NLRI) uint32 {
	for id != 0 && !t.is(t.dests.at(id), n) {
		id = t.dests.at(id).next
	}
	return id
}

// find returns a destination's number, or 0.
func (t *table) find(n wire.NLRI) uint32 { return t.search(*t.bucket(n), n) }

// obtain finds a destination or makes it.
func (t *table) obtain(n wire.NLRI) uint32 {
	bucket := t.bucket(n)
	if id := t.search(*bucket, n); id != 0 {
		return id
	}
	d := dest{next: *bucket, bits: uint8(n.Prefix.Bits())}
	switch t.family {
	case wire.IPv4:
		d.key = key4(n.Prefix)
	case wire.IPv6:
		d.key = t.wide.add(n.Prefix.Addr().As16())
	default:
		d.key = t.rules.add(n.Flow)
	}
	id := t.dests.add(d)
	*bucket = id
	t.live.add(id)
	if t.live.n > len(t.buckets) {
		t.grow()
	}
	return id
}

func (t *table) grow() {
	t.buckets = make([]uint32, 4*len(t.buckets))
	for id := uint32(1); id <= t.dests.last; id++ {
		if t.live.has(id) {
			bucket := t.bucket(t.nlri(id))
			t.dests.at(id).next, *bucket = *bucket, id
		}
	}
}

// tidy forgets a destination that nobody needs. Its number may stay in a bitset, and may
// be given to another. So whoever takes a number from one looks at what it is now.
func (t *table) tidy(id uint32) {
	d := t.dests.at(id)
	if d.head != 0 || d.holds > 0 {
		return
	}
	link := t.bucket(t.nlri(id))
	for *link != id {
		link = &t.dests.at(*link).next
	}
	*link = d.next
	if t.family == wire.IPv6 {
		t.wide.remove(d.key)
	} else if t.family.IsFlow() {
		t.rules.remove(d.key)
	}
	t.dests.remove(id)
	t.live.remove(id)
}

// follower is whoever keeps a copy of a table: a neighbour, the RIB or a watcher. It pulls the
// destinations that are due when it has room, so it is never further behind than the table is large.
type follower struct {
	table *table
	due   bitset
	// told has the destinations of which it has a path.
	told bitset
	wake chan struct{}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (f *follower) mark(id uint32) {
	if f.due.add(id) && f.due.n == 1 {
		signal(f.wake)
	}
}

func (f *follower) markAll(dests *bitset) {
	f.due.addAll(dests)
	signal(f.wake)
}

// next returns a destination that is due, or 0 at the end of a pass through them.
func (f *follower) next() uint32 {
	for {
		if id := f.due.pop(); id == 0 || f.table.live.has(id) {
			return id
		}
	}
}

// book notes whether it now has a path to a destination, and reports whether it had.
// The destination may be gone afterwards.
func (f *follower) book(id uint32, has bool) (had bool) {
	if has {
		if had = !f.told.add(id); !had {
			f.table.dests.at(id).holds++
		}
	} else if had = f.told.remove(id); had {
		f.table.dests.at(id).holds--
		f.table.tidy(id)
	}
	return had
}

// listen makes a follower hear of every change to a path, or only of those to best paths.
func (f *follower) listen(toAll bool) {
	if toAll {
		f.table.ofAll = append(f.table.ofAll, f)
	} else {
		f.table.ofBest = append(f.table.ofBest, f)
	}
}

func (f *follower) stopListening() {
	same := func(other *follower) bool { return other == f }
	f.table.ofBest, f.table.ofAll = slices.DeleteFunc(f.table.ofBest, same), slices.DeleteFunc(f.table.ofAll, same)
}
