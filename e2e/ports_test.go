package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/bpf"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

func (r *router) port(name string) api.Interface {
	for _, p := range get[[]api.Interface](r, "/interfaces") {
		if p.Name == name {
			return p
		}
	}
	return api.Interface{}
}

// refused returns the error of a router that must not start, and checks that it
// left no XDP program behind.
func refused(t *testing.T, s *star, config string, wrapper ...string) error {
	t.Helper()
	path := s.Dir + "/refused.toml"
	check(t, os.WriteFile(path, []byte(config), 0o644))
	before := ip(t, s.r, "-d link")
	command := append(wrapper, binary, "run", "-c", path, "--socket", s.Dir+"/refused.sock")
	_, err := s.r.Run(t.Context(), labtest.Program(t, "timeout"), append([]string{"30"}, command...)...)
	if after := ip(t, s.r, "-d link"); strings.Count(after, "xdp") != strings.Count(before, "xdp") {
		t.Errorf("left behind:\n%s", after)
	}
	return err
}

// withOwnSysfs runs a command as `ip netns exec` would.
var withOwnSysfs = []string{"unshare", "--mount", "sh", "-c", `mount -t sysfs sysfs /sys && exec "$@"`, "sh"}

func TestRefusalsNameTheCause(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	config := s.config(dataplane.XDP, "")
	without := func(capabilities string) []string {
		return []string{labtest.Program(t, "setpriv"), "--bounding-set=" + capabilities}
	}
	wantError(t, refused(t, s, config, without("-sys_admin")...), "/sys shows another network namespace")
	wantError(t, refused(t, s, config, append(withOwnSysfs, without("-bpf,-sys_admin")...)...), "CAP_BPF", "nfqueue")
	wantError(t, refused(t, s, config, without("-net_raw")...), "CAP_NET_RAW")
	wantError(t, refused(t, s, config, append(without("-ipc_lock"), "prlimit", "--memlock=65536")...), "memlock")
	wantError(t, refused(t, s, s.config(dataplane.NFQueue, ""), without("-net_admin")...), "CAP_NET_ADMIN")
	wantError(t, refused(t, s, strings.Replace(config, `"p2"`, `"p22"`, 1)), "refused.toml:6", `did you mean "p2"`)
	wantError(t, refused(t, s, s.config(dataplane.XDP, "dataplane.cpus = [900]")), "refused.toml:2", "CPU 900")

	link, err := s.r.Link("p2")
	check(t, err)
	var foreign *bpf.Program
	check(t, s.r.Do(func() (err error) { foreign, err = bpf.Attach(link.Index); return err }))
	wantError(t, refused(t, s, config), "p2", "another XDP program")
	foreign.Close()

	s.start(dataplane.NFQueue, "")
	wantError(t, refused(t, s, config), "another carom already runs on p1")
	reaches(t, s.hosts[1], far[0])
}

// The router must work with just the capabilities that its systemd unit grants.
func TestUnitsCapabilitiesSuffice(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		unit, err := os.ReadFile("../packaging/carom.service")
		check(t, err)
		_, granted, _ := strings.Cut(string(unit), "CapabilityBoundingSet=")
		granted, _, _ = strings.Cut(granted, "\n")
		s := newLine(t)
		check(t, os.WriteFile(s.Dir+"/c.toml", []byte(s.config(mode, "socket = \"c.sock\"")), 0o600))
		bounds := "--bounding-set=-all" + strings.ToLower(strings.ReplaceAll(" "+granted, " CAP_", ",+"))
		process, err := s.r.Start(withOwnSysfs[0], append(withOwnSysfs[1:], labtest.Program(t, "setpriv"), bounds, binary, "run", "-c", s.Dir+"/c.toml")...)
		check(t, err)
		started := lab.Router{Process: process, API: api.Client(s.Dir + "/c.sock")}
		check(t, started.AwaitReady(t.Context()))
		transfer(t, s.hosts[1], s.hosts[2], far[0], 1<<20)
		if log := started.Output(); (mode == viaShortcut) != strings.Contains(log, "shortcut=true") || strings.Contains(log, "VLAN") || strings.Contains(log, "ERROR") {
			t.Error(log)
		}
	})
}

func TestMTU(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	setMTU := func(mtu int) {
		check(t, s.r.SetMTU("p1", mtu), s.r.SetMTU("p2", mtu), s.hosts[1].SetMTU("eth0", mtu), s.hosts[2].SetMTU("eth0", mtu))
	}
	r := s.start(dataplane.XDP, "")
	setMTU(3400)
	reaches(t, s.hosts[1], far[0], "-s", "3372", "-M", "do")
	check(t, s.r.SetMTU("p2", 9217))
	r.awaitMode("p2", "nfqueue", "its MTU of 9217 is above the limit of 9216")
	reaches(t, s.hosts[1], far[0], "-s", "3372", "-M", "do")
	check(t, s.r.SetMTU("p2", 3400))
	r.awaitMode("p2", "native", "")
	reaches(t, s.hosts[1], far[0], "-s", "3372", "-M", "do")
}

func TestJumboFrames(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{MTU: 9216}, lab.End{MTU: 9216}, lab.End{})
		r, a := s.start(mode, ""), s.hosts[1]
		if port := r.port("p1"); mode != dataplane.NFQueue && port.Mode != "native" {
			t.Fatalf("%+v", port)
		}
		got, conn := newSink(t, s.hosts[2]), udpSocket(t, a, 0)
		// Every size around the ends of the buffers, among small ones.
		for i, size := range []int{3400, 3700, 7250, 7550, 9088} {
			reaches(t, a, far[i%2], "-s", fmt.Sprint(size), "-M", "do")
			for step := range 100 {
				send(t, conn, far[0], 1, size+step)
				send(t, conn, far[0], 1, 8)
			}
			got.await(t, 200*(i+1))
		}
		if mode != viaShortcut && got.reordered > 0 {
			t.Errorf("%d datagrams were reordered", got.reordered)
		}
		reaches(t, a, "198.18.3.2", "-s", "9000", "-M", "dont")
		ip(t, s.hosts[3], "route replace default via 198.18.3.1 advmss 9000")
		ip(t, s.hosts[3], "-6 route replace default via 2001:db8:3::1 advmss 9000")
		for to, host := range map[string]int{far[0]: 2, far[1]: 2, "198.18.3.2": 3, "2001:db8:3::2": 3} {
			transfer(t, a, s.hosts[host], to, 32<<20)
		}
		if c := r.settled(); c.Events["fragmented"] == 0 || c.Drops["too_big"] < 2 || c.Drops["no_frame"]+c.Drops["rx_too_long"] > 0 {
			t.Errorf("%+v", c)
		}
	})
}

// awaitMode waits until a port is open in a mode, with a note.
func (r *router) awaitMode(name, mode, note string) {
	r.t.Helper()
	eventually(r.t, func() error {
		port := r.port(name)
		return expect(port.Open && port.Mode == mode && strings.Contains(strings.Join(port.Notes, "\n"), note), "%+v", port)
	})
}

// Hosts on a bridge send TSO frames, and so does the peer of a veth that has no native program.
func TestPortsThatXDPCannotServeTakeNFQueue(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	ip(t, s.r, "addr flush dev p1")
	check(t, s.r.Bridge("br0", "p1"), s.r.AddAddr("br0", "198.18.1.1/24"), s.hosts[3].SetMTU("eth0", 9000))
	config := strings.Replace(s.config(dataplane.XDP, ""), "p1", "br0", 1)
	r := startRouter(t, s.r, config)
	r.awaitMode("br0", "nfqueue", "it is built on p1")
	r.awaitMode("p2", "native", "")
	r.awaitMode("p3", "nfqueue", "Peer MTU is too large to set XDP); lower the MTU of the peer of p3")
	for from := 1; from <= 3; from++ {
		to := from%3 + 1
		reaches(t, s.hosts[from], fmt.Sprintf("198.18.%d.2", to))
		transfer(t, s.hosts[from], s.hosts[to], fmt.Sprintf("198.18.%d.2", to), 4<<20)
	}
	if c := r.counters(); c.Drops["rx_too_long"] != 0 {
		t.Errorf("%+v", c)
	}
	check(t, s.hosts[3].SetMTU("eth0", 1500), r.reload(config))
	r.awaitMode("p3", "native", "")
}

// A port that joins with more queues than the pool has room for gets frames of its own.
func TestALargeNewPortSparesTheOthers(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{Queues: 8, MTU: 3000})
	all := s.config(dataplane.XDP, "")
	r, got := startRouter(t, s.r, strings.TrimSuffix(all, "[[interface]]\nname = \"p3\"\n")), newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	stop := steady(t, s.hosts[1], far[0], 1000)
	check(t, r.reload(all))
	r.awaitMode("p3", "native", "copied")
	transfer(t, s.hosts[1], s.hosts[3], "198.18.3.2", 32<<20)
	transfer(t, s.hosts[3], s.hosts[2], far[1], 32<<20)
	got.await(t, stop())
	if n := strings.Count(r.Output(), `msg="port open"`); n != 3 {
		t.Errorf("ports were opened %d times", n)
	}
}

func TestQueuesAddedWhileRunning(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{Queues: 4}, lab.End{})
	channels := func(n *lab.Node, name, count string) {
		labtest.Run(t, n, "ethtool", "-L", name, "rx", count, "tx", count)
	}
	channels(s.hosts[1], "eth0", "1")
	channels(s.r, "p1", "1")
	r := s.start(dataplane.XDP, "")
	labtest.Run(t, s.r, "ethtool", "-L", "p1", "rx", "4")
	labtest.Run(t, s.hosts[1], "ethtool", "-L", "eth0", "tx", "4")
	eventually(t, func() error { return expect(len(r.port("p1").Queues) == 4, "%+v", r.port("p1")) })
	got := newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	for i := range 256 {
		send(t, udpSocket(t, s.hosts[1], 0), far[0], 1, 8)
		got.await(t, i+1)
	}
}

// resources counts a process's descriptors and its mappings of sockets.
func resources(t testing.TB, pid int) (descriptors, rings int) {
	fds, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	check(t, err)
	maps, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid))
	check(t, err)
	return len(fds), strings.Count(string(maps), "socket:")
}

func TestFiftyRestarts(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	for i := range 50 {
		if r := s.start(dataplane.XDP, ""); i%2 == 0 {
			r.Kill()
		} else {
			check(t, r.Stop())
		}
	}
	s.start(dataplane.XDP, "")
	reaches(t, s.hosts[1], far[0])
}

func TestFiftyPortChangesSpareTheOthers(t *testing.T) {
	inModes(t, changePortsFiftyTimes, dataplane.XDP, viaShortcut)
}

func changePortsFiftyTimes(t *testing.T, mode dataplane.Mode) {
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	all := s.config(mode, "")
	r, got := startRouter(t, s.r, all), newSink(t, s.hosts[2])
	reaches(t, s.hosts[1], far[0])
	descriptors, rings := resources(t, r.PID())
	stop := steady(t, s.hosts[1], far[0], 100)
	for range 50 {
		check(t, r.reload(strings.TrimSuffix(all, "[[interface]]\nname = \"p3\"\n")), r.reload(all))
	}
	got.await(t, stop())
	transfer(t, s.hosts[1], s.hosts[3], "198.18.3.2", 8<<20)
	eventually(t, func() error {
		d, m := resources(t, r.PID())
		return expect(d <= descriptors && m == rings, "descriptors went from %d to %d, and rings from %d to %d", descriptors, d, rings, m)
	})
}

func TestEgressLinkGoesAndReturns(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		r, got := s.start(mode, ""), newSink(t, s.hosts[2])
		reaches(t, s.hosts[1], far[0])
		stop := steady(t, s.hosts[1], far[0], 200)
		steady(t, s.hosts[1], "198.18.3.2", 2000)
		for _, outage := range [][2]func(){
			{func() { check(t, s.r.SetUp("p3", false)) }, func() { check(t, s.r.SetUp("p3", true)) }},
			{func() { check(t, s.hosts[3].SetUp("eth0", false)) }, func() { check(t, s.hosts[3].SetUp("eth0", true), s.hosts[3].AddRoute("0.0.0.0/0", "198.18.3.1")) }},
			{func() { ip(t, s.r, "link del p3") }, func() { s.connect(3, lab.End{}) }},
		} {
			before := r.counters().Drops["no_route"]
			outage[0]()
			eventually(t, func() error { return expect(r.counters().Drops["no_route"] > before+50, "drops are not counted") })
			outage[1]()
			reaches(t, s.hosts[1], "198.18.3.2")
			transfer(t, s.hosts[1], s.hosts[3], "198.18.3.2", 1<<20)
		}
		got.await(t, stop())
	})
}

// An idle worker must be asleep, and stay so: with no sleep beginning and the
// thread not running, it uses no processor.
func TestIdleWorkerSleeps(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		r := s.start(mode, "")
		reaches(t, s.hosts[1], far[0])
		check(t, s.hosts[2].SetUp("eth0", false))
		send(t, udpSocket(t, s.hosts[1], 0), far[0], 100, 8)
		ticks := func() (user, system int) {
			stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", r.PID()))
			check(t, err)
			_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
			check(t, err)
			return user, system
		}
		eventually(t, func() error {
			user, system := ticks()
			time.Sleep(2 * time.Second)
			u, s := ticks()
			return expect(u+s-user-system < 4, "%d hundredths of a second of CPU in two seconds", u+s-user-system)
		})
		check(t, s.hosts[2].SetUp("eth0", true), s.hosts[2].AddRoute("0.0.0.0/0", "198.18.2.1"))
		reaches(t, s.hosts[1], far[0])
	})
}

func TestResumesAfterAPause(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		r := s.start(mode, "")
		reaches(t, s.hosts[1], far[0])
		r.Signal(syscall.SIGSTOP)
		send(t, udpSocket(t, s.hosts[1], 0), far[0], 12000, 8)
		// More events than the netlink socket holds, the last of them a new subnet.
		batch := ""
		for i := range 4000 {
			batch += fmt.Sprintf("route add 198.19.%d.%d/32 dev p2\n", i/256, i%256)
		}
		check(t, os.WriteFile(s.Dir+"/batch", []byte(batch), 0o600))
		ip(t, s.r, "-batch "+s.Dir+"/batch")
		check(t, s.r.AddAddr("p2", "198.18.9.1/24"), s.hosts[2].AddAddr("eth0", "198.18.9.2/24"))
		r.Signal(syscall.SIGCONT)
		reaches(t, s.hosts[1], "198.18.9.2")
		transfer(t, s.hosts[1], s.hosts[2], far[0], 4<<20)
		if r.counters().Drops["rx_overrun"] == 0 || !strings.Contains(r.Output(), "netlink overran") {
			t.Error("an overrun was not noticed")
		}
	})
}
