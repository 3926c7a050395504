// Package xsk is a thin layer over AF_XDP sockets.
package xsk

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"carom/internal/traffic/stagger"
)

// Config describes the sockets of one interface.
type Config struct {
	Ifindex int
	Queues  int
	// Memories are the UMEMs, which the queues take in turn. Several interfaces
	// may register the same memory. Frames then move between them without a copy,
	// and each interface still gets zero-copy or copy mode as its own driver allows.
	Memories  [][]byte
	FrameSize int
	// Staggered is for buffers that come from package stagger.
	Staggered bool
	// These are ring sizes, in powers of two.
	FillSize, RxSize, TxSize int
	// WhyCopy, if set, is the reason not to ask for zero-copy. It must be set
	// without a native XDP program: drivers accept the bind, and then never send.
	WhyCopy string
	// MultiBuffer lets a packet take several frames, of which all but the last have the option Continued.
	MultiBuffer bool
	// Fill, if set, gives the frames that a queue starts with. With zero-copy,
	// even the host's own traffic needs them from the moment of the bind.
	Fill func(queue int) []uint64
	// BusyPollBudget, if not 0, makes system calls run the driver's receive
	// work, that many frames at a time.
	BusyPollBudget int
}

// The sizes of a frame. The kernel allows no more than a page.
const SmallFrame, LargeFrame = 2048, 4096

// aroundPacket is Ethernet's header, two VLAN tags and the check sequence. The kernel demands room for them for zero-copy.
const aroundPacket = 14 + 12

// FrameSizeFor returns the size of the frames for an MTU. Some drivers use only the whole KiB of their room.
func FrameSizeFor(mtu int, roundsToKiB bool) int {
	room := SmallFrame - Headroom
	if roundsToKiB {
		room -= room % 1024
	}
	if mtu+aroundPacket <= room {
		return SmallFrame
	}
	return LargeFrame
}

// NoZeroCopy is the WhyCopy of a driver that does not offer it.
func NoZeroCopy(multiBuffer bool) string {
	if multiBuffer {
		return "the driver has no zero-copy for jumbo frames"
	}
	return "the driver has no zero-copy"
}

// Continued is the option of a Desc whose packet goes on in the next.
const Continued = unix.XDP_PKT_CONTD

// HasMultiBuffer reports whether the kernel knows of it. One that does not
// refuses the flag before it finds that there is no such interface.
var HasMultiBuffer = sync.OnceValue(func() bool {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	return errors.Is(unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_USE_SG}), unix.ENODEV)
})

// errRefused is a driver's refusal of a zero-copy bind.
var errRefused = errors.New("the driver refused zero-copy")

// Open binds a socket to every queue. From the first queue that is refused
// zero-copy on, they are in copy mode.
func Open(c Config) (sockets []*Socket, err error) {
	// A UMEM's owner is its first socket, which decides the mode of all that share it.
	owners := make([]*Socket, len(c.Memories))
	for queue := range c.Queues {
		owner := &owners[queue%len(owners)]
		if *owner != nil && (*owner).ZeroCopy() && c.WhyCopy != "" {
			*owner = nil
		}
		var fill []uint64
		if c.Fill != nil {
			fill = c.Fill(queue)
		}
		s, err := open(c, queue, *owner, fill)
		if errors.Is(err, errRefused) {
			c.WhyCopy, *owner = err.Error(), nil
			s, err = open(c, queue, nil, fill)
		}
		if err != nil {
			for _, s := range sockets {
				s.Close()
			}
			return nil, fmt.Errorf("queue %d: %w", queue, err)
		}
		sockets = append(sockets, s)
		*owner = cmp.Or(*owner, s)
		c.WhyCopy = s.WhyCopy
	}
	return sockets, nil
}

// AwaitRelease waits until the kernel has let go of the frames of a queue whose
// socket was closed. It does that on a work queue, and then allows a new bind.
func AwaitRelease(ifindex, queue int) error {
	page, err := unix.Mmap(-1, 0, unix.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return err
	}
	defer unix.Munmap(page) //nolint:errcheck // it is mapped
	probe := Config{
		Ifindex: ifindex, Memories: [][]byte{page}, FrameSize: SmallFrame,
		FillSize: 1, RxSize: 1, TxSize: 1, WhyCopy: "it is a probe",
	}
	s, err := open(probe, queue, nil, nil)
	if err == nil {
		s.Close()
	} else if errors.Is(err, unix.ENODEV) { // the frames went with the device
		return nil
	}
	return err
}

func open(c Config, queue int, owner *Socket, fill []uint64) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EPERM) {
		return nil, errors.New("opening an AF_XDP socket needs CAP_NET_RAW, or root")
	} else if err != nil {
		return nil, fmt.Errorf("open an AF_XDP socket: %w", err)
	}
	s := &Socket{FD: fd, WhyCopy: c.WhyCopy}
	if owner == nil {
		err = s.register(c.Memories[queue%len(c.Memories)], c)
	}
	if err == nil {
		err = s.mapRings(c)
	}
	if err == nil {
		s.Fill.Write(fill)
		err = s.attach(unix.SockaddrXDP{Ifindex: uint32(c.Ifindex), QueueID: uint32(queue)}, owner, c.MultiBuffer)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	s.tune(c)
	return s, nil
}

func (s *Socket) mapRings(c Config) error {
	for option, size := range map[int]int{
		unix.XDP_RX_RING: c.RxSize, unix.XDP_UMEM_FILL_RING: c.FillSize,
		unix.XDP_TX_RING: c.TxSize, unix.XDP_UMEM_COMPLETION_RING: c.TxSize,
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
			s.Fill.open(s.FD, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, c.FillSize),
			s.Completion.open(s.FD, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr, c.TxSize))
	}
	if err != nil {
		return fmt.Errorf("map the rings: %w", err)
	}
	return nil
}

func (s *Socket) attach(addr unix.SockaddrXDP, owner *Socket, multiBuffer bool) error {
	switch {
	case owner != nil:
		addr.Flags, addr.SharedUmemFD = unix.XDP_SHARED_UMEM, uint32(owner.FD)
	case s.ZeroCopy():
		// With XDP_USE_NEED_WAKEUP, Intel's drivers stop at a frame that finds the
		// receive ring full. The host's own traffic would then wait behind it.
		addr.Flags = unix.XDP_ZEROCOPY
	default:
		addr.Flags = unix.XDP_COPY | unix.XDP_USE_NEED_WAKEUP
	}
	if multiBuffer && owner == nil {
		addr.Flags |= unix.XDP_USE_SG
	}
	switch err := s.bind(&addr); {
	case err == nil:
		return nil
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("another AF_XDP socket holds the queue: %w", err)
	case !s.ZeroCopy():
		return fmt.Errorf("bind: %w", err)
	case errors.Is(err, unix.EOPNOTSUPP) && owner == nil: // no driver has seen the rings, so they can be used again
		s.WhyCopy = NoZeroCopy(multiBuffer)
		return s.attach(addr, nil, multiBuffer)
	default:
		return fmt.Errorf("%w (%w)", errRefused, err)
	}
}

func (s *Socket) register(memory []byte, c Config) error {
	reg := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&memory[0]))), Len: uint64(len(memory)), Size: uint32(c.FrameSize)}
	if c.Staggered {
		reg.Size, reg.Flags = stagger.Buffer, unix.XDP_UMEM_UNALIGNED_CHUNK_FLAG
	}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(s.FD), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&reg)), unsafe.Sizeof(reg), 0)
	switch errno {
	case 0:
		return nil
	case unix.ENOBUFS:
		return fmt.Errorf("the memlock limit is too low for %d MiB of frames on each port: raise `ulimit -l`, or grant CAP_IPC_LOCK", len(memory)>>20)
	}
	return fmt.Errorf("register %d MiB of frames: %w", len(memory)>>20, errno)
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
