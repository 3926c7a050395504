// Package conntable is the table of the connections that Carom forwards in Linux's place.
//
// One goroutine writes it. The workers and the XDP programs read the same memory
// without locks, and bpf/connections.h has the same structures. The memory is a header,
// then an index, then the records. The index is a hash table with linear probing, and has
// a slot for each direction of each connection. A reader may miss a slot that is being
// moved. That is harmless, because a packet that is not found goes to Linux.
package conntable

import (
	"iter"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
	"unsafe"

	"carom/internal/traffic/abi"
	"carom/internal/traffic/prefetch"
)

// The capacities that a table can have are the powers of two between these.
const (
	MinCapacity = 1 << 12
	MaxCapacity = 1 << abi.ConnectionBits
)

// Direction is Original or Reply.
type Direction uint8

// The directions. Original is that of the connection's first packet.
const (
	Original Direction = iota
	Reply
)

// Way is the interfaces by which Linux has forwarded a direction. It is zero while that direction stays with Linux.
type Way struct{ In, Out uint32 }

// Record is a connection. Forwarding IPv4 reads only its first cache line.
type Record struct {
	// First and Rest are the first address word and the rest of each direction's tuple, as its packets come in.
	First, Rest [2]uint64
	ways        [2]atomic.Uint64
	// Used is set by each packet, and Ended by one that opens or closes a TCP connection.
	Used, Ended atomic.Bool
	_           [8]byte

	wide [2][3]uint64
	Notes
	live bool
}

// Notes are the writer's own.
type Notes struct {
	// ID is the one that connection tracking has given.
	ID uint32
	// Due is when the writer next looks at the connection, on its own clock.
	Due uint32
	// Silent means that the kernel will not announce its end.
	Silent bool
}

// Tuple returns that of a direction's packets as they come in.
func (r *Record) Tuple(d Direction) Tuple {
	t := Tuple{Addrs: [4]uint64{r.First[d&1]}, Rest: r.Rest[d&1]}
	if t.Is6() {
		copy(t.Addrs[1:], r.wide[d&1][:])
	}
	return t
}

// Translated returns the tuple of a direction's packets as they leave.
func (r *Record) Translated(d Direction) Tuple { return r.Tuple(d ^ 1).Inverse() }

// Way returns that of a direction.
func (r *Record) Way(d Direction) Way {
	both := r.ways[d&1].Load()
	return Way{In: uint32(both), Out: uint32(both >> 32)}
}

// SetWay lets the readers forward a direction.
func (r *Record) SetWay(d Direction, w Way) { r.ways[d&1].Store(uint64(w.In) | uint64(w.Out)<<32) }

// header is the first row of the memory.
type header struct {
	salt uint64
	// shift leaves the bits of a hash that choose a slot.
	shift uint32
	// records is the row at which they start.
	records uint32
}

// A slot of the index is 0, or has from its top down: a tag from the hash, a record's number and a direction.
const (
	tagShift       = abi.ConnectionBits + 1
	slotsPerRecord = 4
	rowSize        = 4 * abi.RowWords
)

// Table has a fixed capacity.
type Table struct {
	header
	index   []atomic.Uint32
	records []Record
	// FD is that of the BPF array which holds the memory, or 0.
	FD int

	// The rest is the writer's. The records from fresh on have never been used.
	count, fresh int
	// removed are the records that readers may still be reading, and free those that none is.
	removed, free []uint32
}

// Size returns the bytes that a table needs.
func Size(capacity int) int {
	return rowSize + capacity*(slotsPerRecord*4+int(unsafe.Sizeof(Record{})))
}

// New lays an empty table out in zeroed memory of its Size.
func New(memory []byte, capacity int) *Table {
	slots := capacity * slotsPerRecord
	t := &Table{header: header{
		salt: rand.Uint64(), shift: uint32(64 - bits.TrailingZeros(uint(slots))), records: uint32(1 + slots/abi.RowWords),
	}}
	*(*header)(unsafe.Pointer(&memory[0])) = t.header
	t.index = unsafe.Slice((*atomic.Uint32)(unsafe.Pointer(&memory[rowSize])), slots)
	t.records = unsafe.Slice((*Record)(unsafe.Pointer(&memory[t.header.records*rowSize])), capacity)
	return t
}

// Salt is that of the table's hashes.
func (t *Table) Salt() uint64 { return t.salt }

// Len returns the number of connections.
func (t *Table) Len() int { return t.count }

// Capacity returns the most that there can be.
func (t *Table) Capacity() int { return len(t.records) }

// Room returns how many can be added before the next Reuse.
func (t *Table) Room() int { return len(t.records) - t.fresh + len(t.free) }

// tagOf is never 0.
func tagOf(hash uint64) uint32 { return uint32(hash)>>tagShift | 1 }

// Home returns the slot at which a search starts.
func (t *Table) Home(hash uint64) uint32 { return t.index[hash>>(t.shift&63)].Load() }

// PlaceOf returns that of a hash's Home in the index.
func (t *Table) PlaceOf(hash uint64) uint32 { return uint32(hash >> (t.shift & 63)) }

// FetchSlots starts to bring some places of the index into the cache.
func (t *Table) FetchSlots(places []uint32) { prefetch.Items(unsafe.Pointer(&t.index[0]), 4, places) }

// NumberOf returns that of the record which a slot leads to.
func NumberOf(slot uint32) uint32 { return slot >> 1 & (MaxCapacity - 1) }

// FetchRecords starts to bring the first lines of some records into the cache, by their numbers.
func (t *Table) FetchRecords(numbers []uint32) {
	prefetch.Items(unsafe.Pointer(&t.records[0]), unsafe.Sizeof(Record{}), numbers)
}

// Guess returns the first slot that has a hash's tag, or 0. That is the tuple's, if the table has it.
func (t *Table) Guess(hash uint64, home uint32) uint32 {
	at, tag, slot := hash>>(t.shift&63), tagOf(hash), home
	for probe := uint64(1); slot != 0 && slot>>tagShift != tag; probe++ {
		if probe == abi.ConnectionProbes {
			return 0
		}
		slot = t.slot(at + probe).Load()
	}
	return slot
}

// At returns what a slot leads to.
func (t *Table) At(slot uint32) (*Record, Direction) {
	return &t.records[NumberOf(slot)], Direction(slot & 1)
}

func (t *Table) slot(at uint64) *atomic.Uint32 { return &t.index[at&uint64(len(t.index)-1)] }

// search returns the place of a tuple's slot and that slot, or else the place of the first empty one and 0.
// It reports false if it finds neither within the probes that a reader makes.
func (t *Table) search(tuple Tuple) (at uint64, slot uint32, ok bool) {
	hash := tuple.Hash(t.salt)
	for probe := range uint64(abi.ConnectionProbes) {
		at = hash>>t.shift + probe
		slot = t.slot(at).Load()
		if slot == 0 {
			return at, 0, true
		}
		if r, d := t.At(slot); slot>>tagShift == tagOf(hash) && r.Tuple(d) == tuple {
			return at, slot, true
		}
	}
	return 0, 0, false
}

// Find returns the connection that has a tuple, or nil.
func (t *Table) Find(tuple Tuple) (*Record, Direction) {
	_, slot, _ := t.search(tuple)
	if slot == 0 {
		return nil, Original
	}
	return t.At(slot)
}

// Add enters a connection, with neither direction forwarded yet. It returns nil if a tuple is taken,
// or there is no room. About one in a thousand finds none where readers would look, and stays with Linux.
func (t *Table) Add(original, reply Tuple) *Record {
	if t.Room() == 0 {
		return nil
	}
	if len(t.free) == 0 {
		t.free = append(t.free, uint32(t.fresh))
		t.fresh++
	}
	number := t.free[len(t.free)-1]
	t.free = t.free[:len(t.free)-1]
	r := &t.records[number]
	*r = Record{
		First: [2]uint64{original.Addrs[0], reply.Addrs[0]}, Rest: [2]uint64{original.Rest, reply.Rest},
		wide: [2][3]uint64{[3]uint64(original.Addrs[1:]), [3]uint64(reply.Addrs[1:])}, live: true,
	}
	t.count++
	for d, tuple := range [2]Tuple{original, reply} {
		at, taken, ok := t.search(tuple)
		hash := tuple.Hash(t.salt)
		// A reader tries only the first slot with its tag, so it would never get past another.
		if !ok || taken != 0 || t.Guess(hash, t.Home(hash)) != 0 {
			t.Remove(r)
			return nil
		}
		t.slot(at).Store(tagOf(hash)<<tagShift | number<<1 | uint32(d))
	}
	return r
}

// Remove takes a connection out. Its record stays as it is until Reuse.
func (t *Table) Remove(r *Record) {
	for d := range Direction(2) {
		at, slot, _ := t.search(r.Tuple(d))
		if found, _ := t.At(slot); slot != 0 && found == r {
			t.closeGap(at)
		}
	}
	t.retire(r)
}

func (t *Table) retire(r *Record) {
	offset := uintptr(unsafe.Pointer(r)) - uintptr(unsafe.Pointer(&t.records[0]))
	t.removed = append(t.removed, uint32(offset/unsafe.Sizeof(*r)))
	r.live = false
	t.count--
}

// closeGap empties a slot, and moves later ones back so that no search stops short of them.
func (t *Table) closeGap(gap uint64) {
	mask := uint64(len(t.index) - 1)
	for at := gap + 1; ; at++ {
		slot := t.slot(at).Load()
		if slot == 0 {
			break
		}
		r, d := t.At(slot)
		tuple := r.Tuple(d)
		if home := tuple.Hash(t.salt) >> t.shift; (at-home)&mask >= at-gap {
			t.slot(gap).Store(slot)
			gap = at
		}
	}
	t.slot(gap).Store(0)
}

// Clear removes every connection.
func (t *Table) Clear() {
	for i := 0; i < len(t.index) && t.count > 0; i++ {
		if t.index[i].Load() != 0 {
			t.index[i].Store(0)
		}
	}
	for r := range t.All() {
		t.retire(r)
	}
}

// Reuse frees the records that have been removed. wait must return only when no reader can still have one.
func (t *Table) Reuse(wait func()) {
	if len(t.removed) > 0 {
		wait()
		t.free, t.removed = append(t.free, t.removed...), t.removed[:0]
	}
}

// All yields the connections. They may be removed meanwhile.
func (t *Table) All() iter.Seq[*Record] {
	return func(yield func(*Record) bool) {
		for i := range t.fresh {
			if r := &t.records[i]; r.live && !yield(r) {
				return
			}
		}
	}
}

// CopyTo adds the connections to a larger table. Each counts as used there, since packets may still mark the old record.
func (t *Table) CopyTo(larger *Table) {
	for r := range t.All() {
		copied := larger.Add(r.Tuple(Original), r.Tuple(Reply))
		if copied == nil {
			continue
		}
		copied.Notes = r.Notes
		copied.Used.Store(true)
		copied.Ended.Store(r.Ended.Load())
		copied.SetWay(Original, r.Way(Original))
		copied.SetWay(Reply, r.Way(Reply))
	}
}
