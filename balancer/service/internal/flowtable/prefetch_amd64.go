package flowtable

import "unsafe"

// prefetch starts to bring some items of an array into the cache.
//
//go:noescape
func prefetch(base unsafe.Pointer, size uintptr, indices []uint32)
