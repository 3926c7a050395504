// Package xsk is a thin layer over AF_XDP sockets.
package xsk

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Headroom is the space that the kernel leaves before a received frame.
const Headroom = 256

// Config describes the sockets of one interface.
type Config struct {
	Ifindex int
	Queues  int
	// Memory is the UMEM. Several interfaces may register the same memory.
	// Frames then move between them without a copy, and each interface still
	// gets zero-copy or copy mode as its own driver allows.
	Memory    []byte
	FrameSize int
	// RxSize and TxSize are ring sizes, in powers of two.
	RxSize, TxSize int
	// BusyPollBudget, if not 0, makes system calls run the driver's receive
	// work, that many frames at a time.
	BusyPollBudget int
}

// Socket is bound to one queue. One goroutine at a time may use Rx and Fill,
// and one Tx and Completion.
type Socket struct {
	FD         int
	Rx, Tx     Ring[Desc]
	Fill       Ring[uint64]
	Completion Ring[uint64]
	// WhyCopy says why the socket is in copy mode, or is "" in zero-copy mode.
	WhyCopy string
	// BusyPoll reports whether system calls run the driver's receive work. See CheckBusyPoll.
	BusyPoll atomic.Bool

	prefersBusyPoll bool
}

// Open binds a socket to every queue. They share one UMEM.
func Open(c Config) ([]*Socket, error) {
	var sockets []*Socket
	for queue := range c.Queues {
		fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if errors.Is(err, unix.EPERM) {
			err = errors.New("opening an AF_XDP socket needs CAP_NET_RAW, or root")
		}
		if err == nil {
			sockets = append(sockets, &Socket{FD: fd})
			err = sockets[queue].open(c, queue, sockets[0])
		}
		if err != nil {
			for _, s := range sockets {
				s.Close()
			}
			return nil, fmt.Errorf("queue %d: %w", queue, err)
		}
	}
	return sockets, nil
}

func (s *Socket) open(c Config, queue int, first *Socket) error {
	if s == first {
		if err := s.register(c); err != nil {
			return err
		}
	}
	for option, size := range map[int]int{
		unix.XDP_RX_RING: c.RxSize, unix.XDP_UMEM_FILL_RING: c.RxSize,
		unix.XDP_TX_RING: c.TxSize, unix.XDP_UMEM_COMPLETION_RING: 2 * c.TxSize,
	} {
		if err := unix.SetsockoptInt(s.FD, unix.SOL_XDP, option, size); err != nil {
			return fmt.Errorf("size the rings: %w", err)
		}
	}
	at, err := getOption[unix.XDPMmapOffsets](s.FD, unix.XDP_MMAP_OFFSETS)
	if err == nil {
		err = errors.Join(
			s.Rx.open(s.FD, unix.XDP_PGOFF_RX_RING, at.Rx, c.RxSize),
			s.Tx.open(s.FD, unix.XDP_PGOFF_TX_RING, at.Tx, c.TxSize),
			s.Fill.open(s.FD, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, c.RxSize),
			s.Completion.open(s.FD, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr, 2*c.TxSize))
	}
	if err != nil {
		return fmt.Errorf("map the rings: %w", err)
	}
	addr := &unix.SockaddrXDP{Ifindex: uint32(c.Ifindex), QueueID: uint32(queue)}
	if s != first {
		addr.Flags, addr.SharedUmemFD, s.WhyCopy = unix.XDP_SHARED_UMEM, uint32(first.FD), first.WhyCopy
		err = s.bind(addr)
	} else {
		addr.Flags = unix.XDP_ZEROCOPY | unix.XDP_USE_NEED_WAKEUP
		if err = s.bind(addr); err != nil && !errors.Is(err, unix.EBUSY) {
			if s.WhyCopy = "the driver has no zero-copy"; !errors.Is(err, unix.EOPNOTSUPP) {
				s.WhyCopy = fmt.Sprintf("the driver refused zero-copy (%v)", err)
			}
			addr.Flags = unix.XDP_COPY | unix.XDP_USE_NEED_WAKEUP
			err = s.bind(addr)
		}
	}
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("another AF_XDP socket holds the queue: %w", err)
	} else if err != nil {
		return fmt.Errorf("bind: %w", err)
	}
	s.tune(c)
	return nil
}

func (s *Socket) register(c Config) error {
	reg := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&c.Memory[0]))), Len: uint64(len(c.Memory)), Size: uint32(c.FrameSize)}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(s.FD), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&reg)), unsafe.Sizeof(reg), 0)
	switch errno {
	case 0:
		return nil
	case unix.ENOBUFS:
		return fmt.Errorf("the memlock limit is too low for %d MiB of frames on each port: raise `ulimit -l`, or grant CAP_IPC_LOCK", len(c.Memory)>>20)
	}
	return fmt.Errorf("register %d MiB of frames: %w", len(c.Memory)>>20, errno)
}

// bind waits out EBUSY: the kernel frees a closed socket's queue a little later.
func (s *Socket) bind(addr *unix.SockaddrXDP) error {
	for deadline := time.Now().Add(5 * time.Second); ; time.Sleep(2 * time.Millisecond) {
		if err := unix.Bind(s.FD, addr); !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			return err
		}
	}
}

// tune sets the options that older kernels lack and that only add speed.
func (s *Socket) tune(c Config) {
	_ = unix.SetsockoptInt(s.FD, unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, c.TxSize)
	_ = unix.SetsockoptInt(s.FD, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, c.TxSize*c.FrameSize)
	s.prefersBusyPoll = c.BusyPollBudget > 0 && errors.Join(
		unix.SetsockoptInt(s.FD, unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL, 1),
		unix.SetsockoptInt(s.FD, unix.SOL_SOCKET, unix.SO_BUSY_POLL, 20),
		unix.SetsockoptInt(s.FD, unix.SOL_SOCKET, unix.SO_BUSY_POLL_BUDGET, c.BusyPollBudget)) == nil
	s.CheckBusyPoll()
}

// CheckBusyPoll updates BusyPoll. The kernel can poll only a queue whose NAPI
// instance it knows: from the start if the driver names it, which veth does
// not, and before Linux 6.14 from the first packet.
func (s *Socket) CheckBusyPoll() {
	id, _ := unix.GetsockoptInt(s.FD, unix.SOL_SOCKET, unix.SO_INCOMING_NAPI_ID)
	s.BusyPoll.Store(s.prefersBusyPoll && id != 0)
}

func getOption[T unix.XDPMmapOffsets | unix.XDPStatistics](fd, option int) (value T, err error) {
	size := uint32(unsafe.Sizeof(value))
	if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(&value)), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
		return value, errno
	}
	return value, nil
}

// Dropped returns how many frames the kernel could not hand to the socket,
// because its rings were exhausted or the frame was too long.
func (s *Socket) Dropped() uint64 {
	stats, _ := getOption[unix.XDPStatistics](s.FD, unix.XDP_STATISTICS)
	return stats.Rx_dropped + stats.Rx_ring_full
}

// Poll makes the driver receive. It never blocks.
func (s *Socket) Poll() {
	_, _, _ = unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.FD), 0, 0, unix.MSG_DONTWAIT, 0, 0)
}

// Flush makes the driver send what is in Tx, as far as it can without
// blocking, and returns how many frames the device dropped.
func (s *Socket) Flush() (dropped int) {
	// In copy mode one call sends a limited number, and stops at a drop.
	for left := s.Tx.Len(); left > 0 && (s.Tx.NeedsWakeup() || s.BusyPoll.Load()); {
		_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.FD), 0, 0, unix.MSG_DONTWAIT, 0, 0)
		if errno == unix.EBUSY {
			dropped++
		}
		before := left
		if left = s.Tx.Len(); left == before || s.WhyCopy == "" {
			break
		}
	}
	return dropped
}

// Close unbinds the socket.
func (s *Socket) Close() {
	s.Rx.close()
	s.Tx.close()
	s.Fill.close()
	s.Completion.close()
	_ = unix.Close(s.FD)
}
