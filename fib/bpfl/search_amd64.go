package bpfl

import "golang.org/x/sys/cpu"

// vector is whether batches are searched in assembly.
var vector = cpu.X86.HasAVX2 && cpu.X86.HasBMI1 && cpu.X86.HasBMI2

// shortPaths has the nodes on the path to each node of depth 5. They share a word of the bitmap.
var shortPaths = func() (paths [64]uint64) {
	for node := 1; node < len(paths); node++ {
		paths[node] = paths[node/2] | 1<<node
	}
	return paths
}()

func (l *level) search(r *ranges, b *batch, n int) {
	if vector {
		searchAVX2(&l.Words[0], r, l.keyBits, &shortPaths, b, n)
	} else {
		l.searchPortable(r, b, n)
	}
}

//go:noescape
func searchAVX2(words *uint32, r *ranges, keyBits int, paths *[64]uint64, b *batch, n int)
