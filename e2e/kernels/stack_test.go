//go:build kernels

package kernels

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// onTrunk adds the next host on a VLAN, or on two, of host 1's link and the router's.
func onTrunk(s *Star, routers, hosts string, vlans ...string) (port string) {
	s.T.Helper()
	addHost(s, lab.End{}, func(near, far lab.End) error {
		for node, parent := range map[*lab.Node]string{s.R: routers, s.Hosts[1]: hosts} {
			for i, vlan := range vlans {
				name := fmt.Sprint(near.Name, "outer")
				if i == len(vlans)-1 {
					name = near.Name
				}
				IP(s.T, node, fmt.Sprintf("link add %s up link %s type vlan %s", name, parent, vlan))
				parent = name
			}
		}
		port = near.Name
		IP(s.T, s.Hosts[1], fmt.Sprintf("link set %s netns %s", near.Name, far.Node.Path()))
		IP(s.T, far.Node, fmt.Sprintf("link set %s name eth0", near.Name))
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
			s := NewStar(t)
			switch wire {
			case "virtio":
				addHost(s, lab.End{}, virtioCable(t))
			case "veth": // its tags travel beside the frame
				addHost(s, lab.End{}, lab.Connect)
				s.SetGRO(1, "on")
			default:
				addStrictHost(s, t, lab.End{})
			}
			onTrunk(s, "p1", "eth0", "id 10")
			onTrunk(s, "p1", "eth0", "protocol 802.1ad id 4094", "id 10")
			onTrunk(s, "p1", "eth0", "id 99")
			if wire == "veth" {
				Check(t, s.R.SetMTU("p1", 1504), s.Hosts[1].SetMTU("eth0", 1504))
			}
			s.SetForwarding("1")
			talk(s, 2, 3) // the control
			s.SetForwarding("0")
			r := s.StartBut(dataplane.XDP, "")
			port := r.Port("p3")
			if t.Logf("%s, shortcut %v: %q", port.Mode, port.Shortcut, port.Notes); port.Mode != "native" && !strings.Contains(strings.Join(port.Notes, " "), "cannot see the tags") || port.ZeroCopy != (wire == "ZeroCopy") {
				t.Error("the port is not on the best path")
			}
			talk(s, 3, 2)
			if port.Shortcut {
				if c := r.Counters(); c.Events["shortcut"] < c.Forwarded/3 {
					t.Errorf("%+v", c)
				}
				talk(s, 2, 3)
				Check(t, r.Reload(s.ConfigBut(dataplane.XDP, "dataplane.shortcut = false")))
			}
			talk(s, 3, 1)
			talk(s, 2, 3)
			got, sent := NewSink(t, s.Hosts[3]), 0
			Eventually(t, func() error { // the last segments of a connection may still be on their way
				in, out := r.Port("p2"), r.Port("p3")
				Send(t, UDPSocket(t, s.Hosts[4], 0), "198.18.3.2", 7, 100) // this VLAN is no port
				Send(t, UDPSocket(t, s.Hosts[2], 0), "198.18.3.2", 20, 100)
				sent += 20
				got.Await(t, sent)
				now := r.Port("p2")
				return Expect(now.RxBytes-in.RxBytes == 20*142 && r.Port("p3").TxPackets-out.TxPackets >= 20, "from %+v\nto %+v", in, now)
			})
			Steady(t, s.Hosts[2], "198.18.3.2", 20)
			if trace := r.CLI("trace", "-n", "1", "--interface", "p2"); !strings.Contains(trace, "on p3") {
				t.Error(trace)
			}
			r.CLI("capture", "-i", "p3", "--count", "1", "-w", s.Dir+"/capture")
			s.SetForwarding("1")
			talk(s, 2, 4)
			if wire == "veth" {
				Check(t, s.R.SetMTU("p1", 1500), s.Hosts[1].SetMTU("eth0", 1500))
				r.AwaitMode("p3", "nfqueue", "")
				talk(s, 2, 3)
			}
		})
	}
}

// Linux does not forward here, so whatever arrives took the program that was left.
func TestGuestVLANsGoOnAfterAKill(t *testing.T) {
	s := NewStar(t)
	addHost(s, lab.End{}, lab.Connect)
	s.SetGRO(1, "on")
	onTrunk(s, "p1", "eth0", "id 10")
	onTrunk(s, "p1", "eth0", "protocol 802.1ad id 4094", "id 10")
	Check(t, s.R.SetMTU("p1", 1504), s.Hosts[1].SetMTU("eth0", 1504))
	s.SetForwarding("0")
	config := s.Config(dataplane.XDP, s.Nonstop("10m"))
	for range 2 {
		r := StartRouter(t, s.R, config)
		if r.AwaitTakeover(); InOldGuest() {
			r.AwaitProblem("nonstop: traffic through .* would be left to Linux")
			return
		}
		talk(s, 2, 3)
		talk(s, 3, 1)
		r.Kill()
		talk(s, 2, 3)
		talk(s, 3, 1)
	}
}

func TestGuestAThousandVLANs(t *testing.T) {
	s := NewStar(t, lab.End{}, lab.End{})
	addHost(s, lab.End{}, virtioCable(t))
	commands, config := "", s.Config(dataplane.XDP, "")
	for id := 1; id <= 1000; id++ {
		commands += fmt.Sprintf("link add v%d up link p3 type vlan id %[1]d\naddr add 100.64.%d.%d/30 dev v%[1]d\n", id, id/64, id%64*4+1)
		config += fmt.Sprintf("[[interface]]\nname = \"v%d\"\n", id)
	}
	Check(t, s.R.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"))
	Batch(t, s.R, commands)
	r := StartRouter(t, s.R, config)
	for _, id := range []int{1, 257, 1000} {
		IP(t, s.Hosts[3], fmt.Sprintf("link add v%d up link eth0 type vlan id %[1]d", id))
		addr := fmt.Sprintf("100.64.%d.%d", id/64, id%64*4+2)
		Check(t, s.Hosts[3].AddAddr(fmt.Sprint("v", id), addr+"/30"))
		if Reaches(t, s.Hosts[1], addr); r.Port(fmt.Sprint("v", id)).TxPackets == 0 || r.Port(fmt.Sprint("v", id)).Mode != "native" {
			t.Errorf("%+v", r.Port(fmt.Sprint("v", id)))
		}
	}
	if _, rings := Resources(t, r.PID()); rings != 3*4 {
		t.Errorf("%d rings are mapped", rings)
	}
}

// This is the manual's router on a stick.
func TestGuestBonds(t *testing.T) {
	s := NewStar(t)
	s.Hosts = append(s.Hosts, labtest.Node(t, s.Lab, "switch"))
	for _, member := range []string{"m0", "m1"} {
		Check(t, virtioCable(t)(lab.End{Node: s.R, Name: member}, lab.End{Node: s.Hosts[1], Name: member}))
	}
	both := func(commands ...string) {
		for _, node := range []*lab.Node{s.Hosts[1], s.R} {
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
		s.Hosts = s.Hosts[:2]
		onTrunk(s, "bond0", "bond0", "id 10")
		onTrunk(s, "bond0", "bond0", "id 20")
		s.SetForwarding("1")
		Reaches(t, s.Hosts[2], "198.18.3.2") // the control
		s.SetForwarding("0")
		r := StartRouter(t, s.R, "[[interface]]\nname = \"p2\"\n[[interface]]\nname = \"p3\"\n")
		got, arrived := NewSink(t, s.Hosts[3]), 0
		// spread sends some flows, and returns how many members they left by.
		spread := func() (members int) {
			Reaches(t, s.Hosts[2], "198.18.3.2")
			sent := func(member string) uint64 {
				link, err := s.Hosts[1].Link(member)
				Check(t, err)
				return link.Statistics.RxBytes
			}
			before := []uint64{sent("m0"), sent("m1")}
			for range 32 {
				Send(t, UDPSocket(t, s.Hosts[2], 0), "198.18.3.2", 2, 1400)
				arrived += 2
				got.Await(t, arrived)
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
			r.AwaitMode("p2", "nfqueue", "built on bond0")
			spread()
		case "active-backup":
			if r.AwaitMode("p2", "native", "traffic is on m0"); spread() != 1 {
				t.Errorf("%s: both members sent", mode)
			}
			for _, member := range []string{"m1", "m0"} {
				both("ip link set bond0 type bond active_slave " + member)
				if r.AwaitMode("p2", "native", "traffic is on "+member); spread() != 1 {
					t.Errorf("%s: both members sent", mode)
				}
			}
		default:
			if r.AwaitMode("p2", "native", "traffic is on m0, m1"); spread() != 2 {
				t.Errorf("%s: one member sent nothing", mode)
			}
		}
		if strings.HasPrefix(mode, "802.3ad") { // the member keeps its carrier, and hears no LACP
			Batch(t, s.Hosts[1], "link set m1 nomaster\nlink set m1 up\n")
			Eventually(t, func() error {
				return Expect(slices.Contains(r.Port("p2").Notes, "traffic is on m0"), "%q", r.Port("p2").Notes)
			})
			if spread() != 1 {
				t.Errorf("%s: both members sent", mode)
			}
			IP(t, s.Hosts[1], "link set m1 down master bond0")
			r.AwaitMode("p2", "native", "traffic is on m0, m1")
		}
		if mode == "balance-xor" { // the switch's port may not forward yet
			// flap waits for the bond to notice each change.
			flap := func(updelay, state string) {
				IP(t, s.R, "link set bond0 type bond updelay "+updelay)
				for _, step := range [][2]string{{"down", "DOWN"}, {"up", state}} {
					IP(t, s.R, "link set m1 "+step[0])
					Eventually(t, func() error {
						shown := IP(t, s.R, "-d link show m1")
						return Expect(strings.Contains(shown, "mii_status "+step[1]), "%s", shown)
					})
				}
			}
			flap("600000", "GOING_BACK")
			Check(t, r.Reload("[[interface]]\nname = \"p2\"\n[[interface]]\nname = \"p3\"\n"))
			if spread() != 1 {
				t.Errorf("%s: a member sent during its updelay", mode)
			}
			flap("0", "UP")
			r.AwaitMode("p2", "native", "traffic is on m0, m1")
		}
		if both("ip link set m0 down"); mode != "balance-rr" {
			r.AwaitMode("p2", "native", "traffic is on m1")
		}
		spread()
		talk(s, 3, 2)
		Check(t, r.Stop())
		both("ip link del bond0")
	}
}

func TestGuestJumboFrames(t *testing.T) {
	s := NewStar(t)
	addHost(s, lab.End{MTU: 9000}, virtioCable(t))
	addHost(s, lab.End{MTU: 9000}, virtioCable(t))
	onTrunk(s, "p1", "eth0", "id 10")
	// After this, virtio has long buffers in its ring, without the room that XDP needs.
	Reaches(t, s.Hosts[1], "198.18.1.1", "-s", "8972", "-c", "300", "-i", "0.002")
	r := s.Start(dataplane.XDP, "")
	Reaches(t, s.Hosts[1], "198.18.1.1")
	if _, err := Ping(t, s.Hosts[1], "198.18.1.1", "-s", "8972", "-W", "10"); err != nil {
		t.Error("the first jumbo frame was lost: ", err)
	}
	if port := r.Port("p3"); port.Mode != "native" && !strings.Contains(strings.Join(port.Notes, " "), "multi-buffer AF_XDP, which this kernel lacks") {
		t.Errorf("%+v", port)
	}
	t.Log(r.Port("p3").Mode)
	for _, size := range []int{3494, 3498, 4096, 9000} {
		Reaches(t, s.Hosts[3], Far[0], "-s", fmt.Sprint(size-28), "-M", "do")
	}
	talk(s, 3, 2)
	r.Settled()
}

func TestGuestRouterOnAStick(t *testing.T) {
	l := labtest.New(t)
	n, trunk := labtest.Node(t, l, "router"), labtest.Node(t, l, "switch")
	IP(t, trunk, "link add bond0 up type bond mode 802.3ad")
	for _, member := range []string{"eth1", "eth2"} {
		Check(t, lab.Connect(lab.End{Node: n, Name: member}, lab.End{Node: trunk, Name: member}))
		IP(t, trunk, "link set "+member+" down master bond0")
	}
	r := StartExample(t, l, n, "/stick")
	var hosts []*lab.Node
	for _, id := range []int{10, 20} {
		host := labtest.Node(t, l, fmt.Sprint("host", id))
		IP(t, trunk, fmt.Sprintf("link add eth0 link bond0 netns %s type vlan id %d", host.Path(), id))
		JoinSubnet(t, host, netip.MustParsePrefix(fmt.Sprintf("198.18.%d.1/24", id)))
		hosts = append(hosts, host)
	}
	if Reaches(t, hosts[0], "198.18.20.2"); r.Settled().Forwarded < 2 {
		t.Error("Carom did not forward")
	}
}
