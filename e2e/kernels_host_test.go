//go:build kernels

package e2e

import (
	"fmt"
	"testing"

	"carom/dataplane"
	"carom/internal/lab"
)

func TestGuestVRFsStayApart(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{})
		s.setForwarding("1")
		r := s.start(mode, "")
		reaches(t, s.hosts[1], "198.18.3.2")
		s.do(`ip link add red up type vrf table 10; ip route add unreachable default table 10 metric 4278198272
			ip link set p1 master red; ip link set p2 master red`)
		r.awaitProblem("^interface p1 is in the VRF red[^\n]*\ninterface p2 is in the VRF red[^\n]*$")
		reaches(t, s.hosts[1], far[0])
		reaches(t, s.hosts[3], "198.18.4.2")
		inside, outside := newSink(t, s.hosts[1]), newSink(t, s.hosts[3])
		for _, pair := range [][2]int{{1, 3}, {3, 1}, {2, 1}, {4, 3}} {
			send(t, udpSocket(t, s.hosts[pair[0]], 0), fmt.Sprintf("198.18.%d.2", pair[1]), pair[0], 8)
		}
		inside.await(t, 2)
		outside.await(t, 4)
	})
}

// The second port is in generic mode, whose program sees a packet that is given back a second time.
func TestGuestZeroCopyAndGenericPortsGiveBack(t *testing.T) {
	s := newStar(t)
	s.addStrictHost(t, lab.End{})
	s.addStrictHost(t, lab.End{MTU: 3100})
	s.addHost(lab.End{}, lab.Connect)
	s.setForwarding("1")
	check(t, s.hosts[3].AddAddr("lo", "198.19.0.1/32"))
	r := s.startBut(dataplane.XDP, "[[route]]\nprefix = \"198.19.0.0/16\"\nvia = [\"198.18.3.2\"]")
	if !r.port("p1").ZeroCopy || r.port("p2").Mode != "generic" {
		t.Fatal(r.cli("show", "interfaces"))
	}
	got := newSink(t, s.hosts[3])
	for from := 1; from <= 2; from++ {
		reaches(t, s.hosts[from], "198.19.0.1")
		before := r.counters().Events["given_to_linux"]
		send(t, udpSocket(t, s.hosts[from], 0), "198.19.0.1", 50, 100)
		if got.await(t, 50*from); r.counters().Events["given_to_linux"] != before+50 {
			t.Errorf("%+v", r.counters())
		}
	}
	s.do("ip xfrm policy add dst 198.19.9.0/24 dir out action block")
	r.awaitMode("p2", "nfqueue", "IPsec")
}
