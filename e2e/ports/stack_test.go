package ports

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// VLANs and bonds need a kernel that has them, so their tests run in a guest.

func TestPriorityTagsCountAsNone(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		a, outside := s.Hosts[1], labtest.Node(t, s.Lab, "outside")
		Check(t, lab.Connect(lab.End{Node: a, Name: "trunk"}, lab.End{Node: outside, Name: "eth0"}))
		s.Start(mode, "")
		Reaches(t, a, Far[0])
		Check(t, a.Bridge("br0", "eth0", "trunk")) // it hands the tag on beside the frame
		out, gateway := OpenWire(t, s.Hosts[2], "eth0"), MACOf(t, s.R, "p1")
		for _, in := range []*Wire{OpenWire(t, a, "eth0"), OpenWire(t, outside, "eth0")} {
			for _, options := range [][]byte{nil, {1, 1, 1, 1}} {
				in.SendFrame(slices.Concat(gateway, in.Mac, []byte{0x81, 0, 0xa0, 0, 8, 0}, UDP4(From4, Far[0], options, []byte("priority 5"), nil)))
				out.ReceiveUntil([]byte("priority 5"))
			}
		}
	})
}

func TestMacvlans(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		a, got := s.Hosts[1], NewSink(t, s.Hosts[2])
		s.DoInRouter(`sysctl net.ipv4.conf.all.arp_ignore=1; ip link add named up link p1 type macvlan; ip addr add 198.18.7.1/24 dev named`)
		r := s.Start(mode, "[[interface]]\nname = \"named\"")
		s.DoInRouter(`ip link add virtual up link p1 type macvlan mode private; ip addr add 198.18.8.1/24 dev virtual
			ip link add switching up link p1 type macvlan mode bridge; ip addr add 198.18.1.254/32 dev switching`)
		Check(t, a.AddAddr("eth0", "198.18.7.2/24", "198.18.8.2/24"))
		for i, c := range []struct{ gateway, device, source, counted string }{
			{"198.18.7.1", "named", "198.18.7.2", "named"}, {"198.18.8.1", "virtual", "198.18.8.2", "p1"}, {"198.18.1.254", "switching", "198.18.1.2", "p1"},
		} {
			IP(t, a, "route replace default via "+c.gateway+" src "+c.source)
			Reaches(t, a, Far[0])
			before, shortcut := r.Port(c.counted).RxPackets, r.Counters().Events["shortcut"]
			Send(t, UDPSocket(t, a, 0), Far[0], 50, 8)
			got.Await(t, 50*(i+1))
			mac := net.HardwareAddr(MACOf(t, s.R, c.device)).String()
			if port := r.Port(c.counted); port.RxPackets-before != 50 || !strings.Contains(IP(t, a, "neigh show "+c.gateway), mac) ||
				(mode == ViaShortcut) != (r.Counters().Events["shortcut"]-shortcut == 50) || (mode == dataplane.NFQueue) != (port.Mode == "nfqueue") {
				t.Errorf("through %s: %+v", c.device, port)
			}
		}
		r.AwaitProblem("^$")
	})
}

// Two routers share a LAN on each side, and keepalived moves a virtual address on both.
func TestVRRPFailover(t *testing.T) {
	t.Parallel()
	l, keepalived := labtest.New(t), labtest.Program(t, "keepalived")
	lan := labtest.Node(t, l, "lan")
	hosts := []*lab.Node{labtest.Node(t, l, "a"), labtest.Node(t, l, "b")}
	nodes := []*lab.Node{labtest.Node(t, l, "r0"), labtest.Node(t, l, "r1")}
	for side, host := range hosts {
		var members []string
		for i, node := range []*lab.Node{host, nodes[0], nodes[1]} {
			members = append(members, fmt.Sprintf("m%d%d", side, i))
			Check(t, lab.Connect(lab.End{Node: lan, Name: members[i]}, lab.End{Node: node, Name: fmt.Sprint("p", side), Addrs: []string{fmt.Sprintf("198.18.%d.%d/24", side, 2+i)}}))
		}
		Check(t, lan.Bridge(fmt.Sprint("br", side), members...), host.AddRoute("0.0.0.0/0", fmt.Sprintf("198.18.%d.1", side)))
	}
	var routers []*Router
	daemon := func(i int) *lab.Process {
		config := "global_defs {\n vrrp_version 3\n}\n"
		for side := range hosts {
			config += fmt.Sprintf("vrrp_instance v%d {\n interface p%[1]d\n virtual_router_id 5%[1]d\n use_vmac\n priority %d\n advert_int 0.3\n"+
				" virtual_ipaddress {\n  198.18.%[1]d.1/24\n }\n}\n", side, 200-100*i)
		}
		base := fmt.Sprint(l.Dir, "/keepalived", i)
		Check(t, os.WriteFile(base+".conf", []byte(config), 0o600))
		p, err := nodes[i].Start(keepalived, "--dont-fork", "--log-console", "--vrrp", "--use-file", base+".conf", "--pid", base+".pid", "--vrrp_pid", base+".vrrp")
		Check(t, err)
		t.Cleanup(func() { _ = p.Stop() })
		return p
	}
	for _, node := range nodes {
		routers = append(routers, StartRouter(t, node, "[[interface]]\nname = \"p0\"\n[[interface]]\nname = \"p1\"\n"))
	}
	master, got := daemon(0), NewSink(t, hosts[1])
	daemon(1)
	Steady(t, hosts[0], "198.18.1.2", 200)
	carries := func(i int) {
		t.Helper()
		Eventually(t, func() error {
			arrived, own, other := got.Count.Load(), routers[i].Counters().Forwarded, routers[1-i].Counters().Forwarded
			time.Sleep(300 * time.Millisecond)
			return Expect(got.Count.Load() > arrived && routers[i].Counters().Forwarded > own && routers[1-i].Counters().Forwarded == other, "router %d does not carry the traffic alone", i)
		})
		Transfer(t, hosts[0], hosts[1], "198.18.1.2", 1<<20)
		if out := IP(t, hosts[0], "neigh show 198.18.0.1"); !strings.Contains(out, "00:00:5e:00:01:32") {
			t.Error(out)
		}
	}
	carries(0)
	Check(t, master.Stop())
	carries(1)
	daemon(0)
	carries(0)
}

// startWithMacvlans runs a router with a thousand more ports on p1. They are named from v0 on.
func startWithMacvlans(s *Star, mode dataplane.Mode) *Router {
	commands, config := "", s.Config(mode, "")
	for id := range 1000 {
		commands += fmt.Sprintf("link add v%d up link p1 type macvlan mode private\naddr add 100.64.%d.%d/30 dev v%[1]d\n", id, id/64, id%64*4+1)
		config += fmt.Sprintf("[[interface]]\nname = \"v%d\"\n", id)
	}
	Check(s.T, s.R.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"), s.R.Sysctl("net/ipv4/conf/all/arp_ignore", "1"))
	Batch(s.T, s.R, commands)
	return StartRouter(s.T, s.R, config)
}

// Their netfilter rules are more than a netlink socket takes by default.
func TestAThousandPortsOnNFQueue(t *testing.T) {
	s := NewLine(t)
	r, got := startWithMacvlans(s, dataplane.NFQueue), NewSink(t, s.Hosts[2])
	OpenWire(t, s.Hosts[1], "eth0").Send(MACOf(t, s.R, "v999"), UDP4("100.64.15.158", Far[0], nil, make([]byte, 8), nil))
	if got.Await(t, 1); r.Port("v999").RxPackets != 1 {
		t.Errorf("%+v", r.Port("v999"))
	}
}

// BenchmarkLinkChange times how long a router with a thousand stacked ports takes to
// route for a new MAC address. A bond's change of member takes a part of that path.
func BenchmarkLinkChange(b *testing.B) {
	s := NewLine(b)
	startWithMacvlans(s, dataplane.XDP)
	Reaches(b, s.Hosts[1], Far[0])
	link, err := s.R.Netlink.LinkByName("v0")
	Check(b, err)
	in, got := OpenWire(b, s.Hosts[1], "eth0"), NewSink(b, s.Hosts[2])
	var times []time.Duration
	for b.Loop() {
		time.Sleep(1300 * time.Millisecond)
		mac, before, began := net.HardwareAddr{2, 0, 0, 1, 0, byte(len(times))}, got.Count.Load(), time.Now()
		for Check(b, s.R.Netlink.LinkSetHardwareAddr(link, mac)); got.Count.Load() == before && time.Since(began) < Patience; time.Sleep(time.Millisecond) {
			in.Send(mac, UDP4(From4, Far[0], nil, make([]byte, 8), nil))
		}
		times = append(times, time.Since(began))
	}
	WorstOf(b, times)
}
