//go:build kernels

package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// These tests give the test driver the quirks of real ones.

// newQuirkyLine is a line whose first port has a quirk.
func newQuirkyLine(t *testing.T, link lab.End, quirk string) *star {
	s := newStar(t)
	s.addStrictHost(t, link, quirk)
	s.addStrictHost(t, link)
	return s
}

// Carom knows this quirk only of the drivers in its table, and must find it in any other.
func TestGuestDriverThatCutsFrames(t *testing.T) {
	for _, to := range []string{"198.18.1.1", far[1]} {
		s := newQuirkyLine(t, lab.End{}, "cuts")
		r := s.start(dataplane.XDP, "")
		reaches(t, s.hosts[1], to, "-s", "900")
		if !r.port("p1").ZeroCopy {
			t.Fatal(r.cli("show", "interfaces"))
		}
		reaches(t, s.hosts[1], to, "-s", "1400")
		r.awaitProblem("^interface p1: it lost frames .* cut frames short")
		r.awaitMode("p1", "native", "copy mode: with zero-copy, the driver cut frames short")
		check(t, r.reload(s.config(dataplane.XDP, "")))
		if !r.port("p1").ZeroCopy || !r.port("p2").ZeroCopy {
			t.Error("a reload does not end where a start does:\n", r.cli("show", "interfaces"))
		}
		check(t, r.Stop())
	}
}

func TestGuestDriverThatCannotRedirect(t *testing.T) {
	for quirk, note := range map[string]string{"redirectless": "cannot redirect", "swallows": "does not deliver"} {
		s := newQuirkyLine(t, lab.End{}, quirk)
		r := s.start(dataplane.XDP, "dataplane.shortcut = false")
		reaches(t, s.hosts[1], far[0])
		if quirk == "swallows" || inOldGuest() { // that kernel does not describe its drivers
			note = "does not deliver"
			r.awaitProblem("^interface p1: it lost frames .* does not deliver")
		}
		r.awaitMode("p1", "generic", note)
		s.talk(1, 2)
		check(t, r.Stop())
	}
}

func TestGuestDriverThatLeavesTheFirstBufferEmpty(t *testing.T) {
	s := newStar(t)
	s.addStrictHost(t, lab.End{MTU: 9000}, "splits")
	s.addStrictHost(t, lab.End{MTU: 9000}, "splits")
	s.setForwarding("1")
	config := strings.Replace(s.config(dataplane.XDP, ""), `"p1"`, "\"p1\"\nfilter_in = \"f\"", 1) +
		"[[filter]]\nname = \"f\"\n[[filter.rule]]\nprotocol = [\"udp\"]\naction = \"drop\"\n"
	r, got := startRouter(t, s.r, config), newSink(t, s.hosts[2])
	if !inOldGuest() {
		r.awaitMode("p1", "native", "")
	}
	for _, addr := range []string{far[0], far[1], "198.18.1.1"} {
		reaches(t, s.hosts[1], addr)
		reaches(t, s.hosts[1], addr, "-s", "8900", "-M", "do")
	}
	for _, size := range []int{8, 8000} {
		send(t, udpSocket(t, s.hosts[1], 0), far[0], 5, size)
	}
	eventually(t, func() error { return expect(r.counters().Drops["filtered"] == 10, "%+v", r.counters()) })
	if got.count.Load() > 0 {
		t.Error("packets passed the filter")
	}
}

func TestGuestDriverThatStripsTags(t *testing.T) {
	s := newQuirkyLine(t, lab.End{}, "strips")
	s.onTrunk("p1", "eth0", "id 10")
	s.onTrunk("p1", "eth0", "id 99")
	r, got := s.startBut(dataplane.XDP, ""), newSink(t, s.hosts[2])
	if inOldGuest() {
		r.awaitMode("p3", "nfqueue", "cannot see the tags")
	} else if !r.port("p3").ZeroCopy {
		t.Error(r.cli("show", "interfaces"))
	}
	s.talk(3, 2)
	reaches(t, s.hosts[4], "198.18.4.1")
	send(t, udpSocket(t, s.hosts[4], 0), far[0], 7, 100) // this VLAN is no port
	send(t, udpSocket(t, s.hosts[3], 0), far[0], 20, 100)
	got.await(t, 20)
}

// A full ring must not end the shortcut, and each frame that it costs is counted.
func TestGuestDriverWithAFullRing(t *testing.T) {
	if inOldGuest() {
		return // it has no shortcut
	}
	s := newStar(t, lab.End{})
	s.addStrictHost(t, lab.End{}, "crowded")
	r, got := s.start(dataplane.XDP, ""), newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	before := r.settled().Events["shortcut"]
	send(t, udpSocket(t, s.hosts[1], 0), far[0], 200, 100)
	c, refused := r.settled(), s.driverCounts("p2")["refused"]
	if c.Events["shortcut"]-before != 200 || c.Drops["tx_dropped"] != refused || refused < 10 {
		t.Errorf("the driver refused %d frames: %+v", refused, c)
	}
	eventually(t, func() error { return expect(uint64(got.count.Load())+refused >= 200, "%d arrived", got.count.Load()) })
}

// stallsHarmlessly pauses a router under more traffic than a queue has frames, and wants its host to go on answering.
func (s *star) stallsHarmlessly(r *router) {
	s.t.Helper()
	reaches(s.t, s.hosts[1], far[0])
	r.Signal(syscall.SIGSTOP)
	conn := udpSocket(s.t, s.hosts[1], 0)
	for range 60 {
		send(s.t, conn, far[0], 100, 100)
		time.Sleep(10 * time.Millisecond)
	}
	reaches(s.t, s.hosts[1], "198.18.1.1", "-c", "3", "-i", "0.2", "-w", "3")
	r.Signal(syscall.SIGCONT)
	r.awaitProblem("interface p1: its workers fell behind")
	reaches(s.t, s.hosts[1], far[0])
}

func TestGuestStalledWorker(t *testing.T) {
	s := newQuirkyLine(t, lab.End{}, "")
	labtest.Run(t, s.r, "ethtool", "-L", "p1", "rx", "1", "tx", "1")
	s.stallsHarmlessly(s.start(dataplane.XDP, ""))
}

// The driver refuses frames while it resets, as it does when the process dies. That must not be taken for good.
func TestGuestNonstopAnswersBFD(t *testing.T) {
	if inOldGuest() {
		return // it has no nonstop forwarding
	}
	s, timers := newQuirkyLine(t, lab.End{}, "crowded"), bfdTimers{900, 12}
	via := func(gateway string) string {
		return fmt.Sprintf("route = [{ prefix = \"198.19.1.0/24\", via = [%q], bfd = true }]\n", gateway)
	}
	config := timers.on(s.config(dataplane.XDP, s.nonstop("10m")+via("198.18.2.2")), "p2")
	r := startRouter(t, s.r, config)
	peer := startRouter(t, s.hosts[2], via("198.18.2.1")+"dataplane.mode = \"nfqueue\"\n[[interface]]\nname = \"eth0\"\n"+timers.key())
	before, got := peer.awaitBFD(1)[0], newSink(t, s.hosts[2])
	r.awaitBFD(1)
	reaches(t, s.hosts[1], far[0])
	steady(t, s.hosts[1], far[0], 100)
	r.Kill()
	eventually(t, func() error { return expect(s.driverCounts("p2")["bounced"] > 16, "BFD is not answered") })
	arrived := got.count.Load()
	eventually(t, func() error { return expect(got.count.Load() > arrived+100, "nothing is forwarded") })
	r = startRouter(t, s.r, config)
	r.awaitTakeover()
	r.awaitBFD(1)
	if now := peer.awaitBFD(1)[0]; now.Failures != before.Failures {
		t.Errorf("the session failed: %+v", now)
	}
}
