package filter

import (
	"math"
	"math/bits"
	"sort"

	"carom/internal/traffic/abi"
)

// sieve spares most packets the search in a list, with one read. It cuts one family's addresses into blocks of
// one size. Each block hashes to a bit, which is set if any address of the block is listed.
type sieve struct {
	words []uint32
	// blockShift leaves the block of a number's high half, and hashShift leaves a bit's place in the words.
	blockShift, hashShift uint8
}

// newSieve has about 16 bits for each edge, up to a limit. Its blocks are the smallest that leave most bits clear.
func newSieve(edges []number) sieve {
	const mostPlaceBits, bitsForABlock = 24, 8
	placeBits := min(bits.Len(uint(len(edges)))+4, mostPlaceBits)
	mostBlocks := max(1<<placeBits/bitsForABlock, uint64(len(edges)+1))
	blockShift := sort.Search(63, func(shift int) bool { return fitsInBlocks(edges, shift, mostBlocks) })
	s := sieve{make([]uint32, 1<<placeBits/32), uint8(blockShift), uint8(64 - placeBits)}
	for i := 0; i < len(edges); i += 2 {
		first, last := blocksOf(edges[i:], blockShift)
		for n := range last - first + 1 {
			place := s.place((first + n) << blockShift)
			s.words[place/32] |= 1 << (place % 32)
		}
	}
	return s
}

// place returns that of the bit for a number's high half.
func (s sieve) place(high uint64) uint32 {
	block := high >> (s.blockShift & 63)
	return uint32(block * abi.MixFirst >> (s.hashShift & 63))
}

// blocksOf returns the first and the last block of the range that starts at the first of some edges.
func blocksOf(edges []number, shift int) (first, last uint64) {
	last = math.MaxUint64
	if len(edges) > 1 {
		_, borrow := bits.Sub64(edges[1].low, 1, 0)
		last = edges[1].high - borrow
	}
	return edges[0].high >> shift, last >> shift
}

// fitsInBlocks reports whether the ranges touch at most so many blocks. A block counts once for each range in it.
func fitsInBlocks(edges []number, shift int, room uint64) bool {
	for i := 0; i < len(edges); i += 2 {
		first, last := blocksOf(edges[i:], shift)
		if last-first >= room {
			return false
		}
		room -= last - first + 1
	}
	return true
}
