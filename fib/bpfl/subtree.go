package bpfl

import (
	"math/bits"
	"sync/atomic"

	"carom/fib"
)

// A subtree is a binary trie of depth 8 whose nodes are numbered as in a heap:
// 1 is the root, and n has the children 2n and 2n+1. An entry is a node's number
// above its 16-bit group. A reference is an offset, plus denseFlag if dense.
//
//	sparse  8 words: up to 8 entries, rising, then zeros
//	dense   16 words with a bit for each node; 16 halves with the number of bits
//	        set before each of those words; a half for each prefix's group
const (
	subtreeNodes = 2 << stride
	sparseWords  = 8
	bitmapWords  = subtreeNodes / 32
	denseHeader  = bitmapWords + bitmapWords/2
	denseFlag    = 1
)

func denseWords(prefixes int) int { return denseHeader + (prefixes+1)/2 }

func entry(node uint32, group fib.Group) uint32 { return node<<16 | uint32(group) }

// half reads the 16-bit item i of an array that starts at a word.
func half(words []uint32, at, i uint32) uint32 {
	return atomic.LoadUint32(&words[at+i/2]) >> (i % 2 * 16) & 0xffff
}

func has(words []uint32, at, node uint32) bool { return words[at+node/32]>>(node%32)&1 != 0 }

// rank counts the prefixes before a node of a dense subtree.
func rank(words []uint32, at, node uint32) uint32 {
	return half(words, at+bitmapWords, node/32) + uint32(bits.OnesCount32(words[at+node/32]&(1<<(node%32)-1)))
}

// match returns the half of the arena that has the group of the longest prefix
// on the path to a leaf. Without a match it is half 0, which is always NoRoute.
func match(words []uint32, ref, leaf uint32) (group uint32) {
	if ref&denseFlag != 0 {
		at := ref - denseFlag
		for node := leaf; node > 0; node /= 2 {
			if has(words, at, node) {
				return 2*(at+denseHeader) + rank(words, at, node)
			}
		}
		return 0
	}
	entries := (*[sparseWords]uint32)(words[ref:])
	for i := range entries {
		e := atomic.LoadUint32(&entries[i])
		if e == 0 {
			break
		}
		if leaf>>((bits.LeadingZeros32(e)-7)&31) == e>>16 {
			group = 2 * (ref + uint32(i))
		}
	}
	return group
}

// groupAt finds the word with the group of exactly this node, and the group's
// shift in it. The word is nil if the node has no prefix.
func groupAt(words []uint32, ref, node uint32) (word *uint32, shift uint32) {
	if at := ref - denseFlag; ref&denseFlag == 0 {
		for i := ref; i < ref+sparseWords; i++ {
			if words[i]>>16 == node {
				return &words[i], 0
			}
		}
	} else if has(words, at, node) {
		i := rank(words, at, node)
		return &words[at+denseHeader+i/2], i % 2 * 16
	}
	return nil, 0
}

// entries appends a subtree's entries, rising.
func entries(words []uint32, ref uint32, list []uint32) []uint32 {
	if ref&denseFlag == 0 {
		for _, e := range words[ref : ref+sparseWords] {
			if e != 0 {
				list = append(list, e)
			}
		}
		return list
	}
	at, n := ref-denseFlag, uint32(0)
	for i, set := range words[at : at+bitmapWords] {
		for ; set != 0; set, n = set&(set-1), n+1 {
			list = append(list, entry(uint32(32*i+bits.TrailingZeros32(set)), fib.Group(half(words, at+denseHeader, n))))
		}
	}
	return list
}

// writeSubtree stores entries as a new subtree and returns its reference.
func (l *level) writeSubtree(list []uint32) uint32 {
	size := l.countSubtree(len(list), 1)
	at := l.Alloc(size)
	words := l.Words[at:][:size]
	clear(words)
	l.writes += uint64(size)
	if len(list) <= sparseWords {
		copy(words, list)
		return at
	}
	for i, e := range list {
		words[e>>16/32] |= 1 << (e >> 16 % 32)
		words[denseHeader+i/2] |= e & 0xffff << (i % 2 * 16)
	}
	before := 0
	for i, set := range words[:bitmapWords] {
		words[bitmapWords+i/2] |= uint32(before) << (i % 2 * 16)
		before += bits.OnesCount32(set)
	}
	return at + denseFlag
}

// takeSubtree returns the entries of a subtree that the current update replaces.
func (l *level) takeSubtree(ref uint32, buffer []uint32) []uint32 {
	list := entries(l.Words, ref, buffer)
	l.Retire(ref&^denseFlag, l.countSubtree(len(list), -1))
	return list
}

// countSubtree keeps the level's statistics, and returns the subtree's words.
func (l *level) countSubtree(prefixes, change int) int {
	if prefixes <= sparseWords {
		l.sparse += change
		return sparseWords
	}
	l.dense += change
	l.densePrefixes += change * prefixes
	return denseWords(prefixes)
}
