//go:build kernels

package kernels

import (
	"fmt"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/abi"
)

// These tests follow the cures of the problems that need a guest's drivers or links. e2e/problems has the others.

const noProblem = "^$"

func TestGuestCuresForAVRF(t *testing.T) {
	s := NewLine(t)
	r := s.Start(dataplane.XDP, "")
	s.DoInRouter("ip link add red up type vrf table 10; ip link set p1 master red")
	r.AwaitProblem("its VRF is left to Linux, which does not forward; run `sysctl")
	s.SetForwarding("1")
	const inVRF = "^interface p1 is in the VRF red[^\n]*; take it out of the VRF, or acknowledge this$"
	r.AwaitProblem(inVRF)
	Check(t, r.Reload(s.Config(dataplane.XDP, `status.acknowledge = ["left-to-linux:p1"]`)))
	r.AwaitProblem(noProblem)
	Check(t, r.Reload(s.Config(dataplane.XDP, "")))
	r.AwaitProblem(inVRF)
	s.DoInRouter("ip link set p1 nomaster")
	r.AwaitProblem(noProblem)
	Reaches(t, s.Hosts[1], Far[0])
}

// Each loss is remembered for a minute, which is within a guest's patience.
func TestGuestCuresForLosses(t *testing.T) {
	s := NewStar(t)
	addStrictHost(s, t, lab.End{})
	addStrictHost(s, t, lab.End{}, "cuts")
	s.DoInRouter("ethtool -L p1 rx 1 tx 1")
	r := s.Start(dataplane.XDP, "dataplane.cpus = [0, 1]")
	stallsHarmlessly(s, r)
	// The driver counts a frame that fits no buffer as it counts one that finds none.
	Check(t, s.Hosts[1].SetMTU("eth0", 3000))
	Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], 10, 2500)
	Check(t, s.Hosts[1].SetMTU("eth0", 1500))
	r.AwaitProblem("interface p1: the NIC has dropped frames .*: give it more queues")
	Reaches(t, s.Hosts[2], "198.18.1.2", "-s", "1400")
	r.AwaitProblem("interface p2: it lost frames in the last minute, and has moved to a slower path")
	s.DoInRouter("ethtool -L p1 rx 4 tx 4")
	awaitFullRings(s, "p1")
	talk(s, 1, 2)
	r.AwaitProblem(noProblem)
}

func TestGuestCureForADriverThatRefusesToSend(t *testing.T) {
	s := newQuirkyLine(t, lab.End{}, "mute")
	r := s.Start(dataplane.XDP, "")
	Steady(t, s.Hosts[2], "198.18.1.2", 10)
	r.AwaitProblem(`^interface p1: the driver refuses to send .* set dataplane.mode = "nfqueue" and restart$`)
	Check(t, r.Stop())
	r = s.Start(dataplane.NFQueue, "")
	talk(s, 1, 2)
	r.AwaitProblem(noProblem)
}

func TestGuestCuresForNonstop(t *testing.T) {
	if InOldGuest() {
		return // it has no nonstop forwarding
	}
	s := newQuirkyLine(t, lab.End{}, "")
	s.DoInRouter("ethtool -L p2 rx 1 tx 1")
	nonstop := s.Nonstop("10m")
	r := s.Start(dataplane.XDP, nonstop)
	r.AwaitProblem("^nonstop: traffic through p2 .* give it a queue for each CPU with `ethtool -L`[^\n]*$")
	s.DoInRouter("ethtool -L p2 rx 2 tx 2")
	r.AwaitProblem(noProblem)

	onTrunk(s, "p1", "eth0", "protocol 802.1ad id 100", "id 10")
	Check(t, r.Reload(s.Config(dataplane.XDP, nonstop)))
	r.AwaitProblem("^nonstop: .* p3 has two tags, .* raise the MTU of the link below it by 4[^\n]*$")
	s.DoInRouter("ip link set p1 mtu 1504")
	r.AwaitProblem(noProblem)
}

func TestGuestCureForAWideBond(t *testing.T) {
	if InOldGuest() {
		return // it has no nonstop forwarding
	}
	s := NewStar(t)
	other := labtest.Node(t, s.Lab, "switch")
	IP(t, s.R, "link add bond0 up type bond mode balance-xor")
	IP(t, s.R, "addr add 198.18.1.1/24 dev bond0")
	for n := range abi.Members + 1 {
		member := fmt.Sprint("m", n)
		Check(t, lab.Connect(lab.End{Node: s.R, Name: member}, lab.End{Node: other, Name: member}))
		labtest.Run(t, other, "ethtool", "-K", member, "gro", "on")
		IP(t, s.R, "link set "+member+" down master bond0")
	}
	r := StartRouter(t, s.R, s.Config(dataplane.XDP, s.Nonstop("10m"))+"[[interface]]\nname = \"bond0\"\n")
	r.AwaitProblem("^nonstop: .* bond0 has more than 8 members[^\n]*$")
	IP(t, s.R, "link set m0 nomaster")
	r.AwaitProblem(noProblem)
}

// The second cable is the first with its cure: the hypervisor lets the driver reset a queue.
func TestGuestCureForOldBuffers(t *testing.T) {
	if InOldGuest() {
		return // it has no native XDP for jumbo frames
	}
	s := NewStar(t)
	addHost(s, lab.End{MTU: 9000}, onCable(t, cableWithoutResets))
	addHost(s, lab.End{MTU: 9000}, onCable(t, 0))
	r := s.Start(dataplane.XDP, "")
	r.AwaitProblem(`^interface p1: it may drop jumbo frames .*\(queue_reset=on\)$`)
	r.AwaitMode("p2", "native", "")
	// It also passes once the old buffers are used up.
	Reaches(t, s.Hosts[1], "198.18.1.1", "-c", "600", "-i", "0.002")
	r.AwaitProblem(noProblem)
}
