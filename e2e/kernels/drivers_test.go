//go:build kernels

package kernels

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"carom/bench/gen"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/guest"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// These tests run on Linux's own zero-copy drivers, in the guest with the backported kernel.

// zeroCopyCables are that guest's. The kinds alternate, because an igb's virtual functions take two slots of the bus.
var zeroCopyCables = slices.Repeat([]guest.Cable{{Near: "igb", Far: virtio}, {Near: zeroCopyVirtio, Far: virtio}}, 2)

const (
	zeroCopyVirtio             = virtio + ",iommu_platform=on,disable-legacy=on"
	igbCables, zeroCopyVirtios = 0, 1
)

func newLineOn(t *testing.T, firstCable int) *Star {
	s := NewStar(t)
	addHost(s, lab.End{}, onCable(t, firstCable))
	addHost(s, lab.End{}, onCable(t, firstCable+2))
	return s
}

func setQueues(s *Star, queues int) {
	labtest.Run(s.T, s.R, "ethtool", "-L", "p1", "combined", fmt.Sprint(queues))
	labtest.Run(s.T, s.R, "ethtool", "-L", "p2", "combined", fmt.Sprint(queues))
}

func wantZeroCopy(r *Router, queues int) {
	r.T.Helper()
	for _, name := range []string{"p1", "p2"} {
		if port := r.Port(name); !port.ZeroCopy || len(port.Queues) != queues || strings.Contains(fmt.Sprint(port.Notes), "copied") {
			r.T.Fatal(r.CLI("show", "interfaces"))
		}
	}
}

// carriesEverySize sends one frame of each size from host 1 to a network of host 2, and wants each there and counted.
func carriesEverySize(s *Star, r *Router, sink *sizeSink, source, network string) {
	s.T.Helper()
	const sizes = 1518 - 64 + 1
	args := []string{
		"gen", "--json", "--tx", "eth0", "--gateway", net.HardwareAddr(MACOf(s.T, s.R, "p1")).String(), "--source", source,
		"--destination", network, "--size", "64-1518", "--count", fmt.Sprint(sizes), "--rate", "400", "--duration", "5m",
	}
	before := r.Settled()
	var result gen.Result
	Check(s.T, json.Unmarshal([]byte(labtest.Run(s.T, s.Hosts[1], Binary, args...)), &result))
	lengths := sink.take(s.T, sizes)
	after := r.Settled()
	s.T.Logf("%s: sent %d, forwarded %d, arrived %d in %d lengths", network, result.Sent, after.Forwarded-before.Forwarded, sizes, lengths)
	// IPv6's headers need more than the first few sizes.
	if result.Sent != sizes || lengths < sizes-20 || after.Forwarded-before.Forwarded < sizes ||
		after.Forwarded-before.Forwarded != after.Received-before.Received {
		s.T.Errorf("from %+v\nto %+v", before, after)
	}
}

// sizeSink receives the generator's datagrams. Linux has checked their checksums.
type sizeSink struct{ lengths chan int }

func newSizeSink(t *testing.T, n *lab.Node) *sizeSink {
	const discardPort = 9
	s, conn := &sizeSink{make(chan int, 1<<16)}, UDPSocket(t, n, discardPort)
	go func() {
		for buffer := make([]byte, 2048); ; {
			length, err := conn.Read(buffer)
			if err != nil {
				return
			}
			s.lengths <- length
		}
	}()
	return s
}

// take waits for exactly so many datagrams, and returns how many different lengths they have.
func (s *sizeSink) take(t testing.TB, count int) int {
	t.Helper()
	Eventually(t, func() error {
		return Expect(len(s.lengths) == count, "%d of %d datagrams arrived", len(s.lengths), count)
	})
	seen := map[int]bool{}
	for range count {
		seen[<-s.lengths] = true
	}
	return len(seen)
}

// Half of each far network is routed by a file, and the other half by the gobgp command.
func TestDriverIgbWithEachFIB(t *testing.T) {
	s := newLineOn(t, igbCables)
	setQueues(s, 8)
	IP(t, s.Hosts[2], "route add local 198.19.0.0/16 dev lo")
	IP(t, s.Hosts[2], "route add local 2001:db8:f0::/44 dev lo")
	IP(t, s.Hosts[2], "addr add 2001:db8:f9::1 dev lo") // to listen on
	Check(t, os.WriteFile(s.Dir+"/routes.txt", []byte("198.19.0.0/17 via 198.18.2.2\n2001:db8:f0::/45 via 2001:db8:2::2\n"), 0o600))
	sink, target := newSizeSink(t, s.Hosts[2]), "unix://"+s.Dir+"/gobgp.sock"
	for _, fib := range []string{"direct", "bpfl", "polp", "priority-trie"} {
		t.Run(fib, func(t *testing.T) {
			s.T = t
			r := s.Start(dataplane.XDP, fmt.Sprintf("dataplane.fib = %q\ndataplane.cpus = [0, 1]\nroute_file = [{ path = %q }]\n%sbgp.api = %q",
				fib, s.Dir+"/routes.txt", s.Embed(GoBGPGlobal(64500, 1)), target))
			defer r.Kill()
			wantZeroCopy(r, 8)
			for _, route := range []string{"198.19.128.0/17 nexthop 198.18.2.2", "-a ipv6 2001:db8:f8::/45 nexthop 2001:db8:2::2"} {
				Eventually(t, func() error { _, err := peers.QueryGoBGP(t, target, "global rib add "+route); return err })
			}
			for _, addr := range []string{"198.19.1.1", "198.19.200.1", "2001:db8:f1::1", "2001:db8:f9::1"} {
				Reaches(t, s.Hosts[1], addr)
			}
			Reaches(t, s.Hosts[1], "198.18.1.1", "-s", "1472")
			carriesEverySize(s, r, sink, "198.18.1.2", "198.19.0.0/16")
			carriesEverySize(s, r, sink, "2001:db8:1::2", "2001:db8:f0::/44")
			Transfer(t, s.Hosts[1], s.Hosts[2], "198.19.200.1", 4<<20)
			Transfer(t, s.Hosts[1], s.Hosts[2], "2001:db8:f9::1", 4<<20)
			c := r.Settled()
			t.Logf("with 8 MiB of TCP: received %d, forwarded %d\n%s", c.Received, c.Forwarded, r.CLI("show", "interfaces"))
			for reason, n := range c.Drops {
				if n > 0 {
					t.Errorf("%d packets were dropped as %s", n, reason)
				}
			}
			r.AwaitProblem("^$")
			Check(t, r.Stop())
		})
	}
}

func TestDriverVirtio(t *testing.T) {
	s := newLineOn(t, zeroCopyVirtios)
	r := s.Start(dataplane.XDP, "")
	wantZeroCopy(r, 1)
	talk(s, 1, 2)
	carriesEverySize(s, r, newSizeSink(t, s.Hosts[2]), "198.18.1.2", Far[0])
	stallsHarmlessly(s, r)
}

func TestDriverIgbWithAStalledWorker(t *testing.T) {
	s := newLineOn(t, igbCables)
	setQueues(s, 1)
	r := s.Start(dataplane.XDP, "")
	wantZeroCopy(r, 1)
	stallsHarmlessly(s, r)
}

// The ports have fewer queues than the guest has CPUs, which is no matter to this driver.
func TestDriverIgbGoesOnAfterAKill(t *testing.T) {
	s := newLineOn(t, igbCables)
	setQueues(s, 1)
	config := s.Config(dataplane.XDP, s.Nonstop("10m"))
	for range 2 {
		r := StartRouter(t, s.R, config)
		r.AwaitTakeover()
		talk(s, 1, 2)
		r.AwaitMode("p1", "native", "the driver resets the queue")
		r.AwaitProblem("^$")
		r.Kill()
		talk(s, 2, 1)
	}
}

// The generator receives on igb, and sends on it.
func TestDriverIgbUnderTheGenerator(t *testing.T) {
	s := newLineOn(t, igbCables)
	Check(t, s.Hosts[1].Sysctl("net/ipv4/ip_forward", "1"))
	IP(t, s.Hosts[2], "link set eth0 down name eth1 netns "+s.Hosts[1].Path())
	Batch(t, s.Hosts[1], "link set eth1 up\naddr add 198.18.2.2/24 dev eth1\n")
	IP(t, s.Hosts[1], fmt.Sprintf("neigh replace 198.18.2.9 dev eth1 lladdr %s", net.HardwareAddr(MACOf(t, s.R, "p2"))))
	out := labtest.Run(t, s.R, Binary, "gen", "--json", "--tx", "p1", "--rx", "p2", "--source", "198.18.1.9", "--destination", "198.18.2.9",
		"--gateway", net.HardwareAddr(MACOf(t, s.Hosts[1], "eth0")).String(), "--size", "1518", "--rate", "100", "--duration", "5s")
	var result gen.Result
	Check(t, json.Unmarshal([]byte(out), &result))
	if result.Received < result.Sent/2 || result.Received > result.Sent || result.Latency == nil {
		t.Error(out)
	}
}

// The generator sends on four of igb's queues, and its search finds the rate of a Linux router with a shaper.
func TestDriverIgbUnderTheSearch(t *testing.T) {
	s := newLineOn(t, igbCables)
	setQueues(s, 4)
	b := NewTestBench(t, s)
	b.UsesEveryQueue(100)
	r := b.FindsTheShapersRate(60_000, 2, "--queues 4 --rest 1s"+TestTraffic4)
	want := gen.Port{Name: "p1", Driver: "igb", Speed: 1e9, Queues: 4, ZeroCopy: true}
	if r.Tx != want || int(r.Results[1].Line) != 81274 ||
		!strings.Contains(r.Page, "p2: igb, 1 Gbit/s, 4 queues, native XDP, zero-copy") {
		t.Errorf("%+v, %+v and %+v", r.Tx, r.Rx, r.Results)
	}
}
