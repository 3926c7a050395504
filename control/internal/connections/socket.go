package connections

import (
	"errors"
	"syscall"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// socket is a netlink socket of netfilter's. It reads a datagram with one system call, where the library makes two.
type socket struct {
	*netlink.Conn
	raw    syscall.RawConn
	buffer [1 << 16]byte
	// readAt is just before the last datagram was read.
	readAt time.Time
}

// dial opens one on which the kernel queues so many bytes.
func dial(queue int) (*socket, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	s := &socket{Conn: conn}
	s.raw, err = conn.SyscallConn()
	if err = errors.Join(err, conn.SetReadBuffer(queue)); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return s, nil
}

// read returns the messages of the next datagram, which are valid until the next call.
// Unless it waits, it returns EAGAIN if there is none. ENOBUFS means that some were lost.
func (s *socket) read(wait bool) ([]syscall.NetlinkMessage, error) {
	var n int
	var failure error
	err := s.raw.Read(func(fd uintptr) bool {
		s.readAt = time.Now()
		n, failure = unix.Read(int(fd), s.buffer[:])
		return !wait || !errors.Is(failure, unix.EAGAIN)
	})
	if err = errors.Join(err, failure); err != nil {
		return nil, err
	}
	return syscall.ParseNetlinkMessage(s.buffer[:n])
}

// drain discards what is queued. It may be called during a read.
func (s *socket) drain() {
	const most = 1 << 16
	_ = s.raw.Control(func(fd uintptr) {
		for range most {
			if _, err := unix.Read(int(fd), make([]byte, 1)); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
		}
	})
}
