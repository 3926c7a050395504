package speaker

import (
	"hash/maphash"

	"carom/control/internal/bgp/wire"
)

const defaultPreference = 100

// set is a distinct set of attributes, with what the choice of the best path reads of it.
type set struct {
	attrs            wire.Attrs
	next, hash, refs uint32

	// originator is 0 if it has none.
	preference, med, firstAS, originator uint32
	length                               uint16
	origin                               uint8
	longLivedStale                       bool
}

// sets stores each set once. It is a hash table whose chains run through the sets.
type sets struct {
	slab[set]
	buckets []uint32
	seed    maphash.Seed
}

func newSets() sets { return sets{buckets: make([]uint32, 256), seed: maphash.MakeSeed()} }

func (s *sets) bucket(hash uint32) *uint32 { return &s.buckets[hash&uint32(len(s.buckets)-1)] }

// intern returns the number of a set, with a reference for the caller to release.
func (s *sets) intern(attrs wire.Attrs) uint32 {
	hash := uint32(maphash.String(s.seed, string(attrs)))
	for id := *s.bucket(hash); id != 0; id = s.at(id).next {
		if it := s.at(id); it.hash == hash && it.attrs == attrs {
			it.refs++
			return id
		}
	}
	if s.len() >= len(s.buckets) {
		s.grow()
	}
	path := attrs.ASPath()
	it := set{
		attrs: attrs, next: *s.bucket(hash), hash: hash, refs: 1,
		preference: defaultPreference, firstAS: path.First(), length: uint16(path.Length()), origin: attrs.Origin(),
		longLivedStale: attrs.Has(wire.Communities, wire.LongLivedStale),
	}
	it.med, _ = attrs.Number(wire.MED)
	it.originator, _ = attrs.Number(wire.OriginatorID)
	if preference, ok := attrs.Number(wire.LocalPref); ok {
		it.preference = preference
	}
	id := s.add(it)
	*s.bucket(hash) = id
	return id
}

func (s *sets) grow() {
	s.buckets = make([]uint32, 2*len(s.buckets))
	for id := uint32(1); id <= s.last; id++ {
		if it := s.at(id); it.refs > 0 {
			it.next, *s.bucket(it.hash) = *s.bucket(it.hash), id
		}
	}
}

// retain and release do nothing for 0.
func (s *sets) retain(id uint32) {
	if id != 0 {
		s.at(id).refs++
	}
}

func (s *sets) release(id uint32) {
	if id == 0 {
		return
	}
	it := s.at(id)
	it.refs--
	if it.refs > 0 {
		return
	}
	link := s.bucket(it.hash)
	for *link != id {
		link = &s.at(*link).next
	}
	*link = it.next
	s.remove(id)
}
