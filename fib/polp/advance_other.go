//go:build !amd64

package polp

var vector = false

func (b *batch) advance(pairs []pair, n int) bool { return b.advancePortable(pairs, n) }
