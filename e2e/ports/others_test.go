package ports

import (
	"os"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
)

func TestOtherInterfacesAreLeftToLinux(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		a := s.Hosts[1]
		// A subnet on the other interface, with a route by a port inside it, and inside that one by the other interface again.
		Check(t, s.R.AddAddr("p3", "198.19.0.1/16"), s.Hosts[2].AddAddr("lo", "198.19.7.1/32"), s.Hosts[3].AddAddr("lo", "198.19.7.129/32", "2001:db8:f3::1/128"))
		Check(t, os.WriteFile(s.Dir+"/routes", []byte("0.0.0.0/0 198.18.2.2\n198.19.7.0/24 198.18.2.2\n198.19.7.128/25 198.18.3.2\n2001:db8:f3::/48 2001:db8:3::2\n"), 0o600))
		r := s.StartBut(mode, "[[route_file]]\npath = \"routes\"")
		r.AwaitProblem("IPv4 that leaves by p3 is dropped.*sysctl net.ipv4.ip_forward=1")
		for i, to := range []string{"198.18.3.2", "198.19.7.129"} {
			if out, _ := Ping(t, a, to); !strings.Contains(out, "Unreachable") || r.Counters().Drops["egress_not_a_port"] != uint64(i+1) {
				t.Error(out)
			}
		}
		s.SetForwarding("1")
		r.AwaitProblem("^$")
		for _, to := range []string{"198.18.3.2", "198.19.7.129", "2001:db8:f3::1"} {
			Reaches(t, a, to)
			Transfer(t, a, s.Hosts[3], to, 1<<20)
		}
		got := NewSink(t, s.Hosts[2])
		Send(t, UDPSocket(t, a, 0), "198.19.7.1", 5, 8)
		if got.Await(t, 5); strings.Contains(IP(t, s.R, "route"), "198.19.7.0/24") || r.Counters().Events["given_to_linux"] == 0 {
			t.Errorf("%s%+v", IP(t, s.R, "route"), r.Counters())
		}
		// Linux sees the packets come in on their port, and takes one hop off.
		if out, _ := Ping(t, a, "198.19.7.129", "-t", "2"); !strings.Contains(out, "1 received") {
			t.Error(out)
		}
		s.DoInRouter("nft 'add table inet mine; add chain inet mine through { type filter hook forward priority 0; }; add rule inet mine through iifname p1 oifname p3 drop'")
		NeverReaches(t, a, "198.19.7.129")
		r.AwaitProblem("^$")
		s.DoInRouter("nft flush ruleset; ip link del carom-back0 || true; ip route flush proto 202")
		Reaches(t, a, "198.19.7.129")
		s.DoInRouter("ip route add 198.19.7.128/25 via 198.18.2.2")
		r.CLI("route", "add", "198.19.7.128/25", "via", "198.18.3.2")
		r.AwaitProblem("198.19.7.128/25 should leave by p3, but Linux .* prefers its own")
		r.CLI("route", "del", "198.19.7.128/25")
		Eventually(t, func() error { out := IP(t, s.R, "route show proto 202"); return Expect(out == "", "%s", out) })
	})
}

func TestSwitchedFramesAreNotRouted(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		s.DoInRouter("ip addr flush dev p1; ip addr flush dev p3")
		Check(t, s.R.Bridge("br0", "p1", "p3"), s.R.AddAddr("br0", "198.18.1.1/24"), s.Hosts[3].AddAddr("eth0", "198.18.1.3/24"))
		s.DoInRouter("echo 1 > /proc/sys/net/bridge/bridge-nf-call-iptables || true")
		StartRouter(t, s.R, strings.Replace(s.ConfigBut(mode, ""), "p1", "br0", 1))
		Reaches(t, s.Hosts[1], Far[0])
		Reaches(t, s.Hosts[1], "198.18.1.3", "-t", "1")
	})
}
