package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/netdev"
)

// awaitShortcut waits until port p1 takes the shortcut or not, with a note that says why.
func (r *router) awaitShortcut(on bool, note string) {
	r.t.Helper()
	eventually(r.t, func() error {
		port := r.port("p1")
		return expect(port.Shortcut == on && strings.Contains(strings.Join(port.Notes, "\n"), note), "%+v", port)
	})
}

// shortcutTakes sends some datagrams to host 2, and returns how many took the shortcut.
func shortcutTakes(s *star, r *router, got *sink) uint64 {
	s.t.Helper()
	before, arrived := r.counters().Events["shortcut"], int(got.count.Load())
	send(s.t, udpSocket(s.t, s.hosts[1], 0), far[0], 100, 100)
	got.await(s.t, arrived+100)
	return r.counters().Events["shortcut"] - before
}

func TestShortcutComesAndGoes(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	r, got := s.start(dataplane.XDP, ""), newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	reload := func(more string) func() { return func() { check(t, r.reload(s.config(dataplane.XDP, more))) } }
	for _, step := range []struct {
		change func()
		whyNot string
	}{
		{func() {}, "GRO"},
		{func() { s.setGRO(2, "on") }, ""},
		{reload("dataplane.shortcut = false"), "turned off"},
		{reload(`dataplane.fib = "bpfl"`), "direct"},
		{reload("flows.capacity = 100\n" + serviceTable(vip4, "", 2)), ""},
		{reload("flows.capacity = 100"), ""},
		{func() { s.setGRO(2, "off") }, "GRO"},
	} {
		step.change()
		r.awaitShortcut(step.whyNot == "", step.whyNot)
		if n := shortcutTakes(s, r, got); step.whyNot == "" && n != 100 || step.whyNot != "" && n != 0 {
			t.Errorf("%d of 100 took the shortcut, with %q against it", n, step.whyNot)
		}
	}
}

func TestATraceTakesOnlyItsPacketsOffTheShortcut(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	r, got := s.start(viaShortcut, ""), newSink(t, s.hosts[2])
	steady(t, s.hosts[1], far[1], 20)
	reaches(t, s.hosts[1], far[0])
	trace, err := s.r.Start(binary, "trace", "--socket", string(r.API), "-n", "0", "--dst", far[1])
	check(t, err)
	eventually(t, func() error { return expect(strings.Contains(trace.Output(), "on p2"), "%s", trace.Output()) })
	if n := shortcutTakes(s, r, got); n < 100 {
		t.Errorf("%d of 100 other packets took the shortcut", n)
	}
}

func TestShortcutCountsEveryPacket(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	r, got := s.start(viaShortcut, ""), newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	in, out, before := r.port("p1"), r.port("p2"), r.counters()
	shortcutTakes(s, r, got)
	const frame = 14 + 20 + 8 + 100
	if a, b := r.port("p1"), r.port("p2"); a.RxPackets-in.RxPackets != 100 || a.RxBytes-in.RxBytes != 100*frame ||
		b.TxPackets-out.TxPackets != 100 || b.TxBytes-out.TxBytes != 100*frame {
		t.Errorf("in %+v\nout %+v", a.PortCounters, b.PortCounters)
	}
	// veth refuses a frame that is too long for its peer.
	check(t, s.hosts[2].SetMTU("eth0", 1280))
	send(t, udpSocket(t, s.hosts[1], 0), far[0], 7, 1400)
	eventually(t, func() error {
		c := r.counters()
		return expect(c.Drops["tx_dropped"] == 7 && c.Forwarded-before.Forwarded == 100 && c.Received-before.Received == 107, "%+v", c)
	})
}

func TestShortcutGoesOnWhileTheProcessIsStopped(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	r, got := s.start(viaShortcut, ""), newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	r.Signal(syscall.SIGSTOP)
	defer r.Signal(syscall.SIGCONT)
	send(t, udpSocket(t, s.hosts[1], 0), far[0], 3000, 18) // more than the rings hold
	got.await(t, 3000)
}

// The router's veth then still claims to take frames from XDP.
func TestShortcutSparesAPeerThatChangedWhileDown(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	r, got := s.start(viaShortcut, ""), newSink(t, s.hosts[2])
	for _, gro := range []string{"off", "on"} {
		check(t, s.hosts[2].SetUp("eth0", false))
		s.setGRO(2, gro)
		check(t, s.hosts[2].SetUp("eth0", true), s.hosts[2].AddRoute("0.0.0.0/0", "198.18.2.1"))
		// The first packet may wait for its neighbour, and the second be refused.
		reaches(t, s.hosts[1], far[0], "-c", "3", "-i", "0.2", "-w", "2")
		eventually(t, func() error {
			n := shortcutTakes(s, r, got)
			return expect(gro == "on" && n == 100 || gro == "off" && n == 0, "%d took the shortcut with GRO %s", n, gro)
		})
	}
}

func TestShortcutRunsOnTheNamedCPUs(t *testing.T) {
	t.Parallel()
	for _, timeout := range []string{"0", "5000"} {
		s, cpu := newStar(t, lab.End{Queues: 2}, lab.End{}), slices.Max(cpupin.Allowed())
		name := fmt.Sprint("pin", os.Getpid()%100000) // the threads are the whole machine's
		check(t, s.r.SetUp("p1", false))
		ip(t, s.r, "link set p1 name "+name+" up")
		var device *netdev.Device
		check(t, s.r.Do(func() (err error) { device, err = netdev.Open(name); return err }))
		defer device.Close()
		check(t, device.Set("gro_flush_timeout", timeout))
		config := strings.Replace(s.config(viaShortcut, fmt.Sprintf("dataplane.cpus = [%d]", cpu)), "p1", name, 1)
		if timeout == "0" { // the user's own value leaves no room for a mark
			startRouter(t, s.r, config).Kill()
		}
		r := startRouter(t, s.r, config)
		pinned := func() error {
			notes := strings.Join(r.port(name).Notes, "\n")
			got := labtest.Run(t, s.r, "sh", "-c", `for p in $(grep -ls "^napi/`+name+`-" /proc/[0-9]*/comm); do grep -s Cpus_allowed_list ${p%comm}status; done; true`)
			return expect(got == strings.Repeat(fmt.Sprintf("Cpus_allowed_list:\t%d\n", cpu), 2) || got == "" && strings.Contains(notes, "out of sight"),
				"the receive threads have:\n%s%s", got, notes)
		}
		eventually(t, pinned)
		// A flap that the router cannot see, and one that it does.
		r.Signal(syscall.SIGSTOP)
		check(t, s.r.SetUp(name, false), s.r.SetUp(name, true))
		r.Signal(syscall.SIGCONT)
		eventually(t, pinned)
		check(t, s.r.SetUp(name, false))
		eventually(t, func() error { return expect(!r.port(name).Open, "the port stays open") })
		check(t, s.r.SetUp(name, true))
		eventually(t, pinned)
		transfer(t, s.hosts[1], s.hosts[2], far[0], 16<<20)
		check(t, r.Stop())
		threaded, _ := device.Get("threaded")
		if now, _ := device.Get("gro_flush_timeout"); threaded != "0" || now != timeout {
			t.Errorf("threaded is left at %s, and a timeout of %s at %s", threaded, timeout, now)
		}
	}
}

func TestNFQueueGivesReceiveWorkToThreads(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	labtest.Run(t, f.r, "ethtool", "-K", "p1", "gro", "on") // without it, as on p2, a veth cannot have threads
	settings := func() string {
		var all []string
		for _, name := range []string{"p1", "p2"} {
			check(t, f.r.Do(func() error {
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
	config := f.config(dataplane.NFQueue, fmt.Sprintf("dataplane.cpus = [%d]", cpupin.Allowed()[0]))
	startRouter(t, f.r, config).Kill()
	r := startRouter(t, f.r, config)
	reaches(t, f.hosts[1], "198.18.2.2")
	if now := settings(); now != "1 202, 0 0" {
		t.Errorf("the threads and timeouts are %s", now)
	}
	check(t, r.Stop())
	if now := settings(); now != before {
		t.Errorf("the threads and timeouts were %s, and are left at %s", before, now)
	}
}
