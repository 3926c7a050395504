//go:build !amd64

package pipeline

func allKernels() []Kernels { return []Kernels{portable} }

// The portable kernels have no lanes, so nothing calls these.

func (*Pipeline) check([]Desc, bool, uint32, *laneSet) { panic("no vector kernel") }

func (*Pipeline) checkKeys([]Desc, uint32, *laneSet) { panic("no vector kernel") }

func (*Pipeline) sendVector(*parsed, int, int, bool) int { panic("no vector kernel") }

func (*Pipeline) skipVLANsVector(*vlans, []Desc) int { panic("no vector kernel") }

func (*Pipeline) divideVector(*area, *parsed, int, int, int, bool) (int, int) {
	panic("no vector kernel")
}
