package pipeline

import "math/bits"

// The loops of fastpath.go and balance.go have twins in assembly, which take
// what they can of a batch and leave the rest to them.

// Kernels is a set of those twins.
type Kernels struct {
	Name string
	// lanes is how many packets are checked at once, or 0 for no assembly.
	lanes int
}

var portable = Kernels{Name: "portable"}

func (p *Pipeline) usesAssembly() bool { return p.Kernels.lanes > 0 && assemblyPath.Covers(p.features) }

// laneSet has a bit for each packet of a batch.
type laneSet [BatchSize / 64]uint64

func (s *laneSet) count() int {
	return bits.OnesCount64(s[0]) + bits.OnesCount64(s[1]) + bits.OnesCount64(s[2]) + bits.OnesCount64(s[3])
}

// parseVector is parse for the packets of one family, in whole vectors. It
// returns how many it took, and the others.
func (p *Pipeline) parseVector(batch []Desc, is4 bool, self uint32) (taken int, rest []Desc) {
	n := len(batch) &^ (p.Kernels.lanes - 1)
	if n == 0 {
		return 0, batch
	}
	var ordinary laneSet
	p.check(batch[:n], is4, self, &ordinary)
	switch taken = ordinary.count(); {
	case taken == 0:
		return 0, batch
	case taken == n:
		return n, batch[n:]
	case is4:
		pack(&ordinary, &p.v4, &p.dst4)
	default:
		pack(&ordinary, &p.v6, &p.dst6)
	}
	return taken, ordinary.others(batch[:0], batch, n)
}

// firstLanes returns the set of the first n packets.
func firstLanes(n int) (s laneSet) {
	for word := range (n + 63) / 64 {
		s[word] = 1<<min(n-64*word, 64) - 1
	}
	return s
}

// others appends to a list the packets of a batch that are not among the first n's chosen.
func (s *laneSet) others(list, batch []Desc, n int) []Desc {
	for word, all := range firstLanes(n) {
		for others := all &^ s[word]; others != 0; others &= others - 1 {
			list = append(list, batch[64*word+bits.TrailingZeros64(others)])
		}
	}
	return append(list, batch[n:]...)
}

// pack moves the chosen packets, with their destinations, to the front.
func pack[A any](chosen *laneSet, to *parsed, destinations *[BatchSize]A) {
	var n uint8
	for word, set := range chosen {
		for ; set != 0; set, n = set&(set-1), n+1 {
			i := uint8(64*word + bits.TrailingZeros64(set))
			to.descs[n], to.hashes[n], destinations[n] = to.descs[i], to.hashes[i], destinations[i]
		}
	}
}
