package flowtable

import (
	"sync/atomic"
	"unsafe"
)

// Direction is the way that a packet goes.
type Direction uint8

// The directions. Each indexes the two-element arrays of an Entry.
const (
	FromClient Direction = iota
	FromBackend
)

// The bits of an entry's state. A free entry has none.
const (
	Live        = 1 << iota
	Datagram    // UDP
	Established // both ends have shown that they know the connection
	Answered    // the backend has sent SYN and ACK
	Adopted     // first seen in mid-stream
	Fin         // shifted by the direction
	_
	Reset // shifted by the direction
	_
	// Doomed means that a sweep is about to remove the flow. A worker with a
	// packet for it clears the bit, which saves it.
	Doomed
	// Dead entries are never found, and wait for a sweep to free them.
	Dead
)

// Closed reports whether a state is that of a TCP connection that has ended.
func Closed(state uint32) bool { return state&(3*Reset) != 0 || state&(3*Fin) == 3*Fin }

// Tag is the client's port and the number of the endpoint that it talks to.
type Tag uint32

// TagOf makes a Tag.
func TagOf(port, endpoint uint16) Tag { return Tag(port) | Tag(endpoint)<<16 }

// Port returns the client's port.
func (t Tag) Port() uint16 { return uint16(t) }

// Endpoint returns the endpoint's number.
func (t Tag) Endpoint() uint16 { return uint16(t >> 16) }

// Key identifies a flow in both directions.
type Key struct {
	// Hi and Lo are the client's address.
	Hi, Lo uint64
	// Tags name the service and the backend, which is what a packet from the
	// client and one from the backend are looked up by.
	Tags [2]Tag
}

// Entry is a flow. It fills one cache line.
type Entry struct {
	Key
	next    atomic.Uint32
	State   atomic.Uint32
	packets [2]uint64
	// Sequence is the backend's initial sequence number.
	Sequence atomic.Uint32
	created  uint32
	// swept is the packet count at the last sweep, and moved the time of the
	// last sweep that found it changed.
	swept, moved uint32
}

// The places of an entry's own fields, for assembly.
const NextOffset, PacketsOffset = unsafe.Offsetof(Entry{}.next), unsafe.Offsetof(Entry{}.packets)

// Count records a packet. It is a plain store, because a locked instruction
// would cost as much as the translation. Two workers that carry the same
// direction of one flow may lose a count between them, but it still moves.
//
//go:norace
func (e *Entry) Count(d Direction) { e.packets[d&1]++ }

// Packets returns the count of one direction.
func (e *Entry) Packets(d Direction) uint64 { return atomic.LoadUint64(&e.packets[d]) }

func (e *Entry) total() uint32 { return uint32(e.Packets(FromClient) + e.Packets(FromBackend)) }

// Kill takes the flow out of use, unless its state has changed.
func (e *Entry) Kill(state uint32) bool { return e.State.CompareAndSwap(state, state|Dead) }
