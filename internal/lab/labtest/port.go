package labtest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
)

// FreePort returns a TCP port on which the test can have something listen. It lies
// below those that Linux gives to outgoing connections, and no other test gets it meanwhile.
func FreePort(t testing.TB) uint16 {
	t.Helper()
	const first, count = 12000, 20000
	for range 100 {
		port := uint16(first + rand.IntN(count))
		// The same port of UDP is the reservation, which the tests of other packages see too.
		address := fmt.Sprint("127.0.0.1:", port)
		reservation, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		t.Cleanup(func() { _ = reservation.Close() })
		// A listener here would stay open in any child that another test is just starting.
		conn, err := net.Dial("tcp", address)
		if err == nil {
			_ = conn.Close()
			continue
		}
		return port
	}
	t.Fatal("no port is free")
	return 0
}
