package e2e

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// A gateway has its inside on p1 and p3, and its outside on p2. Port 8080 of its outside address leads to host 3.
const gatewayRules = `
table inet gateway {
	chain forward {
		type filter hook forward priority filter; policy drop;
		tcp flags syn tcp option maxseg size set rt mtu
		icmp type timestamp-request limit rate 100/second accept
		counter
		ct state vmap { established : accept, related : accept, invalid : drop }
		iifname != "p2" accept
		ct status dnat accept
	}
	chain in {
		type nat hook prerouting priority dstnat;
		ip daddr 198.18.2.1 th dport 8080 meta l4proto { tcp, udp } dnat ip to 198.18.3.2:9000
		ip6 daddr 2001:db8:2::1 th dport 8080 meta l4proto { tcp, udp } dnat ip6 to [2001:db8:3::2]:9000
	}
	chain out {
		type nat hook postrouting priority srcnat;
		oifname "p2" masquerade random
		iifname "p1" ct status dnat masquerade
	}
}`

const accelerating = `kernel.conflicts = "accelerate"`

// eachXDPPath is eachPath without NFQUEUE, in which Linux keeps the connections.
func eachXDPPath(t *testing.T, test func(t *testing.T, mode dataplane.Mode)) {
	if inOldGuest() {
		inModes(t, test, dataplane.XDP)
	} else {
		inModes(t, test, dataplane.XDP, viaShortcut)
	}
}

func newGateway(t testing.TB) *star {
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	s.setForwarding("1")
	s.nft(gatewayRules)
	return s
}

func (s *star) nft(command string) string { s.t.Helper(); return labtest.Run(s.t, s.r, "nft", command) }

// inLinux returns how many packets the gateway's firewall has counted.
func (s *star) inLinux() int {
	count := regexp.MustCompile(`counter packets (\d+)`).FindStringSubmatch(s.nft("list chain inet gateway forward"))
	n, _ := strconv.Atoi(count[1])
	return n
}

func (s *star) tracked(protocol string) string {
	return labtest.Run(s.t, s.r, "conntrack", "-L", "-f", "ipv4", "-p", protocol)
}

// talk is both ends of a connection.
type talk struct {
	t              testing.TB
	client, server net.Conn
}

// datagrams lets a server's UDP socket talk to one peer.
type datagrams struct {
	*net.UDPConn
	peer netip.AddrPort
}

func (d datagrams) Write(b []byte) (int, error) { return d.WriteToUDPAddrPort(b, d.peer) }
func (d datagrams) RemoteAddr() net.Addr        { return net.UDPAddrFromAddrPort(d.peer) }

// dialTalk connects to an address, which leads to a port of a server. It fails if the first packets do not get through in time.
func dialTalk(t testing.TB, protocol string, from, server *lab.Node, to string, port int, wait time.Duration) (c talk, err error) {
	c.t = t
	dial := func() error {
		return from.Do(func() (err error) { c.client, err = net.DialTimeout(protocol, to, wait); return err })
	}
	t.Cleanup(func() { c.close() })
	if protocol == "udp" {
		conn := udpSocket(t, server, port)
		check(t, dial(), conn.SetReadDeadline(time.Now().Add(wait)))
		_, _ = c.client.Write(make([]byte, 8))
		_, peer, err := conn.ReadFromUDPAddrPort(make([]byte, 8))
		c.server = datagrams{conn, peer}
		return c, err
	}
	var listener *net.TCPListener
	check(t, server.Do(func() (err error) { listener, err = net.ListenTCP("tcp", &net.TCPAddr{Port: port}); return err }))
	defer listener.Close()
	if err := dial(); err != nil {
		return c, err
	}
	check(t, listener.SetDeadline(time.Now().Add(wait)))
	c.server, err = listener.Accept()
	return c, err
}

func (s *star) openTalk(protocol string, from, server int, to string, port int) talk {
	s.t.Helper()
	c, err := dialTalk(s.t, protocol, s.hosts[from], s.hosts[server], to, port, patience)
	check(s.t, err)
	return c
}

func (c talk) close() {
	for _, end := range []net.Conn{c.client, c.server} {
		if end != nil {
			_ = end.Close()
		}
	}
}

// carries reports whether a message gets from one end to the other in time.
func carries(from, to net.Conn, wait time.Duration) bool {
	message := fmt.Sprintf("%08d", datagramNumber.Add(1))
	_ = to.SetReadDeadline(time.Now().Add(wait))
	_, _ = from.Write([]byte(message))
	for got := make([]byte, len(message)); string(got) != message; {
		if _, err := io.ReadFull(to, got); os.IsTimeout(err) || err == io.EOF {
			return false
		} else if _, isTCP := to.(*net.TCPConn); err != nil && isTCP {
			return false
		}
	}
	return true
}

// exchange sends some messages back and forth, all of which must arrive.
func (c talk) exchange(n int) {
	c.t.Helper()
	for range n {
		if !carries(c.client, c.server, patience) || !carries(c.server, c.client, patience) {
			c.t.Fatalf("a message between %s and %s was lost", c.client.LocalAddr(), c.client.RemoteAddr())
		}
	}
}

// listed returns a talk's connection, if the router has it.
func (r *router) listed(c talk) (api.Connection, bool) {
	for _, found := range get[api.Connections](r, "/connections?limit=1000").Connections {
		if found.Original.Source.String() == c.client.LocalAddr().String() && found.Protocol == c.client.LocalAddr().Network() {
			return found, true
		}
	}
	return api.Connection{}, false
}

// awaitTaken talks until the router forwards both directions.
func (r *router) awaitTaken(c talk) {
	r.t.Helper()
	eventually(r.t, func() error {
		c.exchange(2)
		found, _ := r.listed(c)
		return expect(found.Original.In != "" && found.Reply.In != "", "%s to %s is not taken over: %+v\n%s",
			c.client.LocalAddr(), c.client.RemoteAddr(), found, r.cli("show", "connections"))
	})
}

func (r *router) awaitGivenBack(c talk) {
	r.t.Helper()
	eventually(r.t, func() error {
		found, listed := r.listed(c)
		return expect(!listed, "Carom still has %+v", found)
	})
}

func TestAcceleratesAGatewayAsItIs(t *testing.T) {
	eachXDPPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newGateway(t)
		older := s.openTalk("tcp", 1, 2, "198.18.2.2:7000", 7000)
		s.config(mode, "")
		r := startRouter(t, s.r, labtest.Run(t, s.r, binary, "init"))
		if mode == viaShortcut {
			r.awaitShortcut(true, "")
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
				c := s.openTalk(protocol, way.from, way.server, way.to, 9000)
				if host, _, _ := net.SplitHostPort(c.server.RemoteAddr().String()); host != way.seenAs {
					t.Errorf("%s to %s came from %s, want %s", protocol, way.to, host, way.seenAs)
				}
				r.awaitTaken(c)
				linux, before := s.inLinux(), r.counters().Events
				c.exchange(50)
				after := r.counters().Events
				// An earlier connection may still be closing.
				if seen := s.inLinux() - linux; seen > 6 || after["accelerated"]-before["accelerated"] < 100 {
					t.Errorf("%s to %s: Linux saw %d packets, and the events went from %v to %v", protocol, way.to, seen, before, after)
				}
				if mode == viaShortcut && after["shortcut"]-before["shortcut"] < 100 {
					t.Errorf("%s to %s took no shortcut", protocol, way.to)
				}
				c.close()
			}
		}
		transfer(t, s.hosts[1], s.hosts[2], "198.18.2.2", 16<<20)
		transfer(t, s.hosts[1], s.hosts[2], "2001:db8:2::2", 16<<20)
		neverReaches(t, s.hosts[2], "198.18.1.2")
		r.awaitTaken(older)
		check(t, expect(strings.Contains(r.cli("show", "connections"), "p1 > p2"), "show connections: %s", r.cli("show", "connections")))
		if problems := get[api.Status](r, "/status").Problems; len(problems) > 0 {
			t.Errorf("problems: %v", problems)
		}

		// Linux sees each connection end, although it has missed most of its packets.
		older.close()
		eventually(t, func() error {
			tracked := s.tracked("tcp")
			return expect(!regexp.MustCompile(`ESTABLISHED|FIN_WAIT|LAST_ACK|CLOSE_WAIT`).MatchString(tracked), "Linux tracks:\n%s", tracked)
		})
		check(t, r.Stop())
		check(t, expect(!strings.Contains(s.nft("list tables"), "carom"), "a table of Carom's is left"))
	})
}

func TestLinuxStaysTheOwnerOfConnections(t *testing.T) {
	eachXDPPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newGateway(t)
		check(t, s.r.Sysctl("net/netfilter/nf_conntrack_udp_timeout", "4"), s.r.Sysctl("net/netfilter/nf_conntrack_udp_timeout_stream", "4"))
		// The kernel announces nothing of a connection from before the start.
		silent := s.openTalk("tcp", 1, 2, "198.18.2.2:7000", 7000)
		r := s.start(mode, accelerating)
		const brief = 300 * time.Millisecond

		busy := s.openTalk("udp", 1, 2, "198.18.2.2:7001", 7001)
		r.awaitTaken(busy)
		for start := time.Now(); time.Since(start) < 6*time.Second; time.Sleep(50 * time.Millisecond) {
			busy.exchange(1)
		}
		check(t, expect(strings.Contains(s.tracked("udp"), "ASSURED"), "Linux has forgotten a busy connection:\n%s", s.tracked("udp")))

		r.awaitTaken(silent)
		r.awaitTaken(busy)
		labtest.Run(t, s.r, "conntrack", "-F")
		r.awaitGivenBack(busy)
		r.awaitGivenBack(silent)
		check(t, expect(!carries(busy.server, busy.client, brief), "a reply passed after its connection was deleted"))

		// Connection tracking sees these replies, but the firewall drops them.
		c := s.openTalk("udp", 1, 2, "198.18.2.2:7002", 7002)
		r.awaitTaken(c)
		s.nft("insert rule inet gateway forward udp sport 7002 drop")
		eventually(t, func() error { return expect(!carries(c.server, c.client, brief), "a new rule is not obeyed") })
		eventually(t, func() error {
			check(t, expect(carries(c.client, c.server, patience) && !carries(c.server, c.client, brief), "the rule is not obeyed"))
			found, _ := r.listed(c)
			return expect(found.Original.In == "p1" && found.Reply.In == "", "Carom has %+v", found)
		})

		s.nft("insert rule inet gateway forward udp dport 7003 limit rate over 100000/second drop")
		r.awaitProblem(`handle \d+ in the chain inet gateway forward must see every packet`)
		limited, free := s.openTalk("udp", 1, 2, "198.18.2.2:7003", 7003), s.openTalk("tcp", 1, 2, "198.18.2.2:7004", 7004)
		limited.exchange(20)
		r.awaitTaken(free)
		if found, _ := r.listed(limited); found.Original.In != "" {
			t.Errorf("Carom bypasses the limit: %+v", found)
		}

		// The same packets from another port are not that connection's.
		inside := s.openTalk("udp", 1, 3, "198.18.3.2:7005", 7005)
		r.awaitTaken(inside)
		ip(t, s.hosts[2], "address add 198.18.1.2/32 dev lo")
		s.nft("insert rule inet gateway forward iifname p2 ip saddr 198.18.1.0/24 drop")
		time.Sleep(time.Second)
		r.awaitTaken(inside)
		var forged net.Conn
		check(t, s.hosts[2].Do(func() (err error) {
			forged, err = net.DialUDP("udp", inside.client.LocalAddr().(*net.UDPAddr), inside.client.RemoteAddr().(*net.UDPAddr))
			return err
		}))
		defer forged.Close()
		check(t, expect(!carries(forged, inside.server, brief), "a forged packet passed"))
		ip(t, s.hosts[2], "address del 198.18.1.2/32 dev lo")

		ip(t, s.r, "route add prohibit 198.18.3.2/32")
		eventually(t, func() error {
			return expect(!carries(inside.client, inside.server, brief), "a new route is not obeyed")
		})

		r.awaitTaken(free)
		free.exchange(1000)
		r.Signal(syscall.SIGKILL)
		<-r.Done()
		free.exchange(10)
	})
}
