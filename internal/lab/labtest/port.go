package labtest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

// FreePort returns a TCP port on which the test can have something listen. It lies
// below those that Linux gives to outgoing connections, and no other test gets it meanwhile.
func FreePort(t testing.TB) uint16 {
	t.Helper()
	const first, count = 12000, 20000
	for range 100 {
		port := uint16(first + rand.IntN(count))
		// The same port of UDP is the reservation, which the tests of other packages see too.
		reservation, err := net.ListenPacket("udp", fmt.Sprint("127.0.0.1:", port))
		if err != nil {
			continue
		}
		t.Cleanup(func() { _ = reservation.Close() })
		if canBind(port) {
			return port
		}
	}
	t.Fatal("no port is free")
	return 0
}

// canBind does not listen, because a listener would stay open in any child that another test is just starting.
func canBind(port uint16) bool {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
	return err == nil && unix.Bind(fd, &unix.SockaddrInet4{Port: int(port)}) == nil
}
