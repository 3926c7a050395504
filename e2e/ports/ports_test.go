package ports

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/bpf"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// refused returns the error of a router that must not start, and checks that it
// left no XDP program behind.
func refused(t *testing.T, s *Star, config string, wrapper ...string) error {
	t.Helper()
	path := s.Dir + "/refused.toml"
	Check(t, os.WriteFile(path, []byte(config), 0o644))
	before := IP(t, s.R, "-d link")
	command := append(wrapper, Binary, "run", "-c", path, "--socket", s.Dir+"/refused.sock")
	_, err := s.R.Run(t.Context(), labtest.Program(t, "timeout"), append([]string{"30"}, command...)...)
	if after := IP(t, s.R, "-d link"); strings.Count(after, "xdp") != strings.Count(before, "xdp") {
		t.Errorf("left behind:\n%s", after)
	}
	return err
}

// withOwnSysfs runs a command as `ip netns exec` would.
var withOwnSysfs = []string{"unshare", "--mount", "sh", "-c", `mount -t sysfs sysfs /sys && exec "$@"`, "sh"}

func TestRefusalsNameTheCause(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	config := s.Config(dataplane.XDP, "")
	without := func(capabilities string) []string {
		return []string{labtest.Program(t, "setpriv"), "--bounding-set=" + capabilities}
	}
	WantError(t, refused(t, s, config, without("-sys_admin")...), "/sys shows another network namespace")
	WantError(t, refused(t, s, config, append(withOwnSysfs, without("-bpf,-sys_admin")...)...), "CAP_BPF", "nfqueue")
	WantError(t, refused(t, s, config, without("-net_raw")...), "CAP_NET_RAW")
	WantError(t, refused(t, s, config, append(without("-ipc_lock"), "prlimit", "--memlock=65536")...), "memlock")
	WantError(t, refused(t, s, s.Config(dataplane.NFQueue, ""), without("-net_admin")...), "CAP_NET_ADMIN")
	WantError(t, refused(t, s, strings.Replace(config, `"p2"`, `"p22"`, 1)), "refused.toml:6", `did you mean "p2"`)
	WantError(t, refused(t, s, s.Config(dataplane.XDP, "dataplane.cpus = [900]")), "refused.toml:2", "CPU 900")

	link, err := s.R.Link("p2")
	Check(t, err)
	var foreign *bpf.Program
	Check(t, s.R.Do(func() (err error) { foreign, err = bpf.Attach(link.Index); return err }))
	WantError(t, refused(t, s, config), "p2", "another XDP program")
	foreign.Close()

	s.Start(dataplane.NFQueue, "")
	WantError(t, refused(t, s, config), "another carom already runs on p1")
	Reaches(t, s.Hosts[1], Far[0])
}

// The router must work with just the capabilities that its systemd unit grants.
func TestUnitsCapabilitiesSuffice(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		unit, err := os.ReadFile("../../packaging/carom.service")
		Check(t, err)
		_, granted, _ := strings.Cut(string(unit), "CapabilityBoundingSet=")
		granted, _, _ = strings.Cut(granted, "\n")
		s := NewLine(t)
		Check(t, os.WriteFile(s.Dir+"/c.toml", []byte(s.Config(mode, "socket = \"c.sock\"")), 0o600))
		bounds := "--bounding-set=-all" + strings.ToLower(strings.ReplaceAll(" "+granted, " CAP_", ",+"))
		process, err := s.R.Start(withOwnSysfs[0], append(withOwnSysfs[1:], labtest.Program(t, "setpriv"), bounds, Binary, "run", "-c", s.Dir+"/c.toml")...)
		Check(t, err)
		started := lab.Router{Process: process, API: api.Client(s.Dir + "/c.sock")}
		Check(t, started.AwaitReady(t.Context()))
		Transfer(t, s.Hosts[1], s.Hosts[2], Far[0], 1<<20)
		if log := started.Output(); (mode == ViaShortcut) != strings.Contains(log, "shortcut=true") || strings.Contains(log, "VLAN") || strings.Contains(log, "ERROR") {
			t.Error(log)
		}
	})
}

func TestMTU(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	setMTU := func(mtu int) {
		Check(t, s.R.SetMTU("p1", mtu), s.R.SetMTU("p2", mtu), s.Hosts[1].SetMTU("eth0", mtu), s.Hosts[2].SetMTU("eth0", mtu))
	}
	r := s.Start(dataplane.XDP, "")
	setMTU(3400)
	Reaches(t, s.Hosts[1], Far[0], "-s", "3372", "-M", "do")
	Check(t, s.R.SetMTU("p2", 9217))
	r.AwaitMode("p2", "nfqueue", "its MTU of 9217 is above the limit of 9216")
	Reaches(t, s.Hosts[1], Far[0], "-s", "3372", "-M", "do")
	Check(t, s.R.SetMTU("p2", 3400))
	r.AwaitMode("p2", "native", "")
	Reaches(t, s.Hosts[1], Far[0], "-s", "3372", "-M", "do")
}

func TestJumboFrames(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{MTU: 9216}, lab.End{MTU: 9216}, lab.End{})
		r, a := s.Start(mode, ""), s.Hosts[1]
		if port := r.Port("p1"); mode != dataplane.NFQueue && port.Mode != "native" {
			t.Fatalf("%+v", port)
		}
		got, conn := NewSink(t, s.Hosts[2]), UDPSocket(t, a, 0)
		// Every size around the ends of the buffers, among small ones.
		for i, size := range []int{3400, 3700, 7250, 7550, 9088} {
			Reaches(t, a, Far[i%2], "-s", fmt.Sprint(size), "-M", "do")
			for step := range 100 {
				Send(t, conn, Far[0], 1, size+step)
				Send(t, conn, Far[0], 1, 8)
			}
			got.Await(t, 200*(i+1))
		}
		if mode != ViaShortcut && got.Reordered > 0 {
			t.Errorf("%d datagrams were reordered", got.Reordered)
		}
		Reaches(t, a, "198.18.3.2", "-s", "9000", "-M", "dont")
		IP(t, s.Hosts[3], "route replace default via 198.18.3.1 advmss 9000")
		IP(t, s.Hosts[3], "-6 route replace default via 2001:db8:3::1 advmss 9000")
		for to, host := range map[string]int{Far[0]: 2, Far[1]: 2, "198.18.3.2": 3, "2001:db8:3::2": 3} {
			Transfer(t, a, s.Hosts[host], to, 32<<20)
		}
		if c := r.Settled(); c.Events["fragmented"] == 0 || c.Drops["too_big"] < 2 || c.Drops["no_frame"]+c.Drops["rx_too_long"] > 0 {
			t.Errorf("%+v", c)
		}
	})
}

// Hosts on a bridge send TSO frames, and so does the peer of a veth that has no native program.
func TestPortsThatXDPCannotServeTakeNFQueue(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	IP(t, s.R, "addr flush dev p1")
	Check(t, s.R.Bridge("br0", "p1"), s.R.AddAddr("br0", "198.18.1.1/24"), s.Hosts[3].SetMTU("eth0", 9000))
	config := strings.Replace(s.Config(dataplane.XDP, ""), "p1", "br0", 1)
	r := StartRouter(t, s.R, config)
	r.AwaitMode("br0", "nfqueue", "it is built on p1")
	r.AwaitMode("p2", "native", "")
	r.AwaitMode("p3", "nfqueue", "Peer MTU is too large to set XDP); lower the MTU of the peer of p3")
	for from := 1; from <= 3; from++ {
		to := from%3 + 1
		Reaches(t, s.Hosts[from], fmt.Sprintf("198.18.%d.2", to))
		Transfer(t, s.Hosts[from], s.Hosts[to], fmt.Sprintf("198.18.%d.2", to), 4<<20)
	}
	if c := r.Counters(); c.Drops["rx_too_long"] != 0 {
		t.Errorf("%+v", c)
	}
	Check(t, s.Hosts[3].SetMTU("eth0", 1500), r.Reload(config))
	r.AwaitMode("p3", "native", "")
}

// A port that joins with more queues than the pool has room for gets frames of its own.
func TestALargeNewPortSparesTheOthers(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{Queues: 8, MTU: 3000})
	all := s.Config(dataplane.XDP, "")
	r, got := StartRouter(t, s.R, strings.TrimSuffix(all, "[[interface]]\nname = \"p3\"\n")), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	stop := Steady(t, s.Hosts[1], Far[0], 1000)
	Check(t, r.Reload(all))
	r.AwaitMode("p3", "native", "copied")
	Transfer(t, s.Hosts[1], s.Hosts[3], "198.18.3.2", 32<<20)
	Transfer(t, s.Hosts[3], s.Hosts[2], Far[1], 32<<20)
	got.Await(t, stop())
	if n := strings.Count(r.Output(), `msg="port open"`); n != 3 {
		t.Errorf("ports were opened %d times", n)
	}
}

func TestQueuesAddedWhileRunning(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{Queues: 4}, lab.End{})
	channels := func(n *lab.Node, name, count string) {
		labtest.Run(t, n, "ethtool", "-L", name, "rx", count, "tx", count)
	}
	channels(s.Hosts[1], "eth0", "1")
	channels(s.R, "p1", "1")
	r := s.Start(dataplane.XDP, "")
	labtest.Run(t, s.R, "ethtool", "-L", "p1", "rx", "4")
	labtest.Run(t, s.Hosts[1], "ethtool", "-L", "eth0", "tx", "4")
	Eventually(t, func() error { return Expect(len(r.Port("p1").Queues) == 4, "%+v", r.Port("p1")) })
	got := NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	for i := range 256 {
		Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 1, 8)
		got.Await(t, i+1)
	}
}

func TestFiftyRestarts(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	for i := range 50 {
		if r := s.Start(dataplane.XDP, ""); i%2 == 0 {
			r.Kill()
		} else {
			Check(t, r.Stop())
		}
	}
	s.Start(dataplane.XDP, "")
	Reaches(t, s.Hosts[1], Far[0])
}

func TestFiftyPortChangesSpareTheOthers(t *testing.T) {
	InModes(t, changePortsFiftyTimes, dataplane.XDP, ViaShortcut)
}

func changePortsFiftyTimes(t *testing.T, mode dataplane.Mode) {
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	all := s.Config(mode, "")
	r, got := StartRouter(t, s.R, all), NewSink(t, s.Hosts[2])
	Reaches(t, s.Hosts[1], Far[0])
	descriptors, rings := Resources(t, r.PID())
	stop := Steady(t, s.Hosts[1], Far[0], 100)
	for range 50 {
		Check(t, r.Reload(strings.TrimSuffix(all, "[[interface]]\nname = \"p3\"\n")), r.Reload(all))
	}
	got.Await(t, stop())
	Transfer(t, s.Hosts[1], s.Hosts[3], "198.18.3.2", 8<<20)
	Eventually(t, func() error {
		d, m := Resources(t, r.PID())
		return Expect(d <= descriptors && m == rings, "descriptors went from %d to %d, and rings from %d to %d", descriptors, d, rings, m)
	})
}

func TestEgressLinkGoesAndReturns(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		r, got := s.Start(mode, ""), NewSink(t, s.Hosts[2])
		Reaches(t, s.Hosts[1], Far[0])
		stop := Steady(t, s.Hosts[1], Far[0], 200)
		Steady(t, s.Hosts[1], "198.18.3.2", 2000)
		for _, outage := range [][2]func(){
			{func() { Check(t, s.R.SetUp("p3", false)) }, func() { Check(t, s.R.SetUp("p3", true)) }},
			{func() { Check(t, s.Hosts[3].SetUp("eth0", false)) }, func() { Check(t, s.Hosts[3].SetUp("eth0", true), s.Hosts[3].AddRoute("0.0.0.0/0", "198.18.3.1")) }},
			{func() { IP(t, s.R, "link del p3") }, func() { s.Connect(3, lab.End{}) }},
		} {
			before := r.Counters().Drops["no_route"]
			outage[0]()
			Eventually(t, func() error { return Expect(r.Counters().Drops["no_route"] > before+50, "drops are not counted") })
			outage[1]()
			Reaches(t, s.Hosts[1], "198.18.3.2")
			Transfer(t, s.Hosts[1], s.Hosts[3], "198.18.3.2", 1<<20)
		}
		got.Await(t, stop())
	})
}

// An idle worker must be asleep, and stay so: with no sleep beginning and the
// thread not running, it uses no processor.
func TestIdleWorkerSleeps(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		r := s.Start(mode, "")
		Reaches(t, s.Hosts[1], Far[0])
		Check(t, s.Hosts[2].SetUp("eth0", false))
		Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 100, 8)
		ticks := func() (user, system int) {
			stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", r.PID()))
			Check(t, err)
			_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
			Check(t, err)
			return user, system
		}
		Eventually(t, func() error {
			user, system := ticks()
			time.Sleep(2 * time.Second)
			u, s := ticks()
			return Expect(u+s-user-system < 4, "%d hundredths of a second of CPU in two seconds", u+s-user-system)
		})
		Check(t, s.Hosts[2].SetUp("eth0", true), s.Hosts[2].AddRoute("0.0.0.0/0", "198.18.2.1"))
		Reaches(t, s.Hosts[1], Far[0])
	})
}

func TestResumesAfterAPause(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		r := s.Start(mode, "")
		Reaches(t, s.Hosts[1], Far[0])
		r.Signal(syscall.SIGSTOP)
		Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 12000, 8)
		// More events than the netlink socket holds, the last of them a new subnet.
		batch := ""
		for i := range 4000 {
			batch += fmt.Sprintf("route add 198.19.%d.%d/32 dev p2\n", i/256, i%256)
		}
		Check(t, os.WriteFile(s.Dir+"/batch", []byte(batch), 0o600))
		IP(t, s.R, "-batch "+s.Dir+"/batch")
		Check(t, s.R.AddAddr("p2", "198.18.9.1/24"), s.Hosts[2].AddAddr("eth0", "198.18.9.2/24"))
		r.Signal(syscall.SIGCONT)
		Reaches(t, s.Hosts[1], "198.18.9.2")
		Transfer(t, s.Hosts[1], s.Hosts[2], Far[0], 4<<20)
		if r.Counters().Drops["rx_overrun"] == 0 || !strings.Contains(r.Output(), "netlink overran") {
			t.Error("an overrun was not noticed")
		}
	})
}
