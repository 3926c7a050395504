package harness

import (
	bin "encoding/binary"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// Fork is a star in which host 1 sends, and hosts 2 and 3 each own the far networks.
type Fork struct {
	*Star
	Flows []*net.UDPConn
	Sinks map[int]*Sink
}

const FarV4, FarV6, OtherV4 = "198.19.1.1", "2001:db8:f1::1", "198.19.2.1"

func NewFork(t testing.TB) *Fork {
	f := &Fork{Star: NewStar(t, lab.End{}, lab.End{}, lab.End{}), Sinks: map[int]*Sink{}}
	for _, n := range []int{2, 3} {
		IP(t, f.Hosts[n], "route add local 198.19.0.0/16 dev lo")
		IP(t, f.Hosts[n], "route add local 2001:db8:f0::/44 dev lo")
		f.Sinks[n] = NewSink(t, f.Hosts[n])
	}
	for range 32 {
		f.Flows = append(f.Flows, UDPSocket(t, f.Hosts[1], 0))
	}
	return f
}

// GoesTo waits until all of a round of flows to an address arrive, at exactly
// these hosts, or without hosts until none do.
func (f *Fork) GoesTo(addr string, hosts ...int) {
	f.T.Helper()
	Eventually(f.T, func() error {
		before := map[int]int64{2: f.Sinks[2].Count.Load(), 3: f.Sinks[3].Count.Load()}
		for _, conn := range f.Flows {
			Send(f.T, conn, addr, 1, 8)
		}
		got, total := map[int]int64{}, int64(0)
		for end := time.Now().Add(200 * time.Millisecond); total < int64(len(f.Flows)) && time.Now().Before(end); {
			time.Sleep(5 * time.Millisecond)
			total = 0
			for n, s := range f.Sinks {
				if count := s.Count.Load() - before[n]; count > 0 {
					got[n], total = count, total+count
				}
			}
		}
		return Expect(slices.Equal(slices.Sorted(maps.Keys(got)), hosts) && total == int64(len(f.Flows)*min(len(hosts), 1)),
			"packets to %s reached hosts %v, want %v", addr, got, hosts)
	})
}

// Paced sends at a rate, and after a delay makes up for less than veth's ring holds. It sends from 16 ports to
// each address in turn, for at most an hour, and pauses while it is held. stop ends it and returns how many datagrams were sent.
func Paced(t testing.TB, from *lab.Node, perSecond int, held func(sent int) bool, to ...string) (stop func() int) {
	var sends []func([]byte) error
	for range 16 {
		conn := UDPSocket(t, from, 0)
		for _, addr := range to {
			sends = append(sends, func(b []byte) error {
				_, err := conn.WriteToUDPAddrPort(b, netip.AddrPortFrom(netip.MustParseAddr(addr), SinkPort))
				return err
			})
		}
	}
	done, sent := make(chan struct{}, 1), make(chan int, 1)
	go func() {
		n, payload := 0, make([]byte, 32)
		for began, end := time.Now(), time.Now().Add(time.Hour); len(done) == 0 && time.Now().Before(end); time.Sleep(time.Millisecond) {
			if late := time.Since(began) - time.Duration(n+128)*time.Second/time.Duration(perSecond); late > 0 {
				began = began.Add(late)
			}
			for burst := 0; n < int(time.Since(began).Seconds()*float64(perSecond)) && burst < 32 && !held(n); n, burst = n+1, burst+1 {
				bin.BigEndian.PutUint64(payload, datagramNumber.Add(1))
				_ = sends[n%len(sends)](payload) // a failure shows as a loss
			}
		}
		sent <- n
	}()
	stop = sync.OnceValue(func() int { done <- struct{}{}; return <-sent })
	t.Cleanup(func() { stop() })
	return stop
}

func (f *Fork) Arrived() int { return int(f.Sinks[2].Count.Load() + f.Sinks[3].Count.Load()) }

// Lossless starts traffic. The function returned ends it, and fails the test
// unless all has arrived, each flow at one host.
func (f *Fork) Lossless(perSecond int, to ...string) (verify func() (sent int)) {
	before, known := f.Arrived(), map[netip.AddrPort]int{}
	for _, s := range f.Sinks {
		s.Mu.Lock()
		maps.Copy(known, s.BySource)
		s.Mu.Unlock()
	}
	stop := Paced(f.T, f.Hosts[1], perSecond, func(int) bool { return false }, to...)
	return func() int {
		f.T.Helper()
		sent := stop()
		labtest.Eventually(f.T, 10*time.Second, func() error {
			return Expect(f.Arrived()-before == sent, "%d of %d datagrams were lost", sent+before-f.Arrived(), sent)
		})
		f.Sinks[2].Mu.Lock()
		defer f.Sinks[2].Mu.Unlock()
		f.Sinks[3].Mu.Lock()
		defer f.Sinks[3].Mu.Unlock()
		for flow := range f.Sinks[2].BySource {
			if known[flow] == 0 && f.Sinks[3].BySource[flow] > 0 {
				f.T.Errorf("the flow from %v has changed paths", flow)
			}
		}
		return sent
	}
}

// GoesOn waits until more of the traffic has arrived.
func (f *Fork) GoesOn() {
	f.T.Helper()
	before := f.Arrived()
	Eventually(f.T, func() error { return Expect(f.Arrived() > before+200, "nothing is forwarded") })
}
