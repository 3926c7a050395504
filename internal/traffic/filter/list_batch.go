package filter

import (
	"math/bits"
	"unsafe"

	"carom/internal/traffic/prefetch"
)

// Searching a list for a batch of IPv4 packets.

// sieve has a bit for each block of IPv4 addresses, which is set if any of them is listed.
// Its one read spares most packets the search.
type sieve struct {
	words []uint32
	// shift leaves an address's block.
	shift uint32
}

// newSieve has about 16 blocks for each edge, and at most one for each /24.
func newSieve(r ranges) sieve {
	if r == nil {
		return sieve{}
	}
	edges := r[r[edgesWord]:]
	blockBits := min(bits.Len(uint(len(edges)))+4, 24)
	s := sieve{make([]uint32, 1<<blockBits/32), uint32(32 - blockBits)}
	for i := 0; i < len(edges); i += 2 {
		last := ^uint32(0)
		if i+1 < len(edges) {
			last = edges[i+1] - 1
		}
		for block := edges[i] >> s.shift; block <= last>>s.shift; block++ {
			s.words[block/32] |= 1 << (block % 32)
		}
	}
	return s
}

// searches are the binary searches of a batch in one list. They take a step
// each in turn, so that the processor waits for all their reads at once.
type searches struct {
	address, below, above [BatchSize]uint32
	// places are the words to fetch next.
	places [BatchSize]uint32
	open   [BatchSize]uint8
}

// keepListed4 returns, in place, those keys of a batch whose source or destination is listed.
func (l *List) keepListed4(b *Batch, field int, keys []uint8) []uint8 {
	s, words, shift, kept := &b.searches, l.sieve.words, l.sieve.shift&31, 0
	for n, i := range keys {
		address := bits.ReverseBytes32(uint32(b.Addresses[i] >> (32 * field & 63)))
		s.address[i], s.places[uint8(n)] = address, address>>shift/32
	}
	prefetch.Items(unsafe.Pointer(&words[0]), 4, s.places[:len(keys)])
	for _, i := range keys {
		block := s.address[i] >> shift
		keys[kept] = i
		kept += int(words[block/32] >> (block % 32) & 1)
	}
	return s.search(l.families[0], keys[:kept])
}

func (s *searches) search(r ranges, keys []uint8) []uint8 {
	shift, edges, open := r[shiftWord]&31, r[r[edgesWord]:], 0
	for n, i := range keys {
		s.places[uint8(n)] = indexWord + s.address[i]>>shift
	}
	prefetch.Items(unsafe.Pointer(&r[0]), 4, s.places[:len(keys)])
	for n, i := range keys {
		place := s.places[uint8(n)]
		s.below[i], s.above[i], s.places[uint8(n)] = r[place], r[place+1], r[place]
	}
	prefetch.Items(unsafe.Pointer(&edges[0]), 4, s.places[:len(keys)])
	for _, i := range keys {
		s.open[uint8(open)] = i
		open += int((s.below[i] - s.above[i]) >> 31)
	}
	for open > 0 {
		stepping := s.open[:open]
		open = 0
		for _, i := range stepping {
			below, above := s.below[i], s.above[i]
			middle := (below + above) / 2
			beyond := uint32((int64(s.address[i]) - int64(edges[middle])) >> 63) // all ones if the edge is
			below, above = below&beyond|(middle+1)&^beyond, middle&beyond|above&^beyond
			s.below[i], s.above[i], s.open[uint8(open)] = below, above, i
			open += int((below - above) >> 31)
		}
	}
	kept := 0
	for _, i := range keys {
		keys[kept] = i
		kept += int(s.below[i] & 1)
	}
	return keys[:kept]
}
