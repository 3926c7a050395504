package sampling

import (
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// maxDatagram fits the path to nearly any collector.
const maxDatagram = 1400

// collector is a socket to one. Sending never waits.
type collector struct {
	address netip.AddrPort
	// fd is 0 until the socket is open.
	fd int
	// local is the address that the kernel sends from, while there is a route.
	local netip.Addr
	// failure is what went wrong last, at failedAt.
	failure  error
	failedAt time.Time
	sent     uint64
}

func (c *collector) fail(err error) {
	c.failure, c.failedAt = err, time.Now()
}

// connect opens the socket, at most once a second. The kernel then tells of a port on which nobody listens.
func (c *collector) connect() bool {
	if c.fd != 0 || time.Since(c.failedAt) < time.Second {
		return c.fd != 0
	}
	family, addr, port := unix.AF_INET6, c.address.Addr(), int(c.address.Port())
	var to unix.Sockaddr = &unix.SockaddrInet6{Addr: addr.As16(), Port: port}
	if addr.Is4() {
		family, to = unix.AF_INET, &unix.SockaddrInet4{Addr: addr.As4(), Port: port}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		c.fail(err)
		return false
	}
	if err := unix.Connect(fd, to); err != nil {
		_ = unix.Close(fd)
		c.fail(err)
		return false
	}
	const room = 4 << 20
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, room)
	switch from, _ := unix.Getsockname(fd); from := from.(type) {
	case *unix.SockaddrInet4:
		c.local = netip.AddrFrom4(from.Addr)
	case *unix.SockaddrInet6:
		c.local = netip.AddrFrom16(from.Addr)
	}
	c.fd = fd
	return true
}

func (c *collector) send(datagram []byte) {
	if !c.connect() {
		return
	}
	_, err := unix.Write(c.fd, datagram)
	// That error is about an earlier datagram, and has kept this one from being sent.
	if errors.Is(err, unix.ECONNREFUSED) {
		c.fail(err)
		_, err = unix.Write(c.fd, datagram)
	}
	switch {
	case err == nil:
		c.sent++
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.ECONNREFUSED):
		c.fail(err)
	default: // the route or our address may have changed
		c.fail(err)
		c.close()
	}
}

func (c *collector) close() {
	if c.fd != 0 {
		_ = unix.Close(c.fd)
		c.fd = 0
	}
}

// collectors are those of one format.
type collectors []*collector

// with returns the collectors for some addresses. It keeps those that it has, and closes the rest.
func (old collectors) with(addresses []netip.AddrPort) (all collectors) {
	unused := map[netip.AddrPort]*collector{}
	for _, c := range old {
		unused[c.address] = c
	}
	for _, address := range addresses {
		if unused[address] == nil {
			unused[address] = &collector{address: address}
		}
		all = append(all, unused[address])
		delete(unused, address)
	}
	for _, c := range unused {
		c.close()
	}
	return all
}
