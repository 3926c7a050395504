// Package flowtable is a hash table of connections with a fixed capacity.
//
// Workers find and insert without locks; one sweeper removes. Only the client's
// address and port are hashed, so both directions lead to the same entry from
// any worker. Buckets are chains, so an insert fails only when every entry is
// taken. A removed entry is reused once each worker has finished the batch
// that it was in, which also keeps the compare-and-swaps free of ABA.
package flowtable

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
	"time"
	"unsafe"

	"carom/internal/linux/hugemem"
	"carom/internal/traffic/prefetch"
)

const (
	// MaxCapacity and MaxWorkers are the limits of a table.
	MaxCapacity = 1 << indexBits / 4
	MaxWorkers  = 256

	indexBits = 28
	// tick is the unit of times in entries. They wrap after 497 days.
	tick = 10 * time.Millisecond
)

// The reasons for which Insert fails.
var (
	ErrFull  = errors.New("every entry is taken")
	ErrClash = errors.New("the client's port already reaches this backend through another service")
)

// Table holds the flows. Entries are numbered from 1; 0 ends a chain.
type Table struct {
	heads   []atomic.Uint32
	entries []Entry
	seed    [2]uint64
	// order is where a sweep sorts the flows that it may remove.
	order   []uint64
	notes   []atomic.Uint64 // of evicted connections
	release []func()

	_ [64]byte // what follows is written often
	// Entries up to fresh have been used. Those since freed form a stack.
	fresh, free atomic.Uint32
	used, peak  atomic.Int64
	now         atomic.Uint32

	// A worker's epoch is odd while it is in a batch.
	workers [MaxWorkers]struct {
		_     [56]byte
		epoch atomic.Uint64
	}
}

// New allocates a table, whose capacity must be from 1 to MaxCapacity.
func New(capacity int) (*Table, error) {
	t := &Table{seed: [2]uint64{rand.Uint64(), rand.Uint64() | 1}}
	var errs [4]error
	t.heads, errs[0] = allocate[atomic.Uint32](t, 1<<bits.Len(uint(2*capacity-1)))
	t.entries, errs[1] = allocate[Entry](t, capacity+1)
	t.order, errs[2] = allocate[uint64](t, capacity)
	t.notes, errs[3] = allocate[atomic.Uint64](t, max(capacity, minNotes))
	if err := errors.Join(errs[:]...); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func allocate[T any](t *Table, n int) ([]T, error) {
	array, err := hugemem.New[T](n)
	if err != nil {
		return nil, err
	}
	if n*int(unsafe.Sizeof(array.Items[0])) >= hugemem.PageSize {
		array.UseHugePages(0)
	}
	// Touched now, so that no worker waits for a page fault.
	clear(array.Items)
	t.release = append(t.release, array.Free)
	return array.Items, nil
}

// Close frees the memory, which no worker may still use.
func (t *Table) Close() {
	for _, free := range t.release {
		free()
	}
	t.fresh.Store(0)
}

// Capacity returns the most flows that the table holds.
func (t *Table) Capacity() int { return len(t.order) }

// Used returns how many entries are taken.
func (t *Table) Used() int { return int(t.used.Load()) }

// Peak returns the highest that Used has been.
func (t *Table) Peak() int { return int(t.peak.Load()) }

// Bytes returns the table's size in memory.
func (t *Table) Bytes() int {
	return 4*len(t.heads) + int(unsafe.Sizeof(Entry{}))*len(t.entries) + 8*len(t.order) + 8*len(t.notes)
}

// SetTime sets the clock, which must not run backwards.
func (t *Table) SetTime(now time.Duration) { t.now.Store(uint32(now / tick)) }

// Now returns the clock.
func (t *Table) Now() time.Duration { return time.Duration(t.now.Load()) * tick }

// Enter starts a worker's batch. Entries may be used until Leave.
func (t *Table) Enter(worker int) { t.workers[worker].epoch.Add(1) }

// Leave ends a worker's batch.
func (t *Table) Leave(worker int) { t.workers[worker].epoch.Add(1) }

// Wait returns when every batch that was under way has ended.
func (t *Table) Wait() {
	for i := range t.workers {
		epoch := &t.workers[i].epoch
		for seen := epoch.Load(); seen&1 != 0 && epoch.Load() == seen; {
			time.Sleep(20 * time.Microsecond)
		}
	}
}

// Hash is keyed with a secret, so that no sender can aim at one bucket.
func (t *Table) Hash(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a^t.seed[0], b^t.seed[1])
	hi, lo = bits.Mul64(hi^lo, 0x9e3779b97f4a7c15)
	return hi ^ lo
}

// Bucket returns the bucket of a client's address and port.
func (t *Table) Bucket(hi, lo uint64, port uint16) uint32 {
	hi, lo = bits.Mul64(hi+uint64(port)*t.seed[1]^t.seed[0], lo^t.seed[1])
	return uint32(hi^lo>>32) & uint32(len(t.heads)-1)
}

// Buckets returns what a twin of Bucket in assembly needs.
func (t *Table) Buckets() (heads unsafe.Pointer, seed [2]uint64, mask uint32) {
	return unsafe.Pointer(&t.heads[0]), t.seed, uint32(len(t.heads) - 1)
}

// FetchBuckets starts to bring buckets into the cache.
func (t *Table) FetchBuckets(buckets []uint32) {
	prefetch.Items(unsafe.Pointer(&t.heads[0]), 4, buckets)
}

// FirstEntries replaces buckets by the numbers of their first entries.
func (t *Table) FirstEntries(buckets []uint32) {
	heads := t.heads
	for i, bucket := range buckets {
		buckets[i] = heads[bucket].Load()
	}
}

// FetchEntries starts to bring entries into the cache.
func (t *Table) FetchEntries(numbers []uint32) {
	prefetch.Items(unsafe.Pointer(&t.entries[0].next), unsafe.Sizeof(Entry{}), numbers)
}

// At returns the entry with a number from FirstEntries. That of an empty bucket
// matches no flow.
func (t *Table) At(at uint32) *Entry { return &t.entries[at] }

// Find returns a flow, or nil.
func (t *Table) Find(hi, lo uint64, d Direction, tag Tag) *Entry {
	for at := t.heads[t.Bucket(hi, lo, tag.Port())].Load(); at != 0; {
		e := &t.entries[at]
		if e.Tags[d&1] == tag && e.Lo == lo && e.Hi == hi && e.State.Load()&Dead == 0 {
			return e
		}
		at = e.next.Load()
	}
	return nil
}

// Insert adds a flow. If another worker has just added one for the same client
// and service, it returns that.
func (t *Table) Insert(k Key, state uint32) (e *Entry, added bool, err error) {
	head := &t.heads[t.Bucket(k.Hi, k.Lo, k.Tags[FromClient].Port())]
	for at := uint32(0); ; {
		first := head.Load()
		if e = t.Find(k.Hi, k.Lo, FromClient, k.Tags[FromClient]); e == nil {
			if rival := t.Find(k.Hi, k.Lo, FromBackend, k.Tags[FromBackend]); rival != nil {
				if s := rival.State.Load(); rival.Key == k || Closed(s) && rival.Kill(s) {
					continue
				}
				err = ErrClash
			}
		}
		if e != nil || err != nil {
			if at != 0 {
				t.entries[at].State.Or(Dead)
			}
			return e, false, err
		}
		if at == 0 {
			if at = t.take(); at == 0 {
				return nil, false, ErrFull
			}
			e = &t.entries[at]
			e.Key, e.packets, e.created, e.swept = k, [2]uint64{}, t.now.Load(), ^uint32(0)
			e.State.Store(state | Live)
		}
		if t.entries[at].next.Store(first); head.CompareAndSwap(first, at) {
			return &t.entries[at], true, nil
		}
	}
}

// take returns the number of a free entry, or 0.
func (t *Table) take() (at uint32) {
	for {
		if at = t.free.Load(); at != 0 {
			if t.free.CompareAndSwap(at, t.entries[at].next.Load()) {
				break
			}
		} else if at = t.fresh.Load() + 1; int(at) == len(t.entries) {
			return 0
		} else if t.fresh.CompareAndSwap(at-1, at) {
			break
		}
	}
	used := t.used.Add(1)
	for peak := t.peak.Load(); used > peak && !t.peak.CompareAndSwap(peak, used); {
		peak = t.peak.Load()
	}
	return at
}
