package filter

import (
	"unsafe"

	"carom/internal/traffic/abi"
)

const (
	// BatchSize is the most keys that are looked up together.
	BatchSize = 256
	// maxWork has room for a key in every table, and for a vector's overshoot.
	maxWork = BatchSize*abi.FilterTables + 8
)

// Batch has the keys of one family's packets, field by field. Its lookup takes no
// branch that depends on a packet, so the processor overlaps many.
type Batch struct {
	Addresses, Numbers [BatchSize]uint64
	Bits               [BatchSize]uint32
	// Addresses6 takes the place of Addresses for IPv6.
	Addresses6 [BatchSize][4]uint64
	// best has each key's best result so far: a rule above a task.
	best [BatchSize]uint64
	// tasks are the comparisons to make: an entry's line above a key's index.
	tasks [maxWork]uint32
	// places has each key's slot in the table that AVX2 is probing.
	places [BatchSize]uint32 //nolint:unused // by the assembly
	// The AVX-512 code has each task above its key's bits, and carries the rest of the key along.
	vectorTasks, vectorAddresses, vectorNumbers, results [maxWork]uint64 //nolint:unused // by the assembly

	searches searches
}

// Lookup4 looks the first n keys up as IPv4. Found then has the results.
func (f *Filter) Lookup4(b *Batch, n int) { f.lookupBatch(b, n, false, loops4) }

// Lookup6 is Lookup4 for IPv6.
func (f *Filter) Lookup6(b *Batch, n int) { f.lookupBatch(b, n, true, loops6) }

// loops are the two of a family's lookup.
type loops struct {
	probe   func(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int
	compare func(b *Batch, work int, lines unsafe.Pointer) (left int)
}

var (
	portable4, portable6 = loops{probePortable, comparePortable}, loops{probe6, compare6}
	// loops4 and loops6 are the fastest that the processor can run.
	loops4, loops6 = portable4, portable6
)

func (f *Filter) lookupBatch(b *Batch, n int, is6 bool, own loops) {
	lines, none := unsafe.Pointer(&f.Lines[0]), uint64(len(f.Rules)-1)<<32|lastResort<<8
	for i := range b.best[:n] {
		b.best[i] = none
	}
	tables, work := lineAs[header](f, 0)[familyOf(is6)], 0
	for i := 0; i < int(tables.count) && n > 0; i++ {
		t := lineAs[table](f, tables.first+uint32(i))
		if t.lists == [2]uint32{} {
			work = own.probe(b, n, t, unsafe.Pointer(&f.Lines[t.slots]), work)
		} else {
			f.searchListed(b, n, t, is6)
		}
	}
	for work > 0 {
		work = own.compare(b, work, lines)
	}
}

// everyKey has the index of each key of a batch.
var everyKey = func() (all [BatchSize]uint8) {
	for i := range all {
		all[i] = uint8(i)
	}
	return all
}()

// searchListed searches a table that has lists, for the keys that are in them.
func (f *Filter) searchListed(b *Batch, n int, t *table, is6 bool) {
	room := everyKey
	keys := room[:n]
	for field, list := range f.Rules[t.firstRule].Lists {
		switch {
		case list == nil:
		case is6:
			keys = list.keepListed6(b, field, keys)
		default:
			keys = list.keepListed4(b, field, keys)
		}
	}
	for _, i := range keys {
		k := Key{Addresses: [4]uint64{b.Addresses[i]}, Numbers: b.Numbers[i], Bits: b.Bits[i], Is6: is6}
		if is6 {
			k.Addresses = b.Addresses6[i]
		}
		if at := f.search(t, &k, 0, uint32(b.best[i]>>32)); at != 0 {
			b.best[i] = uint64(lineAs[Entry](f, at).Rule)<<32 | uint64(at)<<8
		}
	}
}

// Found returns the entry for a key of the last lookup.
func (f *Filter) Found(b *Batch, i int) *Entry {
	return entryAt(unsafe.Pointer(unsafe.SliceData(f.Lines)), uint32(b.best[uint8(i)])>>8)
}

func entryAt(lines unsafe.Pointer, at uint32) *Entry {
	return (*Entry)(unsafe.Add(lines, uintptr(at)*unsafe.Sizeof(Line{})))
}

// probePortable adds to the work a task for each of n keys whose slot is in use.
func probePortable(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int {
	addresses, numbers, shift := t.addresses[0], t.numbers, t.shift&63
	for i := range b.Addresses[:n] {
		at := *(*uint32)(unsafe.Add(slots, mix(b.Addresses[i]&addresses, b.Numbers[i]&numbers)>>shift*4))
		*(*uint32)(unsafe.Add(unsafe.Pointer(&b.tasks), work*4)) = at<<8 | uint32(i)
		work += int(-uint64(at) >> 63)
	}
	return work
}

// comparePortable does so many tasks, and returns how many that leaves: the entries after those
// that failed, unless the key has matched an earlier rule.
func comparePortable(b *Batch, work int, lines unsafe.Pointer) (left int) {
	for _, task := range b.tasks[:work] {
		i, e := uint8(task), entryAt(lines, task>>8)
		differences := e.differences(b.Addresses[i], b.Numbers[i], b.Bits[i])
		failed := uint64(int64(differences|-differences) >> 63)
		b.best[i] = min(b.best[i], uint64(e.Rule)<<32|uint64(task)|failed)
		*(*uint32)(unsafe.Add(unsafe.Pointer(&b.tasks), left*4)) = task + 1<<8
		left += int(failed & uint64(e.more) & e.isBefore(b.best[i]))
	}
	return left
}

// isBefore is 1 if an entry's rule comes before that of a result, and otherwise 0.
func (e *Entry) isBefore(result uint64) uint64 { return (uint64(e.Rule) - result>>32) >> 63 }

// probe6 is probePortable for IPv6.
func probe6(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int {
	masks, numbers, shift := t.addresses, t.numbers, t.shift&63
	for i := range b.Addresses6[:n] {
		sum := foldAddresses(&b.Addresses6[i], &masks)
		at := *(*uint32)(unsafe.Add(slots, mix(sum, b.Numbers[i]&numbers)>>shift*4))
		*(*uint32)(unsafe.Add(unsafe.Pointer(&b.tasks), work*4)) = at<<8 | uint32(i)
		work += int(-uint64(at) >> 63)
	}
	return work
}

// compare6 is comparePortable for IPv6.
func compare6(b *Batch, work int, lines unsafe.Pointer) (left int) {
	for _, task := range b.tasks[:work] {
		i, e := uint8(task), entryAt(lines, task>>8)
		addresses, rest := &b.Addresses6[i], (*wide)(unsafe.Pointer(entryAt(lines, task>>8+1)))
		differences := e.differences(addresses[0], b.Numbers[i], b.Bits[i]) | rest.differences(addresses)
		failed := uint64(int64(differences|-differences) >> 63)
		b.best[i] = min(b.best[i], uint64(e.Rule)<<32|uint64(task)|failed)
		*(*uint32)(unsafe.Add(unsafe.Pointer(&b.tasks), left*4)) = task + 2<<8
		left += int(failed & uint64(e.more) & e.isBefore(b.best[i]))
	}
	return left
}
