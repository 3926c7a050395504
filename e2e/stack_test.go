package e2e

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// VLANs and bonds need a kernel that has them, so their tests run in a guest.

func TestPriorityTagsCountAsNone(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		a, outside := s.hosts[1], mustNode(t, s.Lab, "outside")
		check(t, lab.Connect(lab.End{Node: a, Name: "trunk"}, lab.End{Node: outside, Name: "eth0"}))
		s.start(mode, "")
		reaches(t, a, far[0])
		check(t, a.Bridge("br0", "eth0", "trunk")) // it hands the tag on beside the frame
		out, gateway := openWire(t, s.hosts[2], "eth0"), macOf(t, s.r, "p1")
		for _, in := range []*wire{openWire(t, a, "eth0"), openWire(t, outside, "eth0")} {
			for _, options := range [][]byte{nil, {1, 1, 1, 1}} {
				in.sendFrame(slices.Concat(gateway, in.mac, []byte{0x81, 0, 0xa0, 0, 8, 0}, udp4(from4, far[0], options, []byte("priority 5"), nil)))
				out.receiveUntil([]byte("priority 5"))
			}
		}
	})
}

func TestMacvlans(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		a, got := s.hosts[1], newSink(t, s.hosts[2])
		s.do(`sysctl net.ipv4.conf.all.arp_ignore=1; ip link add named up link p1 type macvlan; ip addr add 198.18.7.1/24 dev named`)
		r := s.start(mode, "[[interface]]\nname = \"named\"")
		s.do(`ip link add virtual up link p1 type macvlan mode private; ip addr add 198.18.8.1/24 dev virtual
			ip link add switching up link p1 type macvlan mode bridge; ip addr add 198.18.1.254/32 dev switching`)
		check(t, a.AddAddr("eth0", "198.18.7.2/24", "198.18.8.2/24"))
		for i, c := range []struct{ gateway, device, source, counted string }{
			{"198.18.7.1", "named", "198.18.7.2", "named"}, {"198.18.8.1", "virtual", "198.18.8.2", "p1"}, {"198.18.1.254", "switching", "198.18.1.2", "p1"},
		} {
			ip(t, a, "route replace default via "+c.gateway+" src "+c.source)
			reaches(t, a, far[0])
			before, shortcut := r.port(c.counted).RxPackets, r.counters().Events["shortcut"]
			send(t, udpSocket(t, a, 0), far[0], 50, 8)
			got.await(t, 50*(i+1))
			mac := net.HardwareAddr(macOf(t, s.r, c.device)).String()
			if port := r.port(c.counted); port.RxPackets-before != 50 || !strings.Contains(ip(t, a, "neigh show "+c.gateway), mac) ||
				(mode == viaShortcut) != (r.counters().Events["shortcut"]-shortcut == 50) || (mode == dataplane.NFQueue) != (port.Mode == "nfqueue") {
				t.Errorf("through %s: %+v", c.device, port)
			}
		}
		r.awaitProblem("^$")
	})
}

// Two routers share a LAN on each side, and keepalived moves a virtual address on both.
func TestVRRPFailover(t *testing.T) {
	t.Parallel()
	l, keepalived := labtest.New(t), labtest.Program(t, "keepalived")
	lan, hosts, nodes := mustNode(t, l, "lan"), []*lab.Node{mustNode(t, l, "a"), mustNode(t, l, "b")}, []*lab.Node{mustNode(t, l, "r0"), mustNode(t, l, "r1")}
	for side, host := range hosts {
		var members []string
		for i, node := range []*lab.Node{host, nodes[0], nodes[1]} {
			members = append(members, fmt.Sprintf("m%d%d", side, i))
			check(t, lab.Connect(lab.End{Node: lan, Name: members[i]}, lab.End{Node: node, Name: fmt.Sprint("p", side), Addrs: []string{fmt.Sprintf("198.18.%d.%d/24", side, 2+i)}}))
		}
		check(t, lan.Bridge(fmt.Sprint("br", side), members...), host.AddRoute("0.0.0.0/0", fmt.Sprintf("198.18.%d.1", side)))
	}
	var routers []*router
	daemon := func(i int) *lab.Process {
		config := "global_defs {\n vrrp_version 3\n}\n"
		for side := range hosts {
			config += fmt.Sprintf("vrrp_instance v%d {\n interface p%[1]d\n virtual_router_id 5%[1]d\n use_vmac\n priority %d\n advert_int 0.3\n"+
				" virtual_ipaddress {\n  198.18.%[1]d.1/24\n }\n}\n", side, 200-100*i)
		}
		base := fmt.Sprint(l.Dir, "/keepalived", i)
		check(t, os.WriteFile(base+".conf", []byte(config), 0o600))
		p, err := nodes[i].Start(keepalived, "--dont-fork", "--log-console", "--vrrp", "--use-file", base+".conf", "--pid", base+".pid", "--vrrp_pid", base+".vrrp")
		check(t, err)
		t.Cleanup(func() { _ = p.Stop() })
		return p
	}
	for _, node := range nodes {
		routers = append(routers, startRouter(t, node, "[[interface]]\nname = \"p0\"\n[[interface]]\nname = \"p1\"\n"))
	}
	master, got := daemon(0), newSink(t, hosts[1])
	daemon(1)
	steady(t, hosts[0], "198.18.1.2", 200)
	carries := func(i int) {
		t.Helper()
		eventually(t, func() error {
			arrived, own, other := got.count.Load(), routers[i].counters().Forwarded, routers[1-i].counters().Forwarded
			time.Sleep(300 * time.Millisecond)
			return expect(got.count.Load() > arrived && routers[i].counters().Forwarded > own && routers[1-i].counters().Forwarded == other, "router %d does not carry the traffic alone", i)
		})
		transfer(t, hosts[0], hosts[1], "198.18.1.2", 1<<20)
		if out := ip(t, hosts[0], "neigh show 198.18.0.1"); !strings.Contains(out, "00:00:5e:00:01:32") {
			t.Error(out)
		}
	}
	carries(0)
	check(t, master.Stop())
	carries(1)
	daemon(0)
	carries(0)
}

// startWithMacvlans runs a router with a thousand more ports on p1. They are named from v0 on.
func (s *star) startWithMacvlans(mode dataplane.Mode) *router {
	commands, config := "", s.config(mode, "")
	for id := range 1000 {
		commands += fmt.Sprintf("link add v%d up link p1 type macvlan mode private\naddr add 100.64.%d.%d/30 dev v%[1]d\n", id, id/64, id%64*4+1)
		config += fmt.Sprintf("[[interface]]\nname = \"v%d\"\n", id)
	}
	check(s.t, s.r.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"), s.r.Sysctl("net/ipv4/conf/all/arp_ignore", "1"))
	batch(s.t, s.r, commands)
	return startRouter(s.t, s.r, config)
}

// Their netfilter rules are more than a netlink socket takes by default.
func TestAThousandPortsOnNFQueue(t *testing.T) {
	s := newLine(t)
	r, got := s.startWithMacvlans(dataplane.NFQueue), newSink(t, s.hosts[2])
	openWire(t, s.hosts[1], "eth0").send(macOf(t, s.r, "v999"), udp4("100.64.15.158", far[0], nil, make([]byte, 8), nil))
	if got.await(t, 1); r.port("v999").RxPackets != 1 {
		t.Errorf("%+v", r.port("v999"))
	}
}

// BenchmarkLinkChange times how long a router with a thousand stacked ports takes to
// route for a new MAC address. A bond's change of member takes a part of that path.
func BenchmarkLinkChange(b *testing.B) {
	s := newLine(b)
	s.startWithMacvlans(dataplane.XDP)
	reaches(b, s.hosts[1], far[0])
	link, err := s.r.Netlink.LinkByName("v0")
	check(b, err)
	in, got := openWire(b, s.hosts[1], "eth0"), newSink(b, s.hosts[2])
	var times []time.Duration
	for b.Loop() {
		time.Sleep(1300 * time.Millisecond)
		mac, before, began := net.HardwareAddr{2, 0, 0, 1, 0, byte(len(times))}, got.count.Load(), time.Now()
		for check(b, s.r.Netlink.LinkSetHardwareAddr(link, mac)); got.count.Load() == before && time.Since(began) < patience; time.Sleep(time.Millisecond) {
			in.send(mac, udp4(from4, far[0], nil, make([]byte, 8), nil))
		}
		times = append(times, time.Since(began))
	}
	worstOf(b, times)
}

// batch runs ip commands, one on each line.
func batch(t testing.TB, n *lab.Node, commands string) {
	t.Helper()
	file := t.TempDir() + "/batch"
	check(t, os.WriteFile(file, []byte(commands), 0o600))
	labtest.Run(t, n, "ip", "-batch", file)
}
