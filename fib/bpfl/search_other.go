//go:build !amd64

package bpfl

var vector = false

func (l *level) search(r *ranges, b *batch, n int) { l.searchPortable(r, b, n) }
