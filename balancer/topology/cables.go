package topology

import (
	"cmp"
	"slices"
)

// Cables groups the links of a valid topology into cables, each the indices of
// two opposite links, or of one link that has no opposite. They are sorted by
// the names of their ends.
func (t *Topology) Cables() [][]int {
	ends := func(l Link) (string, string) {
		a, b := t.Routers[l.From].Name, t.Routers[l.To].Name
		return min(a, b), max(a, b)
	}
	bundle := func(a, b Link) int {
		a1, a2 := ends(a)
		b1, b2 := ends(b)
		return cmp.Or(cmp.Compare(a1, b1), cmp.Compare(a2, b2), cmp.Compare(a.Cable, b.Cable))
	}
	order := make([]int, len(t.Links))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(i, j int) int {
		a, b := t.Links[i], t.Links[j]
		if c := cmp.Or(bundle(a, b), cmp.Compare(t.Routers[a.From].Name, t.Routers[b.From].Name),
			cmp.Compare(a.Cost, b.Cost), cmp.Compare(b.Capacity, a.Capacity)); c != 0 {
			return c
		}
		switch {
		case a.StayAwake == b.StayAwake:
			return i - j
		case a.StayAwake:
			return -1
		}
		return 1
	})
	var cables [][]int
	for len(order) > 0 {
		first := t.Links[order[0]]
		var forth, back []int
		for ; len(order) > 0 && bundle(first, t.Links[order[0]]) == 0; order = order[1:] {
			if t.Links[order[0]].From == first.From {
				forth = append(forth, order[0])
			} else {
				back = append(back, order[0])
			}
		}
		paired := min(len(forth), len(back))
		for i := range paired {
			cables = append(cables, []int{forth[i], back[i]})
		}
		for _, l := range slices.Concat(forth[paired:], back[paired:]) {
			cables = append(cables, []int{l})
		}
	}
	return cables
}
