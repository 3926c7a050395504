package speaker

import (
	"runtime"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"carom/control/internal/bfd"
)

// No priority frees a goroutine from Go's scheduler. To go on after a system call
// or a garbage collection it waits for other threads, which an overloaded machine
// may not run for 100 ms. So a second thread repeats a session's last packet when
// the next is late. The runtime takes that thread to be in one long system call,
// and never stops it. In return it may not grow its stack, allocate or write a pointer.

const (
	// standInDelay is how late a packet must be.
	standInDelay = 5 * time.Millisecond
	// standInLimit bounds the cover, so that a process that hangs is found out.
	standInLimit = 2 * time.Second
	standInIdle  = 20 * time.Millisecond
)

//go:linkname entersyscall runtime.entersyscall
func entersyscall()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// cover is what the stand-in may send for one session. Times are CLOCK_MONOTONIC's.
type cover struct {
	busy            uint32 // a lock, which the stand-in never waits for
	due, until, gap int64
	fd              int
	to              unix.RawSockaddrInet6
	packet          [bfd.PacketLen]byte
}

type standIn struct {
	covers [MaxSessions]cover
	sent   uint64
	stop   uint32
	clock  unix.Timespec
}

// set has a packet repeated from some time on, or with an fd of 0 ends that.
func (c *cover) set(fd int, to *unix.RawSockaddrInet6, p bfd.Packet, from int64, gap time.Duration) {
	packet := p.Encode()
	for !atomic.CompareAndSwapUint32(&c.busy, 0, 1) {
		runtime.Gosched()
	}
	c.fd, c.to, c.packet, c.due, c.until, c.gap = fd, *to, packet, from, from+int64(standInLimit), int64(gap)
	atomic.StoreUint32(&c.busy, 0)
}

func (s *standIn) run() {
	if !canStandIn {
		return
	}
	runtime.LockOSThread()
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), nice)
	s.outsideRuntime()
}

//go:nosplit
//go:norace
func (s *standIn) outsideRuntime() {
	entersyscall()
	for atomic.LoadUint32(&s.stop) == 0 {
		s.round()
	}
	exitsyscall()
}

//go:nosplit
//go:norace
func (s *standIn) round() {
	_, _, _ = syscall.RawSyscall6(unix.SYS_CLOCK_GETTIME, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&s.clock)), 0, 0, 0, 0)
	now, pause := s.clock.Sec*1e9+s.clock.Nsec, int64(standInIdle)
	for i := range s.covers {
		c := &s.covers[i]
		if !atomic.CompareAndSwapUint32(&c.busy, 0, 1) {
			continue
		}
		if c.fd != 0 && now < c.until {
			if now >= c.due {
				_, _, _ = syscall.RawSyscall6(unix.SYS_SENDTO, uintptr(c.fd), uintptr(unsafe.Pointer(&c.packet)), bfd.PacketLen, unix.MSG_DONTROUTE,
					uintptr(unsafe.Pointer(&c.to)), unix.SizeofSockaddrInet6)
				c.due = now + c.gap
				atomic.AddUint64(&s.sent, 1)
			}
			pause = min(pause, c.due-now)
		}
		atomic.StoreUint32(&c.busy, 0)
	}
	s.clock.Sec, s.clock.Nsec = 0, max(pause, int64(time.Millisecond))
	_, _, _ = syscall.RawSyscall6(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&s.clock)), 0, 0, 0, 0, 0)
}

// rawAddress is link.address for the stand-in.
func rawAddress(key Key) (raw unix.RawSockaddrInet6) {
	*(*[2]byte)(unsafe.Pointer(&raw.Port)) = [2]byte{bfd.Port >> 8, bfd.Port & 0xff}
	if key.Addr.Is4() {
		raw.Family, (*unix.RawSockaddrInet4)(unsafe.Pointer(&raw)).Addr = unix.AF_INET, key.Addr.As4()
	} else {
		raw.Family, raw.Addr, raw.Scope_id = unix.AF_INET6, key.Addr.As16(), uint32(key.Ifindex)
	}
	return raw
}

// StoodIn counts the packets that the stand-in has sent.
func (s *Speaker) StoodIn() uint64 { return atomic.LoadUint64(&s.standIn.sent) }
