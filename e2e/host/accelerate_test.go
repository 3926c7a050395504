package host

import (
	"net"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/labtest"
)

// eachXDPPath is eachPath without NFQUEUE, in which Linux keeps the connections.
func eachXDPPath(t *testing.T, test func(t *testing.T, mode dataplane.Mode)) {
	if InOldGuest() {
		InModes(t, test, dataplane.XDP)
	} else {
		InModes(t, test, dataplane.XDP, ViaShortcut)
	}
}

// inLinux returns how many packets the gateway's firewall has counted.
func inLinux(s *Star) int {
	count := regexp.MustCompile(`counter packets (\d+)`).FindStringSubmatch(s.Nft("list chain inet gateway forward"))
	n, _ := strconv.Atoi(count[1])
	return n
}

func tracked(s *Star, protocol string) string {
	return labtest.Run(s.T, s.R, "conntrack", "-L", "-f", "ipv4", "-p", protocol)
}

func awaitGivenBack(r *Router, c Talk) {
	r.T.Helper()
	Eventually(r.T, func() error {
		found, listed := r.Listed(c)
		return Expect(!listed, "Carom still has %+v", found)
	})
}

func TestAcceleratesAGatewayAsItIs(t *testing.T) {
	eachXDPPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewGateway(t)
		older := s.OpenTalk("tcp", 1, 2, "198.18.2.2:7000", 7000)
		s.Config(mode, "")
		r := StartRouter(t, s.R, labtest.Run(t, s.R, Binary, "init"))
		if mode == ViaShortcut {
			r.AwaitShortcut(true, "")
		}
		for _, way := range []struct {
			from, server int
			to, seenAs   string
		}{
			{1, 2, "198.18.2.2:9000", "198.18.2.1"}, {1, 2, "[2001:db8:2::2]:9000", "2001:db8:2::1"}, // masquerading
			{2, 3, "198.18.2.1:8080", "198.18.2.2"}, {2, 3, "[2001:db8:2::1]:8080", "2001:db8:2::2"}, // a forwarded port
			{1, 3, "198.18.2.1:8080", "198.18.3.1"}, {1, 3, "[2001:db8:2::1]:8080", "2001:db8:3::1"}, // both at once
			{1, 3, "198.18.3.2:9000", "198.18.1.2"}, // neither
		} {
			for _, protocol := range []string{"tcp", "udp"} {
				c := s.OpenTalk(protocol, way.from, way.server, way.to, 9000)
				if host, _, _ := net.SplitHostPort(c.Server.RemoteAddr().String()); host != way.seenAs {
					t.Errorf("%s to %s came from %s, want %s", protocol, way.to, host, way.seenAs)
				}
				r.AwaitTaken(c)
				linux, before := inLinux(s), r.Counters().Events
				c.Exchange(50)
				after := r.Counters().Events
				// An earlier connection may still be closing.
				if seen := inLinux(s) - linux; seen > 6 || after["accelerated"]-before["accelerated"] < 100 {
					t.Errorf("%s to %s: Linux saw %d packets, and the events went from %v to %v", protocol, way.to, seen, before, after)
				}
				if mode == ViaShortcut && after["shortcut"]-before["shortcut"] < 100 {
					t.Errorf("%s to %s took no shortcut", protocol, way.to)
				}
				c.Close()
			}
		}
		Transfer(t, s.Hosts[1], s.Hosts[2], "198.18.2.2", 16<<20)
		Transfer(t, s.Hosts[1], s.Hosts[2], "2001:db8:2::2", 16<<20)
		NeverReaches(t, s.Hosts[2], "198.18.1.2")
		r.AwaitTaken(older)
		Check(t, Expect(strings.Contains(r.CLI("show", "connections"), "p1 > p2"), "show connections: %s", r.CLI("show", "connections")))
		if problems := Get[api.Status](r, "/status").Problems; len(problems) > 0 {
			t.Errorf("problems: %v", problems)
		}

		// Linux sees each connection end, although it has missed most of its packets.
		older.Close()
		Eventually(t, func() error {
			tracked := tracked(s, "tcp")
			return Expect(!regexp.MustCompile(`ESTABLISHED|FIN_WAIT|LAST_ACK|CLOSE_WAIT`).MatchString(tracked), "Linux tracks:\n%s", tracked)
		})
		Check(t, r.Stop())
		Check(t, Expect(!strings.Contains(s.Nft("list tables"), "carom"), "a table of Carom's is left"))
	})
}

func TestLinuxStaysTheOwnerOfConnections(t *testing.T) {
	eachXDPPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewGateway(t)
		Check(t, s.R.Sysctl("net/netfilter/nf_conntrack_udp_timeout", "4"), s.R.Sysctl("net/netfilter/nf_conntrack_udp_timeout_stream", "4"))
		// The kernel announces nothing of a connection from before the start.
		silent := s.OpenTalk("tcp", 1, 2, "198.18.2.2:7000", 7000)
		r := s.Start(mode, Accelerating)
		const brief = 300 * time.Millisecond

		busy := s.OpenTalk("udp", 1, 2, "198.18.2.2:7001", 7001)
		r.AwaitTaken(busy)
		for start := time.Now(); time.Since(start) < 6*time.Second; time.Sleep(50 * time.Millisecond) {
			busy.Exchange(1)
		}
		Check(t, Expect(strings.Contains(tracked(s, "udp"), "ASSURED"), "Linux has forgotten a busy connection:\n%s", tracked(s, "udp")))

		r.AwaitTaken(silent)
		r.AwaitTaken(busy)
		labtest.Run(t, s.R, "conntrack", "-F")
		awaitGivenBack(r, busy)
		awaitGivenBack(r, silent)
		Check(t, Expect(!Carries(busy.Server, busy.Client, brief), "a reply passed after its connection was deleted"))

		// Connection tracking sees these replies, but the firewall drops them.
		c := s.OpenTalk("udp", 1, 2, "198.18.2.2:7002", 7002)
		r.AwaitTaken(c)
		s.Nft("insert rule inet gateway forward udp sport 7002 drop")
		Eventually(t, func() error { return Expect(!Carries(c.Server, c.Client, brief), "a new rule is not obeyed") })
		Eventually(t, func() error {
			Check(t, Expect(Carries(c.Client, c.Server, Patience) && !Carries(c.Server, c.Client, brief), "the rule is not obeyed"))
			found, _ := r.Listed(c)
			return Expect(found.Original.In == "p1" && found.Reply.In == "", "Carom has %+v", found)
		})

		s.Nft("insert rule inet gateway forward udp dport 7003 limit rate over 100000/second drop")
		r.AwaitProblem(`handle \d+ in the chain inet gateway forward must see every packet`)
		limited, free := s.OpenTalk("udp", 1, 2, "198.18.2.2:7003", 7003), s.OpenTalk("tcp", 1, 2, "198.18.2.2:7004", 7004)
		limited.Exchange(20)
		r.AwaitTaken(free)
		if found, _ := r.Listed(limited); found.Original.In != "" {
			t.Errorf("Carom bypasses the limit: %+v", found)
		}

		// The same packets from another port are not that connection's.
		inside := s.OpenTalk("udp", 1, 3, "198.18.3.2:7005", 7005)
		r.AwaitTaken(inside)
		IP(t, s.Hosts[2], "address add 198.18.1.2/32 dev lo")
		s.Nft("insert rule inet gateway forward iifname p2 ip saddr 198.18.1.0/24 drop")
		time.Sleep(time.Second)
		r.AwaitTaken(inside)
		var forged net.Conn
		Check(t, s.Hosts[2].Do(func() (err error) {
			forged, err = net.DialUDP("udp", inside.Client.LocalAddr().(*net.UDPAddr), inside.Client.RemoteAddr().(*net.UDPAddr))
			return err
		}))
		defer forged.Close()
		Check(t, Expect(!Carries(forged, inside.Server, brief), "a forged packet passed"))
		IP(t, s.Hosts[2], "address del 198.18.1.2/32 dev lo")

		IP(t, s.R, "route add prohibit 198.18.3.2/32")
		Eventually(t, func() error {
			return Expect(!Carries(inside.Client, inside.Server, brief), "a new route is not obeyed")
		})

		r.AwaitTaken(free)
		free.Exchange(1000)
		r.Signal(syscall.SIGKILL)
		<-r.Done()
		free.Exchange(10)
	})
}
