package kernel

import (
	"errors"
	"fmt"
	"io"
	"net"

	"golang.org/x/sys/unix"
)

// A router claims each of its ports with an abstract socket, which belongs to
// the network namespace and goes with the process.
const claimPrefix = "@carom/port/"

// Claim keeps other routers off a port until the result is closed.
func Claim(name string) (io.Closer, error) {
	claim, err := net.ListenPacket("unixgram", claimPrefix+name)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("another carom already runs on %s: stop it first", name)
	}
	return claim, err
}

// Claimed reports whether a router runs on an interface.
func Claimed(name string) bool {
	conn, err := net.Dial("unixgram", claimPrefix+name)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}
