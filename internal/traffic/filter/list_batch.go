package filter

import (
	"math/bits"
	"unsafe"

	"carom/internal/traffic/prefetch"
)

// Searching a list for a batch of packets.

// searches are the binary searches of a batch in one list. They take a step
// each in turn, so that the processor waits for all their reads at once.
type searches struct {
	// high and low are the halves of each key's address, as in a number.
	high, low [BatchSize]uint64
	// The edges before below are at or below the address, and those from above on are beyond it.
	below, above [BatchSize]uint32
	// open has the keys whose searches go on.
	open [BatchSize]uint8
	// places are the items to fetch next.
	places [BatchSize]uint32
	// bit says which bit of each fetched word of a sieve counts.
	bit [BatchSize]uint8
}

// keepListed4 returns, in place, those keys of a batch whose source or destination is listed.
func (l *List) keepListed4(b *Batch, field int, keys []uint8) []uint8 {
	s, r := &b.searches, l.families[0]
	for _, i := range keys {
		s.high[i] = bits.ReverseBytes64(uint64(uint32(b.Addresses[i] >> (32 * field & 63))))
	}
	keys = s.sift(l.sieves[0], keys)
	edges := r[r[edgesWord]:]
	open := s.start(r, keys)
	s.fetchMiddles(edges, 4, open)
	for len(open) > 0 {
		open = s.halve4(edges, open)
	}
	return s.listed(keys)
}

// keepListed6 is keepListed4 for IPv6. Its addresses crowd into few places of the index, so its searches are long.
func (l *List) keepListed6(b *Batch, field int, keys []uint8) []uint8 {
	s, r := &b.searches, l.families[1]
	for _, i := range keys {
		halves := b.Addresses6[i][2*field:]
		s.high[i], s.low[i] = bits.ReverseBytes64(halves[0]), bits.ReverseBytes64(halves[1])
	}
	keys = s.sift(l.sieves[1], keys)
	edges := r[r[edgesWord]:]
	open := s.start(r, keys)
	for len(open) > 0 {
		s.fetchMiddles(edges, 16, open)
		open = s.halve6(edges, open)
	}
	return s.listed(keys)
}

// sift returns, in place, the keys that may be listed.
func (s *searches) sift(v sieve, keys []uint8) []uint8 {
	for n, i := range keys {
		place := v.place(s.high[i])
		s.places[uint8(n)], s.bit[uint8(n)] = place/32, uint8(place)
	}
	prefetch.Items(unsafe.Pointer(&v.words[0]), 4, s.places[:len(keys)])
	kept := 0
	for n, i := range keys {
		word := v.words[s.places[uint8(n)]]
		keys[kept] = i
		kept += int(word >> (s.bit[uint8(n)] % 32) & 1)
	}
	return keys[:kept]
}

// start takes each key's bounds from the index, and returns the keys that have edges between them.
func (s *searches) start(r ranges, keys []uint8) []uint8 {
	shift := r[shiftWord] & 31
	for n, i := range keys {
		s.places[uint8(n)] = indexWord + uint32(s.high[i]>>32)>>shift
	}
	prefetch.Items(unsafe.Pointer(&r[0]), 4, s.places[:len(keys)])
	open := 0
	for n, i := range keys {
		place := s.places[uint8(n)]
		s.below[i], s.above[i] = r[place], r[place+1]
		s.open[uint8(open)] = i
		open += s.goesOn(i)
	}
	return s.open[:open]
}

// goesOn is 1 if a key has edges left to search, and otherwise 0.
func (s *searches) goesOn(key uint8) int { return int((s.below[key] - s.above[key]) >> 31) }

func (s *searches) middle(key uint8) uint32 { return (s.below[key] + s.above[key]) / 2 }

func (s *searches) fetchMiddles(edges []uint32, edgeSize uintptr, open []uint8) {
	for n, i := range open {
		s.places[uint8(n)] = s.middle(i)
	}
	prefetch.Items(unsafe.Pointer(&edges[0]), edgeSize, s.places[:len(open)])
}

// narrow keeps the half of a key's edges that its address lies in. beyond is 1 if the middle one is beyond it.
func (s *searches) narrow(key uint8, middle, beyond uint32) {
	lower := -beyond
	s.below[key] = s.below[key]&lower | (middle+1)&^lower
	s.above[key] = middle&lower | s.above[key]&^lower
}

// halve4 takes one step of each search, and returns in place those that go on.
func (s *searches) halve4(edges []uint32, open []uint8) []uint8 {
	left := 0
	for _, i := range open {
		middle := s.middle(i)
		_, beyond := bits.Sub32(uint32(s.high[i]>>32), edges[middle], 0)
		s.narrow(i, middle, beyond)
		open[left] = i
		left += s.goesOn(i)
	}
	return open[:left]
}

// halve6 is halve4 for IPv6.
func (s *searches) halve6(edges []uint32, open []uint8) []uint8 {
	left := 0
	for _, i := range open {
		middle := s.middle(i)
		edge := (*[4]uint32)(edges[4*middle:])
		_, borrow := bits.Sub64(s.low[i], uint64(edge[2])<<32|uint64(edge[3]), 0)
		_, beyond := bits.Sub64(s.high[i], uint64(edge[0])<<32|uint64(edge[1]), borrow)
		s.narrow(i, middle, uint32(beyond))
		open[left] = i
		left += s.goesOn(i)
	}
	return open[:left]
}

// listed returns, in place, the keys whose searches ended after an odd number of edges.
func (s *searches) listed(keys []uint8) []uint8 {
	kept := 0
	for _, i := range keys {
		keys[kept] = i
		kept += int(s.below[i] & 1)
	}
	return keys[:kept]
}
