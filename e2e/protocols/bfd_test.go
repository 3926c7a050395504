package protocols

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/peers"
	"carom/internal/linux/netdev"
)

// staticBFD has FRR on host 2 and BIRD on host 3 as gateways, in both families.
func staticBFD(t testing.TB, timers BFDTimers) (f *Fork, config string, frr *peers.FRR) {
	f = NewFork(t)
	frr = peers.StartFRR(t, f.Hosts[2], peers.FRRConfig{BFD: timers.Frr("198.18.2.1", "2001:db8:2::1 local-address 2001:db8:2::2")})
	peers.StartBIRD(t, f.Hosts[3], "router id 198.18.3.2;\nprotocol device {}\n"+timers.Bird("neighbor 198.18.3.1; neighbor 2001:db8:3::1;"))
	return f, timers.On(f.Config(dataplane.XDP, `route = [
{ prefix = "198.19.1.0/24", via = ["198.18.2.2", "198.18.3.2"], bfd = true },
{ prefix = "2001:db8:f1::/48", via = ["2001:db8:2::2", "2001:db8:3::2"], bfd = true },
{ prefix = "198.19.2.0/24", via = ["198.18.2.2"] }]`), "p2", "p3"), frr
}

func TestBFDWatchesStaticGateways(t *testing.T) {
	t.Parallel()
	f, config, frr := staticBFD(t, PatientBFD)
	r := StartRouter(t, f.R, config)
	both := func(hosts ...int) { t.Helper(); f.GoesTo(FarV4, hosts...); f.GoesTo(FarV6, hosts...) }
	r.AwaitBFD(4)
	for port, want := range map[string]string{"p1": "2", "p2": "0"} {
		Check(t, f.R.Do(func() error {
			device, err := netdev.Open(port)
			if err != nil {
				return err
			}
			defer device.Close()
			deferred, err := device.Get("napi_defer_hard_irqs")
			return Expect(deferred == want, "%s defers %s interrupts: %v", port, deferred, err)
		}))
	}
	both(2, 3)
	for _, host := range []int{2, 3} {
		undo := Silence(t, f.Hosts[host])
		both(5 - host)
		if r.RouteTo(OtherV4) == nil {
			t.Error("a route without bfd was withdrawn")
		}
		undo()
		both(2, 3)
	}
	if out := r.CLI("show", "bfd") + r.CheckMetrics(); !strings.Contains(out, "static") || !strings.Contains(out, "carom_bfd_failures_total 4") {
		t.Error(out)
	}

	// New timers are agreed without a flap, and a peer that turns BFD off has not failed, but is no longer used.
	Check(t, r.Reload(strings.ReplaceAll(config, "100ms", "200ms")))
	Eventually(t, func() error {
		out, err := frr.Query("bfdd", "show bfd peers")
		return Expect(strings.Count(out, "Transmission interval: 200ms") == 2, "%s %v", out, err)
	})
	frr.Configure("bfdd", "bfd", "peer 198.18.2.1 interface eth0", "shutdown")
	Eventually(t, func() error {
		for _, s := range r.AwaitBFD(3) {
			if s.Failures != 1 || s.State == "up" && s.IntervalSeconds != 0.2 {
				return fmt.Errorf("%+v", s)
			}
		}
		return nil
	})
	f.GoesTo(FarV4, 3)
	f.GoesTo(FarV6, 2, 3)

	Check(t, r.Reload(strings.Replace(config, `["198.18.2.2"] }`, `["198.19.1.1"], bfd = true }`, 1)))
	r.AwaitProblem("198.19.1.1 is in no port's subnet")
	WantError(t, r.Reload(strings.Replace(config, "100ms", "1ms", 1)), "router.toml:", "bfd.interval", "10ms")
	Check(t, r.Stop())
	Eventually(t, func() error {
		out, err := frr.Query("bfdd", "show bfd peer 2001:db8:2::1")
		return Expect(strings.Contains(out, "Remote diagnostics: administratively down"), "%s %v", out, err)
	})
}

// ospfBFD is the triangle with a dead interval beyond the tests' patience.
func ospfBFD(t testing.TB, timers BFDTimers) (*Star, *Router) {
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	for _, peer := range s.Hosts[2:] {
		Check(t, peer.AddAddr("lo", "198.19.0.1/32"))
	}
	peers.StartFRR(t, s.Hosts[2], peers.FRRConfig{BFD: timers.Frr(), OSPF: strings.Replace(FRRPort("eth0", 10), "dead-interval 4", "dead-interval 120", 1) +
		" ip ospf bfd\n ip ospf bfd profile test\ninterface lo\n ip ospf area 0\nrouter ospf\n ospf router-id 198.18.2.2\n"})
	peers.StartBIRD(t, s.Hosts[3], timers.Bird("")+`router id 198.18.3.2;
protocol device {}
protocol ospf v2 { area 0 {
  interface "eth0" { type ptp; hello 1; dead 120; retransmit 2; bfd on; authentication cryptographic; password "tell no one" { id 1; algorithm hmac sha256; }; };
  stubnet 198.19.0.1/32 { cost 1; };
}; }`)
	r := StartRouter(t, s.R, timers.On(strings.ReplaceAll(fmt.Sprintf(TriangleConfig, dataplane.XDP), `"4s"`, `"120s"`), "p2", "p3"))
	r.AwaitFull(2)
	return s, r
}

func TestBFDEndsOSPFAdjacencies(t *testing.T) {
	t.Parallel()
	s, r := ospfBFD(t, PatientBFD)
	r.AwaitBFD(2)
	r.RoutesBy("198.19.0.1", "p2")
	undo := Silence(t, s.Hosts[2])
	r.RoutesBy("198.19.0.1", "p3")
	Silence(t, s.Hosts[3])
	r.AwaitFull(0)
	undo()
	r.RoutesBy("198.19.0.1", "p2")
	r.AwaitBFD(1)
}

func TestBFDTakesOnlyANeighborsPackets(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	taken := UDPSocket(t, s.R, 3784)
	r := s.Start(dataplane.XDP, `route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2", "2001:db8:2::2"], bfd = true }]`)
	r.AwaitProblem("another program has UDP port 3784")
	Check(t, taken.Close())
	r.AwaitProblem("198.18.2.2 on p2 does not answer")
	conn := UDPSocket(t, s.Hosts[2], 50000)
	// say sends a packet of the state Down, and waits until the sessions are as wanted.
	say := func(hops int, flags, discriminator byte, ok func(api.BFDSession) bool) {
		t.Helper()
		SetHops(t, conn, hops)
		for _, to := range []string{"198.18.2.1:3784", "[2001:db8:2::1]:3784"} {
			_, err := conn.WriteToUDPAddrPort([]byte{0x20, 0x40 | flags, 100, 24, 7: discriminator, 13: 0xf, 17: 0xf, 23: 0}, netip.MustParseAddrPort(to))
			Check(t, err)
		}
		Eventually(t, func() error {
			all := Get[[]api.BFDSession](r, "/bfd")
			return Expect(len(all) == 2 && ok(all[0]) && ok(all[1]), "%+v", all)
		})
	}
	say(254, 0, 1, func(api.BFDSession) bool { return true })
	say(255, 4, 2, func(s api.BFDSession) bool { return strings.Contains(s.Problem, "authentication") && s.State == "down" })
	say(255, 0, 3, func(s api.BFDSession) bool { return s.State == "init" && s.PeerDiscriminator == 3 && s.Problem == "" })
	if route := r.RouteTo(FarV4); route != nil {
		t.Errorf("a gateway that was never up is in use: %+v", route)
	}
}

// favour puts a process's threads on a CPU, with the priority that a machine of its own would give.
func favour(t testing.TB, pid, cpu int) {
	var set unix.CPUSet
	set.Set(cpu)
	tasks, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	Check(t, err)
	for _, task := range tasks {
		var tid int
		_, _ = fmt.Sscan(task.Name(), &tid)
		Check(t, unix.Setpriority(unix.PRIO_PROCESS, tid, -20), unix.SchedSetaffinity(tid, &set))
	}
}
