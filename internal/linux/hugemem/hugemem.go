// Package hugemem provides large arrays outside the Go heap. The collector
// never scans them, they never move, and they can sit on huge pages.
package hugemem

import (
	"fmt"
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// PageSize is the size of a transparent huge page.
const PageSize = 2 << 20

// Array is a zeroed array whose address space is reserved at once and whose
// memory is taken only as it is written. T must hold no Go pointers.
type Array[T any] struct {
	Items   []T
	mapping []byte
	huge    bool
}

// New reserves an array of n items on small pages.
func New[T any](n int) (*Array[T], error) {
	var item T
	size := n * int(unsafe.Sizeof(item))
	// One page of slack aligns the start, and another rounds up the end.
	mapping, err := unix.Mmap(-1, 0, size+2*PageSize, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("reserve %d MiB of address space: %w", size>>20, err)
	}
	// Where huge pages are always on, a few writes would make a small table big.
	_ = unix.Madvise(mapping, unix.MADV_NOHUGEPAGE)
	skip := -uintptr(unsafe.Pointer(&mapping[0])) & (PageSize - 1)
	return &Array[T]{Items: unsafe.Slice((*T)(unsafe.Pointer(&mapping[skip])), n), mapping: mapping}, nil
}

// Fit returns n, halved until so many items of a size take at most an eighth of
// the address space that the process may reserve. Usually that has no limit.
func Fit(n, itemSize int) int {
	limit := uint64(math.MaxUint64)
	for _, resource := range []int{unix.RLIMIT_AS, unix.RLIMIT_DATA} {
		var r unix.Rlimit
		if unix.Getrlimit(resource, &r) == nil {
			limit = min(limit, r.Cur)
		}
	}
	// Strict accounting charges reservations too.
	var info unix.Sysinfo_t
	if mode, _ := os.ReadFile("/proc/sys/vm/overcommit_memory"); string(mode) == "2\n" && unix.Sysinfo(&info) == nil {
		limit = min(limit, info.Totalram*uint64(info.Unit)/2)
	}
	for n*itemSize > 4*PageSize && uint64(n*itemSize) > limit/8 {
		n /= 2
	}
	return n
}

// UseHugePages moves the first used items to huge pages and takes huge pages
// from then on. It does nothing where the kernel has none, or when repeated.
func (a *Array[T]) UseHugePages(used int) {
	if a.huge || len(a.Items) == 0 {
		return
	}
	a.huge = true
	_ = unix.Madvise(a.mapping, unix.MADV_HUGEPAGE)
	size := (used*int(unsafe.Sizeof(a.Items[0])) + PageSize - 1) &^ (PageSize - 1)
	if size > 0 {
		_ = unix.Madvise(unsafe.Slice((*byte)(unsafe.Pointer(&a.Items[0])), size), unix.MADV_COLLAPSE)
	}
}

// Free returns the memory. Items must not be used afterwards.
func (a *Array[T]) Free() {
	if a != nil && a.mapping != nil {
		_ = unix.Munmap(a.mapping)
		a.Items, a.mapping = nil, nil
	}
}
