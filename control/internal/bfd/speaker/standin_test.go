package speaker

import (
	"net"
	"net/netip"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/bfd"
	"carom/internal/lab/labtest"
)

// The stand-in repeats a packet in both families, and the runtime bears it.
func TestStandInRepeats(t *testing.T) {
	node := labtest.Node(t, labtest.New(t), "host")
	s, done := &standIn{}, make(chan struct{})
	go func() { s.run(); close(done) }()
	defer func() { atomic.StoreUint32(&s.stop, 1); <-done }()
	for i, addr := range []string{"127.0.0.1", "::1"} {
		key, packet := Key{1, netip.MustParseAddr(addr)}, bfd.Packet{State: bfd.Up, Multiplier: 3, Mine: 1, Yours: 2}
		var conn *net.UDPConn
		var fd int
		labtest.Check(t, node.Do(func() (err error) {
			if fd, _, err = key.link().sender(netip.Addr{}, 0); err == nil {
				conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(key.Addr, bfd.Port)))
			}
			return err
		}))
		var now unix.Timespec
		labtest.Check(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &now), conn.SetDeadline(time.Now().Add(time.Minute)))
		s.covers[i].set(fd, new(rawAddress(key)), packet, now.Nano(), time.Millisecond)
		for buffer, n := make([]byte, 100), 0; n < 5; n++ {
			runtime.GC()
			size, err := conn.Read(buffer)
			if got, _ := bfd.Decode(buffer[:size]); got != packet {
				t.Fatalf("%+v, %v", got, err)
			}
		}
		s.covers[i].set(0, &unix.RawSockaddrInet6{}, packet, 0, 0)
		labtest.Check(t, conn.Close(), unix.Close(fd))
	}
}
