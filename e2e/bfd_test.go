package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
	"carom/internal/linux/netdev"
)

// bfdTimers are the same at both ends of a session.
type bfdTimers struct{ ms, multiplier int }

// The tests' timers bear a loaded machine. The benchmarks take the quick ones.
var patientBFD, quickBFD = bfdTimers{100, 15}, bfdTimers{50, 3}

func (b bfdTimers) key() string {
	return fmt.Sprintf("bfd = { interval = \"%dms\", multiplier = %d }\n", b.ms, b.multiplier)
}

// on gives the key to some ports of a configuration.
func (b bfdTimers) on(config string, ports ...string) string {
	for _, port := range ports {
		line := fmt.Sprintf("name = %q\n", port)
		config = strings.Replace(config, line, line+b.key(), 1)
	}
	return config
}

func (b bfdTimers) bird(neighbors string) string {
	return fmt.Sprintf("protocol bfd { interface \"*\" { interval %d ms; multiplier %d; }; %s }\n", b.ms, b.multiplier, neighbors)
}

// frr defines the profile "test", and sessions with some addresses.
func (b bfdTimers) frr(addrs ...string) string {
	text := fmt.Sprintf("bfd\n profile test\n  transmit-interval %d\n  receive-interval %[1]d\n  detect-multiplier %d\n exit\n", b.ms, b.multiplier)
	for _, addr := range addrs {
		text += fmt.Sprintf(" peer %s interface eth0\n  profile test\n exit\n", addr)
	}
	return text
}

// silence makes a host deaf and dumb, with its carrier up.
func silence(t testing.TB, n *lab.Node) (undo func()) {
	t.Helper()
	labtest.Run(t, n, "nft", "table inet cut { chain i { type filter hook input priority 0; policy drop; }; chain o { type filter hook output priority 0; policy drop; }; }")
	return func() { labtest.Run(t, n, "nft", "delete table inet cut") }
}

// awaitBFD waits until exactly so many sessions are up, at the timers that were agreed.
func (r *router) awaitBFD(up int) (all []api.BFDSession) {
	r.t.Helper()
	eventually(r.t, func() error {
		all = get[[]api.BFDSession](r, "/bfd")
		n := len(slices.DeleteFunc(slices.Clone(all), func(s api.BFDSession) bool { return s.State != "up" || s.IntervalSeconds >= 1 }))
		return expect(n == up, "%d sessions are up, want %d: %+v", n, up, all)
	})
	return all
}

// staticBFD has FRR on host 2 and BIRD on host 3 as gateways, in both families.
func staticBFD(t testing.TB, timers bfdTimers) (f *fork, config string, frr *peers.FRR) {
	f = newFork(t)
	frr = peers.StartFRR(t, f.hosts[2], peers.FRRConfig{BFD: timers.frr("198.18.2.1", "2001:db8:2::1 local-address 2001:db8:2::2")})
	peers.StartBIRD(t, f.hosts[3], "router id 198.18.3.2;\nprotocol device {}\n"+timers.bird("neighbor 198.18.3.1; neighbor 2001:db8:3::1;"))
	return f, timers.on(f.config(dataplane.XDP, `route = [
{ prefix = "198.19.1.0/24", via = ["198.18.2.2", "198.18.3.2"], bfd = true },
{ prefix = "2001:db8:f1::/48", via = ["2001:db8:2::2", "2001:db8:3::2"], bfd = true },
{ prefix = "198.19.2.0/24", via = ["198.18.2.2"] }]`), "p2", "p3"), frr
}

func TestBFDWatchesStaticGateways(t *testing.T) {
	t.Parallel()
	f, config, frr := staticBFD(t, patientBFD)
	r := startRouter(t, f.r, config)
	both := func(hosts ...int) { t.Helper(); f.goesTo(farV4, hosts...); f.goesTo(farV6, hosts...) }
	r.awaitBFD(4)
	for port, want := range map[string]string{"p1": "2", "p2": "0"} {
		check(t, f.r.Do(func() error {
			device, err := netdev.Open(port)
			if err != nil {
				return err
			}
			defer device.Close()
			deferred, err := device.Get("napi_defer_hard_irqs")
			return expect(deferred == want, "%s defers %s interrupts: %v", port, deferred, err)
		}))
	}
	both(2, 3)
	for _, host := range []int{2, 3} {
		undo := silence(t, f.hosts[host])
		both(5 - host)
		if r.routeTo(otherV4) == nil {
			t.Error("a route without bfd was withdrawn")
		}
		undo()
		both(2, 3)
	}
	if out := r.cli("show", "bfd") + r.checkMetrics(); !strings.Contains(out, "static") || !strings.Contains(out, "carom_bfd_failures_total 4") {
		t.Error(out)
	}

	// New timers are agreed without a flap, and a peer that turns BFD off has not failed, but is no longer used.
	check(t, r.reload(strings.ReplaceAll(config, "100ms", "200ms")))
	eventually(t, func() error {
		out, err := frr.Query("bfdd", "show bfd peers")
		return expect(strings.Count(out, "Transmission interval: 200ms") == 2, "%s %v", out, err)
	})
	frr.Configure("bfdd", "bfd", "peer 198.18.2.1 interface eth0", "shutdown")
	eventually(t, func() error {
		for _, s := range r.awaitBFD(3) {
			if s.Failures != 1 || s.State == "up" && s.IntervalSeconds != 0.2 {
				return fmt.Errorf("%+v", s)
			}
		}
		return nil
	})
	f.goesTo(farV4, 3)
	f.goesTo(farV6, 2, 3)

	check(t, r.reload(strings.Replace(config, `["198.18.2.2"] }`, `["198.19.1.1"], bfd = true }`, 1)))
	r.awaitProblem("198.19.1.1 is in no port's subnet")
	wantError(t, r.reload(strings.Replace(config, "100ms", "1ms", 1)), "router.toml:", "bfd.interval", "10ms")
	check(t, r.Stop())
	eventually(t, func() error {
		out, err := frr.Query("bfdd", "show bfd peer 2001:db8:2::1")
		return expect(strings.Contains(out, "Remote diagnostics: administratively down"), "%s %v", out, err)
	})
}

// bgpBFD is a router with the neighbours of startBFDSpeakers.
func bgpBFD(t testing.TB, timers bfdTimers, remote bool) (*fork, *router) {
	f, file := newFork(t), gobgpGlobal(64500, 1)+gobgpNeighbor("198.18.2.2", 64502, "")+gobgpNeighbor("198.18.3.2", 64503, "")
	settings := f.embed(file)
	if remote {
		settings = fmt.Sprintf("bgp.remote = %q", peers.StartGoBGP(t, f.r, file).API)
	}
	r := startRouter(t, f.r, timers.on(f.config(dataplane.XDP, settings), "p2", "p3"))
	startBFDSpeakers(t, f, timers)
	r.awaitBGP("up", func(s api.BGP) bool { return len(s.Peers) == 2 && s.Peers[0].Received > 0 && s.Peers[1].Received > 0 })
	return f, r
}

// startBFDSpeakers announces the far network from BIRD on host 2 and, by a longer path, from FRR on host 3.
func startBFDSpeakers(t testing.TB, f *fork, timers bfdTimers) {
	peers.StartBIRD(t, f.hosts[2], birdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500; bfd on", "", "")+timers.bird(""))
	peers.StartFRR(t, f.hosts[3], peers.FRRConfig{BFD: timers.frr(), BGP: `route-map longer permit 1
 set as-path prepend 64503
router bgp 64503
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 198.18.3.1 remote-as 64500
 neighbor 198.18.3.1 timers connect 1
 neighbor 198.18.3.1 bfd profile test
 address-family ipv4 unicast
  network 198.19.1.0/24
  neighbor 198.18.3.1 route-map longer out
`})
}

// The hold time is beyond the test's patience.
func TestBFDEndsBGPSessions(t *testing.T) {
	t.Parallel()
	for name, remote := range map[string]bool{"embedded": false, "remote": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, r := bgpBFD(t, patientBFD, remote)
			r.awaitBFD(2)
			f.goesTo(farV4, 2)
			undo := silence(t, f.hosts[2])
			f.goesTo(farV4, 3)
			silence(t, f.hosts[3])
			r.awaitBGP("empty", func(s api.BGP) bool { return s.IPv4Prefixes+s.IPv6Prefixes == 0 })
			time.Sleep(time.Second) // the sessions end, once BGP no longer asks for them
			r.awaitOutput("show bfd", "198.18.2.2", "198.18.3.2", "down")
			undo()
			f.goesTo(farV4, 2)
		})
	}
}

// ospfBFD is the triangle with a dead interval beyond the tests' patience.
func ospfBFD(t testing.TB, timers bfdTimers) (*star, *router) {
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	for _, peer := range s.hosts[2:] {
		check(t, peer.AddAddr("lo", "198.19.0.1/32"))
	}
	peers.StartFRR(t, s.hosts[2], peers.FRRConfig{BFD: timers.frr(), OSPF: strings.Replace(frrPort("eth0", 10), "dead-interval 4", "dead-interval 120", 1) +
		" ip ospf bfd\n ip ospf bfd profile test\ninterface lo\n ip ospf area 0\nrouter ospf\n ospf router-id 198.18.2.2\n"})
	peers.StartBIRD(t, s.hosts[3], timers.bird("")+`router id 198.18.3.2;
protocol device {}
protocol ospf v2 { area 0 {
  interface "eth0" { type ptp; hello 1; dead 120; retransmit 2; bfd on; authentication cryptographic; password "tell no one" { id 1; algorithm hmac sha256; }; };
  stubnet 198.19.0.1/32 { cost 1; };
}; }`)
	r := startRouter(t, s.r, timers.on(strings.ReplaceAll(fmt.Sprintf(triangleConfig, dataplane.XDP), `"4s"`, `"120s"`), "p2", "p3"))
	r.awaitFull(2)
	return s, r
}

func TestBFDEndsOSPFAdjacencies(t *testing.T) {
	t.Parallel()
	s, r := ospfBFD(t, patientBFD)
	r.awaitBFD(2)
	r.routesBy("198.19.0.1", "p2")
	undo := silence(t, s.hosts[2])
	r.routesBy("198.19.0.1", "p3")
	silence(t, s.hosts[3])
	r.awaitFull(0)
	undo()
	r.routesBy("198.19.0.1", "p2")
	r.awaitBFD(1)
}

func TestBFDTakesOnlyANeighborsPackets(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	taken := udpSocket(t, s.r, 3784)
	r := s.start(dataplane.XDP, `route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2", "2001:db8:2::2"], bfd = true }]`)
	r.awaitProblem("another program has UDP port 3784")
	check(t, taken.Close())
	r.awaitProblem("198.18.2.2 on p2 does not answer")
	conn := udpSocket(t, s.hosts[2], 50000)
	// say sends a packet of the state Down, and waits until the sessions are as wanted.
	say := func(hops int, flags, discriminator byte, ok func(api.BFDSession) bool) {
		t.Helper()
		setHops(t, conn, hops)
		for _, to := range []string{"198.18.2.1:3784", "[2001:db8:2::1]:3784"} {
			_, err := conn.WriteToUDPAddrPort([]byte{0x20, 0x40 | flags, 100, 24, 7: discriminator, 13: 0xf, 17: 0xf, 23: 0}, netip.MustParseAddrPort(to))
			check(t, err)
		}
		eventually(t, func() error {
			all := get[[]api.BFDSession](r, "/bfd")
			return expect(len(all) == 2 && ok(all[0]) && ok(all[1]), "%+v", all)
		})
	}
	say(254, 0, 1, func(api.BFDSession) bool { return true })
	say(255, 4, 2, func(s api.BFDSession) bool { return strings.Contains(s.Problem, "authentication") && s.State == "down" })
	say(255, 0, 3, func(s api.BFDSession) bool { return s.State == "init" && s.PeerDiscriminator == 3 && s.Problem == "" })
	if route := r.routeTo(farV4); route != nil {
		t.Errorf("a gateway that was never up is in use: %+v", route)
	}
}

func setHops(t testing.TB, conn *net.UDPConn, hops int) {
	raw, err := conn.SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) {
		check(t, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TTL, hops), unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, hops))
	}))
}

// favour puts a process's threads on a CPU, with the priority that a machine of its own would give.
func favour(t testing.TB, pid, cpu int) {
	var set unix.CPUSet
	set.Set(cpu)
	tasks, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	check(t, err)
	for _, task := range tasks {
		var tid int
		_, _ = fmt.Sscan(task.Name(), &tid)
		check(t, unix.Setpriority(unix.PRIO_PROCESS, tid, -20), unix.SchedSetaffinity(tid, &set))
	}
}

// worstOf reports the mean and the longest of some times.
func worstOf(b *testing.B, times []time.Duration) {
	var sum time.Duration
	for _, d := range times {
		sum += d
	}
	b.ReportMetric(sum.Seconds()*1e3/float64(len(times)), "mean-ms")
	b.ReportMetric(slices.Max(times).Seconds()*1e3, "worst-ms")
}
