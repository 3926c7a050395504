package speaker

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/ospf"
	"carom/internal/lab/labtest"
)

func TestSequenceNumbersOutlastARestart(t *testing.T) {
	config, path := parseConfig(t, 1, ""), filepath.Join(t.TempDir(), "sequence")
	const used = 4_000_000_000
	labtest.Check(t, (&sequenceFile{path: path}).cover(used))
	s, err := New(config, Options{SequenceFile: path})
	labtest.Check(t, err)
	if got := s.router.HighestSequence(); got < used {
		t.Fatalf("restarts at %d, below %d", got, used)
	}
}

func TestSocketMarksPackets(t *testing.T) {
	node := labtest.Node(t, labtest.New(t), "r")
	var s *socket
	labtest.Check(t, node.Do(func() (err error) { s, err = families[ospf.V2].open(1); return err }))
	defer s.file.Close()
	tos, err1 := unix.GetsockoptInt(int(s.file.Fd()), unix.IPPROTO_IP, unix.IP_TOS)
	priority, err2 := unix.GetsockoptInt(int(s.file.Fd()), unix.SOL_SOCKET, unix.SO_PRIORITY)
	if labtest.Check(t, err1, err2); tos != 0xc0 || priority != 7 {
		t.Fatalf("TOS %#x, priority %d", tos, priority)
	}
}

// BenchmarkLinkCut counts the packets lost of 1,000 a second when router 1
// loses carrier on its direct link. The kernel forwards for both routers.
func BenchmarkLinkCut(b *testing.B) {
	for _, router := range []string{"carom", "frr"} {
		b.Run(router, func(b *testing.B) {
			l, r, _, _ := triangle(b)
			if router == "carom" {
				startCarom(b, l, r[1], 1, triangleConfig)
			} else {
				startFRR(b, r[1], 1, frrLoopback+frrInterface("e0", 0, frrP2P)+frrInterface("e1", 0, frrP2P))
			}
			from, err1 := listen(r[1], 1)
			to, err2 := listen(r[2], 2)
			labtest.Check(b, err1, err2)
			defer from.Close()
			defer to.Close()
			const packets = 3000
			lost := 0
			for b.Loop() {
				labtest.Check(b, r[2].SetUp("e0", true))
				eventually(b, func() error {
					routes, err := r[1].Netlink.RouteGet([]byte{198, 18, 255, 2})
					if err == nil && routes[0].Gw.String() != "198.18.0.2" {
						err = fmt.Errorf("the route is %v", routes[0])
					}
					return errors.Join(err, reach(r[1], 1, r[2], 2), reach(r[1], 1, r[3], 3))
				})
				time.Sleep(6 * time.Second) // past every hold time
				received := make(chan int)
				_ = to.SetReadDeadline(time.Now().Add(packets*time.Millisecond + time.Second))
				go func() {
					n := 0
					for ; ; n++ {
						if _, err := to.Read(make([]byte, 1)); err != nil {
							break
						}
					}
					received <- n
				}()
				start := time.Now()
				for n := range packets {
					if n == packets/6 {
						labtest.Check(b, r[2].SetUp("e0", false))
					}
					time.Sleep(time.Until(start.Add(time.Duration(n) * time.Millisecond)))
					_, _ = from.WriteTo([]byte{1}, to.LocalAddr()) // a refusal is a loss too
				}
				lost += packets - <-received
			}
			b.ReportMetric(float64(lost)/float64(b.N), "lost/cut")
			b.ReportMetric(0, "ns/op")
		})
	}
}
