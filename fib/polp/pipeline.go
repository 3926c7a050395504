package polp

import (
	"sort"

	"carom/fib"
	"carom/fib/internal/arena"
	"carom/internal/linux/hugemem"
)

// bankPairs is the address space of a bank, usually 1 GiB. A pipeline has two, so that
// it can be remapped into one while lookups read the other.
var bankPairs = uint32(hugemem.Fit(1<<27, 2*pipelines*pairBytes))

// pipeline is a series of stage memories, back to back in a bank.
type pipeline struct {
	bank   uint32
	stages []stage
	used   int
	limbo  arena.Limbo[uint32]
}

// stage is the pairs from base up to end. Those from next on were never used.
type stage struct {
	base, next, end uint32
	free            []uint32
	used            int
}

func (s *stage) hasRoom() bool { return len(s.free) > 0 || s.next < s.end }

func (t *trie) pipelineOf(node uint32) *pipeline { return &t.pipelines[(node-inner)/bankPairs/2] }

func (t *trie) emptiest() *pipeline {
	best := &t.pipelines[0]
	for i := range t.pipelines {
		if t.pipelines[i].used < best.used {
			best = &t.pipelines[i]
		}
	}
	return best
}

// stageOf returns the stage that holds an inner node's children.
func (p *pipeline) stageOf(node uint32) int {
	return sort.Search(len(p.stages), func(i int) bool { return node-inner < p.stages[i].end })
}

// roomAfter returns the first later stage with a free pair, or len(p.stages).
func (p *pipeline) roomAfter(stage int) int {
	for stage++; stage < len(p.stages) && !p.stages[stage].hasRoom(); stage++ {
	}
	return min(stage, len(p.stages))
}

// alloc returns an inner node that points to a free pair of a stage with room.
func (p *pipeline) alloc(stage int) uint32 {
	s := &p.stages[stage]
	s.used++
	p.used++
	if n := len(s.free); n > 0 {
		node := s.free[n-1]
		s.free = s.free[:n-1]
		return node
	}
	s.next++
	return inner | (s.next - 1)
}

// retire frees an inner node's children once no lookup can be reading them.
func (p *pipeline) retire(node uint32) {
	p.stages[p.stageOf(node)].used--
	p.used--
	p.limbo.Add(node)
}

func (p *pipeline) collect(readers *fib.Readers) {
	for _, node := range p.limbo.Collect(readers) {
		s := &p.stages[p.stageOf(node)]
		s.free = append(s.free, node)
	}
}
