package e2e

import (
	"cmp"
	bin "encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/netdev"
)

// nonstopIn mounts a BPF file system in a lab's folder, and returns the settings that use it.
func nonstopIn(t testing.TB, l *lab.Lab, period string) string {
	dir := filepath.Join(l.Dir, "bpf")
	if err := os.Mkdir(dir, 0o700); !errors.Is(err, os.ErrExist) {
		check(t, err, unix.Mount("bpf", dir, "bpf", 0, ""))
		t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	}
	return fmt.Sprintf("dataplane.nonstop = %q\ndataplane.pin_dir = \"%s/carom\"\n", period, dir)
}

func (s *star) nonstop(period string) string { return nonstopIn(s.t, s.Lab, period) }

func (s *star) pins(pattern string) []string {
	found, err := filepath.Glob(filepath.Join(s.Dir, "bpf/carom", pattern))
	check(s.t, err)
	return found
}

// awaitTakeover waits until the router's own table forwards.
func (r *router) awaitTakeover() {
	r.t.Helper()
	eventually(r.t, func() error { return expect(!get[api.Status](r, "/status").Holding, "it still holds") })
}

// inNode runs a carom command in the router's namespace.
func (r *router) inNode(args ...string) (string, error) {
	return r.node.Run(r.t.Context(), binary, append(args, "--socket", string(r.API))...)
}

// paced sends at a rate, and after a delay makes up for less than veth's ring holds. It sends from 16 ports to
// each address in turn, for at most an hour, and pauses while it is held. stop ends it and returns how many datagrams were sent.
func paced(t testing.TB, from *lab.Node, perSecond int, held func(sent int) bool, to ...string) (stop func() int) {
	var sends []func([]byte) error
	for range 16 {
		conn := udpSocket(t, from, 0)
		for _, addr := range to {
			sends = append(sends, func(b []byte) error {
				_, err := conn.WriteToUDPAddrPort(b, netip.AddrPortFrom(netip.MustParseAddr(addr), sinkPort))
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

func (f *fork) arrived() int { return int(f.sinks[2].count.Load() + f.sinks[3].count.Load()) }

// lossless starts traffic. The function returned ends it, and fails the test
// unless all has arrived, each flow at one host.
func (f *fork) lossless(perSecond int, to ...string) (verify func() (sent int)) {
	before, known := f.arrived(), map[netip.AddrPort]int{}
	for _, s := range f.sinks {
		s.mu.Lock()
		maps.Copy(known, s.bySource)
		s.mu.Unlock()
	}
	stop := paced(f.t, f.hosts[1], perSecond, func(int) bool { return false }, to...)
	return func() int {
		f.t.Helper()
		sent := stop()
		labtest.Eventually(f.t, 10*time.Second, func() error {
			return expect(f.arrived()-before == sent, "%d of %d datagrams were lost", sent+before-f.arrived(), sent)
		})
		f.sinks[2].mu.Lock()
		defer f.sinks[2].mu.Unlock()
		f.sinks[3].mu.Lock()
		defer f.sinks[3].mu.Unlock()
		for flow := range f.sinks[2].bySource {
			if known[flow] == 0 && f.sinks[3].bySource[flow] > 0 {
				f.t.Errorf("the flow from %v has changed paths", flow)
			}
		}
		return sent
	}
}

// goesOn waits until more of the traffic has arrived.
func (f *fork) goesOn() {
	f.t.Helper()
	before := f.arrived()
	eventually(f.t, func() error { return expect(f.arrived() > before+200, "nothing is forwarded") })
}

// watchAttachments returns a function that counts the pinned links of now that have
// been detached since. Such a link can never be attached again.
func (s *star) watchAttachments() (detached func() int) {
	var links []link.Link
	for _, path := range s.pins("*/link") {
		l, err := link.LoadPinnedLink(path, nil)
		check(s.t, err)
		s.t.Cleanup(func() { _ = l.Close() })
		links = append(links, l)
	}
	return func() (count int) {
		for _, l := range links {
			info, err := l.Info()
			if check(s.t, err); info.XDP().Ifindex == 0 {
				count++
			}
		}
		return count
	}
}

const ecmpRoutes = `route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2", "198.18.3.2"] }, { prefix = "2001:db8:f1::/48", via = ["2001:db8:2::2", "2001:db8:3::2"] }]
`

func (s *star) wantNothingLeft() {
	s.t.Helper()
	if left := strings.Join(s.pins("*"), " ") + ip(s.t, s.r, "route show proto 202"); left != "" || strings.Contains(ip(s.t, s.r, "link"), "xdp") {
		s.t.Errorf("this is left: %s\n%s", left, ip(s.t, s.r, "link"))
	}
}

// With -old-carom, the first run is that release, and the second an upgrade.
func TestNonstopLosesNothing(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	config := f.config(viaShortcut, f.nonstop("2m")+ecmpRoutes)
	started, err := f.r.StartRouter(t.Context(), cmp.Or(*oldCarom, binary), config)
	check(t, err)
	r := &router{started, t, f.r}
	f.goesTo(farV4, 2, 3)
	f.goesTo(farV6, 2, 3)
	r.awaitProblem("^$")
	pins, detached, verify := 0, f.watchAttachments(), f.lossless(2000, farV4, farV6)

	r.Kill()
	f.goesOn()
	out, err := r.inNode("status")
	if err == nil || !strings.Contains(out, "still forwards on p1, p2, p3") {
		t.Errorf("status: %v\n%s", err, out)
	}
	if out, err = r.inNode("doctor", "-c", r.ConfigPath); err != nil || !strings.Contains(out, "still forwards on p1, p2, p3") {
		t.Errorf("doctor: %v\n%s", err, out)
	}
	// A start that fails changes nothing.
	check(t, os.WriteFile(f.Dir+"/bad.txt", []byte("198.19.0.0/24 198.18.2.2\n198.19.0.0/99 198.18.2.2\n"), 0o600))
	wantError(t, launchRouter(t, f.r, config+"[[route_file]]\npath = \"bad.txt\"\n").AwaitReady(t.Context()), "bad.txt")
	f.goesOn()
	for _, end := range []func(){
		func() { r.cli("stop", "--keep-forwarding") },
		func() { r.Signal(syscall.SIGUSR2); check(t, r.Wait()) },
		func() { r.Kill() },
	} {
		r = startRouter(t, f.r, config)
		r.awaitTakeover()
		r.awaitShortcut(true, "")
		pins = cmp.Or(pins, len(f.pins("*/*")))
		if len(f.pins("*/*")) != pins {
			t.Errorf("the pins are now %q", f.pins("*/*"))
		}
		f.goesOn()
		end()
		f.goesOn()
	}
	// A run without the key takes over as well, and then leaves nothing.
	r = startRouter(t, f.r, f.config(viaShortcut, ecmpRoutes))
	r.awaitTakeover()
	f.goesOn()
	if verify(); detached() > 0 {
		t.Error("a port was detached")
	}
	_, err = r.try("stop", "--keep-forwarding")
	wantError(t, err, "dataplane.nonstop")
	r.cli("stop")
	if f.wantNothingLeft(); detached() != 3 {
		t.Errorf("%d ports were detached", detached())
	}
}

func TestNonstopFollowsReloadsAndStopRemovesIt(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	on, off := f.config(viaShortcut, f.nonstop("2m")+ecmpRoutes+"dataplane.shortcut = false"), f.config(viaShortcut, f.nonstop("0s")+ecmpRoutes)
	r := startRouter(t, f.r, on)
	check(t, r.reload(off))
	if pins := f.pins("*"); pins != nil {
		t.Errorf("%q", pins)
	}
	wantError(t, r.reload("dataplane.fib = \"bpfl\"\n"+on), "router.toml:", "dataplane.nonstop", "direct")
	check(t, r.reload(on))
	f.setGRO(3, "off")
	r.awaitProblem("nonstop: traffic through p3 .* GRO")
	if out, err := r.inNode("doctor", "-c", r.ConfigPath); err == nil || strings.Count(out, "nonstop: ") != 1 || !strings.Contains(out, "through p3 ") {
		t.Errorf("doctor: %v\n%s", err, out)
	}
	f.setGRO(3, "on")
	ip(t, f.r, "xfrm policy add dst 198.19.77.0/24 dir fwd action block")
	r.awaitProblem("nonstop: traffic through p1, p2, p3 .* IPsec")
	ip(t, f.r, "xfrm policy flush")
	ip(t, f.r, "link set p3 mtu 9000")
	r.awaitProblem("nonstop: traffic through p3 .* jumbo")
	ip(t, f.r, "link set p3 mtu 1500")
	r.awaitProblem("^$")
	if f.goesTo(farV4, 2, 3); r.counters().Events["shortcut"] > 0 {
		t.Error("the shortcut was taken while the workers ran")
	}
	r.Kill()
	f.goesTo(farV4, 2, 3)
	if out, err := r.inNode("stop"); err != nil || !strings.Contains(out, "removed") {
		t.Errorf("%v\n%s", err, out)
	}
	f.wantNothingLeft()
	f.goesTo(farV4)

	check(t, startRouter(t, f.r, on).Stop())
	f.wantNothingLeft()
	wantError(t, launchRouter(t, f.r, strings.Replace(on, "/bpf/carom", "/elsewhere", 1)).AwaitReady(t.Context()), "not on a BPF file system", "mount -t bpf")
}

// Linux forwards here, by its own default route, whatever it is given.
func TestNonstopKeepsItsFiltersUntilTheDeadline(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	f.setForwarding("1")
	ip(t, f.r, "route add default via 198.18.3.2")
	config := func(period, guard string) string {
		return strings.Replace(f.config(viaShortcut, f.nonstop(period)+`kernel = { import = false, export = "none" }
route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2"] }, { prefix = "198.19.2.0/24", via = ["198.18.2.2"] }, { prefix = "198.19.4.0/24", type = "blackhole" }]
service = [{ address = "198.19.1.100:9000", protocol = "udp", backends = ["198.18.2.2:9000"] }]
flows.capacity = 100
filter = [{ name = "edge", rule = [{ destination = ["198.19.2.0/24", "198.19.5.0/24"], action = "drop" }, { destination = ["198.19.6.0/24"], action = "reject" }] }]`),
			guard[:12], guard, 1)
	}
	// Options are beyond the XDP program. The last packet shows that the others have had their time.
	in, gateway := openWire(t, f.hosts[1], "eth0"), macOf(t, f.r, "p1")
	withOptions := func(to string) {
		in.send(gateway, udp4(from4, to, []byte{1, 1, 1, 0}, make([]byte, 8), func(ip []byte) { bin.BigEndian.PutUint16(ip[24+2:], sinkPort) }))
	}
	for _, c := range []struct {
		guard  string
		linuxs []int
	}{{"name = \"p1\"\nfilter_in = \"edge\"\n", []int{3}}, {"name = \"p3\"\nfilter_out = \"edge\"\n", nil}} {
		r := startRouter(t, f.r, config("2m", c.guard))
		r.awaitTakeover()
		f.goesTo(farV4, 2)
		r.Kill()
		before := f.arrived()
		withOptions("198.19.5.1")
		for _, to := range []string{"198.19.4.1", "198.19.5.1", "198.19.6.1", "198.19.1.100"} {
			send(t, f.flows[0], to, 1, 8)
		}
		if time.Sleep(200 * time.Millisecond); f.arrived() != before {
			t.Errorf("with %s%d packets have passed", c.guard, f.arrived()-before)
		}
		f.goesTo(farV4, 2)
		f.goesTo("198.19.3.1", c.linuxs...)
	}
	r := startRouter(t, f.r, config("1s", "name = \"p1\"\nfilter_in = \"edge\"\n"))
	r.awaitTakeover()
	time.Sleep(1200 * time.Millisecond) // the time counts from the death
	f.goesTo(farV4, 2)
	f.goesTo(otherV4)
	r.Kill()
	f.goesTo(farV4, 3)
	f.goesTo(otherV4, 3)
	before := f.arrived()
	withOptions("198.19.5.1")
	eventually(t, func() error { return expect(f.arrived() == before+1, "Linux does not forward options") })
	if out, _ := r.try("status"); !strings.Contains(out, "passed its deadline") {
		t.Error(out)
	}
	startRouter(t, f.r, config("2m", "name = \"p1\"\n"))
	f.goesTo(farV4, 2)
}

func TestNonstopReplacesAnotherLayout(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	config := f.config(viaShortcut, f.nonstop("2m")+`route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2"] }]`)
	r := startRouter(t, f.r, config)
	f.goesTo(farV4, 2)
	verify := f.lossless(2000, farV4)
	for _, damage := range []func(){
		func() {
			life, err := ebpf.LoadPinnedMap(f.pins("*/*-life")[0], nil)
			check(t, err)
			defer life.Close()
			value, err := life.LookupBytes(uint32(0))
			value[0] = 99
			check(t, err, life.Put(uint32(0), value))
		},
		func() {
			for _, path := range f.pins("*/*-life") {
				check(t, os.Remove(path))
			}
		},
	} {
		r.Kill()
		damage()
		r = startRouter(t, f.r, config)
		if r.awaitTakeover(); !strings.Contains(r.Output(), "cannot read what an earlier run left") {
			t.Error(r.Output())
		}
		eventually(t, func() error { return expect(r.counters().Forwarded > 100, "the new run does not forward") })
	}
	verify()
}

// The old table would otherwise forward for as long as the new run lives.
func TestNFQueueModeTakesOverToo(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	before := settings(t, f.r)
	const route = `route = [{ prefix = "198.19.1.0/24", via = ["198.18.%d.2"] }]`
	r := startRouter(t, f.r, f.config(viaShortcut, f.nonstop("2m")+"dataplane.cpus = [0]\n"+fmt.Sprintf(route, 2)))
	f.goesTo(farV4, 2)
	r.Kill()
	r = startRouter(t, f.r, f.config(dataplane.NFQueue, fmt.Sprintf(route, 3)))
	f.goesTo(farV4, 3)
	check(t, r.Stop())
	if f.wantNothingLeft(); settings(t, f.r) != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, settings(t, f.r))
	}
}

// A new thread would start at nice 0 and on any CPU, while traffic flows.
func TestNonstopKeepsTheReceiveThreads(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	config, cpus := f.config(viaShortcut, f.nonstop("2m")), cpupin.Allowed()
	before := settings(t, f.r)
	threadsOn := func(cpu int) (threads []int) {
		r := startRouter(t, f.r, fmt.Sprintf("dataplane.cpus = [%d]\n%s", cpu, config))
		r.awaitTakeover()
		r.awaitShortcut(true, "")
		defer r.Kill()
		if err := f.r.Do(func() error {
			device, err := netdev.Open("p1")
			if err == nil {
				defer device.Close()
				threads, err = device.ReceiveThreads()
			}
			return err
		}); err != nil {
			labtest.Skip(t, err.Error())
		}
		var set unix.CPUSet
		if check(t, unix.SchedGetaffinity(threads[0], &set)); set.Count() != 1 || !set.IsSet(cpu) {
			t.Errorf("the thread has the CPUs %b, and not just CPU %d", set[0], cpu)
		}
		return threads
	}
	if first, second := threadsOn(slices.Min(cpus)), threadsOn(slices.Max(cpus)); !slices.Equal(first, second) {
		t.Errorf("the threads %v were replaced by %v", first, second)
	}
	r := startRouter(t, f.r, config)
	r.awaitTakeover()
	if check(t, r.Stop()); settings(t, f.r) != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, settings(t, f.r))
	}
}

// Valiant's scheme sends some of the flows from site 0 to site 2 by way of site 1.
func TestNonstopKeepsTunnelsGoing(t *testing.T) {
	t.Parallel()
	f := buildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0})
	for i, link := range f.Topology.Links {
		labtest.Run(t, f.Sites[link.From].Node, "ethtool", "-K", f.Ports[i], "gro", "on")
	}
	for _, site := range f.Sites {
		labtest.Run(t, site.Host, "ethtool", "-K", "eth0", "gro", "on")
	}
	// Otherwise the others would notice the intermediate's death, and take shortest paths.
	labtest.Run(t, f.Sites[1].Node, "nft", "table inet watch { chain i { type filter hook input priority 0; tcp dport 4757 drop; }; }")
	settings := nonstopIn(t, f.Lab, "2m") + `balance = { scheme = "valiant", encap = "gre-udp" }`
	f.startAll(settings)
	f.delivers(0, 2)
	detoured := func() uint64 {
		l, err := f.Sites[1].Node.Netlink.LinkByName(f.port(1, 2))
		check(t, err)
		return l.Attrs().Statistics.TxPackets
	}
	// These routers receive on their own CPUs, and one that stalls while the sender's runs would overflow veth's ring of 256 frames.
	got := newSink(t, f.Sites[2].Host)
	stop := paced(t, f.Sites[0].Host, 2000, func(sent int) bool { return sent-int(got.count.Load()) >= 200 }, f.addr(2), f.addr(2), f.addr(2))
	goesOn := func() {
		t.Helper()
		before := detoured()
		eventually(t, func() error { return expect(detoured() > before+200, "the tunnel carries nothing") })
	}
	goesOn()
	for site := range 2 { // the ingress, and then the intermediate
		f.routers[site].Kill()
		goesOn()
		f.start(site, settings)
		f.routers[site].awaitTakeover()
		goesOn()
	}
	got.await(t, stop())
}
