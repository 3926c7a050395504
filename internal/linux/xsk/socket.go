package xsk

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Headroom is the space that the kernel leaves before a received frame.
const Headroom = 256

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
	// flushed is Tx's producer index at the last Flush.
	flushed uint32
}

// ZeroCopy reports whether the driver uses the frames themselves.
func (s *Socket) ZeroCopy() bool { return s.WhyCopy == "" }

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

// Dropped returns how many frames the kernel could not hand to the socket:
// because its rings were exhausted, and because they were longer than a frame.
func (s *Socket) Dropped() (overruns, tooLong uint64) {
	stats, _ := getOption[unix.XDPStatistics](s.FD, unix.XDP_STATISTICS)
	if !s.ZeroCopy() { // a driver finds the fill ring empty without losing anything
		tooLong = stats.Rx_dropped - min(stats.Rx_fill_ring_empty_descs, stats.Rx_dropped)
	}
	return stats.Rx_dropped - tooLong + stats.Rx_ring_full, tooLong
}

// Poll makes the driver receive. It never blocks.
func (s *Socket) Poll() {
	_, _, _ = unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.FD), 0, 0, unix.MSG_DONTWAIT, 0, 0)
}

// Flush makes the driver send what is in Tx, as far as it can without blocking.
// It returns how many frames the device dropped, which are completed like the
// others, and the error that stopped it, if any.
func (s *Socket) Flush() (dropped int, err unix.Errno) {
	return s.flush(func() unix.Errno {
		_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.FD), 0, 0, unix.MSG_DONTWAIT, 0, 0)
		return errno
	})
}

func (s *Socket) flush(send func() unix.Errno) (dropped int, err unix.Errno) {
	if s.ZeroCopy() {
		return 0, send()
	}
	// In copy mode a call stops at a drop, and with EAGAIN both when it has sent
	// its share and when the device is busy. Kernels differ in that share, and
	// some publish no index until the ring is empty. So each new frame pays for
	// one call that shows no progress.
	produced := s.Tx.producer.Load()
	blind := produced - s.flushed
	for s.flushed = produced; s.Tx.Len() > 0; {
		before := s.Tx.consumer.Load() + s.Completion.producer.Load()
		switch err := send(); {
		case err == unix.EBUSY:
			dropped++
		case err != unix.EAGAIN:
			return dropped, err
		case before != s.Tx.consumer.Load()+s.Completion.producer.Load():
		case blind == 0:
			return dropped, 0
		default:
			blind--
		}
	}
	return dropped, 0
}

// Close unbinds the socket.
func (s *Socket) Close() {
	s.Rx.close()
	s.Tx.close()
	s.Fill.close()
	s.Completion.close()
	_ = unix.Close(s.FD)
}
