package shortcut

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"carom/internal/traffic/abi"

	"golang.org/x/sys/unix"
)

// Trie is the kernel's copy of one family's trie. It implements triecopy.Copy.
type Trie struct {
	owner  *kernel
	family uint32
	memory []byte
	err    atomic.Pointer[error]
}

// Grow implements triecopy.Copy. The kernel returns from a change of the outer
// map only when no program uses the old trie, which takes some milliseconds.
func (t *Trie) Grow(words []uint32) []uint32 {
	const spareRows = 256
	t.unmap()
	size := 4 * (len(words)*3/2 + spareRows*abi.RowWords)
	asWords := func(memory []byte) []uint32 {
		return unsafe.Slice((*uint32)(unsafe.Pointer(&memory[0])), len(memory)/4)
	}
	var err error
	if t.memory, err = t.owner.newArray(t.family, size, func(memory []byte) { copy(asWords(memory), words) }); err == nil {
		t.err.Store(nil)
		return asWords(t.memory)
	}
	_ = t.owner.objects.Maps["tries"].Delete(t.family)
	t.err.Store(new(fmt.Errorf("copy the table to %d KiB of kernel memory: %w", size>>10, err)))
	return nil
}

// Reuse implements triecopy.Copy. It leaves the bit that selects the bank.
func (t *Trie) Reuse() { t.owner.shared.generation.Add(2) }

// Release frees the copy, which no table may still keep.
func (t *Trie) Release() {
	if t.memory != nil {
		_ = t.owner.objects.Maps["tries"].Delete(t.family)
		t.unmap()
	}
}

func (t *Trie) failure() error {
	if err := t.err.Load(); err != nil {
		return *err
	}
	return nil
}

func (t *Trie) unmap() {
	if t.memory != nil {
		_ = unix.Munmap(t.memory)
		t.memory = nil
	}
}
