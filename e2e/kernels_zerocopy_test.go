//go:build kernels

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/vishvananda/netlink"

	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/cpupin"
)

var loadStrictNIC = sync.OnceValue(func() error { return exec.Command("insmod", "/strictnic.ko").Run() })

// addStrictHost adds a host behind a port that has zero-copy, and some of the quirks that strictnic.c lists.
func (s *star) addStrictHost(t *testing.T, link lab.End, quirks ...string) {
	check(t, loadStrictNIC(), os.WriteFile("/sys/module/strictnic/parameters/add_cable", fmt.Appendln(nil, quirks), 0))
	names := map[bool]string{false: "strict0", true: "plain0"} // earlier cables have been renamed
	s.addHost(link, plug(t, func(l *netlink.LinkAttrs, far bool) bool { return l.Name == names[far] }))
}

// driverCounts returns what the strict driver has seen on a port.
func (s *star) driverCounts(port string) (counts map[string]uint64) {
	s.t.Helper()
	counts = map[string]uint64{}
	for _, line := range regexp.MustCompile(`(\w+): (\d+)`).FindAllStringSubmatch(labtest.Run(s.t, s.r, "ethtool", "-S", port), -1) {
		counts[line[1]], _ = strconv.ParseUint(line[2], 10, 64)
	}
	if counts["given_twice"]+counts["not_redirected"] > 0 {
		s.t.Errorf("%s: %v", port, counts)
	}
	return counts
}

// newStrictStar has zero-copy on the first two ports, and a veth as the third.
func newStrictStar(t *testing.T) *star {
	s := newStar(t)
	s.addStrictHost(t, lab.End{})
	s.addStrictHost(t, lab.End{})
	s.addHost(lab.End{}, lab.Connect)
	return s
}

// lossless sends more datagrams than a queue has frames, over all queues, and wants each counted once.
func (s *star) lossless(r *router, got *sink, from, to int) {
	s.t.Helper()
	const flows, burst = 32, 200
	addr := fmt.Sprintf("198.18.%d.2", to)
	reaches(s.t, s.hosts[from], addr)
	before, arrived := r.settled(), int(got.count.Load())
	for i := range flows {
		send(s.t, udpSocket(s.t, s.hosts[from], 0), addr, burst, 100)
		got.await(s.t, arrived+(i+1)*burst)
	}
	if after := r.settled(); after.Forwarded-before.Forwarded < flows*burst || after.Forwarded-before.Forwarded != after.Received-before.Received {
		s.t.Errorf("from %+v\nto %+v", before, after)
	}
}

// awaitFullRings waits until the driver holds a ring of frames for each of a port's four queues.
func (s *star) awaitFullRings(port string) {
	s.t.Helper()
	eventually(s.t, func() error {
		counts := s.driverCounts(port)
		return expect(counts["held"] == 4*2048, "%s: %v", port, counts)
	})
}

func TestGuestZeroCopy(t *testing.T) {
	s := newStrictStar(t)
	r := s.start(dataplane.XDP, "dataplane.cpus = [0, 1]")
	if a, b, c := r.port("p1"), r.port("p2"), r.port("p3"); !a.ZeroCopy || !b.ZeroCopy || c.ZeroCopy || len(a.Queues) != 4 {
		t.Fatal(r.cli("show", "interfaces"))
	}
	sinks := []*sink{1: newSink(t, s.hosts[1]), 2: newSink(t, s.hosts[2]), 3: newSink(t, s.hosts[3])}
	for from := 1; from <= 3; from++ {
		s.talk(from, from%3+1)
		s.lossless(r, sinks[from%3+1], from, from%3+1)
	}
	for _, port := range []string{"p1", "p2"} {
		if s.awaitFullRings(port); s.driverCounts(port)["no_buffer"] > 0 {
			t.Errorf("%s ran out of frames", port)
		}
	}
}

func TestGuestZeroCopyThroughFlapsAndRestarts(t *testing.T) {
	s := newStrictStar(t)
	s.addStrictHost(t, lab.End{})
	all := s.config(dataplane.XDP, "")
	without4 := strings.TrimSuffix(all, "[[interface]]\nname = \"p4\"\n")
	r, got := startRouter(t, s.r, without4), newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	stop := steady(t, s.hosts[1], far[0], 300)
	for range 3 {
		check(t, s.r.SetUp("p2", false))
		eventually(t, func() error { return expect(!r.port("p2").Open, "the port stays open") })
		check(t, s.r.SetUp("p2", true))
		reaches(t, s.hosts[1], far[0])
		// The driver keeps this port's frames for a while after each removal.
		check(t, r.reload(all))
		reaches(t, s.hosts[4], far[0])
		check(t, r.reload(without4))
	}
	sent := uint64(stop())
	eventually(t, func() error {
		c := r.settled()
		lost := c.Drops["no_route"] + c.Drops["port_down"] + c.Drops["neighbor_queue_full"] + c.Drops["neighbor_unresolved"] + s.driverCounts("p2")["lost_on_wire"]
		return expect(uint64(got.count.Load())+lost >= sent, "%d of %d arrived: %+v", got.count.Load(), sent, c)
	})
	for _, port := range []string{"p1", "p2"} {
		if counts := s.driverCounts(port); counts["attaches"] != 1 || counts["binds"] != 4 {
			t.Errorf("%s was reset needlessly: %v", port, counts)
		}
	}
	s.lossless(r, got, 1, 2)
	for _, end := range []func(){func() { r.Kill() }, func() { check(t, r.Stop()) }} {
		end()
		r = startRouter(t, s.r, all)
		s.lossless(r, got, 4, 2)
		s.awaitFullRings("p4")
	}
	check(t, r.Stop())
	eventually(t, func() error { return expect(s.driverCounts("p1")["held"] == 0, "the driver still holds frames") })
	reaches(t, s.hosts[1], "198.18.1.1")
}

// The driver counts a frame that fits no buffer as it counts one that finds none.
func TestGuestZeroCopyNamesTheNICsLosses(t *testing.T) {
	s := newStrictStar(t)
	config := strings.Replace(s.config(dataplane.XDP, ""), `"p1"`, "\"p1\"\nbfd = { interval = \"50ms\" }", 1)
	r, got := startRouter(t, s.r, config), newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	r.awaitProblem("^$")
	check(t, s.hosts[1].SetMTU("eth0", 3000))
	send(t, udpSocket(t, s.hosts[1], 0), far[0], 10, 2500)
	send(t, udpSocket(t, s.hosts[1], 0), far[0], 10, 100)
	r.awaitProblem("^interface p1: the NIC has dropped frames .*\ninterface p1: .* BFD.* 3784 [^\n]*$")
	eventually(t, func() error { return expect(got.count.Load() > 0, "nothing is forwarded") })
	check(t, r.Stop())
	r = startRouter(t, s.r, config)
	reaches(t, s.hosts[1], far[0])
	r.awaitProblem("^$") // the losses were not this run's
}

// A port with new queues, in the same pool, must not get the frames that its driver still holds.
func TestGuestZeroCopyFollowsQueues(t *testing.T) {
	s := newStrictStar(t)
	labtest.Run(t, s.r, "ethtool", "-L", "p1", "rx", "3", "tx", "2")
	r, got := s.start(dataplane.XDP, ""), newSink(t, s.hosts[2])
	r.awaitMode("p1", "native", "copy mode from queue 2 on: the driver refused zero-copy (invalid argument): queue 2 has no transmit queue; give")
	s.lossless(r, got, 1, 2)
	steady(t, s.hosts[3], far[0], 1000)
	labtest.Run(t, s.r, "ethtool", "-L", "p1", "rx", "4", "tx", "4")
	s.awaitFullRings("p1")
	s.talk(1, 2)
	s.driverCounts("p2")
}

func TestGuestZeroCopyAndMTUs(t *testing.T) {
	for _, c := range []struct {
		mtu        int
		mode, note string
	}{
		{1766, "native", ""}, {1767, "native", ""}, {3046, "native", ""},
		{3047, "generic", "the MTU is too large for one buffer); try `ip link set p1 mtu 1500`"},
	} {
		s := newStar(t)
		s.addStrictHost(t, lab.End{MTU: c.mtu})
		s.addStrictHost(t, lab.End{MTU: c.mtu})
		r := s.start(dataplane.XDP, "")
		if r.awaitMode("p1", c.mode, c.note); r.port("p1").ZeroCopy != (c.mode == "native") {
			t.Error(r.cli("show", "interfaces"))
		}
		reaches(t, s.hosts[1], far[0], "-s", fmt.Sprint(c.mtu-28), "-M", "do")
		check(t, r.Stop())
	}
}

// The driver takes frames from XDP only on the first CPU, and the veth receives on the sender's.
func TestGuestZeroCopyPortAfterTheShortcut(t *testing.T) {
	s := newStrictStar(t)
	labtest.Run(t, s.r, "ethtool", "-L", "p2", "rx", "1", "tx", "1")
	r, got := s.start(dataplane.XDP, s.nonstop("1m")), newSink(t, s.hosts[2])
	if reaches(t, s.hosts[3], far[0]); !inOldGuest() {
		r.awaitProblem("nonstop: traffic through p2 would .* CPUs below 1:")
	}
	for cpu := range 2 {
		conn, before := udpSocket(t, s.hosts[3], 0), r.counters().Events["shortcut"]
		check(t, cpupin.Do(cpu, func() error { send(t, conn, far[0], 100, 100); return nil }))
		got.await(t, 100*(cpu+1))
		if n := r.counters().Events["shortcut"] - before; r.port("p3").Shortcut && n != uint64(100*(1-cpu)) {
			t.Errorf("on CPU %d, %d packets took the shortcut", cpu, n)
		}
	}
}

func TestGuestZeroCopyGenerator(t *testing.T) {
	s := newStar(t)
	s.addStrictHost(t, lab.End{})
	labtest.Run(t, s.r, binary, "gen", "--tx", "p1", "--gateway", net.HardwareAddr(macOf(t, s.hosts[1], "eth0")).String(),
		"--source", "198.18.1.1", "--destination", "198.18.1.2", "--duration", "1s", "--rate", "1000")
	if counts := s.driverCounts("p1"); counts["binds"] != 1 || counts["sent"] < 10 || counts["lost_on_wire"] > 0 {
		t.Errorf("%v", counts)
	}
}

// The driver drops its carrier whenever a socket closes or binds, so this counts only in between.
func TestGuestZeroCopyGoesOnAfterAKill(t *testing.T) {
	s := newStrictStar(t)
	config, got := s.config(viaShortcut, s.nonstop("10m")), newSink(t, s.hosts[2])
	for range 2 {
		r := startRouter(t, s.r, config)
		if r.awaitTakeover(); inOldGuest() {
			r.awaitProblem("nonstop: traffic through p1, p2, p3 would be left to Linux")
			return
		}
		s.awaitFullRings("p1")
		if s.lossless(r, got, 1, 2); !r.port("p1").ZeroCopy || !r.port("p2").ZeroCopy {
			t.Fatal(r.cli("show", "interfaces"))
		}
		r.Kill()
		eventually(t, func() error {
			return expect(s.driverCounts("p1")["held"]+s.driverCounts("p2")["held"] == 0, "the driver still holds frames")
		})
		reaches(t, s.hosts[1], far[0], "-c", "3", "-w", "4")
		arrived := int(got.count.Load())
		for range 32 {
			send(t, udpSocket(t, s.hosts[1], 0), far[0], 20, 100)
		}
		got.await(t, arrived+32*20)
	}
	if counts := s.driverCounts("p1"); counts["attaches"] != 1 {
		t.Errorf("the program was attached anew: %v", counts)
	}
}
