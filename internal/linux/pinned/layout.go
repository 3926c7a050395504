// Package pinned keeps a router's XDP programs forwarding after its process has
// gone, and lets the next run take them over.
//
// Each port has a folder NAMESPACE-IFINDEX on a BPF file system. It holds the
// program's link, which keeps the program and all its tables alive, and the few
// maps that a later run must reach. That run never reads the tables, so their
// format may change from one version to the next.
package pinned

import (
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// DefaultDir is the default of dataplane.pin_dir.
const DefaultDir = "/sys/fs/bpf/carom"

// Layout numbers the structures here, which mirror bpf/nonstop.h, and the frames
// that a program gives to its sockets. The names of the folder, the link and
// life, and life's fields up to Router, are the same in every layout.
const Layout = 1

// needed are the maps that every run of this layout pins, and handedOn those that this version does.
var (
	needed   = []string{"life", "sockets", "avoided", "answers"}
	handedOn = append(slices.Clone(needed), decisionsName)
)

type life struct {
	Layout                   uint32
	Runner, Heir, HeirSpeaks atomic.Uint32
	Deadline                 atomic.Int64
	// Router is a hash of the management socket's path.
	Router, Salt uint64
	// These count only while they have the heir's id. A program from before them never reads them.
	Reader, Judge atomic.Uint32
}

// holder returns the id of the thread that has a futex, or 0.
func holder(futex *atomic.Uint32) uint32 { return futex.Load() & 0x3fffffff }

func alive(futex *atomic.Uint32) bool { return holder(futex) != 0 }

// left is the time until the deadline.
func (l *life) left() time.Duration { return time.Duration(l.Deadline.Load()) - monotonic() }

func monotonic() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return time.Duration(now.Nano())
}

func mapLife(fd int) (*life, error) {
	page, err := unix.MmapPtr(fd, 0, nil, unsafe.Sizeof(life{}), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	return (*life)(page), err
}

func (l *life) unmap() { _ = unix.MunmapPtr(unsafe.Pointer(l), unsafe.Sizeof(*l)) }

// Neighbor is one that has failed or, with no MAC address, all on a link.
type Neighbor struct {
	Ifindex uint32
	MAC     [6]byte
	_       [2]byte
}

// Answer is a BFD session that is up.
type Answer struct {
	// Ours and Theirs are the two ends' packets.
	Ours, Theirs [24]byte
	// Peer has IPv4 in its IPv4-mapped form.
	Peer [16]byte
	// Port is our source port.
	Ifindex, Port uint32
}

// discriminator is ours.
func (a Answer) discriminator() [4]byte { return [4]byte(a.Ours[4:]) }
