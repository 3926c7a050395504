package filter

import (
	"math"
	"math/bits"
	"slices"
	"unsafe"

	"carom/internal/traffic/abi"
)

// MaxEntries bounds the sum of the rules' sizes in one configuration.
const MaxEntries = 1_000_000

// Filter is a list of rules, compiled. It is never changed.
type Filter struct {
	Name string
	// Rules ends with the one for packets that no other matches.
	Rules []Rule
	// Lines are a header, the last rule's entry, and then tables, slots, entries and lists.
	Lines []Line
	// BeyondXDP names the rules that keep XDP from judging some ordinary packets, or is "".
	BeyondXDP string
}

// Line is the unit of a filter's memory. The next four types each fit one, and mirror bpf/filter.h.
type Line [8]uint64

// header has the tables of IPv4 and of IPv6, in the order of their first rules.
type header [2]struct{ first, count uint32 }

type table struct {
	// The bits of a Key that it hashes.
	addresses [4]uint64
	numbers   uint64
	shift     uint32
	// slots is the first of the lines that hold, for each hash, the first of its entries or 0.
	slots     uint32
	firstRule uint32
	// lists are the lines of those that must hold the source and the destination, or 0.
	lists [2]uint32
}

// Entry is a box with its rule's action. The entries of a slot follow each other in the rules' order.
type Entry struct {
	value, mask uint64
	low, high   uint64 // high with its spare bits set
	bits        Bits
	// Rule indexes Filter.Rules.
	Rule    uint32
	Account uint32
	// cost is that of a packet or a byte, and burst is in microseconds.
	cost     uint64
	burst    uint32
	Action   Action
	bytes    bool
	Continue bool
	more     uint8 // 1 if the slot has another entry
}

// wide follows the entry of an IPv6 box.
type wide struct{ value, mask [3]uint64 }

const lastResort, wordsInLine = 1, 16

func lineAs[T header | table | Entry | wide](f *Filter, at uint32) *T {
	return (*T)(unsafe.Pointer(&f.Lines[at]))
}

func (f *Filter) slots(t *table) []uint32 {
	return unsafe.Slice((*uint32)(unsafe.Pointer(&f.Lines[t.slots])), 1<<(64-t.shift))
}

func (t *table) hash(addresses *[4]uint64, numbers uint64) uint64 {
	return mix(foldAddresses(addresses, &t.addresses), numbers&t.numbers) >> (t.shift & 63)
}

// foldAddresses makes one word of the bits that masks select.
func foldAddresses(a, masks *[4]uint64) uint64 {
	return a[0]&masks[0] ^ bits.RotateLeft64(a[1]&masks[1]*abi.MixFinal, 16) ^
		bits.RotateLeft64(a[2]&masks[2]*abi.MixFinal, 32) ^ bits.RotateLeft64(a[3]&masks[3]*abi.MixFinal, 48)
}

func mix(addresses, numbers uint64) uint64 { return addresses*abi.MixFirst + numbers*abi.MixSecond }

func familyOf(is6 bool) uint32 {
	if is6 {
		return 1
	}
	return 0
}

// Compile takes over rules, of which the last needs no matches: it gets what is left.
func Compile(name string, rules []Rule) *Filter {
	f := &Filter{Name: name, Rules: rules, Lines: make([]Line, 2)}
	f.write(lastResort, &box{rule: uint32(len(rules) - 1)}, false)
	var uses []listUse
	for _, is6 := range []bool{false, true} {
		groups := groupRules(rules[:len(rules)-1], is6)
		if len(groups) > abi.FilterTables {
			f.BeyondXDP = "rules of very many shapes, or with many long lists"
		}
		first := f.grow(len(groups))
		tables := &lineAs[header](f, 0)[familyOf(is6)]
		tables.first, tables.count = first, uint32(len(groups))
		for i, g := range groups {
			t := f.fill(g, is6)
			*lineAs[table](f, first+uint32(i)) = t
			uses = append(uses, listUse{first + uint32(i), rules[t.firstRule].Lists, is6})
		}
	}
	f.addLists(uses)
	if slices.ContainsFunc(rules, func(r Rule) bool { return r.Action == Mark || r.Continue }) {
		f.BeyondXDP = "rules that mark, or that go on to later rules"
	}
	return f
}

func (f *Filter) grow(lines int) (first uint32) {
	f.Lines = append(f.Lines, make([]Line, lines)...)
	return uint32(len(f.Lines) - lines)
}

// fill adds a group's slots and entries. Few slots are in use, so that most probes end at once.
func (f *Filter) fill(g group, is6 bool) table {
	const sparse = 1 << 14
	t, stride := g.table, 1+familyOf(is6)
	size := 1 << bits.Len(uint(len(g.members)))
	size = max(2*size, min(32*size, sparse))
	t.shift, t.slots, t.firstRule = uint32(64-bits.Len(uint(size-1))), f.grow(size/wordsInLine), g.members[0].rule
	order := make([]uint64, len(g.members))
	for i, m := range g.members {
		order[i] = t.hash(&m.value, m.low)<<32 | uint64(i)
	}
	slices.Sort(order)
	for i := abi.FilterChain; i < len(order); i++ {
		if order[i]>>32 == order[i-abi.FilterChain]>>32 {
			f.BeyondXDP = "long lists of ranges, flags or lengths"
		}
	}
	at := f.grow(len(order) * int(stride))
	for i, o := range order {
		if slot := &f.slots(&t)[o>>32]; *slot == 0 {
			*slot = at
		}
		if f.write(at, g.members[uint32(o)].box, is6); i+1 < len(order) && order[i+1]>>32 == o>>32 {
			lineAs[Entry](f, at).more = 1
		}
		at += stride
	}
	return t
}

func (f *Filter) write(at uint32, b *box, is6 bool) {
	r, e := &f.Rules[b.rule], lineAs[Entry](f, at)
	*e = Entry{
		value: b.value[0], mask: b.mask[0], low: b.low, high: b.high | abi.KeySpares, bits: b.bits,
		Rule: b.rule, Account: r.Account, Action: r.Action, Continue: r.Continue, bytes: r.Rate.Bytes,
	}
	if r.Action == Police {
		e.cost = uint64(1e9 * abi.TicksPerNanosecond << abi.CostBits / max(r.Rate.PerSecond, minRate))
		e.burst = uint32(min(r.Rate.Burst.Microseconds(), math.MaxUint32))
	}
	if is6 {
		*lineAs[wide](f, at+1) = wide{[3]uint64(b.value[1:]), [3]uint64(b.mask[1:])}
	}
}

// differences is 0 if an entry holds a key, apart from the rest of IPv6's addresses.
func (e *Entry) differences(addresses, numbers uint64, bits uint32) uint64 {
	inside := (numbers + abi.KeySpares - e.low) & (e.high - numbers)
	return (addresses&e.mask ^ e.value) | ^inside&abi.KeySpares | uint64(bits&e.bits.Mask^e.bits.Value)
}

func (w *wide) differences(a *[4]uint64) uint64 {
	return (a[1]&w.mask[0] ^ w.value[0]) | (a[2]&w.mask[1] ^ w.value[1]) | (a[3]&w.mask[2] ^ w.value[2])
}

func (w *wide) holds(a *[4]uint64) bool { return w.differences(a) == 0 }

// Lookup returns the entry of the first rule, from a place in the list on, that matches a key.
func (f *Filter) Lookup(k *Key, from uint32) *Entry {
	family := familyOf(k.Is6)
	best, tables := lineAs[Entry](f, lastResort), lineAs[header](f, 0)[family]
	for i := range tables.count {
		t := lineAs[table](f, tables.first+i)
		if t.firstRule >= best.Rule {
			break
		}
		if t.lists == [2]uint32{} || f.admits(t, k) {
			if at := f.search(t, k, from, best.Rule); at != 0 {
				best = lineAs[Entry](f, at)
			}
		}
	}
	return best
}

// search returns the line of a table's first entry that matches a key, or 0. It tries the rules in a range.
func (f *Filter) search(t *table, k *Key, from, before uint32) uint32 {
	for at := f.slots(t)[t.hash(&k.Addresses, k.Numbers)]; at != 0; at += 1 + familyOf(k.Is6) {
		e := lineAs[Entry](f, at)
		if e.Rule >= before {
			break
		}
		matches := e.Rule >= from && e.differences(k.Addresses[0], k.Numbers, k.Bits) == 0
		if matches && (!k.Is6 || lineAs[wide](f, at+1).holds(&k.Addresses)) {
			return at
		}
		if e.more == 0 {
			break
		}
	}
	return 0
}
