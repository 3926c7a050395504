package polp

import "golang.org/x/sys/cpu"

// vector is whether batches advance in AVX2. Wider vectors gain nothing, as the
// time goes in waiting for memory.
var vector = cpu.X86.HasAVX2

func (b *batch) advance(pairs []pair, n int) bool {
	if vector {
		return advanceAVX2(b, &pairs[0], n)
	}
	return b.advancePortable(pairs, n)
}

// advanceAVX2 rounds n up to eight. The lanes past n must hold leaves.
//
//go:noescape
func advanceAVX2(b *batch, pairs *pair, n int) bool
