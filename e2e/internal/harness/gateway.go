package harness

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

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

const Accelerating = `kernel.conflicts = "accelerate"`

func NewGateway(t testing.TB) *Star {
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	s.SetForwarding("1")
	s.Nft(gatewayRules)
	return s
}

func (s *Star) Nft(command string) string { s.T.Helper(); return labtest.Run(s.T, s.R, "nft", command) }

// Talk is both ends of a connection.
type Talk struct {
	t              testing.TB
	Client, Server net.Conn
}

// Datagrams lets a server's UDP socket talk to one peer.
type Datagrams struct {
	*net.UDPConn
	peer netip.AddrPort
}

func (d Datagrams) Write(b []byte) (int, error) { return d.WriteToUDPAddrPort(b, d.peer) }
func (d Datagrams) RemoteAddr() net.Addr        { return net.UDPAddrFromAddrPort(d.peer) }

// dialTalk connects to an address, which leads to a port of a server. It fails if the first packets do not get through in time.
func dialTalk(t testing.TB, protocol string, from, server *lab.Node, to string, port int, wait time.Duration) (c Talk, err error) {
	c.t = t
	dial := func() error {
		return from.Do(func() (err error) { c.Client, err = net.DialTimeout(protocol, to, wait); return err })
	}
	t.Cleanup(func() { c.Close() })
	if protocol == "udp" {
		conn := UDPSocket(t, server, port)
		Check(t, dial(), conn.SetReadDeadline(time.Now().Add(wait)))
		_, _ = c.Client.Write(make([]byte, 8))
		_, peer, err := conn.ReadFromUDPAddrPort(make([]byte, 8))
		c.Server = Datagrams{conn, peer}
		return c, err
	}
	var listener *net.TCPListener
	Check(t, server.Do(func() (err error) { listener, err = net.ListenTCP("tcp", &net.TCPAddr{Port: port}); return err }))
	defer listener.Close()
	if err := dial(); err != nil {
		return c, err
	}
	Check(t, listener.SetDeadline(time.Now().Add(wait)))
	c.Server, err = listener.Accept()
	return c, err
}

func (s *Star) OpenTalk(protocol string, from, server int, to string, port int) Talk {
	s.T.Helper()
	c, err := dialTalk(s.T, protocol, s.Hosts[from], s.Hosts[server], to, port, Patience)
	Check(s.T, err)
	return c
}

func (c Talk) Close() {
	for _, end := range []net.Conn{c.Client, c.Server} {
		if end != nil {
			_ = end.Close()
		}
	}
}

// Carries reports whether a message gets from one end to the other in time.
func Carries(from, to net.Conn, wait time.Duration) bool {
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

// Exchange sends some messages back and forth, all of which must arrive.
func (c Talk) Exchange(n int) {
	c.t.Helper()
	for range n {
		if !Carries(c.Client, c.Server, Patience) || !Carries(c.Server, c.Client, Patience) {
			c.t.Fatalf("a message between %s and %s was lost", c.Client.LocalAddr(), c.Client.RemoteAddr())
		}
	}
}

// Listed returns a talk's connection, if the router has it.
func (r *Router) Listed(c Talk) (api.Connection, bool) {
	for _, found := range Get[api.Connections](r, "/connections?limit=1000").Connections {
		if found.Original.Source.String() == c.Client.LocalAddr().String() && found.Protocol == c.Client.LocalAddr().Network() {
			return found, true
		}
	}
	return api.Connection{}, false
}

// AwaitTaken talks until the router forwards both directions.
func (r *Router) AwaitTaken(c Talk) {
	r.T.Helper()
	Eventually(r.T, func() error {
		c.Exchange(2)
		found, _ := r.Listed(c)
		return Expect(found.Original.In != "" && found.Reply.In != "", "%s to %s is not taken over: %+v\n%s",
			c.Client.LocalAddr(), c.Client.RemoteAddr(), found, r.CLI("show", "connections"))
	})
}
