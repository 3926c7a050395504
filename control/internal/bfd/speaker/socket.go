package speaker

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"carom/control/internal/bfd"
)

const (
	// RFC 5881 sections 4 and 5.
	firstSourcePort, sourcePorts = 49152, 16384
	hopLimit                     = 255

	tosNetworkControl = 0xc0
	// priorityControl is TC_PRIO_CONTROL, the band that qdiscs serve first.
	priorityControl = 7
	receiveBuffer   = 1 << 20
)

// link is where packets of one family come in. Each has a socket, so that a
// flood on one port cannot crowd out the packets of another.
type link struct {
	index int
	is4   bool
}

type option struct{ level, name, value int }

func (l link) socket(options ...option) (int, error) {
	family := unix.AF_INET
	if !l.is4 {
		family, options = unix.AF_INET6, append(options, option{unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1})
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	for _, o := range append(options, option{unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, l.index}) {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			_ = unix.Close(fd)
			return 0, err
		}
	}
	return fd, nil
}

// address is any address if addr is not valid.
func (l link) address(addr netip.Addr, port uint16) unix.Sockaddr {
	if l.is4 {
		a := &unix.SockaddrInet4{Port: int(port)}
		copy(a.Addr[:], addr.AsSlice())
		return a
	}
	return &unix.SockaddrInet6{Port: int(port), Addr: addr.As16(), ZoneId: uint32(l.index)}
}

// listen opens the socket that receives. The kernel drops what has crossed a
// router, before it takes any room.
func (l link) listen() (int, error) {
	const networkHeader, ttl4, ttl6 = 1<<32 - 0x100000, 8, 7 // the first is SKF_NET_OFF
	fd, err := l.socket()
	if err != nil {
		return 0, err
	}
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: networkHeader + ttl6},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: hopLimit, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1 << 16},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	if l.is4 {
		filter[0].K = networkHeader + ttl4
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) // the default serves a few sessions
	if err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}); err == nil {
		err = unix.Bind(fd, l.address(netip.Addr{}, bfd.Port))
	}
	if err != nil {
		_ = unix.Close(fd)
	}
	if errors.Is(err, unix.EADDRINUSE) {
		err = fmt.Errorf("another program has UDP port %d: stop its BFD", bfd.Port)
	}
	return fd, err
}

// sender opens a session's own socket, on the port given if that is free.
func (l link) sender(local netip.Addr, port uint16) (fd int, _ uint16, err error) {
	options := []option{{unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, hopLimit}, {unix.IPPROTO_IPV6, unix.IPV6_TCLASS, tosNetworkControl}}
	if l.is4 {
		options = []option{{unix.IPPROTO_IP, unix.IP_TTL, hopLimit}, {unix.IPPROTO_IP, unix.IP_TOS, tosNetworkControl}}
	}
	// The priority comes after the type of service, which resets it.
	if fd, err = l.socket(append(options, option{unix.SOL_SOCKET, unix.SO_PRIORITY, priorityControl}, option{unix.SOL_SOCKET, unix.SO_RCVBUF, 0})...); err != nil {
		return 0, 0, err
	}
	for range 64 {
		if port == 0 {
			port = firstSourcePort + rand.N[uint16](sourcePorts)
		}
		if err = unix.Bind(fd, l.address(local, port)); err == nil {
			return fd, port, nil
		}
		port = 0
	}
	_ = unix.Close(fd)
	return 0, 0, err
}

// receive reads one datagram. Unlike unix.Recvfrom it allocates nothing, so the
// garbage collector never asks this thread for help.
func receive(fd int, into *datagram) (n int, from netip.Addr, ok bool) {
	into.size = unix.SizeofSockaddrInet6
	got, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&into.data)), uintptr(len(into.data)), 0,
		uintptr(unsafe.Pointer(&into.from)), uintptr(unsafe.Pointer(&into.size)))
	if from = netip.AddrFrom16(into.from.Addr); into.from.Family == unix.AF_INET {
		from = netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&into.from)).Addr)
	}
	return int(got), from, errno == 0
}

type datagram struct {
	data [256]byte // a packet's length fits a byte
	from unix.RawSockaddrInet6
	size uint32
}
