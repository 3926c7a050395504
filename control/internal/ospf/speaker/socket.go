package speaker

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"carom/control/internal/ospf/wire"
)

const (
	// tosInternetworkControl is the precedence that RFC 2328 A.1 asks for.
	tosInternetworkControl = 0xc0
	// priorityControl is TC_PRIO_CONTROL, the band that qdiscs serve first.
	priorityControl = 7
	socketBuffer    = 4 << 20
)

// socket is a raw IP socket on one interface. Having one each keeps a flood on
// one link from crowding out Hellos on another, and stays clear of the kernel's
// limit on the groups of a socket.
type socket struct {
	family family
	index  int
	file   *os.File
	conn   syscall.RawConn
}

func (f family) rawSocket() (int, error) {
	fd, err := unix.Socket(f.domain, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, wire.Protocol)
	if errors.Is(err, unix.EPERM) {
		return 0, errors.New("OSPF needs CAP_NET_RAW: run as root, or grant that capability")
	} else if err != nil {
		return 0, fmt.Errorf("open a raw socket for OSPF: %w", err)
	}
	return fd, nil
}

// probe finds out at the start what would otherwise fail on every interface.
func (f family) probe() error {
	fd, err := f.rawSocket()
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func (f family) open(index int) (*socket, error) {
	fd, err := f.rawSocket()
	if err != nil {
		return nil, err
	}
	if err := f.configure(fd, index); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	drain(fd)
	s := &socket{family: f, index: index, file: os.NewFile(uintptr(fd), "ospf")}
	if s.conn, err = s.file.SyscallConn(); err != nil {
		_ = s.file.Close()
		return nil, err
	}
	return s, nil
}

func (f family) configure(fd, index int) error {
	for _, o := range slices.Concat(f.options, []option{
		{"SO_BINDTOIFINDEX", unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, index},
		{"SO_PRIORITY", unix.SOL_SOCKET, unix.SO_PRIORITY, priorityControl}, // after IP_TOS, which resets it
	}) {
		if err := unix.SetsockoptInt(fd, o.level, o.option, o.value); err != nil {
			return fmt.Errorf("set %s: %w", o.name, err)
		}
	}
	for _, option := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		// A smaller buffer only costs retransmissions.
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[0], socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[1], socketBuffer)
		}
	}
	// The router ignores AllDRouters while it is neither DR nor backup.
	all, designated := f.format.Groups()
	for _, group := range []netip.Addr{all, designated} {
		if err := f.join(fd, index, group); err != nil {
			return fmt.Errorf("join %v: %w", group, err)
		}
	}
	return nil
}

// drain discards what a socket collected from all interfaces before it was bound.
func drain(fd int) {
	for range 1024 {
		if _, err := unix.Read(fd, make([]byte, 1)); err != nil {
			return
		}
	}
}

// send never waits: the protocol recovers from a packet that found no room.
func (s *socket) send(d wire.Datagram) (err error) {
	from, to := s.family.route(s.index, d)
	closed := s.conn.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), d.Data, from, to, unix.MSG_DONTROUTE) })
	return errors.Join(closed, err)
}

// read delivers packets until the socket is closed. The kernel has joined any fragments.
func (s *socket) read(deliver func(wire.Datagram)) {
	buf, control := make([]byte, 1<<16), make([]byte, unix.CmsgSpace(unix.SizeofInet6Pktinfo))
	for {
		var n, controlLen int
		var from unix.Sockaddr
		var err error
		closed := s.conn.Read(func(fd uintptr) bool {
			n, controlLen, _, from, err = unix.Recvmsg(int(fd), buf, control, 0)
			return !errors.Is(err, unix.EAGAIN)
		})
		if closed != nil {
			return
		}
		if err != nil {
			continue
		}
		if d, ok := s.family.parse(buf[:n], control[:controlLen], from); ok {
			deliver(d)
		}
	}
}
