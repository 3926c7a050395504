package e2e

import (
	"bytes"
	"crypto/sha256"
	bin "encoding/binary"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// ping sends one echo request, and returns what ping printed.
func ping(t testing.TB, from *lab.Node, to string, args ...string) (string, error) {
	t.Helper()
	return from.Run(t.Context(), labtest.Program(t, "ping"), append([]string{"-n", "-c", "1", "-W", "1", to}, args...)...)
}

// reaches waits until a ping is answered.
func reaches(t testing.TB, from *lab.Node, to string, args ...string) {
	t.Helper()
	eventually(t, func() error { _, err := ping(t, from, to, args...); return err })
}

// udpSocket opens a socket for both families in a node. Port 0 picks one.
func udpSocket(t testing.TB, n *lab.Node, port int) (conn *net.UDPConn) {
	t.Helper()
	check(t, n.Do(func() (err error) { conn, err = net.ListenUDP("udp", &net.UDPAddr{Port: port}); return err }))
	t.Cleanup(func() { _ = conn.Close() })
	raw, err := conn.SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20) }))
	return conn
}

// sinkPort is where sinks listen.
const sinkPort = 9000

// sink counts the datagrams that reach a node.
type sink struct {
	count atomic.Int64
	mu    sync.Mutex
	// bySource counts by sender, and reordered counts numbers that came after a higher one.
	bySource  map[netip.AddrPort]int
	highest   map[netip.AddrPort]uint64
	reordered int
}

func newSink(t testing.TB, n *lab.Node) *sink {
	t.Helper()
	s, conn := &sink{bySource: map[netip.AddrPort]int{}, highest: map[netip.AddrPort]uint64{}}, udpSocket(t, n, sinkPort)
	go func() {
		for buffer := make([]byte, 1<<16); ; {
			_, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			s.mu.Lock()
			if number := bin.BigEndian.Uint64(buffer); number < s.highest[from] {
				s.reordered++
			} else {
				s.highest[from] = number
			}
			s.bySource[from]++
			s.mu.Unlock()
			s.count.Add(1)
		}
	}()
	return s
}

// await waits until exactly n datagrams have come in all.
func (s *sink) await(t testing.TB, n int) {
	t.Helper()
	eventually(t, func() error {
		return expect(s.count.Load() == int64(n), "%d of %d datagrams arrived", s.count.Load(), n)
	})
}

var datagramNumber atomic.Uint64

// send sends n numbered datagrams of a size to the sink at an address.
func send(t testing.TB, conn *net.UDPConn, to string, n, size int) {
	t.Helper()
	payload := make([]byte, max(size, 8))
	for range n {
		bin.BigEndian.PutUint64(payload, datagramNumber.Add(1))
		_, err := conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(netip.MustParseAddr(to), sinkPort))
		check(t, err)
	}
}

// steady sends one flow at a rate, for at most ten minutes. stop ends it and
// returns how many datagrams left the host.
func steady(t testing.TB, from *lab.Node, to string, perSecond int) (stop func() int) {
	t.Helper()
	conn, done, sent := udpSocket(t, from, 0), make(chan struct{}), make(chan int, 1)
	go func() {
		n, payload, limit := 0, make([]byte, 32), time.After(10*time.Minute)
		defer func() { sent <- n }()
		for tick := time.Tick(time.Second / time.Duration(perSecond)); ; {
			select {
			case <-done:
				return
			case <-limit:
				return
			case <-tick:
			}
			bin.BigEndian.PutUint64(payload, datagramNumber.Add(1))
			if _, err := conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(netip.MustParseAddr(to), sinkPort)); err == nil {
				n++
			}
		}
	}()
	stop = sync.OnceValue(func() int { close(done); return <-sent })
	t.Cleanup(func() { stop() })
	return stop
}

// transfer sends random bytes over TCP to an address of a node, and compares
// the checksum that comes back.
func transfer(t testing.TB, from, to *lab.Node, addr string, size int64) {
	t.Helper()
	var listener net.Listener
	check(t, to.Do(func() (err error) { listener, err = net.Listen("tcp", net.JoinHostPort(addr, "0")); return err }))
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			sum := sha256.New()
			_, _ = io.CopyN(sum, conn, size)
			_, _ = conn.Write(sum.Sum(nil))
		}
	}()
	var conn net.Conn
	check(t, from.Do(func() (err error) { conn, err = net.DialTimeout("tcp", listener.Addr().String(), patience); return err }))
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(patience)))
	sum := sha256.New()
	_, err := io.CopyN(io.MultiWriter(conn, sum), rand.NewChaCha8([32]byte{1}), size)
	check(t, err)
	answer, err := io.ReadAll(conn)
	if check(t, err); !bytes.Equal(answer, sum.Sum(nil)) {
		t.Fatalf("%d bytes to %s arrived changed", size, addr)
	}
}
