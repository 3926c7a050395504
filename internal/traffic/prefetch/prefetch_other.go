//go:build !amd64

package prefetch

import (
	"sync/atomic"
	"unsafe"
)

// Items brings some items of an array into the cache. The loads are
// independent, so their misses overlap.
func Items(base unsafe.Pointer, size uintptr, indices []uint32) {
	for _, i := range indices {
		atomic.LoadUint32((*uint32)(unsafe.Add(base, uintptr(i)*size)))
	}
}
