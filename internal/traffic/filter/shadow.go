package filter

// Unreachable returns the rules that no packet can reach, each with the earlier
// rule that takes its packets, or with -1 if it contradicts itself. It does not
// find a rule that several others only cover together, and on a list that is slow to search it gives up.
func (f *Filter) Unreachable() map[int]int {
	found, budget := map[int]int{}, 50_000_000
	var boxes []box
rules:
	for i, r := range f.Rules[:len(f.Rules)-1] {
		by := -1
		for _, is6 := range []bool{false, true} {
			boxes = r.appendBoxes(boxes[:0], uint32(i), is6)
			for j := range boxes {
				if by = f.shadow(&boxes[j], is6, &budget); by < 0 {
					continue rules
				}
			}
		}
		found[i] = by
	}
	return found
}

// shadow returns an earlier rule with an entry that holds all of a box, or -1.
func (f *Filter) shadow(b *box, is6 bool, budget *int) int {
	family := familyOf(is6)
	tables := lineAs[header](f, 0)[family]
	for i := range tables.count {
		t := lineAs[table](f, tables.first+i)
		if lists := f.Rules[t.firstRule].Lists; lists != (Lists{}) && lists != f.Rules[b.rule].Lists {
			continue
		}
		for at := f.slots(t)[t.hash(&b.value, b.low)]; at != 0 && *budget > 0; at += 1 + family {
			e := lineAs[Entry](f, at)
			if *budget--; e.Rule >= b.rule {
				break
			}
			holds := e.differences(b.value[0], b.low, b.bits.Value)|e.differences(b.value[0]|^b.mask[0], b.high, b.bits.Value|^b.bits.Mask) == 0
			if holds && is6 {
				w := lineAs[wide](f, at+1)
				holds = w.holds(&b.value) && w.holds(&[4]uint64{0, b.value[1] | ^b.mask[1], b.value[2] | ^b.mask[2], b.value[3] | ^b.mask[3]})
			}
			if holds && !e.Continue {
				return int(e.Rule)
			} else if e.more == 0 {
				break
			}
		}
	}
	return -1
}
