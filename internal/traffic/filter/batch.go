package filter

import (
	"unsafe"

	"carom/internal/traffic/abi"
)

// BatchSize is the most keys that are looked up together.
const BatchSize = 256

// Batch has the keys of IPv4 packets, field by field. Its lookup takes no
// branch that depends on a packet, so the processor overlaps many.
type Batch struct {
	Addresses, Numbers [BatchSize]uint64
	Bits               [BatchSize]uint32
	// best has the rule of each key's best entry so far, above the entry's line.
	best [BatchSize]uint64
	// work has the comparisons to make: an entry's line above a key's index.
	work [BatchSize*abi.FilterTables + 16]uint32
}

// Lookup4 looks the first n keys up. Found then has the results.
func (f *Filter) Lookup4(b *Batch, n int) {
	lines, none := unsafe.Pointer(&f.Lines[0]), uint64(len(f.Rules)-1)<<32|lastResort
	for i := range b.best[:n] {
		b.best[i] = none
	}
	tables, work := lineAs[header](f, 0)[0], 0
	for i := range tables.count {
		t := lineAs[table](f, tables.first+i)
		work += probe(b, n, t, unsafe.Pointer(&f.Lines[t.slots]), &b.work[work])
	}
	for work > 0 {
		work = compare(b, work, lines)
	}
}

// Found returns the entry for a key of the last Lookup4.
func (f *Filter) Found(b *Batch, i int) *Entry {
	return entryAt(unsafe.Pointer(unsafe.SliceData(f.Lines)), uint32(b.best[uint8(i)]))
}

func entryAt(lines unsafe.Pointer, at uint32) *Entry {
	return (*Entry)(unsafe.Add(lines, uintptr(at)*unsafe.Sizeof(Line{})))
}

// probePortable notes work for each of n keys whose slot is in use, and returns how much.
func probePortable(b *Batch, n int, t *table, slots unsafe.Pointer, work *uint32) (found int) {
	addresses, numbers, shift := t.addresses[0], t.numbers, t.shift&63
	for i := range b.Addresses[:n] {
		at := *(*uint32)(unsafe.Add(slots, mix(b.Addresses[i]&addresses, b.Numbers[i]&numbers)>>shift*4))
		*(*uint32)(unsafe.Add(unsafe.Pointer(work), found*4)) = at<<8 | uint32(i)
		found += int(-uint64(at) >> 63)
	}
	return found
}

// comparePortable does so much work, and returns how much that leaves: the entries after those that failed.
func comparePortable(b *Batch, work int, lines unsafe.Pointer) (left int) {
	for _, w := range b.work[:work] {
		i, e := uint8(w), entryAt(lines, w>>8)
		differences := e.differences(b.Addresses[i], b.Numbers[i], b.Bits[i])
		failed := uint64(int64(differences|-differences) >> 63)
		b.best[i] = min(b.best[i], uint64(e.Rule)<<32|uint64(w>>8)|failed)
		*(*uint32)(unsafe.Add(unsafe.Pointer(&b.work), left*4)) = w + 1<<8
		left += int(failed & uint64(e.more))
	}
	return left
}

var probe, compare = probePortable, comparePortable
