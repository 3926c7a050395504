//go:build kernels

package kernels

import (
	"fmt"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
)

func TestGuestVRFsStayApart(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{})
		s.SetForwarding("1")
		r := s.Start(mode, "")
		Reaches(t, s.Hosts[1], "198.18.3.2")
		s.DoInRouter(`ip link add red up type vrf table 10; ip route add unreachable default table 10 metric 4278198272
			ip link set p1 master red; ip link set p2 master red`)
		r.AwaitProblem("^interface p1 is in the VRF red[^\n]*\ninterface p2 is in the VRF red[^\n]*$")
		Reaches(t, s.Hosts[1], Far[0])
		Reaches(t, s.Hosts[3], "198.18.4.2")
		inside, outside := NewSink(t, s.Hosts[1]), NewSink(t, s.Hosts[3])
		for _, pair := range [][2]int{{1, 3}, {3, 1}, {2, 1}, {4, 3}} {
			Send(t, UDPSocket(t, s.Hosts[pair[0]], 0), fmt.Sprintf("198.18.%d.2", pair[1]), pair[0], 8)
		}
		inside.Await(t, 2)
		outside.Await(t, 4)
	})
}

// The second port is in generic mode, whose program sees a packet that is given back a second time.
func TestGuestZeroCopyAndGenericPortsGiveBack(t *testing.T) {
	s := NewStar(t)
	addStrictHost(s, t, lab.End{})
	addStrictHost(s, t, lab.End{MTU: 3100})
	addHost(s, lab.End{}, lab.Connect)
	s.SetForwarding("1")
	Check(t, s.Hosts[3].AddAddr("lo", "198.19.0.1/32"))
	r := s.StartBut(dataplane.XDP, "[[route]]\nprefix = \"198.19.0.0/16\"\nvia = [\"198.18.3.2\"]")
	if !r.Port("p1").ZeroCopy || r.Port("p2").Mode != "generic" {
		t.Fatal(r.CLI("show", "interfaces"))
	}
	got := NewSink(t, s.Hosts[3])
	for from := 1; from <= 2; from++ {
		Reaches(t, s.Hosts[from], "198.19.0.1")
		before := r.Counters().Events["given_to_linux"]
		Send(t, UDPSocket(t, s.Hosts[from], 0), "198.19.0.1", 50, 100)
		if got.Await(t, 50*from); r.Counters().Events["given_to_linux"] != before+50 {
			t.Errorf("%+v", r.Counters())
		}
	}
	s.DoInRouter("ip xfrm policy add dst 198.19.9.0/24 dir out action block")
	r.AwaitMode("p2", "nfqueue", "IPsec")
}
