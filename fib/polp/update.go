package polp

import (
	"sync/atomic"

	"carom/fib"
	"carom/fib/internal/family"
)

// Each answer changes by one store to a leaf. Adding, moving and removing
// pairs changes no answer.

func (t *trie) Get(p family.Prefix) fib.Group { return t.routes[p] }

func (t *trie) Add(p family.Prefix, group fib.Group) bool {
	if p.Bits > t.split && !t.extend(p) {
		return false
	}
	t.lengths[p.Bits]++
	t.Replace(p, group)
	return true
}

func (t *trie) Replace(p family.Prefix, group fib.Group) {
	t.routes[p] = group
	t.push(p, leaf(p.Bits, group))
}

func (t *trie) Remove(p family.Prefix) {
	delete(t.routes, p)
	t.lengths[p.Bits]--
	var cover uint32
	for bits := p.Bits - 1; bits >= 0 && cover == 0; bits-- {
		if t.lengths[bits] > 0 {
			if group := t.routes[family.Truncate(p.Addr, bits)]; group != fib.NoRoute {
				cover = leaf(bits, group)
			}
		}
	}
	t.push(p, cover)
	if root := t.root(p.Addr); p.Bits > t.split {
		pipe := t.pipelineOf(*root)
		t.prune(pipe, root, t.split, p)
		pipe.collect(t.readers)
	}
}

func (t *trie) store(at *uint32, node uint32) {
	atomic.StoreUint32(at, node)
	t.writes++
}

func (t *trie) child(node uint32, p family.Prefix, depth int) *uint32 {
	return &t.pairs[node-inner][family.Bit(p.Addr, depth)]
}

// push writes a leaf wherever under a prefix no longer one has been pushed.
func (t *trie) push(p family.Prefix, value uint32) {
	if p.Bits < t.split {
		roots := t.dit[p.Addr.Hi>>(64-t.split):][:1<<(t.split-p.Bits)]
		for i := range roots {
			t.pushBelow(&roots[i], p.Bits, value)
		}
		return
	}
	at := t.root(p.Addr)
	for depth := t.split; depth < p.Bits; depth++ {
		at = t.child(*at, p, depth)
	}
	t.pushBelow(at, p.Bits, value)
}

func (t *trie) pushBelow(at *uint32, bits int, value uint32) {
	if node := *at; node >= inner {
		t.pushBelow(&t.pairs[node-inner][0], bits, value)
		t.pushBelow(&t.pairs[node-inner][1], bits, value)
	} else if leafBits(node) <= bits {
		// Nothing is published through a leaf, so an aligned store will do.
		*at = value
		t.writes++
	}
}

// prune removes the pairs on a deleted prefix's path that only repeat a leaf
// pushed from above them.
func (t *trie) prune(pipe *pipeline, at *uint32, depth int, p family.Prefix) {
	node := *at
	if depth+1 < p.Bits {
		t.prune(pipe, t.child(node, p, depth), depth+1, p)
	}
	if c := t.pairs[node-inner]; c[0] == c[1] && leafBits(c[0]) <= depth {
		t.store(at, c[0])
		pipe.retire(node)
		t.byDepth[depth]--
	}
}

// extend grows the trie down to a prefix, trying the cheaper ways first.
func (t *trie) extend(p family.Prefix) bool {
	if t.pipelineFor(p).used+p.Bits > t.maxPairs {
		return false
	}
	if t.place(p) || t.shift(p) {
		return true
	}
	if !t.remapOne(t.pipelineFor(p)) {
		t.remapAll()
	}
	// A remapping leaves room in every stage, so at worst a shift is needed.
	return t.place(p) || t.shift(p)
}

// pipelineFor returns the pipeline of a prefix's subtrie. A new subtrie goes to
// the emptiest.
func (t *trie) pipelineFor(p family.Prefix) *pipeline {
	if root := *t.root(p.Addr); root >= inner {
		return t.pipelineOf(root)
	}
	return t.emptiest()
}

// place puts each missing pair of a path in the first stage after its parent's
// that has room. It changes nothing if the stages run out.
func (t *trie) place(p family.Prefix) bool {
	at, depth, parent := t.root(p.Addr), t.split, uint32(0)
	for ; depth < p.Bits && *at >= inner; depth++ {
		parent = *at
		at = t.child(parent, p, depth)
	}
	if depth == p.Bits {
		return true
	}
	pipe, stage := t.pipelineFor(p), -1
	if parent != 0 {
		stage = pipe.stageOf(parent)
	}
	var plan [128]int16
	for d := depth; d < p.Bits; d++ {
		if stage = pipe.roomAfter(stage); stage == t.stages {
			return false
		}
		plan[d] = int16(stage)
	}
	t.follow(pipe, p, at, depth, &plan)
	return true
}

// shift is place after moving the pairs that the path already has to the
// earliest stages with room.
func (t *trie) shift(p family.Prefix) bool {
	var plan [128]int16
	pipe, node, stage := t.pipelineFor(p), *t.root(p.Addr), -1
	for depth := t.split; depth < p.Bits; depth++ {
		if stage = pipe.roomAfter(stage); node >= inner {
			stage, node = min(stage, pipe.stageOf(node)), *t.child(node, p, depth)
		}
		if stage == t.stages {
			return false
		}
		plan[depth] = int16(stage)
	}
	t.remedy.shifts++
	t.follow(pipe, p, t.root(p.Addr), t.split, &plan)
	pipe.collect(t.readers)
	return true
}

// follow creates or moves the pairs of a path, from a depth on, so that each is
// in the stage that the plan gives for its depth.
func (t *trie) follow(pipe *pipeline, p family.Prefix, at *uint32, depth int, plan *[128]int16) {
	for ; depth < p.Bits; depth++ {
		if old, stage := *at, int(plan[depth]); old < inner || pipe.stageOf(old) != stage {
			node := pipe.alloc(stage)
			if old < inner {
				t.pairs[node-inner] = pair{old, old}
				t.byDepth[depth]++
			} else {
				t.pairs[node-inner] = t.pairs[old-inner]
				pipe.retire(old)
			}
			t.writes += 2
			t.store(at, node)
		}
		at = t.child(*at, p, depth)
	}
}
