//go:build kernels

package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// onTrunk adds the next host on a VLAN, or on two, of host 1's link and the router's.
func (s *star) onTrunk(routers, hosts string, vlans ...string) (port string) {
	s.t.Helper()
	s.addHost(lab.End{}, func(near, far lab.End) error {
		for node, parent := range map[*lab.Node]string{s.r: routers, s.hosts[1]: hosts} {
			for i, vlan := range vlans {
				name := fmt.Sprint(near.Name, "outer")
				if i == len(vlans)-1 {
					name = near.Name
				}
				ip(s.t, node, fmt.Sprintf("link add %s up link %s type vlan %s", name, parent, vlan))
				parent = name
			}
		}
		port = near.Name
		ip(s.t, s.hosts[1], fmt.Sprintf("link set %s netns %s", near.Name, far.Node.Path()))
		ip(s.t, far.Node, fmt.Sprintf("link set %s name eth0", near.Name))
		return lab.Configure(near, far)
	})
	return port
}

// stackCables come after those of nics. They carry LACP and jumbo frames.
const stackCables = 6

var takenCables int

func virtioCable(t *testing.T) func(near, far lab.End) error {
	cable := 2*len(nics) + takenCables
	takenCables++
	return onCable(t, cable)
}

func TestGuestVLANs(t *testing.T) {
	for _, wire := range []string{"virtio", "veth", "ZeroCopy"} {
		t.Run(wire, func(t *testing.T) {
			s := newStar(t)
			switch wire {
			case "virtio":
				s.addHost(lab.End{}, virtioCable(t))
			case "veth": // its tags travel beside the frame
				s.addHost(lab.End{}, lab.Connect)
				s.setGRO(1, "on")
			default:
				s.addStrictHost(t, lab.End{})
			}
			s.onTrunk("p1", "eth0", "id 10")
			s.onTrunk("p1", "eth0", "protocol 802.1ad id 4094", "id 10")
			s.onTrunk("p1", "eth0", "id 99")
			if wire == "veth" {
				check(t, s.r.SetMTU("p1", 1504), s.hosts[1].SetMTU("eth0", 1504))
			}
			s.setForwarding("1")
			s.talk(2, 3) // the control
			s.setForwarding("0")
			r := s.startBut(dataplane.XDP, "")
			port := r.port("p3")
			if t.Logf("%s, shortcut %v: %q", port.Mode, port.Shortcut, port.Notes); port.Mode != "native" && !strings.Contains(strings.Join(port.Notes, " "), "cannot see the tags") || port.ZeroCopy != (wire == "ZeroCopy") {
				t.Error("the port is not on the best path")
			}
			s.talk(3, 2)
			if port.Shortcut {
				if c := r.counters(); c.Events["shortcut"] < c.Forwarded/3 {
					t.Errorf("%+v", c)
				}
				s.talk(2, 3)
				check(t, r.reload(s.configBut(dataplane.XDP, "dataplane.shortcut = false")))
			}
			s.talk(3, 1)
			s.talk(2, 3)
			got, sent := newSink(t, s.hosts[3]), 0
			eventually(t, func() error { // the last segments of a connection may still be on their way
				in, out := r.port("p2"), r.port("p3")
				send(t, udpSocket(t, s.hosts[4], 0), "198.18.3.2", 7, 100) // this VLAN is no port
				send(t, udpSocket(t, s.hosts[2], 0), "198.18.3.2", 20, 100)
				sent += 20
				got.await(t, sent)
				now := r.port("p2")
				return expect(now.RxBytes-in.RxBytes == 20*142 && r.port("p3").TxPackets-out.TxPackets >= 20, "from %+v\nto %+v", in, now)
			})
			steady(t, s.hosts[2], "198.18.3.2", 20)
			if trace := r.cli("trace", "-n", "1", "--interface", "p2"); !strings.Contains(trace, "on p3") {
				t.Error(trace)
			}
			r.cli("capture", "-i", "p3", "--count", "1", "-w", s.Dir+"/capture")
			s.setForwarding("1")
			s.talk(2, 4)
			if wire == "veth" {
				check(t, s.r.SetMTU("p1", 1500), s.hosts[1].SetMTU("eth0", 1500))
				r.awaitMode("p3", "nfqueue", "")
				s.talk(2, 3)
			}
		})
	}
}

// Linux does not forward here, so whatever arrives took the program that was left.
func TestGuestVLANsGoOnAfterAKill(t *testing.T) {
	s := newStar(t)
	s.addHost(lab.End{}, lab.Connect)
	s.setGRO(1, "on")
	s.onTrunk("p1", "eth0", "id 10")
	s.onTrunk("p1", "eth0", "protocol 802.1ad id 4094", "id 10")
	check(t, s.r.SetMTU("p1", 1504), s.hosts[1].SetMTU("eth0", 1504))
	s.setForwarding("0")
	config := s.config(dataplane.XDP, s.nonstop("10m"))
	for range 2 {
		r := startRouter(t, s.r, config)
		if r.awaitTakeover(); inOldGuest() {
			r.awaitProblem("nonstop: traffic through .* would be left to Linux")
			return
		}
		s.talk(2, 3)
		s.talk(3, 1)
		r.Kill()
		s.talk(2, 3)
		s.talk(3, 1)
	}
}

func TestGuestAThousandVLANs(t *testing.T) {
	s := newStar(t, lab.End{}, lab.End{})
	s.addHost(lab.End{}, virtioCable(t))
	commands, config := "", s.config(dataplane.XDP, "")
	for id := 1; id <= 1000; id++ {
		commands += fmt.Sprintf("link add v%d up link p3 type vlan id %[1]d\naddr add 100.64.%d.%d/30 dev v%[1]d\n", id, id/64, id%64*4+1)
		config += fmt.Sprintf("[[interface]]\nname = \"v%d\"\n", id)
	}
	check(t, s.r.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"))
	batch(t, s.r, commands)
	r := startRouter(t, s.r, config)
	for _, id := range []int{1, 257, 1000} {
		ip(t, s.hosts[3], fmt.Sprintf("link add v%d up link eth0 type vlan id %[1]d", id))
		addr := fmt.Sprintf("100.64.%d.%d", id/64, id%64*4+2)
		check(t, s.hosts[3].AddAddr(fmt.Sprint("v", id), addr+"/30"))
		if reaches(t, s.hosts[1], addr); r.port(fmt.Sprint("v", id)).TxPackets == 0 || r.port(fmt.Sprint("v", id)).Mode != "native" {
			t.Errorf("%+v", r.port(fmt.Sprint("v", id)))
		}
	}
	if _, rings := resources(t, r.PID()); rings != 3*4 {
		t.Errorf("%d rings are mapped", rings)
	}
}

// This is the manual's router on a stick.
func TestGuestBonds(t *testing.T) {
	s := newStar(t)
	s.hosts = append(s.hosts, mustNode(t, s.Lab, "switch"))
	for _, member := range []string{"m0", "m1"} {
		check(t, virtioCable(t)(lab.End{Node: s.r, Name: member}, lab.End{Node: s.hosts[1], Name: member}))
	}
	both := func(commands ...string) {
		for _, node := range []*lab.Node{s.hosts[1], s.r} {
			for _, command := range commands {
				words := strings.Fields(command)
				labtest.Run(t, node, words[0], words[1:]...)
			}
		}
	}
	both("ethtool -s m0 speed 1000 duplex full", "ethtool -s m1 speed 1000 duplex full") // LACP wants a speed
	for _, mode := range []string{"802.3ad lacp_rate fast", "balance-xor", "active-backup", "balance-rr"} {
		both("ip link add bond0 type bond miimon 100 mode "+mode, "ip link set m0 down", "ip link set m1 down",
			"ip link set m0 master bond0", "ip link set m1 master bond0", "ip link set bond0 up")
		s.hosts = s.hosts[:2]
		s.onTrunk("bond0", "bond0", "id 10")
		s.onTrunk("bond0", "bond0", "id 20")
		s.setForwarding("1")
		reaches(t, s.hosts[2], "198.18.3.2") // the control
		s.setForwarding("0")
		r := startRouter(t, s.r, "[[interface]]\nname = \"p2\"\n[[interface]]\nname = \"p3\"\n")
		got, arrived := newSink(t, s.hosts[3]), 0
		// spread sends some flows, and returns how many members they left by.
		spread := func() (members int) {
			reaches(t, s.hosts[2], "198.18.3.2")
			sent := func(member string) uint64 {
				link, err := s.hosts[1].Link(member)
				check(t, err)
				return link.Statistics.RxBytes
			}
			before := []uint64{sent("m0"), sent("m1")}
			for range 32 {
				send(t, udpSocket(t, s.hosts[2], 0), "198.18.3.2", 2, 1400)
				arrived += 2
				got.await(t, arrived)
			}
			for i, member := range []string{"m0", "m1"} {
				if sent(member)-before[i] > 8000 {
					members++
				}
			}
			return members
		}
		switch mode {
		case "balance-rr":
			r.awaitMode("p2", "nfqueue", "built on bond0")
			spread()
		case "active-backup":
			if r.awaitMode("p2", "native", "traffic is on m0"); spread() != 1 {
				t.Errorf("%s: both members sent", mode)
			}
			for _, member := range []string{"m1", "m0"} {
				both("ip link set bond0 type bond active_slave " + member)
				if r.awaitMode("p2", "native", "traffic is on "+member); spread() != 1 {
					t.Errorf("%s: both members sent", mode)
				}
			}
		default:
			if r.awaitMode("p2", "native", "traffic is on m0, m1"); spread() != 2 {
				t.Errorf("%s: one member sent nothing", mode)
			}
		}
		if strings.HasPrefix(mode, "802.3ad") { // the member keeps its carrier, and hears no LACP
			batch(t, s.hosts[1], "link set m1 nomaster\nlink set m1 up\n")
			eventually(t, func() error {
				return expect(slices.Contains(r.port("p2").Notes, "traffic is on m0"), "%q", r.port("p2").Notes)
			})
			if spread() != 1 {
				t.Errorf("%s: both members sent", mode)
			}
			ip(t, s.hosts[1], "link set m1 down master bond0")
			r.awaitMode("p2", "native", "traffic is on m0, m1")
		}
		if mode == "balance-xor" { // the switch's port may not forward yet
			// flap waits for the bond to notice each change.
			flap := func(updelay, state string) {
				ip(t, s.r, "link set bond0 type bond updelay "+updelay)
				for _, step := range [][2]string{{"down", "DOWN"}, {"up", state}} {
					ip(t, s.r, "link set m1 "+step[0])
					eventually(t, func() error {
						shown := ip(t, s.r, "-d link show m1")
						return expect(strings.Contains(shown, "mii_status "+step[1]), "%s", shown)
					})
				}
			}
			flap("600000", "GOING_BACK")
			check(t, r.reload("[[interface]]\nname = \"p2\"\n[[interface]]\nname = \"p3\"\n"))
			if spread() != 1 {
				t.Errorf("%s: a member sent during its updelay", mode)
			}
			flap("0", "UP")
			r.awaitMode("p2", "native", "traffic is on m0, m1")
		}
		if both("ip link set m0 down"); mode != "balance-rr" {
			r.awaitMode("p2", "native", "traffic is on m1")
		}
		spread()
		s.talk(3, 2)
		check(t, r.Stop())
		both("ip link del bond0")
	}
}

func TestGuestJumboFrames(t *testing.T) {
	s := newStar(t)
	s.addHost(lab.End{MTU: 9000}, virtioCable(t))
	s.addHost(lab.End{MTU: 9000}, virtioCable(t))
	s.onTrunk("p1", "eth0", "id 10")
	// After this, virtio has long buffers in its ring, without the room that XDP needs.
	reaches(t, s.hosts[1], "198.18.1.1", "-s", "8972", "-c", "300", "-i", "0.002")
	r := s.start(dataplane.XDP, "")
	reaches(t, s.hosts[1], "198.18.1.1")
	if _, err := ping(t, s.hosts[1], "198.18.1.1", "-s", "8972", "-W", "10"); err != nil {
		t.Error("the first jumbo frame was lost: ", err)
	}
	if port := r.port("p3"); port.Mode != "native" && !strings.Contains(strings.Join(port.Notes, " "), "multi-buffer AF_XDP, which this kernel lacks") {
		t.Errorf("%+v", port)
	}
	t.Log(r.port("p3").Mode)
	for _, size := range []int{3494, 3498, 4096, 9000} {
		reaches(t, s.hosts[3], far[0], "-s", fmt.Sprint(size-28), "-M", "do")
	}
	s.talk(3, 2)
	r.settled()
}

func TestGuestRouterOnAStick(t *testing.T) {
	l := labtest.New(t)
	n, trunk := mustNode(t, l, "router"), mustNode(t, l, "switch")
	ip(t, trunk, "link add bond0 up type bond mode 802.3ad")
	for _, member := range []string{"eth1", "eth2"} {
		check(t, lab.Connect(lab.End{Node: n, Name: member}, lab.End{Node: trunk, Name: member}))
		ip(t, trunk, "link set "+member+" down master bond0")
	}
	r := startExample(t, l, n, "/stick")
	var hosts []*lab.Node
	for _, id := range []int{10, 20} {
		host := mustNode(t, l, fmt.Sprint("host", id))
		ip(t, trunk, fmt.Sprintf("link add eth0 link bond0 netns %s type vlan id %d", host.Path(), id))
		joinSubnet(t, host, netip.MustParsePrefix(fmt.Sprintf("198.18.%d.1/24", id)))
		hosts = append(hosts, host)
	}
	if reaches(t, hosts[0], "198.18.20.2"); r.settled().Forwarded < 2 {
		t.Error("Carom did not forward")
	}
}
