package filter

import (
	"cmp"
	"math/bits"
	"slices"

	"carom/internal/traffic/abi"
)

// Dividing boxes among hash tables. Each table costs every packet a probe, and
// each box that shares a key costs some packets a comparison.

// tuple says how many leading bits of each field are fixed.
type tuple [fields]uint8

var shifts = [fields]int{sourcePort: abi.KeySourcePort, destinationPort: abi.KeyDestinationPort, protocol: abi.KeyProtocol}

func (b *box) tuple(is6 bool) (t tuple) {
	ones := func(word uint64) uint8 { return uint8(bits.OnesCount64(word)) }
	if t[source], t[destination] = ones(b.mask[0]<<32), ones(b.mask[0]>>32); is6 {
		t[source], t[destination] = ones(b.mask[0])+ones(b.mask[1]), ones(b.mask[2])+ones(b.mask[3])
	}
	for field := sourcePort; field < fields; field++ {
		first, last := b.numbers(shifts[field])
		t[field] = uint8(widthAt(shifts[field]) - bits.Len16(first^last))
	}
	return t
}

func (t tuple) within(o tuple) bool {
	return t[0] <= o[0] && t[1] <= o[1] && t[2] <= o[2] && t[3] <= o[3] && t[4] <= o[4]
}

// table returns one that is keyed by the tuple, and has no slots yet.
func (t tuple) table(is6 bool) (keyed table) {
	from, to := prefixMask(source, int(t[source]), is6), prefixMask(destination, int(t[destination]), is6)
	for i := range keyed.addresses {
		keyed.addresses[i] = from[i] | to[i]
	}
	for field := sourcePort; field < fields; field++ {
		keyed.numbers |= (1<<t[field] - 1) << (shifts[field] + widthAt(shifts[field]) - int(t[field]))
	}
	return keyed
}

type member struct {
	*box
	fixed tuple
}

type group struct {
	table
	members []member
}

// grouper chooses one table after another for the boxes that are left.
type grouper struct {
	is6  bool
	left []member
	// crowd is how many boxes may share a key.
	crowd  int
	counts []uint16
}

// groupRules returns the tables of a family, in the order of their first rules. A table's rules have the same lists.
func groupRules(rules []Rule, is6 bool) (groups []group) {
	boxes, order := map[Lists][]box{}, []Lists{}
	for i := range rules {
		lists := rules[i].Lists
		if _, seen := boxes[lists]; !seen {
			order = append(order, lists)
		}
		boxes[lists] = rules[i].appendBoxes(boxes[lists], uint32(i), is6)
	}
	for _, lists := range order {
		groups = append(groups, groupBoxes(boxes[lists], is6)...)
	}
	slices.SortStableFunc(groups, func(a, b group) int { return cmp.Compare(a.members[0].rule, b.members[0].rule) })
	return groups
}

func groupBoxes(boxes []box, is6 bool) (groups []group) {
	const firstCrowd = 8
	g := &grouper{is6: is6, crowd: firstCrowd}
	for i := range boxes {
		g.left = append(g.left, member{&boxes[i], boxes[i].tuple(is6)})
	}
	for len(g.left) > 0 {
		g.counts = make([]uint16, 8<<bits.Len(uint(len(g.left))))
		t, last := g.choose(), len(groups) == abi.FilterTables-1 || g.crowd > 1<<12
		if last {
			for _, m := range g.left {
				for field := range t {
					t[field] = min(t[field], m.fixed[field])
				}
			}
			return append(groups, group{t.table(is6), g.left})
		}
		var taken, left []member
		g.place(t, g.left, func(m member, fits bool) {
			if fits {
				taken = append(taken, m)
			} else {
				left = append(left, m)
			}
		})
		// A table that takes so few is not worth its probe.
		if len(taken) < len(g.left)/6 {
			g.crowd *= 2
			continue
		}
		groups, g.left = append(groups, group{t.table(is6), taken}), left
	}
	return groups
}

// place returns a score that grows with the members that a table takes, and falls as they crowd.
func (g *grouper) place(t tuple, members []member, each func(m member, fits bool)) (score int) {
	keyed, counts := t.table(g.is6), g.counts[:8<<bits.Len(uint(len(members)))]
	keyed.shift = uint32(64 - bits.Len(uint(len(counts)-1)))
	clear(counts)
	for _, m := range members {
		fits := t.within(m.fixed)
		if fits {
			count := &counts[keyed.hash(&m.value, m.low)]
			if fits = int(*count) < g.crowd; fits {
				score += g.crowd - int(*count)
				*count++
			}
		}
		if each != nil {
			each(m, fits)
		}
	}
	return score
}

// choose climbs from a few starts, one field at a time, to the tuple with the best score.
func (g *grouper) choose() (best tuple) {
	// Neighbouring rules crowd each other, so the sample is of runs.
	const runs, run = 16, 1024
	sample := g.left
	if len(sample) > runs*run {
		sample = nil
		for i := range runs {
			sample = append(sample, g.left[i*(len(g.left)-run)/(runs-1):][:run]...)
		}
	}
	var lengths [fields][]uint8
	for field := range lengths {
		lengths[field] = commonLengths(sample, field)
	}
	scores := map[tuple]int{}
	score := func(t tuple) int {
		if _, ok := scores[t]; !ok {
			scores[t] = g.place(t, sample, nil)
		}
		return scores[t]
	}
	middle := func(field int) uint8 { return lengths[field][len(lengths[field])/2] }
	for _, t := range []tuple{{source: middle(source)}, {destination: middle(destination)}, {source: middle(source), destination: middle(destination)}} {
		for before := -1; score(t) > before; {
			before = score(t)
			for field := range t {
				for _, length := range lengths[field] {
					next := t
					if next[field] = length; score(next) > score(t) || score(next) == score(t) && length > t[field] {
						t = next
					}
				}
			}
		}
		if score(t) >= score(best) {
			best = t
		}
	}
	return best
}

// commonLengths returns 0, the least other length of a field, and some that are spread evenly over the members.
func commonLengths(members []member, field int) []uint8 {
	const steps = 12
	var counts [129]int
	for _, m := range members {
		counts[m.fixed[field]]++
	}
	lengths, seen, all := []uint8{0}, 0, len(members)-counts[0]
	for length := 1; length < len(counts); length++ {
		if n := counts[length]; n > 0 && (seen == 0 || (seen+n)*steps/all > seen*steps/all) {
			lengths = append(lengths, uint8(length))
		}
		seen += counts[length]
	}
	return slices.Clip(lengths)
}
