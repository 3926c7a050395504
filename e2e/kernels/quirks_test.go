//go:build kernels

package kernels

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// These tests give the test driver the quirks of real ones.

// newQuirkyLine is a line whose first port has a quirk.
func newQuirkyLine(t *testing.T, link lab.End, quirk string) *Star {
	s := NewStar(t)
	addStrictHost(s, t, link, quirk)
	addStrictHost(s, t, link)
	return s
}

// Carom knows this quirk only of the drivers in its table, and must find it in any other.
func TestGuestDriverThatCutsFrames(t *testing.T) {
	for _, to := range []string{"198.18.1.1", Far[1]} {
		s := newQuirkyLine(t, lab.End{}, "cuts")
		r := s.Start(dataplane.XDP, "")
		Reaches(t, s.Hosts[1], to, "-s", "900")
		if !r.Port("p1").ZeroCopy {
			t.Fatal(r.CLI("show", "interfaces"))
		}
		Reaches(t, s.Hosts[1], to, "-s", "1400")
		r.AwaitProblem("^interface p1: it lost frames .* cut frames short")
		r.AwaitMode("p1", "native", "copy mode: with zero-copy, the driver cut frames short")
		Check(t, r.Reload(s.Config(dataplane.XDP, "")))
		if !r.Port("p1").ZeroCopy || !r.Port("p2").ZeroCopy {
			t.Error("a reload does not end where a start does:\n", r.CLI("show", "interfaces"))
		}
		Check(t, r.Stop())
	}
}

func TestGuestDriverThatCannotRedirect(t *testing.T) {
	for quirk, note := range map[string]string{"redirectless": "cannot redirect", "swallows": "does not deliver"} {
		s := newQuirkyLine(t, lab.End{}, quirk)
		r := s.Start(dataplane.XDP, "dataplane.shortcut = false")
		Reaches(t, s.Hosts[1], Far[0])
		if quirk == "swallows" || InOldGuest() { // that kernel does not describe its drivers
			note = "does not deliver"
			r.AwaitProblem("^interface p1: it lost frames .* does not deliver")
		}
		r.AwaitMode("p1", "generic", note)
		talk(s, 1, 2)
		Check(t, r.Stop())
	}
}

func TestGuestDriverThatLeavesTheFirstBufferEmpty(t *testing.T) {
	s := NewStar(t)
	addStrictHost(s, t, lab.End{MTU: 9000}, "splits")
	addStrictHost(s, t, lab.End{MTU: 9000}, "splits")
	s.SetForwarding("1")
	config := strings.Replace(s.Config(dataplane.XDP, ""), `"p1"`, "\"p1\"\nfilter_in = \"f\"", 1) +
		"[[filter]]\nname = \"f\"\n[[filter.rule]]\nprotocol = [\"udp\"]\naction = \"drop\"\n"
	r, got := StartRouter(t, s.R, config), NewSink(t, s.Hosts[2])
	if !InOldGuest() {
		r.AwaitMode("p1", "native", "")
	}
	for _, addr := range []string{Far[0], Far[1], "198.18.1.1"} {
		Reaches(t, s.Hosts[1], addr)
		Reaches(t, s.Hosts[1], addr, "-s", "8900", "-M", "do")
	}
	for _, size := range []int{8, 8000} {
		Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 5, size)
	}
	Eventually(t, func() error { return Expect(r.Counters().Drops["filtered"] == 10, "%+v", r.Counters()) })
	if got.Count.Load() > 0 {
		t.Error("packets passed the filter")
	}
}

func TestGuestDriverThatStripsTags(t *testing.T) {
	s := newQuirkyLine(t, lab.End{}, "strips")
	onTrunk(s, "p1", "eth0", "id 10")
	onTrunk(s, "p1", "eth0", "id 99")
	r, got := s.StartBut(dataplane.XDP, ""), NewSink(t, s.Hosts[2])
	if InOldGuest() {
		r.AwaitMode("p3", "nfqueue", "cannot see the tags")
	} else if !r.Port("p3").ZeroCopy {
		t.Error(r.CLI("show", "interfaces"))
	}
	talk(s, 3, 2)
	Reaches(t, s.Hosts[4], "198.18.4.1")
	Send(t, UDPSocket(t, s.Hosts[4], 0), Far[0], 7, 100) // this VLAN is no port
	Send(t, UDPSocket(t, s.Hosts[3], 0), Far[0], 20, 100)
	got.Await(t, 20)
}

// A full ring must not end the shortcut, and each frame that it costs is counted.
func TestGuestDriverWithAFullRing(t *testing.T) {
	if InOldGuest() {
		return // it has no shortcut
	}
	s := NewStar(t, lab.End{})
	addStrictHost(s, t, lab.End{}, "crowded")
	r, got := s.Start(dataplane.XDP, ""), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	before := r.Settled().Events["shortcut"]
	Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 200, 100)
	c, refused := r.Settled(), driverCounts(s, "p2")["refused"]
	if c.Events["shortcut"]-before != 200 || c.Drops["tx_dropped"] != refused || refused < 10 {
		t.Errorf("the driver refused %d frames: %+v", refused, c)
	}
	Eventually(t, func() error { return Expect(uint64(got.Count.Load())+refused >= 200, "%d arrived", got.Count.Load()) })
}

// stallsHarmlessly pauses a router under more traffic than a queue has frames, and wants its host to go on answering.
func stallsHarmlessly(s *Star, r *Router) {
	s.T.Helper()
	Reaches(s.T, s.Hosts[1], Far[0])
	r.Signal(syscall.SIGSTOP)
	conn := UDPSocket(s.T, s.Hosts[1], 0)
	for range 60 {
		Send(s.T, conn, Far[0], 100, 100)
		time.Sleep(10 * time.Millisecond)
	}
	Reaches(s.T, s.Hosts[1], "198.18.1.1", "-c", "3", "-i", "0.2", "-w", "3")
	r.Signal(syscall.SIGCONT)
	r.AwaitProblem("interface p1: its workers fell behind")
	Reaches(s.T, s.Hosts[1], Far[0])
}

func TestGuestStalledWorker(t *testing.T) {
	s := newQuirkyLine(t, lab.End{}, "")
	labtest.Run(t, s.R, "ethtool", "-L", "p1", "rx", "1", "tx", "1")
	stallsHarmlessly(s, s.Start(dataplane.XDP, ""))
}

// The driver refuses frames while it resets, as it does when the process dies. That must not be taken for good.
func TestGuestNonstopAnswersBFD(t *testing.T) {
	if InOldGuest() {
		return // it has no nonstop forwarding
	}
	s, timers := newQuirkyLine(t, lab.End{}, "crowded"), BFDTimers{Ms: 900, Multiplier: 12}
	via := func(gateway string) string {
		return fmt.Sprintf("route = [{ prefix = \"198.19.1.0/24\", via = [%q], bfd = true }]\n", gateway)
	}
	config := timers.On(s.Config(dataplane.XDP, s.Nonstop("10m")+via("198.18.2.2")), "p2")
	r := StartRouter(t, s.R, config)
	peer := StartRouter(t, s.Hosts[2], via("198.18.2.1")+"dataplane.mode = \"nfqueue\"\n[[interface]]\nname = \"eth0\"\n"+timers.Key())
	before, got := peer.AwaitBFD(1)[0], NewSink(t, s.Hosts[2])
	r.AwaitBFD(1)
	Reaches(t, s.Hosts[1], Far[0])
	Steady(t, s.Hosts[1], Far[0], 100)
	r.Kill()
	Eventually(t, func() error { return Expect(driverCounts(s, "p2")["bounced"] > 16, "BFD is not answered") })
	arrived := got.Count.Load()
	Eventually(t, func() error { return Expect(got.Count.Load() > arrived+100, "nothing is forwarded") })
	r = StartRouter(t, s.R, config)
	r.AwaitTakeover()
	r.AwaitBFD(1)
	if now := peer.AwaitBFD(1)[0]; now.Failures != before.Failures {
		t.Errorf("the session failed: %+v", now)
	}
}
