package harness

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

func NeverReaches(t testing.TB, from *lab.Node, to string) {
	t.Helper()
	Eventually(t, func() error { _, err := Ping(t, from, to); return Expect(err != nil, "%s answers", to) })
}

// Ping sends one echo request, and returns what ping printed.
func Ping(t testing.TB, from *lab.Node, to string, args ...string) (string, error) {
	t.Helper()
	return from.Run(t.Context(), labtest.Program(t, "ping"), append([]string{"-n", "-c", "1", "-W", "1", to}, args...)...)
}

// Reaches waits until a ping is answered.
func Reaches(t testing.TB, from *lab.Node, to string, args ...string) {
	t.Helper()
	Eventually(t, func() error { _, err := Ping(t, from, to, args...); return err })
}

// UDPSocket opens a socket for both families in a node. Port 0 picks one.
func UDPSocket(t testing.TB, n *lab.Node, port int) (conn *net.UDPConn) {
	t.Helper()
	Check(t, n.Do(func() (err error) { conn, err = net.ListenUDP("udp", &net.UDPAddr{Port: port}); return err }))
	t.Cleanup(func() { _ = conn.Close() })
	raw, err := conn.SyscallConn()
	Check(t, err)
	Check(t, raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20) }))
	return conn
}

// SinkPort is where sinks listen.
const SinkPort = 9000

// Sink counts the datagrams that reach a node.
type Sink struct {
	Count atomic.Int64
	Mu    sync.Mutex
	// BySource counts by sender, and reordered counts numbers that came after a higher one.
	BySource  map[netip.AddrPort]int
	highest   map[netip.AddrPort]uint64
	Reordered int
}

func NewSink(t testing.TB, n *lab.Node) *Sink {
	t.Helper()
	s, conn := &Sink{BySource: map[netip.AddrPort]int{}, highest: map[netip.AddrPort]uint64{}}, UDPSocket(t, n, SinkPort)
	go func() {
		for buffer := make([]byte, 1<<16); ; {
			_, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			s.Mu.Lock()
			if number := bin.BigEndian.Uint64(buffer); number < s.highest[from] {
				s.Reordered++
			} else {
				s.highest[from] = number
			}
			s.BySource[from]++
			s.Mu.Unlock()
			s.Count.Add(1)
		}
	}()
	return s
}

// Await waits until exactly n datagrams have come in all.
func (s *Sink) Await(t testing.TB, n int) {
	t.Helper()
	Eventually(t, func() error {
		return Expect(s.Count.Load() == int64(n), "%d of %d datagrams arrived", s.Count.Load(), n)
	})
}

var datagramNumber atomic.Uint64

// Send sends n numbered datagrams of a size to the sink at an address.
func Send(t testing.TB, conn *net.UDPConn, to string, n, size int) {
	t.Helper()
	payload := make([]byte, max(size, 8))
	for range n {
		bin.BigEndian.PutUint64(payload, datagramNumber.Add(1))
		_, err := conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(netip.MustParseAddr(to), SinkPort))
		Check(t, err)
	}
}

// Steady sends one flow at a rate, for at most ten minutes. stop ends it and
// returns how many datagrams left the host.
func Steady(t testing.TB, from *lab.Node, to string, perSecond int) (stop func() int) {
	t.Helper()
	conn, done, sent := UDPSocket(t, from, 0), make(chan struct{}), make(chan int, 1)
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
			if _, err := conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(netip.MustParseAddr(to), SinkPort)); err == nil {
				n++
			}
		}
	}()
	stop = sync.OnceValue(func() int { close(done); return <-sent })
	t.Cleanup(func() { stop() })
	return stop
}

// Transfer sends random bytes over TCP to an address of a node, and compares
// the checksum that comes back.
func Transfer(t testing.TB, from, to *lab.Node, addr string, size int64) {
	t.Helper()
	var listener net.Listener
	Check(t, to.Do(func() (err error) { listener, err = net.Listen("tcp", net.JoinHostPort(addr, "0")); return err }))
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
	Check(t, from.Do(func() (err error) { conn, err = net.DialTimeout("tcp", listener.Addr().String(), Patience); return err }))
	defer conn.Close()
	Check(t, conn.SetDeadline(time.Now().Add(Patience)))
	sum := sha256.New()
	_, err := io.CopyN(io.MultiWriter(conn, sum), rand.NewChaCha8([32]byte{1}), size)
	Check(t, err)
	answer, err := io.ReadAll(conn)
	if Check(t, err); !bytes.Equal(answer, sum.Sum(nil)) {
		t.Fatalf("%d bytes to %s arrived changed", size, addr)
	}
}
