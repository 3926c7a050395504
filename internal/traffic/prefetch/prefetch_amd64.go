package prefetch

import "unsafe"

// Items starts to bring some items of an array into the cache.
//
//go:noescape
func Items(base unsafe.Pointer, size uintptr, indices []uint32)
