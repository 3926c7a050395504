package fib

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Readers tracks the goroutines that read without locks, so that a writer
// knows when memory that it unlinked is out of use (epoch-based reclamation).
// The zero value is ready. A nil *Readers stands for no concurrent readers.
type Readers struct {
	epoch atomic.Uint64
	mu    sync.Mutex // serialises changes to list
	list  atomic.Pointer[[]*Reader]
}

// Epoch is a moment in the life of a Readers.
type Epoch uint64

// Reader is one goroutine's registration. While it is outside Enter and
// Leave it holds nothing up, however long it sleeps.
type Reader struct {
	_       [64]byte      // keeps since on a cache line of its own
	since   atomic.Uint64 // 0 outside, else 1 + the epoch at Enter
	readers *Readers
	_       [48]byte
}

// NewReader registers a reader.
func (rs *Readers) NewReader() *Reader {
	r := &Reader{readers: rs}
	rs.edit(func(list []*Reader) []*Reader { return append(list, r) })
	return r
}

func (rs *Readers) edit(change func([]*Reader) []*Reader) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	var list []*Reader
	if old := rs.list.Load(); old != nil {
		list = slices.Clone(*old)
	}
	list = change(list)
	rs.list.Store(&list)
}

// Enter starts a run of lookups. Calls do not nest.
func (r *Reader) Enter() { r.since.Store(r.readers.epoch.Load() + 1) }

// Leave ends a run of lookups.
func (r *Reader) Leave() { r.since.Store(0) }

// Close unregisters the reader.
func (r *Reader) Close() {
	r.readers.edit(func(list []*Reader) []*Reader {
		return slices.DeleteFunc(list, func(other *Reader) bool { return other == r })
	})
}

// Mark returns an epoch that has Passed once no reader can still see what the
// writer unlinked before this call.
func (rs *Readers) Mark() Epoch {
	if rs == nil {
		return 0
	}
	return Epoch(rs.epoch.Add(1))
}

// Passed reports whether every reader that was inside at the Mark has left.
func (rs *Readers) Passed(mark Epoch) bool {
	if rs == nil {
		return true
	}
	if list := rs.list.Load(); list != nil {
		for _, r := range *list {
			if since := r.since.Load(); since != 0 && since <= uint64(mark) {
				return false
			}
		}
	}
	return true
}

// Wait returns when every reader that is inside now has left.
func (rs *Readers) Wait() {
	for mark, spins := rs.Mark(), 0; !rs.Passed(mark); spins++ {
		if spins < 100 {
			runtime.Gosched()
		} else {
			time.Sleep(50 * time.Microsecond)
		}
	}
}
