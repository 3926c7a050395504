package graph

import (
	"iter"
	"math/bits"
)

// Set is a set of small numbers. Sets that meet must have the same size.
type Set []uint64

// NewSet returns an empty set for the numbers below n.
func NewSet(n int) Set { return make(Set, (n+63)/64) }

// Add adds a number.
func (s Set) Add(i int32) { s[i>>6] |= 1 << (i & 63) }

// Has reports whether the set holds a number.
func (s Set) Has(i int32) bool { return s[i>>6]>>(i&63)&1 != 0 }

// Keep removes what the other set lacks.
func (s Set) Keep(other Set) {
	for i, word := range other {
		s[i] &= word
	}
}

// Merge adds what the other set holds.
func (s Set) Merge(other Set) {
	for i, word := range other {
		s[i] |= word
	}
}

// Common counts the numbers that both sets hold.
func (s Set) Common(other Set) int {
	n := 0
	other = other[:len(s)]
	for i, word := range s {
		n += bits.OnesCount64(word & other[i])
	}
	return n
}

// All yields the numbers in ascending order.
func (s Set) All() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(int32(i<<6 + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// Except yields the numbers that the other set lacks, in ascending order.
func (s Set) Except(other Set) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for i, word := range s {
			for word &^= other[i]; word != 0; word &= word - 1 {
				if !yield(int32(i<<6 + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// Next returns the least number in the set from i on, or one not below end if
// there is none before end.
func (s Set) Next(i, end int32) int32 {
	for ; i < end; i = i | 63 + 1 {
		if word := s[i>>6] >> (i & 63); word != 0 {
			return i + int32(bits.TrailingZeros64(word))
		}
	}
	return end
}
