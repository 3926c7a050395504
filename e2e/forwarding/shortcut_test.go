package forwarding

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/netdev"
)

// shortcutTakes sends some datagrams to host 2, and returns how many took the shortcut.
func shortcutTakes(s *Star, r *Router, got *Sink) uint64 {
	s.T.Helper()
	before, arrived := r.Counters().Events["shortcut"], int(got.Count.Load())
	Send(s.T, UDPSocket(s.T, s.Hosts[1], 0), Far[0], 100, 100)
	got.Await(s.T, arrived+100)
	return r.Counters().Events["shortcut"] - before
}

func TestShortcutComesAndGoes(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r, got := s.Start(dataplane.XDP, ""), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	reload := func(more string) func() { return func() { Check(t, r.Reload(s.Config(dataplane.XDP, more))) } }
	for _, step := range []struct {
		change func()
		whyNot string
	}{
		{func() {}, "GRO"},
		{func() { s.SetGRO(2, "on") }, ""},
		{reload("dataplane.shortcut = false"), "turned off"},
		{reload(`dataplane.fib = "bpfl"`), "direct"},
		{reload("flows.capacity = 100\n" + ServiceTable(VIP4, "", 2)), ""},
		{reload("flows.capacity = 100"), ""},
		{func() { s.SetGRO(2, "off") }, "GRO"},
	} {
		step.change()
		r.AwaitShortcut(step.whyNot == "", step.whyNot)
		if n := shortcutTakes(s, r, got); step.whyNot == "" && n != 100 || step.whyNot != "" && n != 0 {
			t.Errorf("%d of 100 took the shortcut, with %q against it", n, step.whyNot)
		}
	}
}

func TestATraceTakesOnlyItsPacketsOffTheShortcut(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r, got := s.Start(ViaShortcut, ""), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	trace, err := s.R.Start(Binary, "trace", "--socket", string(r.API), "-n", "0", "--dst", Far[1])
	Check(t, err)
	stop := Steady(t, s.Hosts[1], Far[1], 20)
	Eventually(t, func() error { return Expect(strings.Contains(trace.Output(), "on p2"), "%s", trace.Output()) })
	got.Await(t, stop())
	if n := shortcutTakes(s, r, got); n != 100 {
		t.Errorf("%d of 100 other packets took the shortcut", n)
	}
}

func TestShortcutCountsEveryPacket(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r, got := s.Start(ViaShortcut, ""), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	in, out, before := r.Port("p1"), r.Port("p2"), r.Counters()
	shortcutTakes(s, r, got)
	const frame = 14 + 20 + 8 + 100
	if a, b := r.Port("p1"), r.Port("p2"); a.RxPackets-in.RxPackets != 100 || a.RxBytes-in.RxBytes != 100*frame ||
		b.TxPackets-out.TxPackets != 100 || b.TxBytes-out.TxBytes != 100*frame {
		t.Errorf("in %+v\nout %+v", a.PortCounters, b.PortCounters)
	}
	// veth refuses a frame that is too long for its peer.
	Check(t, s.Hosts[2].SetMTU("eth0", 1280))
	Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 7, 1400)
	Eventually(t, func() error {
		c := r.Counters()
		return Expect(c.Drops["tx_dropped"] == 7 && c.Forwarded-before.Forwarded == 100 && c.Received-before.Received == 107, "%+v", c)
	})
}

func TestShortcutGoesOnWhileTheProcessIsStopped(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r, got := s.Start(ViaShortcut, ""), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	r.Signal(syscall.SIGSTOP)
	defer r.Signal(syscall.SIGCONT)
	Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 3000, 18) // more than the rings hold
	got.Await(t, 3000)
}

// The router's veth then still claims to take frames from XDP.
func TestShortcutSparesAPeerThatChangedWhileDown(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r, got := s.Start(ViaShortcut, ""), NewSink(t, s.Hosts[2])
	for _, gro := range []string{"off", "on"} {
		Check(t, s.Hosts[2].SetUp("eth0", false))
		s.SetGRO(2, gro)
		Check(t, s.Hosts[2].SetUp("eth0", true), s.Hosts[2].AddRoute("0.0.0.0/0", "198.18.2.1"))
		// The first packet may wait for its neighbour, and the second be refused.
		Reaches(t, s.Hosts[1], Far[0], "-c", "3", "-i", "0.2", "-w", "2")
		Eventually(t, func() error {
			n := shortcutTakes(s, r, got)
			return Expect(gro == "on" && n == 100 || gro == "off" && n == 0, "%d took the shortcut with GRO %s", n, gro)
		})
	}
}

func TestShortcutRunsOnTheNamedCPUs(t *testing.T) {
	t.Parallel()
	for _, timeout := range []string{"0", "5000"} {
		s, cpu := NewStar(t, lab.End{Queues: 2}, lab.End{}), slices.Max(cpupin.Allowed())
		name := fmt.Sprint("pin", os.Getpid()%100000) // the threads are the whole machine's
		Check(t, s.R.SetUp("p1", false))
		IP(t, s.R, "link set p1 name "+name+" up")
		var device *netdev.Device
		Check(t, s.R.Do(func() (err error) { device, err = netdev.Open(name); return err }))
		defer device.Close()
		Check(t, device.Set("gro_flush_timeout", timeout))
		config := strings.Replace(s.Config(ViaShortcut, fmt.Sprintf("dataplane.cpus = [%d]", cpu)), "p1", name, 1)
		if timeout == "0" { // the user's own value leaves no room for a mark
			StartRouter(t, s.R, config).Kill()
		}
		r := StartRouter(t, s.R, config)
		pinned := func() error {
			notes := strings.Join(r.Port(name).Notes, "\n")
			got := labtest.Run(t, s.R, "sh", "-c", `for p in $(grep -ls "^napi/`+name+`-" /proc/[0-9]*/comm); do grep -s Cpus_allowed_list ${p%comm}status; done; true`)
			return Expect(got == strings.Repeat(fmt.Sprintf("Cpus_allowed_list:\t%d\n", cpu), 2) || got == "" && strings.Contains(notes, "out of sight"),
				"the receive threads have:\n%s%s", got, notes)
		}
		Eventually(t, pinned)
		// A flap that the router cannot see, and one that it does.
		r.Signal(syscall.SIGSTOP)
		Check(t, s.R.SetUp(name, false), s.R.SetUp(name, true))
		r.Signal(syscall.SIGCONT)
		Eventually(t, pinned)
		Check(t, s.R.SetUp(name, false))
		Eventually(t, func() error { return Expect(!r.Port(name).Open, "the port stays open") })
		Check(t, s.R.SetUp(name, true))
		Eventually(t, pinned)
		Transfer(t, s.Hosts[1], s.Hosts[2], Far[0], 16<<20)
		Check(t, r.Stop())
		threaded, _ := device.Get("threaded")
		if now, _ := device.Get("gro_flush_timeout"); threaded != "0" || now != timeout {
			t.Errorf("threaded is left at %s, and a timeout of %s at %s", threaded, timeout, now)
		}
	}
}

func TestNFQueueGivesReceiveWorkToThreads(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	labtest.Run(t, f.R, "ethtool", "-K", "p1", "gro", "on") // without it, as on p2, a veth cannot have threads
	settings := func() string {
		var all []string
		for _, name := range []string{"p1", "p2"} {
			Check(t, f.R.Do(func() error {
				device, err := netdev.Open(name)
				if err != nil {
					return err
				}
				defer device.Close()
				threaded, _ := device.Get("threaded")
				timeout, _ := device.Get("gro_flush_timeout")
				all = append(all, threaded+" "+timeout)
				return nil
			}))
		}
		return strings.Join(all, ", ")
	}
	before := settings()
	config := f.Config(dataplane.NFQueue, fmt.Sprintf("dataplane.cpus = [%d]", cpupin.Allowed()[0]))
	StartRouter(t, f.R, config).Kill()
	r := StartRouter(t, f.R, config)
	Reaches(t, f.Hosts[1], "198.18.2.2")
	if now := settings(); now != "1 202, 0 0" {
		t.Errorf("the threads and timeouts are %s", now)
	}
	Check(t, r.Stop())
	if now := settings(); now != before {
		t.Errorf("the threads and timeouts were %s, and are left at %s", before, now)
	}
}
