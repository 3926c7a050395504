package direct

import (
	"fmt"

	"carom/fib"
	"carom/internal/linux/hugemem"
	"carom/internal/tables/triecopy"
)

const (
	// arenaWords is the address space of one family, 4 GiB. Offsets must stay
	// positive as the 32-bit indices of a gather.
	arenaWords = 1 << 30
	// grain is the unit of allocation in words. It leaves room for a width.
	grain = 4
	// hugeFrom is the size in words from which a trie takes huge pages.
	hugeFrom = hugemem.PageSize / 4 / 2
	// retireBatch is how many unlinked nodes share one grace period.
	retireBatch = 64
)

// trie is one address family: the memory that lookups read, and its allocator.
type trie struct {
	words []uint32
	_     [64]byte // the writer's stores stay off the line that lookups read

	bits        []uint8 // see slot
	narrowNodes bool
	lengths     [129]int // prefixes of each length
	scratch     runs
	writes      uint64
	levels      [16]struct{ nodes, words int } // by depth/8

	wordMemory *hugemem.Array[uint32]
	bitMemory  *hugemem.Array[uint8]
	used       uint32
	// reserved is fresh memory that lets every tiny node become narrow, so that
	// replacing a group and deleting never fail.
	reserved uint32
	free     [(headerWords+slots)/grain + 1][]uint32 // by size/grain

	copier triecopy.Copy // nil unless a copy is kept
	copied []uint32

	readers *fib.Readers
	retired []block // unlinked since mark
	waiting []block // unlinked before mark
	mark    fib.Epoch
}

type block struct{ offset, size uint32 }

func (t *trie) open(words int, readers *fib.Readers) (err error) {
	if t.wordMemory, err = hugemem.New[uint32](words); err != nil {
		return err
	}
	if t.bitMemory, err = hugemem.New[uint8](4 * words); err != nil {
		return err
	}
	t.words, t.bits, t.used, t.readers = t.wordMemory.Items, t.bitMemory.Items, rootWords, readers
	return nil
}

func (t *trie) close() {
	t.wordMemory.Free()
	t.bitMemory.Free()
	t.words, t.bits, t.copier, t.copied = nil, nil, nil, nil
}

func roundUp(size uint32) uint32 { return (size + grain - 1) &^ (grain - 1) }

// room returns how many fresh words may be taken.
func (t *trie) room() int { return len(t.words) - int(t.used) - int(t.reserved) }

// alloc returns the offset of a new node, or 0 if there is no room.
func (t *trie) alloc(size uint32, depth int) uint32 {
	if size = roundUp(size); t.room() < 0 {
		return 0
	}
	if len(t.free[size/grain]) == 0 {
		t.reclaim()
	}
	offset := t.take(size)
	if offset != 0 {
		t.levels[depth/8].nodes++
		t.levels[depth/8].words += int(size)
	}
	return offset
}

// take prefers a free block of the same size, then fresh memory, and splits
// a larger block only when that is gone.
func (t *trie) take(size uint32) uint32 {
	if len(t.free[size/grain]) == 0 && int(size) <= t.room() {
		if t.used += size; t.used > hugeFrom {
			t.wordMemory.UseHugePages(int(t.used))
			t.bitMemory.UseHugePages(4 * int(t.used))
		}
		if t.copier != nil && int(t.used) > len(t.copied) {
			t.keepCopy(t.copier)
		}
		return t.used - size
	}
	for class := size / grain; int(class) < len(t.free); class++ {
		if n := len(t.free[class]); n > 0 {
			offset := t.free[class][n-1]
			t.free[class] = t.free[class][:n-1]
			if rest := class - size/grain; rest > 0 {
				t.free[rest] = append(t.free[rest], offset+size)
			}
			return offset
		}
	}
	return 0
}

// retire frees a node once no lookup can still be inside it.
func (t *trie) retire(offset, size uint32, depth int) {
	size = roundUp(size)
	t.levels[depth/8].nodes--
	t.levels[depth/8].words -= int(size)
	if t.retired = append(t.retired, block{offset, size}); len(t.retired)%retireBatch == 0 {
		t.reclaim()
	}
}

func (t *trie) reclaim() {
	if len(t.waiting) > 0 && !t.readers.Passed(t.mark) {
		return
	}
	if t.copier != nil && len(t.waiting) > 0 {
		t.copier.Reuse()
	}
	for _, b := range t.waiting {
		t.free[b.size/grain] = append(t.free[b.size/grain], b.offset)
	}
	t.waiting = t.waiting[:0]
	if len(t.retired) >= retireBatch || t.room() < headerWords+slots {
		t.waiting, t.retired, t.mark = t.retired, t.waiting, t.readers.Mark()
	}
}

func (t *trie) stats(prefixes, indexBytes int) fib.FamilyStats {
	s := fib.FamilyStats{Prefixes: prefixes, Writes: t.writes}
	s.Levels = []fib.Level{{Name: "bits 0-15", Nodes: 1, Bytes: 4 * rootWords}}
	for i, l := range t.levels {
		if l.nodes > 0 {
			s.Levels = append(s.Levels, fib.Level{Name: fmt.Sprintf("bits %d-%d", 8*i, 8*i+7), Nodes: l.nodes, Bytes: 4 * l.words})
		}
	}
	for _, l := range s.Levels {
		s.Bytes += l.Bytes
	}
	s.Depth = len(s.Levels)
	// Free blocks and the length bytes are the writer's.
	s.WriterBytes = 8*int(t.used) - s.Bytes + indexBytes
	return s
}
