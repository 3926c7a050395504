// Package arena allocates the nodes of lookup structures from one flat array,
// and uses a freed node again only after every lookup has left it.
package arena

import (
	"unsafe"

	"carom/fib"
	"carom/internal/linux/hugemem"
)

const (
	// Grain is the unit of allocation in words, so the two low bits of an
	// offset are free for flags.
	Grain = 4
	// hugeFrom is the size in words from which an arena takes huge pages.
	hugeFrom = hugemem.PageSize / 4 / 2
)

// words is the address space of an arena, usually 8 GiB.
var words = hugemem.Fit(1<<31, 4)

// Arena is an array of 32-bit words. Offset 0 is never allocated.
type Arena struct {
	Words []uint32
	// Wide is the same memory in 64-bit words.
	Wide []uint64
	_    [64]byte // the writer's stores stay off the line that lookups read

	memory  *hugemem.Array[uint32]
	readers *fib.Readers
	used    uint32
	live    int
	free    [][]uint32 // by size/Grain
	limbo   Limbo[block]
}

type block struct{ offset, class uint32 }

// Open reserves the address space, for blocks of up to largest words.
func (a *Arena) Open(largest int, readers *fib.Readers) (err error) {
	if a.memory, err = hugemem.New[uint32](words); err != nil {
		return err
	}
	a.Words, a.Wide = a.memory.Items, unsafe.Slice((*uint64)(unsafe.Pointer(&a.memory.Items[0])), words/2)
	a.readers, a.used, a.free = readers, 16, make([][]uint32, classOf(largest)+1)
	return nil
}

// Close frees the memory.
func (a *Arena) Close() {
	a.memory.Free()
	a.Words, a.Wide = nil, nil
}

func classOf(size int) uint32 { return uint32(size+Grain-1) / Grain }

// Full reports whether inserts must stop. That is at 3 GiB: the rest is for the
// copies that deletes, replacements and rebuilds make, which cannot refuse.
func (a *Arena) Full() bool { return a.live > words/8*3 || int(a.used) > words/8*7 }

// Touched returns the bytes that have ever been allocated.
func (a *Arena) Touched() int { return 4 * int(a.used) }

// Live returns the words that are allocated and not retired.
func (a *Arena) Live() int { return a.live }

// Alloc returns the offset of a block, which is not zeroed.
func (a *Arena) Alloc(size int) uint32 {
	class := classOf(size)
	a.live += int(class * Grain)
	if n := len(a.free[class]); n > 0 {
		offset := a.free[class][n-1]
		a.free[class] = a.free[class][:n-1]
		return offset
	}
	if a.used += class * Grain; a.used > hugeFrom {
		a.memory.UseHugePages(int(a.used))
	}
	return a.used - class*Grain
}

// Retire frees a block that the current update unlinks.
func (a *Arena) Retire(offset uint32, size int) {
	a.live -= int(classOf(size) * Grain)
	a.limbo.Add(block{offset, classOf(size)})
}

// Collect ends an update.
func (a *Arena) Collect() {
	if int(a.used) > words/8*7 {
		a.readers.Wait() // so that a stalled reader cannot exhaust the rest
	}
	for _, b := range a.limbo.Collect(a.readers) {
		a.free[b.class] = append(a.free[b.class], b.offset)
	}
}
