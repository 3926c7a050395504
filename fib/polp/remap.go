package polp

import (
	"cmp"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"carom/internal/linux/hugemem"
)

const (
	// minStage is the least room, in pairs, that a remapping leaves in a stage.
	minStage = 4
	// hugeFrom is the capacity from which pipelines take huge pages.
	hugeFrom = hugemem.PageSize / pairBytes / 4
)

// loose is a pair taken out of its stage. Its inner nodes index other loose pairs.
type loose struct {
	children pair
	moved    uint32 // the inner node that points to its new place
	depth    uint8  // below the splitting depth
	height   uint8  // pairs on the longest path below it
}

// subtrie is a DIT entry and its loose pairs, of which the last is the top one.
type subtrie struct{ index, first, size int }

// loosen copies out the subtries of one pipeline, or of all if that is nil.
func (t *trie) loosen(only *pipeline) (all []loose, subtries []subtrie) {
	size := 0
	for i := range t.pipelines {
		if pipe := &t.pipelines[i]; only == nil || pipe == only {
			size += pipe.used
		}
	}
	all = make([]loose, 0, size)
	var visit func(node uint32, depth uint8)
	visit = func(node uint32, depth uint8) {
		l := loose{children: t.pairs[node-inner], depth: depth}
		for side, child := range l.children {
			if child >= inner {
				visit(child, depth+1)
				l.children[side], l.height = inner|uint32(len(all)-1), max(l.height, all[len(all)-1].height+1)
			}
		}
		all = append(all, l)
	}
	for i, root := range t.dit {
		if root >= inner && (only == nil || t.pipelineOf(root) == only) {
			first := len(all)
			visit(root, 0)
			subtries = append(subtries, subtrie{i, first, len(all) - first})
		}
	}
	return all, subtries
}

// remapOne lays a pipeline out afresh, unless it is too full for that to last.
func (t *trie) remapOne(pipe *pipeline) bool {
	if pipe.used > t.capacity/4*3 {
		return false
	}
	t.remedy.pipelineRemaps++
	all, subtries := t.loosen(pipe)
	t.layOut(pipe, all, subtries)
	t.release(pipe)
	return true
}

// remapAll deals the subtries out again, the largest first and each to the
// emptiest pipeline, and sizes the pipelines so that the fullest is half full.
func (t *trie) remapAll() {
	t.remedy.fullRemaps++
	all, subtries := t.loosen(nil)
	slices.SortStableFunc(subtries, func(a, b subtrie) int { return cmp.Compare(b.size, a.size) })
	var shares [pipelines][]subtrie
	var loads [pipelines]int
	for _, s := range subtries {
		i := slices.Index(loads[:], slices.Min(loads[:]))
		shares[i], loads[i] = append(shares[i], s), loads[i]+s.size
	}
	// The rest of a bank is for stages that must exceed their size.
	if t.capacity = min(2*slices.Max(loads[:])+2*minStage*t.stages, int(bankPairs)/2); t.capacity >= hugeFrom {
		t.memory.UseHugePages(0)
		t.ditMemory.UseHugePages(len(t.dit))
	}
	for i := range t.pipelines {
		t.layOut(&t.pipelines[i], all, shares[i])
	}
	for i := range t.pipelines {
		t.release(&t.pipelines[i])
	}
}

// stageSizes shares a pipeline's capacity out as its pairs are spread over the
// depths. An eighth is spread evenly, for the lengths that are yet to come.
func (t *trie) stageSizes(all []loose, subtries []subtrie) (sizes []int, pairs int) {
	sizes = make([]int, t.stages)
	for _, s := range subtries {
		pairs += s.size
		for _, l := range all[s.first:][:s.size] {
			sizes[l.depth]++
		}
	}
	even := t.stageRoom()
	for i, n := range sizes {
		sizes[i] = even + n*(t.capacity-even*t.stages)/max(pairs, 1)
	}
	return sizes, pairs
}

func (t *trie) stageRoom() int { return max(minStage, t.capacity/8/t.stages) }

// layOut writes subtries to a pipeline's other bank and points the DIT at them.
// Each stage takes the tallest pairs whose parents are placed, up to its share
// of those that remain (the thesis's formula 2.1).
func (t *trie) layOut(pipe *pipeline, all []loose, subtries []subtrie) {
	sizes, remaining := t.stageSizes(all, subtries)
	*pipe = pipeline{bank: pipe.bank ^ 1, stages: make([]stage, t.stages)}
	ready, room := make([][]uint32, t.stages), 0 // ready is by height
	for _, s := range subtries {
		top := s.first + s.size - 1
		ready[all[top].height] = append(ready[all[top].height], uint32(top))
	}
	for _, size := range sizes {
		room += size
	}
	base := pipe.bank * bankPairs
	for i, size := range sizes {
		st := &pipe.stages[i]
		st.base, st.next = base, base
		quota, tallest := (size*remaining+room-1)/room, t.stages-1-i
		var counts [128 + spareStages]int // children join ready for the next stage only
		for height := range ready {
			counts[height] = len(ready[height])
		}
		for height := tallest; height >= 0; height-- {
			n := counts[height]
			if height < tallest { // the tallest cannot wait
				n = min(n, max(quota-st.used, 0))
			}
			for _, index := range ready[height][:n] {
				all[index].moved = pipe.alloc(i)
				for _, child := range all[index].children {
					if child >= inner {
						h := all[child-inner].height
						ready[h] = append(ready[h], child-inner)
					}
				}
			}
			ready[height] = ready[height][n:]
		}
		st.end = base + uint32(max(size, st.used+t.stageRoom()))
		base, remaining, room = st.end, remaining-st.used, room-size
	}
	for _, s := range subtries {
		for _, l := range all[s.first:][:s.size] {
			for side, child := range l.children {
				if child >= inner {
					child = all[child-inner].moved
				}
				t.pairs[l.moved-inner][side] = child
			}
		}
		t.writes += 2 * uint64(s.size)
		t.store(&t.dit[s.index], all[s.first+s.size-1].moved)
	}
}

// release gives the bank that a pipeline has just left back to the kernel.
func (t *trie) release(pipe *pipeline) {
	t.readers.Wait()
	bank := unsafe.Slice((*byte)(unsafe.Pointer(&t.pairs[(pipe.bank^1)*bankPairs])), bankPairs*pairBytes)
	_ = unix.Madvise(bank, unix.MADV_DONTNEED) // on failure the memory merely stays
}
