//go:build kernels

package kernels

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
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/cpupin"
)

var loadStrictNIC = sync.OnceValue(func() error { return exec.Command("insmod", "/strictnic.ko").Run() })

// addStrictHost adds a host behind a port that has zero-copy, and some of the quirks that strictnic.c lists.
func addStrictHost(s *Star, t *testing.T, link lab.End, quirks ...string) {
	Check(t, loadStrictNIC(), os.WriteFile("/sys/module/strictnic/parameters/add_cable", fmt.Appendln(nil, quirks), 0))
	names := map[bool]string{false: "strict0", true: "plain0"} // earlier cables have been renamed
	addHost(s, link, plug(t, func(l *netlink.LinkAttrs, far bool) bool { return l.Name == names[far] }))
}

// driverCounts returns what the strict driver has seen on a port.
func driverCounts(s *Star, port string) (counts map[string]uint64) {
	s.T.Helper()
	counts = map[string]uint64{}
	for _, line := range regexp.MustCompile(`(\w+): (\d+)`).FindAllStringSubmatch(labtest.Run(s.T, s.R, "ethtool", "-S", port), -1) {
		counts[line[1]], _ = strconv.ParseUint(line[2], 10, 64)
	}
	if counts["given_twice"]+counts["not_redirected"] > 0 {
		s.T.Errorf("%s: %v", port, counts)
	}
	return counts
}

// newStrictStar has zero-copy on the first two ports, and a veth as the third.
func newStrictStar(t *testing.T) *Star {
	s := NewStar(t)
	addStrictHost(s, t, lab.End{})
	addStrictHost(s, t, lab.End{})
	addHost(s, lab.End{}, lab.Connect)
	return s
}

// lossless sends more datagrams than a queue has frames, over all queues, and wants each counted once.
func lossless(s *Star, r *Router, got *Sink, from, to int) {
	s.T.Helper()
	const flows, burst = 32, 200
	addr := fmt.Sprintf("198.18.%d.2", to)
	Reaches(s.T, s.Hosts[from], addr)
	before, arrived := r.Settled(), int(got.Count.Load())
	for i := range flows {
		Send(s.T, UDPSocket(s.T, s.Hosts[from], 0), addr, burst, 100)
		got.Await(s.T, arrived+(i+1)*burst)
	}
	if after := r.Settled(); after.Forwarded-before.Forwarded < flows*burst || after.Forwarded-before.Forwarded != after.Received-before.Received {
		s.T.Errorf("from %+v\nto %+v", before, after)
	}
}

// awaitFullRings waits until the driver holds a ring of frames for each of a port's four queues.
func awaitFullRings(s *Star, port string) {
	s.T.Helper()
	Eventually(s.T, func() error {
		counts := driverCounts(s, port)
		return Expect(counts["held"] == 4*2048, "%s: %v", port, counts)
	})
}

func TestGuestZeroCopy(t *testing.T) {
	s := newStrictStar(t)
	r := s.Start(dataplane.XDP, "dataplane.cpus = [0, 1]")
	if a, b, c := r.Port("p1"), r.Port("p2"), r.Port("p3"); !a.ZeroCopy || !b.ZeroCopy || c.ZeroCopy || len(a.Queues) != 4 {
		t.Fatal(r.CLI("show", "interfaces"))
	}
	sinks := []*Sink{1: NewSink(t, s.Hosts[1]), 2: NewSink(t, s.Hosts[2]), 3: NewSink(t, s.Hosts[3])}
	for from := 1; from <= 3; from++ {
		talk(s, from, from%3+1)
		lossless(s, r, sinks[from%3+1], from, from%3+1)
	}
	for _, port := range []string{"p1", "p2"} {
		if awaitFullRings(s, port); driverCounts(s, port)["no_buffer"] > 0 {
			t.Errorf("%s ran out of frames", port)
		}
	}
}

func TestGuestZeroCopyThroughFlapsAndRestarts(t *testing.T) {
	s := newStrictStar(t)
	addStrictHost(s, t, lab.End{})
	all := s.Config(dataplane.XDP, "")
	without4 := strings.TrimSuffix(all, "[[interface]]\nname = \"p4\"\n")
	r, got := StartRouter(t, s.R, without4), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	stop := Steady(t, s.Hosts[1], Far[0], 300)
	for range 3 {
		Check(t, s.R.SetUp("p2", false))
		Eventually(t, func() error { return Expect(!r.Port("p2").Open, "the port stays open") })
		Check(t, s.R.SetUp("p2", true))
		Reaches(t, s.Hosts[1], Far[0])
		// The driver keeps this port's frames for a while after each removal.
		Check(t, r.Reload(all))
		Reaches(t, s.Hosts[4], Far[0])
		Check(t, r.Reload(without4))
	}
	sent := uint64(stop())
	Eventually(t, func() error {
		c := r.Settled()
		lost := c.Drops["no_route"] + c.Drops["port_down"] + c.Drops["neighbor_queue_full"] + c.Drops["neighbor_unresolved"] + driverCounts(s, "p2")["lost_on_wire"]
		return Expect(uint64(got.Count.Load())+lost >= sent, "%d of %d arrived: %+v", got.Count.Load(), sent, c)
	})
	for _, port := range []string{"p1", "p2"} {
		if counts := driverCounts(s, port); counts["attaches"] != 1 || counts["binds"] != 4 {
			t.Errorf("%s was reset needlessly: %v", port, counts)
		}
	}
	lossless(s, r, got, 1, 2)
	for _, end := range []func(){func() { r.Kill() }, func() { Check(t, r.Stop()) }} {
		end()
		r = StartRouter(t, s.R, all)
		lossless(s, r, got, 4, 2)
		awaitFullRings(s, "p4")
	}
	Check(t, r.Stop())
	Eventually(t, func() error { return Expect(driverCounts(s, "p1")["held"] == 0, "the driver still holds frames") })
	Reaches(t, s.Hosts[1], "198.18.1.1")
}

// The driver counts a frame that fits no buffer as it counts one that finds none.
func TestGuestZeroCopyNamesTheNICsLosses(t *testing.T) {
	s := newStrictStar(t)
	config := strings.Replace(s.Config(dataplane.XDP, ""), `"p1"`, "\"p1\"\nbfd = { interval = \"50ms\" }", 1)
	r, got := StartRouter(t, s.R, config), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	r.AwaitProblem("^$")
	Check(t, s.Hosts[1].SetMTU("eth0", 3000))
	Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 10, 2500)
	Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 10, 100)
	r.AwaitProblem("^interface p1: the NIC has dropped frames .* meanwhile BFD .* 3784 [^\n]*$")
	Eventually(t, func() error { return Expect(got.Count.Load() > 0, "nothing is forwarded") })
	Check(t, r.Stop())
	r = StartRouter(t, s.R, config)
	Reaches(t, s.Hosts[1], Far[0])
	r.AwaitProblem("^$") // the losses were not this run's
}

// A port with new queues, in the same pool, must not get the frames that its driver still holds.
func TestGuestZeroCopyFollowsQueues(t *testing.T) {
	s := newStrictStar(t)
	labtest.Run(t, s.R, "ethtool", "-L", "p1", "rx", "3", "tx", "2")
	r, got := s.Start(dataplane.XDP, ""), NewSink(t, s.Hosts[2])
	r.AwaitMode("p1", "native", "copy mode from queue 2 on: the driver refused zero-copy (invalid argument): queue 2 has no transmit queue; give")
	lossless(s, r, got, 1, 2)
	Steady(t, s.Hosts[3], Far[0], 1000)
	labtest.Run(t, s.R, "ethtool", "-L", "p1", "rx", "4", "tx", "4")
	awaitFullRings(s, "p1")
	talk(s, 1, 2)
	driverCounts(s, "p2")
}

func TestGuestZeroCopyAndMTUs(t *testing.T) {
	for _, c := range []struct {
		mtu        int
		mode, note string
	}{
		{1766, "native", ""}, {1767, "native", ""}, {3046, "native", ""},
		{3047, "generic", "the MTU is too large for one buffer); try `ip link set p1 mtu 1500`"},
	} {
		s := NewStar(t)
		addStrictHost(s, t, lab.End{MTU: c.mtu})
		addStrictHost(s, t, lab.End{MTU: c.mtu})
		r := s.Start(dataplane.XDP, "")
		if r.AwaitMode("p1", c.mode, c.note); r.Port("p1").ZeroCopy != (c.mode == "native") {
			t.Error(r.CLI("show", "interfaces"))
		}
		Reaches(t, s.Hosts[1], Far[0], "-s", fmt.Sprint(c.mtu-28), "-M", "do")
		Check(t, r.Stop())
	}
}

// The driver takes frames from XDP only on the first CPU, and the veth receives on the sender's.
func TestGuestZeroCopyPortAfterTheShortcut(t *testing.T) {
	s := newStrictStar(t)
	labtest.Run(t, s.R, "ethtool", "-L", "p2", "rx", "1", "tx", "1")
	r, got := s.Start(dataplane.XDP, s.Nonstop("1m")), NewSink(t, s.Hosts[2])
	if Reaches(t, s.Hosts[3], Far[0]); !InOldGuest() {
		r.AwaitProblem("nonstop: traffic through p2 would .* CPUs below 1:")
	}
	for cpu := range 2 {
		conn, before := UDPSocket(t, s.Hosts[3], 0), r.Counters().Events["shortcut"]
		Check(t, cpupin.Do(cpu, func() error { Send(t, conn, Far[0], 100, 100); return nil }))
		got.Await(t, 100*(cpu+1))
		if n := r.Counters().Events["shortcut"] - before; r.Port("p3").Shortcut && n != uint64(100*(1-cpu)) {
			t.Errorf("on CPU %d, %d packets took the shortcut", cpu, n)
		}
	}
}

func TestGuestZeroCopyGenerator(t *testing.T) {
	s := NewStar(t)
	addStrictHost(s, t, lab.End{})
	labtest.Run(t, s.R, Binary, "gen", "--tx", "p1", "--gateway", net.HardwareAddr(MACOf(t, s.Hosts[1], "eth0")).String(),
		"--source", "198.18.1.1", "--destination", "198.18.1.2", "--duration", "1s", "--rate", "1000")
	if counts := driverCounts(s, "p1"); counts["binds"] != 1 || counts["sent"] < 10 || counts["lost_on_wire"] > 0 {
		t.Errorf("%v", counts)
	}
}

// The driver drops its carrier whenever a socket closes or binds, so this counts only in between.
func TestGuestZeroCopyGoesOnAfterAKill(t *testing.T) {
	s := newStrictStar(t)
	config, got := s.Config(ViaShortcut, s.Nonstop("10m")), NewSink(t, s.Hosts[2])
	for range 2 {
		r := StartRouter(t, s.R, config)
		if r.AwaitTakeover(); InOldGuest() {
			r.AwaitProblem("nonstop: traffic through p1, p2, p3 would be left to Linux")
			return
		}
		awaitFullRings(s, "p1")
		if lossless(s, r, got, 1, 2); !r.Port("p1").ZeroCopy || !r.Port("p2").ZeroCopy {
			t.Fatal(r.CLI("show", "interfaces"))
		}
		r.Kill()
		Eventually(t, func() error {
			return Expect(driverCounts(s, "p1")["held"]+driverCounts(s, "p2")["held"] == 0, "the driver still holds frames")
		})
		Reaches(t, s.Hosts[1], Far[0], "-c", "3", "-w", "4")
		arrived := int(got.Count.Load())
		for range 32 {
			Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 20, 100)
		}
		got.Await(t, arrived+32*20)
	}
	if counts := driverCounts(s, "p1"); counts["attaches"] != 1 {
		t.Errorf("the program was attached anew: %v", counts)
	}
}
