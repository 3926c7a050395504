package filter

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"math"
	"math/bits"
	"net/netip"
	"slices"
	"sort"
	"unsafe"
)

// A long list of prefixes is not multiplied out into boxes. It stands before the
// tables of its rules, and a packet probes those only if its address is listed.

// MaxListed bounds the prefixes of one configuration's Lists. A list counts once for each filter that has it.
const MaxListed = 8_000_000

// List is a set of addresses. It is never changed.
type List struct {
	// families has IPv4 and then IPv6, each nil if there is no such prefix.
	families [2]ranges
	sieves   [2]sieve
}

// ranges is one family of a list, as it lies in a filter's lines. An edge is an
// address at which a listed range starts, or the first after one. So an address
// is listed if an odd number of edges lie at or below it.
//
// The first word is a shift, and the second the place of the edges. The index
// follows: for an address's first word so shifted, how many edges lie below all
// such addresses. The edges are in order, with one word each for IPv4 and four for IPv6.
type ranges []uint32

const (
	shiftWord = iota
	edgesWord
	indexWord
)

// number is an address of either family, starting at the top bit.
type number struct{ high, low uint64 }

func (n number) compare(o number) int {
	if n.high != o.high {
		return cmp.Compare(n.high, o.high)
	}
	return cmp.Compare(n.low, o.low)
}

// span has the first and the last number of a prefix.
type span struct{ first, last number }

func spanOf(p netip.Prefix) span {
	bytes := p.Masked().Addr().As16()
	first := number{be.Uint64(bytes[:]), be.Uint64(bytes[8:])}
	if p.Addr().Is4() {
		first = number{high: first.low << 32}
	}
	const ones = uint64(math.MaxUint64)
	return span{first, number{first.high | ones>>p.Bits(), first.low | ones>>max(p.Bits()-64, 0)}}
}

// NewList returns the addresses that any of some prefixes holds.
func NewList(prefixes []netip.Prefix) *List {
	var spans [2][]span
	for _, p := range prefixes {
		family := familyOf(p.Addr().Is6())
		spans[family] = append(spans[family], spanOf(p))
	}
	l := &List{}
	for family, width := range [2]int{1, 4} {
		if len(spans[family]) > 0 {
			edges := edgesOf(spans[family])
			l.families[family] = newRanges(edges, width)
			l.sieves[family] = newSieve(edges)
		}
	}
	return l
}

// String returns a digest, which lists with the same addresses share.
func (l *List) String() string {
	digest := sha256.New()
	for _, r := range l.families {
		digest.Write(be.AppendUint32(nil, uint32(len(r))))
		digest.Write(unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(r))), 4*len(r)))
	}
	return hex.EncodeToString(digest.Sum(nil))
}

// edgesOf joins the spans that overlap or touch.
func edgesOf(spans []span) (edges []number) {
	slices.SortFunc(spans, func(a, b span) int { return a.first.compare(b.first) })
	for _, s := range spans {
		low, carry := bits.Add64(s.last.low, 1, 0)
		high, overflow := bits.Add64(s.last.high, 0, carry)
		after, last := number{high, low}, len(edges)-1
		switch {
		case last < 0 || s.first.compare(edges[last]) > 0:
			edges = append(edges, s.first, after)
		case overflow != 0 || after.compare(edges[last]) > 0:
			edges[last] = after
		}
		if overflow != 0 { // nothing lies after the last address
			return edges[:len(edges)-1]
		}
	}
	return edges
}

// newRanges makes an index with about one place for each edge, up to a limit.
func newRanges(edges []number, width int) ranges {
	const mostIndexBits = 21
	indexBits := min(bits.Len(uint(len(edges))), mostIndexBits)
	r := make(ranges, indexWord+1<<indexBits+1, indexWord+1<<indexBits+1+width*len(edges))
	r[shiftWord], r[edgesWord] = uint32(32-indexBits), uint32(len(r))
	index := r[indexWord:]
	for _, e := range edges {
		words := [4]uint32{uint32(e.high >> 32), uint32(e.high), uint32(e.low >> 32), uint32(e.low)}
		index[words[0]>>r[shiftWord]+1]++
		r = append(r, words[:width]...)
	}
	for i := 1; i < len(index); i++ {
		index[i] += index[i-1]
	}
	return r
}

// holds reports whether an address is listed. It has as many words as an edge.
func (r ranges) holds(address []uint32) bool {
	place := indexWord + address[0]>>r[shiftWord]
	below, edges, width := int(r[place]), r[r[edgesWord]:], len(address)
	below += sort.Search(int(r[place+1])-below, func(i int) bool {
		return slices.Compare(edges[(below+i)*width:][:width], address) > 0
	})
	return below%2 == 1
}

// addressOf returns the words of a key's source or destination.
func (k *Key) addressOf(field int, room *[4]uint32) []uint32 {
	if !k.Is6 {
		room[0] = bits.ReverseBytes32(uint32(k.Addresses[0] >> (32 * field)))
		return room[:1]
	}
	for i := range room {
		room[i] = bits.ReverseBytes32(uint32(k.Addresses[2*field+i/2] >> (32 * (i % 2))))
	}
	return room[:]
}

// rangesAt returns those that start at a line.
func (f *Filter) rangesAt(line uint32) ranges {
	return unsafe.Slice((*uint32)(unsafe.Pointer(&f.Lines[line])), (len(f.Lines)-int(line))*wordsInLine)
}

// admits reports whether a key's addresses are in the lists that stand before a table.
func (f *Filter) admits(t *table, k *Key) bool {
	var room [4]uint32
	for field, line := range t.lists {
		if line != 0 && !f.rangesAt(line).holds(k.addressOf(field, &room)) {
			return false
		}
	}
	return true
}

// Lists are those of a rule's source and destination. nil holds every address.
type Lists [2]*List

// allow reports whether the lists have addresses of a family.
func (l Lists) allow(is6 bool) bool {
	return !slices.ContainsFunc(l[:], func(one *List) bool { return one != nil && one.families[familyOf(is6)] == nil })
}

// listUse is a table's need for one family of a list.
type listUse struct {
	table uint32
	lists Lists
	is6   bool
}

// addLists comes last, so that the entries have low lines. Each list is copied once.
func (f *Filter) addLists(uses []listUse) {
	lines := map[*ranges]uint32{}
	for _, use := range uses {
		for field, list := range use.lists {
			if list == nil {
				continue
			}
			r := &list.families[familyOf(use.is6)]
			if lines[r] == 0 {
				lines[r] = f.grow((len(*r) + wordsInLine - 1) / wordsInLine)
				copy(f.rangesAt(lines[r]), *r)
			}
			lineAs[table](f, use.table).lists[field] = lines[r]
		}
	}
}
