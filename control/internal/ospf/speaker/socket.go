package speaker

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

const (
	protocolOSPF = 89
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
	index int
	file  *os.File
	conn  syscall.RawConn
}

func rawSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocolOSPF)
	if errors.Is(err, unix.EPERM) {
		return 0, errors.New("OSPF needs CAP_NET_RAW: run as root, or grant that capability")
	} else if err != nil {
		return 0, fmt.Errorf("open a raw socket for OSPF: %w", err)
	}
	return fd, nil
}

// probe finds out at the start what would otherwise fail on every interface.
func probe() error {
	fd, err := rawSocket()
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func openSocket(index int) (*socket, error) {
	fd, err := rawSocket()
	if err != nil {
		return nil, err
	}
	if err := configureSocket(fd, index); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	drain(fd)
	s := &socket{index: index, file: os.NewFile(uintptr(fd), "ospf")}
	if s.conn, err = s.file.SyscallConn(); err != nil {
		_ = s.file.Close()
		return nil, err
	}
	return s, nil
}

func configureSocket(fd, index int) error {
	for _, o := range []struct {
		name                 string
		level, option, value int
	}{
		{"SO_BINDTOIFINDEX", unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, index},
		{"IP_TOS", unix.IPPROTO_IP, unix.IP_TOS, tosInternetworkControl},
		{"SO_PRIORITY", unix.SOL_SOCKET, unix.SO_PRIORITY, priorityControl}, // after IP_TOS, which resets it
		{"IP_TTL", unix.IPPROTO_IP, unix.IP_TTL, 1},
		{"IP_MULTICAST_TTL", unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, 1},
		{"IP_MULTICAST_LOOP", unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP, 0},
		{"IP_MTU_DISCOVER", unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT},
	} {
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
	for _, group := range []wire.ID{wire.AllSPFRouters, wire.AllDRouters} {
		request := &unix.IPMreqn{Multiaddr: group.Addr().As4(), Ifindex: int32(index)}
		if err := unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, request); err != nil {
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
func (s *socket) send(p ospf.Packet) (err error) {
	from := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(s.index), Spec_dst: p.Src.Addr().As4()})
	to := &unix.SockaddrInet4{Addr: p.Dst.Addr().As4()}
	closed := s.conn.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), p.Data, from, to, unix.MSG_DONTROUTE) })
	return errors.Join(closed, err)
}

// read delivers packets until the socket is closed.
func (s *socket) read(deliver func(src, dst wire.ID, payload []byte)) {
	buf := make([]byte, 1<<16)
	for {
		n, err := s.file.Read(buf)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		// The kernel has checked the IP header and joined any fragments.
		if headerLen := 4 * int(buf[0]&0x0f); err == nil && n >= headerLen {
			deliver(idAt(buf[12:]), idAt(buf[16:]), buf[headerLen:n])
		}
	}
}

func idAt(b []byte) wire.ID { return wire.ID(binary.BigEndian.Uint32(b)) }
