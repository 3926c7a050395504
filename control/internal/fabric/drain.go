package fabric

import (
	"container/heap"
	"slices"
	"sort"
)

// Routers do not all act on a new cost at the same instant. If one that has the
// old routes can send to one that has the new, and get the packet back, packets
// loop and are lost. So a cost moves in steps small enough that the old and the
// new shortest paths to any destination form no cycle together. A step of one
// always is, so the cost gets there.

// NextCost returns the furthest that a link's cost can move towards a target
// in one loop-free step.
func (m *Model) NextCost(link int, target uint32) uint32 {
	d, from := newDrain(m, link), int(m.Links[link].Cost)
	direction, distance := 1, int(target)-from
	if distance < 0 {
		direction, distance = -1, -distance
	}
	step := sort.Search(distance, func(i int) bool { return d.loops(int64(from), int64(from+direction*(i+1))) })
	return uint32(from + direction*min(max(step, 1), distance))
}

const unreachable = 1 << 50

type drain struct {
	*Model
	link    int
	out, in [][]int // links by node
	// to[d][x] is the distance from x to d without the link.
	to [][]int64
}

func newDrain(m *Model, link int) *drain {
	d := &drain{Model: m, link: link, out: make([][]int, len(m.Nodes)), in: make([][]int, len(m.Nodes))}
	for i, l := range m.Links {
		d.out[l.From], d.in[l.To] = append(d.out[l.From], i), append(d.in[l.To], i)
	}
	for destination := range m.Nodes {
		d.to = append(d.to, d.distances(destination))
	}
	return d
}

type reached struct {
	distance int64
	node     int
}

type frontier []reached

func (f frontier) Len() int           { return len(f) }
func (f frontier) Less(i, j int) bool { return f[i].distance < f[j].distance }
func (f frontier) Swap(i, j int)      { f[i], f[j] = f[j], f[i] }
func (f *frontier) Push(x any)        { *f = append(*f, x.(reached)) }
func (f *frontier) Pop() any {
	last := (*f)[len(*f)-1]
	*f = (*f)[:len(*f)-1]
	return last
}

func (d *drain) distances(destination int) []int64 {
	distance := slices.Repeat([]int64{unreachable}, len(d.Nodes))
	for f := (&frontier{{0, destination}}); f.Len() > 0; {
		if next := heap.Pop(f).(reached); distance[next.node] == unreachable {
			distance[next.node] = next.distance
			for _, i := range d.in[next.node] {
				if i != d.link {
					heap.Push(f, reached{next.distance + int64(d.Links[i].Cost), d.Links[i].From})
				}
			}
		}
	}
	return distance
}

// onPath reports whether link i leads towards a destination when the drained link has a cost.
func (d *drain) onPath(i, destination int, cost int64) bool {
	drained, l := d.Links[d.link], d.Links[i]
	distance := func(x int) int64 {
		return min(d.to[destination][x], d.to[drained.From][x]+cost+d.to[destination][drained.To])
	}
	own := int64(l.Cost)
	if i == d.link {
		own = cost
	}
	return distance(l.From) < unreachable && distance(l.From) == own+distance(l.To)
}

// loops reports whether routes for two costs of the link can form a cycle.
func (d *drain) loops(a, b int64) bool {
	const unseen, open, closed = 0, 1, 2
	state := make([]uint8, len(d.Nodes))
	var cyclic func(x, destination int) bool
	cyclic = func(x, destination int) bool {
		state[x] = open
		for _, i := range d.out[x] {
			next := d.Links[i].To
			if state[next] != closed && (d.onPath(i, destination, a) || d.onPath(i, destination, b)) && (state[next] == open || cyclic(next, destination)) {
				return true
			}
		}
		state[x] = closed
		return false
	}
	for destination := range d.Nodes {
		clear(state)
		for x := range d.Nodes {
			if state[x] == unseen && cyclic(x, destination) {
				return true
			}
		}
	}
	return false
}
