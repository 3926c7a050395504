package nonstop

import (
	"cmp"
	bin "encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/netdev"
)

func pinsOf(s *Star, pattern string) []string {
	found, err := filepath.Glob(filepath.Join(s.Dir, "bpf/carom", pattern))
	Check(s.T, err)
	return found
}

// inNode runs a carom command in the router's namespace.
func inNode(r *Router, args ...string) (string, error) {
	return r.Node.Run(r.T.Context(), Binary, append(args, "--socket", string(r.API))...)
}

// watchAttachments returns a function that counts the pinned links of now that have
// been detached since. Such a link can never be attached again.
func watchAttachments(s *Star) (detached func() int) {
	var links []link.Link
	for _, path := range pinsOf(s, "*/link") {
		l, err := link.LoadPinnedLink(path, nil)
		Check(s.T, err)
		s.T.Cleanup(func() { _ = l.Close() })
		links = append(links, l)
	}
	return func() (count int) {
		for _, l := range links {
			info, err := l.Info()
			if Check(s.T, err); info.XDP().Ifindex == 0 {
				count++
			}
		}
		return count
	}
}

const ecmpRoutes = `route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2", "198.18.3.2"] }, { prefix = "2001:db8:f1::/48", via = ["2001:db8:2::2", "2001:db8:3::2"] }]
`

func wantNothingLeft(s *Star) {
	s.T.Helper()
	if left := strings.Join(pinsOf(s, "*"), " ") + IP(s.T, s.R, "route show proto 202"); left != "" || strings.Contains(IP(s.T, s.R, "link"), "xdp") {
		s.T.Errorf("this is left: %s\n%s", left, IP(s.T, s.R, "link"))
	}
}

// With -old-carom, the first run is that release, and the second an upgrade.
func TestNonstopLosesNothing(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	config := f.Config(ViaShortcut, f.Nonstop("2m")+ecmpRoutes)
	started, err := f.R.StartRouter(t.Context(), cmp.Or(*OldCarom, Binary), config)
	Check(t, err)
	r := &Router{Router: started, T: t, Node: f.R}
	f.GoesTo(FarV4, 2, 3)
	f.GoesTo(FarV6, 2, 3)
	r.AwaitProblem("^$")
	pins, detached, verify := 0, watchAttachments(f.Star), f.Lossless(2000, FarV4, FarV6)

	r.Kill()
	f.GoesOn()
	out, err := inNode(r, "status")
	if err == nil || !strings.Contains(out, "still forwards on p1, p2, p3") {
		t.Errorf("status: %v\n%s", err, out)
	}
	if out, err = inNode(r, "doctor", "-c", r.ConfigPath); err != nil || !strings.Contains(out, "still forwards on p1, p2, p3") {
		t.Errorf("doctor: %v\n%s", err, out)
	}
	// A start that fails changes nothing.
	Check(t, os.WriteFile(f.Dir+"/bad.txt", []byte("198.19.0.0/24 198.18.2.2\n198.19.0.0/99 198.18.2.2\n"), 0o600))
	WantError(t, LaunchRouter(t, f.R, config+"[[route_file]]\npath = \"bad.txt\"\n").AwaitReady(t.Context()), "bad.txt")
	f.GoesOn()
	for _, end := range []func(){
		func() { r.CLI("stop", "--keep-forwarding") },
		func() { r.Signal(syscall.SIGUSR2); Check(t, r.Wait()) },
		func() { r.Kill() },
	} {
		r = StartRouter(t, f.R, config)
		r.AwaitTakeover()
		r.AwaitShortcut(true, "")
		pins = cmp.Or(pins, len(pinsOf(f.Star, "*/*")))
		if len(pinsOf(f.Star, "*/*")) != pins {
			t.Errorf("the pins are now %q", pinsOf(f.Star, "*/*"))
		}
		f.GoesOn()
		end()
		f.GoesOn()
	}
	// A run without the key takes over as well, and then leaves nothing.
	r = StartRouter(t, f.R, f.Config(ViaShortcut, ecmpRoutes))
	r.AwaitTakeover()
	f.GoesOn()
	if verify(); detached() > 0 {
		t.Error("a port was detached")
	}
	_, err = r.Try("stop", "--keep-forwarding")
	WantError(t, err, "dataplane.nonstop")
	r.CLI("stop")
	if wantNothingLeft(f.Star); detached() != 3 {
		t.Errorf("%d ports were detached", detached())
	}
}

func TestNonstopFollowsReloadsAndStopRemovesIt(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	on, off := f.Config(ViaShortcut, f.Nonstop("2m")+ecmpRoutes+"dataplane.shortcut = false"), f.Config(ViaShortcut, f.Nonstop("0s")+ecmpRoutes)
	r := StartRouter(t, f.R, on)
	Check(t, r.Reload(off))
	if pins := pinsOf(f.Star, "*"); pins != nil {
		t.Errorf("%q", pins)
	}
	WantError(t, r.Reload("dataplane.fib = \"bpfl\"\n"+on), "router.toml:", "dataplane.nonstop", "direct")
	Check(t, r.Reload(on))
	f.SetGRO(3, "off")
	r.AwaitProblem("nonstop: traffic through p3 .* GRO")
	if out, err := inNode(r, "doctor", "-c", r.ConfigPath); err == nil || strings.Count(out, "nonstop: ") != 1 || !strings.Contains(out, "through p3 ") {
		t.Errorf("doctor: %v\n%s", err, out)
	}
	f.SetGRO(3, "on")
	IP(t, f.R, "xfrm policy add dst 198.19.77.0/24 dir fwd action block")
	r.AwaitProblem("nonstop: traffic through p1, p2, p3 .* IPsec")
	IP(t, f.R, "xfrm policy flush")
	IP(t, f.R, "link set p3 mtu 9000")
	r.AwaitProblem("nonstop: traffic through p3 .* jumbo")
	IP(t, f.R, "link set p3 mtu 1500")
	r.AwaitProblem("^$")
	if f.GoesTo(FarV4, 2, 3); r.Counters().Events["shortcut"] > 0 {
		t.Error("the shortcut was taken while the workers ran")
	}
	r.Kill()
	f.GoesTo(FarV4, 2, 3)
	if out, err := inNode(r, "stop"); err != nil || !strings.Contains(out, "removed") {
		t.Errorf("%v\n%s", err, out)
	}
	wantNothingLeft(f.Star)
	f.GoesTo(FarV4)

	Check(t, StartRouter(t, f.R, on).Stop())
	wantNothingLeft(f.Star)
	WantError(t, LaunchRouter(t, f.R, strings.Replace(on, "/bpf/carom", "/elsewhere", 1)).AwaitReady(t.Context()), "not on a BPF file system", "mount -t bpf")
}

// Linux forwards here, by its own default route, whatever it is given.
func TestNonstopKeepsItsFiltersUntilTheDeadline(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	f.SetForwarding("1")
	IP(t, f.R, "route add default via 198.18.3.2")
	config := func(period, guard string) string {
		return strings.Replace(f.Config(ViaShortcut, f.Nonstop(period)+`kernel = { import = false, export = "none" }
route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2"] }, { prefix = "198.19.2.0/24", via = ["198.18.2.2"] }, { prefix = "198.19.4.0/24", type = "blackhole" }]
service = [{ address = "198.19.1.100:9000", protocol = "udp", backends = ["198.18.2.2:9000"] }]
flows.capacity = 100
filter = [{ name = "edge", rule = [{ destination = ["198.19.2.0/24", "198.19.5.0/24"], action = "drop" }, { destination = ["198.19.6.0/24"], action = "reject" }] }]`),
			guard[:12], guard, 1)
	}
	// Options are beyond the XDP program. The last packet shows that the others have had their time.
	in, gateway := OpenWire(t, f.Hosts[1], "eth0"), MACOf(t, f.R, "p1")
	withOptions := func(to string) {
		in.Send(gateway, UDP4(From4, to, []byte{1, 1, 1, 0}, make([]byte, 8), func(ip []byte) { bin.BigEndian.PutUint16(ip[24+2:], SinkPort) }))
	}
	for _, c := range []struct {
		guard  string
		linuxs []int
	}{{"name = \"p1\"\nfilter_in = \"edge\"\n", []int{3}}, {"name = \"p3\"\nfilter_out = \"edge\"\n", nil}} {
		r := StartRouter(t, f.R, config("2m", c.guard))
		r.AwaitTakeover()
		f.GoesTo(FarV4, 2)
		r.Kill()
		before := f.Arrived()
		withOptions("198.19.5.1")
		for _, to := range []string{"198.19.4.1", "198.19.5.1", "198.19.6.1", "198.19.1.100"} {
			Send(t, f.Flows[0], to, 1, 8)
		}
		if time.Sleep(200 * time.Millisecond); f.Arrived() != before {
			t.Errorf("with %s%d packets have passed", c.guard, f.Arrived()-before)
		}
		f.GoesTo(FarV4, 2)
		f.GoesTo("198.19.3.1", c.linuxs...)
	}
	r := StartRouter(t, f.R, config("1s", "name = \"p1\"\nfilter_in = \"edge\"\n"))
	r.AwaitTakeover()
	time.Sleep(1200 * time.Millisecond) // the time counts from the death
	f.GoesTo(FarV4, 2)
	f.GoesTo(OtherV4)
	r.Kill()
	f.GoesTo(FarV4, 3)
	f.GoesTo(OtherV4, 3)
	before := f.Arrived()
	withOptions("198.19.5.1")
	Eventually(t, func() error { return Expect(f.Arrived() == before+1, "Linux does not forward options") })
	if out, _ := r.Try("status"); !strings.Contains(out, "passed its deadline") {
		t.Error(out)
	}
	StartRouter(t, f.R, config("2m", "name = \"p1\"\n"))
	f.GoesTo(FarV4, 2)
}

func TestNonstopReplacesAnotherLayout(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	config := f.Config(ViaShortcut, f.Nonstop("2m")+`route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2"] }]`)
	r := StartRouter(t, f.R, config)
	f.GoesTo(FarV4, 2)
	verify := f.Lossless(2000, FarV4)
	for _, damage := range []func(){
		func() {
			life, err := ebpf.LoadPinnedMap(pinsOf(f.Star, "*/*-life")[0], nil)
			Check(t, err)
			defer life.Close()
			value, err := life.LookupBytes(uint32(0))
			value[0] = 99
			Check(t, err, life.Put(uint32(0), value))
		},
		func() {
			for _, path := range pinsOf(f.Star, "*/*-life") {
				Check(t, os.Remove(path))
			}
		},
	} {
		r.Kill()
		damage()
		r = StartRouter(t, f.R, config)
		if r.AwaitTakeover(); !strings.Contains(r.Output(), "cannot read what an earlier run left") {
			t.Error(r.Output())
		}
		Eventually(t, func() error { return Expect(r.Counters().Forwarded > 100, "the new run does not forward") })
	}
	verify()
}

// The old table would otherwise forward for as long as the new run lives.
func TestNFQueueModeTakesOverToo(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	before := Settings(t, f.R)
	const route = `route = [{ prefix = "198.19.1.0/24", via = ["198.18.%d.2"] }]`
	r := StartRouter(t, f.R, f.Config(ViaShortcut, f.Nonstop("2m")+"dataplane.cpus = [0]\n"+fmt.Sprintf(route, 2)))
	f.GoesTo(FarV4, 2)
	r.Kill()
	r = StartRouter(t, f.R, f.Config(dataplane.NFQueue, fmt.Sprintf(route, 3)))
	f.GoesTo(FarV4, 3)
	Check(t, r.Stop())
	if wantNothingLeft(f.Star); Settings(t, f.R) != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, Settings(t, f.R))
	}
}

// A new thread would start at nice 0 and on any CPU, while traffic flows.
func TestNonstopKeepsTheReceiveThreads(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	config, cpus := f.Config(ViaShortcut, f.Nonstop("2m")), cpupin.Allowed()
	before := Settings(t, f.R)
	threadsOn := func(cpu int) (threads []int) {
		r := StartRouter(t, f.R, fmt.Sprintf("dataplane.cpus = [%d]\n%s", cpu, config))
		r.AwaitTakeover()
		r.AwaitShortcut(true, "")
		defer r.Kill()
		if err := f.R.Do(func() error {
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
		if Check(t, unix.SchedGetaffinity(threads[0], &set)); set.Count() != 1 || !set.IsSet(cpu) {
			t.Errorf("the thread has the CPUs %b, and not just CPU %d", set[0], cpu)
		}
		return threads
	}
	if first, second := threadsOn(slices.Min(cpus)), threadsOn(slices.Max(cpus)); !slices.Equal(first, second) {
		t.Errorf("the threads %v were replaced by %v", first, second)
	}
	r := StartRouter(t, f.R, config)
	r.AwaitTakeover()
	if Check(t, r.Stop()); Settings(t, f.R) != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, Settings(t, f.R))
	}
}
