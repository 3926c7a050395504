package xsk

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Desc is a frame in the UMEM, as the kernel's rings describe it.
type Desc = struct {
	Addr    uint64
	Len     uint32
	Options uint32
}

// Ring is one of a socket's four single-producer, single-consumer rings.
type Ring[T Desc | uint64] struct {
	items              []T
	producer, consumer *atomic.Uint32
	mapping            []byte
}

func (r *Ring[T]) open(fd int, page int64, at unix.XDPRingOffset, size int) (err error) {
	length := int(at.Desc) + size*int(unsafe.Sizeof(r.items[0]))
	if r.mapping, err = unix.Mmap(fd, page, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE); err != nil {
		return err
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.mapping[offset])) }
	r.producer, r.consumer = word(at.Producer), word(at.Consumer)
	r.items = unsafe.Slice((*T)(unsafe.Pointer(&r.mapping[at.Desc])), size)
	return nil
}

// close unmaps the ring. A ring left mapped would keep its socket bound.
func (r *Ring[T]) close() {
	if r.mapping != nil {
		_ = unix.Munmap(r.mapping)
		*r = Ring[T]{}
	}
}

// Len returns how many items wait for the consumer.
func (r *Ring[T]) Len() int { return int(r.producer.Load() - r.consumer.Load()) }

// Room returns how many items the producer may add.
func (r *Ring[T]) Room() int { return len(r.items) - r.Len() }

// Produced counts the items that have ever been added, and wraps around.
func (r *Ring[T]) Produced() uint32 { return r.producer.Load() }

// Read moves items out of the ring and returns how many.
func (r *Ring[T]) Read(to []T) int {
	at := r.consumer.Load()
	n := min(int(r.producer.Load()-at), len(to))
	if n > 0 {
		done := copy(to[:n], r.items[int(at)&(len(r.items)-1):])
		copy(to[done:n], r.items)
		r.consumer.Store(at + uint32(n))
	}
	return n
}

// Write adds as many items as fit and returns how many.
func (r *Ring[T]) Write(from []T) int {
	n := min(r.Room(), len(from))
	if n > 0 {
		at := r.producer.Load()
		done := copy(r.items[int(at)&(len(r.items)-1):], from[:n])
		copy(r.items, from[done:n])
		r.producer.Store(at + uint32(n))
	}
	return n
}
