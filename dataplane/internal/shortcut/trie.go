package shortcut

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"carom/internal/traffic/abi"

	"github.com/cilium/ebpf"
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
	spec, outer := t.owner.spec.Maps["tries"].InnerMap.Copy(), t.owner.objects.Maps["tries"]
	spec.MaxEntries = uint32(len(words)*3/2/abi.RowWords + spareRows)
	t.unmap()
	inner, err := ebpf.NewMap(spec)
	if err == nil {
		defer inner.Close() // the outer map holds it
		t.memory, err = mapMemory(inner)
	}
	if err == nil {
		copied := unsafe.Slice((*uint32)(unsafe.Pointer(&t.memory[0])), len(t.memory)/4)
		copy(copied, words)
		if err = outer.Put(t.family, inner); err == nil {
			t.err.Store(nil)
			return copied
		}
	}
	_ = outer.Delete(t.family)
	t.unmap()
	t.err.Store(new(fmt.Errorf("copy the table to %d KiB of kernel memory: %w", spec.MaxEntries, err)))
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
