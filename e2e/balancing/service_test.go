package balancing

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/peers"
)

// serveEcho serves port 8080 of host n. A TCP connection gets the host's number
// and then its own bytes back; a datagram comes back as it is.
func serveEcho(s *Star, n int) (stop func()) {
	var listener net.Listener
	Check(s.T, s.Hosts[n].Do(func() (err error) { listener, err = net.Listen("tcp", ":8080"); return err }))
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_, _ = conn.Write([]byte{byte(n)})
				_, _ = io.Copy(conn, struct{ io.Reader }{conn})
			}()
		}
	}()
	udp := UDPSocket(s.T, s.Hosts[n], 8080)
	go func() {
		for buffer := make([]byte, 1<<16); ; {
			size, from, err := udp.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			_, _ = udp.WriteToUDPAddrPort(buffer[:size], from)
		}
	}()
	stop = func() { _, _ = listener.Close(), udp.Close() }
	s.T.Cleanup(stop)
	return stop
}

func dialFrom(t testing.TB, n *lab.Node, network, address string, timeout time.Duration) (conn net.Conn, err error) {
	err = n.Do(func() (err error) { conn, err = net.DialTimeout(network, address, timeout); return err })
	if err == nil {
		t.Cleanup(func() { _ = conn.Close() })
		err = conn.SetDeadline(time.Now().Add(2 * Patience))
	}
	return conn, err
}

// dialEcho connects host 1 to a service, and returns the host that answered.
func dialEcho(s *Star, address string) (net.Conn, int) {
	s.T.Helper()
	conn, err := dialFrom(s.T, s.Hosts[1], "tcp", address, Patience)
	Check(s.T, err)
	var host [1]byte
	_, err = io.ReadFull(conn, host[:])
	Check(s.T, err)
	return conn, int(host[0])
}

func echoes(conn net.Conn, size int) error {
	sent, got := make([]byte, size), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{2}).Read(sent)
	go func() { _, _ = conn.Write(sent) }()
	if _, err := io.ReadFull(conn, got); err != nil {
		return err
	}
	return Expect(bytes.Equal(sent, got), "%d bytes came back changed", size)
}

func awaitFlows(r *Router, what string, ok func(api.Flows) bool) {
	r.T.Helper()
	Eventually(r.T, func() error {
		flows := Get[api.Flows](r, "/flows")
		return Expect(ok(flows), "not %s: %+v", what, flows)
	})
}

func TestServicesCarryTCPAndUDP(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		stops := []func(){serveEcho(s, 2), serveEcho(s, 3)}
		const udp = "protocol = \"udp\"\nmethod = \"maglev\""
		r := s.Start(mode, "flows = { capacity = 1000, sweep = \"200ms\" }\n"+
			ServiceTable(VIP4, "", 2, 3)+ServiceTable(VIP6, "", 2, 3)+ServiceTable(VIP4, udp, 2, 3)+ServiceTable(VIP6, udp, 2, 3))
		for _, vip := range []string{VIP4, VIP6} {
			var hosts []int
			for range 4 {
				conn, host := dialEcho(s, vip)
				hosts = append(hosts, host)
				Check(t, echoes(conn, 200_000), conn.Close())
			}
			if !slices.Equal(hosts, []int{2, 3, 2, 3}) {
				t.Errorf("%s: round robin chose hosts %v", vip, hosts)
			}
			conn, err := dialFrom(t, s.Hosts[1], "udp", vip, Patience)
			Check(t, err)
			Check(t, echoes(conn, 100), echoes(conn, 5000)) // the second is cut into fragments
		}
		awaitFlows(r, "rid of closed connections", func(f api.Flows) bool { return f.Removed["closed"] == 8 && f.Used == 2 })
		if out := r.CLI("show", "flows"); !strings.Contains(out, "2 of 1000") || strings.Count(out, "established") != 2 {
			t.Errorf("show flows:\n%s", out)
		}
		stop := Steady(t, s.Hosts[1], "198.18.100.1", 50)
		if out := r.CLI("trace", "-n", "1", "--port", fmt.Sprint(SinkPort)); !strings.Contains(out, "no_service") {
			t.Errorf("trace of a port without a service:\n%s", out)
		}
		stop()

		// A backend's port unreachable must reach the client's socket.
		stops[0]()
		stops[1]()
		for _, vip := range []string{VIP4, VIP6} {
			conn, err := dialFrom(t, s.Hosts[1], "udp", vip, Patience)
			if Check(t, err); !errors.Is(echoes(conn, 10), syscall.ECONNREFUSED) {
				t.Errorf("%s: the client did not learn that the port is closed", vip)
			}
		}
	})
}

// The narrow link is the router's own port, whose far end still offers
// segments of full size, so only too-big errors make the transfer complete.
func TestServicesBehindANarrowPort(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		for _, narrow := range []int{1, 2} {
			links := []lab.End{{}, {}}
			links[narrow-1].MTU = 1400
			s := NewStar(t, links...)
			IP(t, s.Hosts[narrow], fmt.Sprintf("route replace default via 198.18.%d.1 advmss 1460", narrow))
			IP(t, s.Hosts[narrow], fmt.Sprintf("-6 route replace default via 2001:db8:%d::1 advmss 1440", narrow))
			serveEcho(s, 2)
			s.Start(mode, "flows.capacity = 100\n"+ServiceTable(VIP4, "", 2)+ServiceTable(VIP6, "", 2))
			for vip, peers := range map[string][3]string{VIP4: {1: "198.18.1.2", 2: "198.18.100.1"}, VIP6: {1: "2001:db8:1::2", 2: "2001:db8:100::1"}} {
				conn, _ := dialEcho(s, vip)
				Check(t, echoes(conn, 500_000))
				if route := IP(t, s.Hosts[3-narrow], "route get "+peers[narrow]); !strings.Contains(route, "mtu 1400") {
					t.Errorf("%s, narrow port %d: the sender's route is %s", vip, narrow, route)
				}
			}
		}
	})
}

func TestBusyConnectionsSurviveAFullTableAndReloads(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	serveEcho(s, 2)
	serveEcho(s, 3)
	const flows = "flows = { capacity = 150, sweep = \"500ms\" }\n"
	flood := ServiceTable("198.18.100.1:9000", `protocol = "udp"`, 1)
	r := s.Start(ViaShortcut, flows+flood+ServiceTable(VIP4, "", 2))
	var conns []net.Conn
	for range 100 {
		conn, _ := dialEcho(s, VIP4)
		conns = append(conns, conn)
	}
	talk := func() {
		for _, conn := range conns {
			Check(t, echoes(conn, 100))
		}
	}
	Eventually(t, func() error {
		for range 40 {
			Send(t, UDPSocket(t, s.Hosts[3], 0), "198.18.100.1", 1, 8)
		}
		talk()
		f := Get[api.Flows](r, "/flows")
		return Expect(f.Refused > 0 && f.Removed["half_open"] > 0, "the table has not overfilled: %+v", f)
	})
	Check(t, r.Reload(s.Config(dataplane.XDP, flows+ServiceTable(VIP4, "", 2, 3))))
	talk()
	Check(t, r.Reload(s.Config(dataplane.XDP, flows+ServiceTable(VIP4, "", 3))))
	talk()
	if _, host := dialEcho(s, VIP4); host != 3 {
		t.Errorf("a new connection went to host %d, which drains", host)
	}
	f := Show[api.Flows](r, "show", "flows")
	if b := f.Services[0].Backends; f.Peak != 150 || len(b) != 2 || b[1].State != "draining" || b[1].Flows != 100 || r.Counters().Drops["flow_table_full"] != f.Refused {
		t.Errorf("peak %d, refused %d, backends %+v", f.Peak, f.Refused, b)
	}
	socket, err := net.Dial("unix", string(r.API))
	Check(t, err)
	defer socket.Close()
	fmt.Fprint(socket, "GET /v1/metrics HTTP/1.0\r\n\r\n")
	response, err := http.ReadResponse(bufio.NewReader(socket), nil)
	Check(t, err)
	defer response.Body.Close()
	if text, _ := io.ReadAll(response.Body); !bytes.Contains(text, []byte(`carom_backend_flows{backend="198.18.2.2:8080",protocol="tcp",service="198.18.100.1:80"} 100`)) {
		t.Errorf("metrics:\n%s", text)
	}

	WantError(t, r.Reload(s.Config(dataplane.XDP, ServiceTable(VIP4, "", 3))), "flows.capacity", "restart")
	WantError(t, r.Reload(s.Config(dataplane.XDP, flows+ServiceTable("198.18.1.1:80", "", 3))), "198.18.1.1", "own addresses")
	talk()
	Check(t, r.Reload(s.Config(dataplane.XDP, "")))
	awaitFlows(r, "without a table", func(f api.Flows) bool { return f.Capacity == 0 })

	// An address inside the clients' subnet needs a route there.
	Check(t, r.Reload(s.Config(dataplane.XDP, flows+ServiceTable("198.18.1.100:80", "", 3))))
	if out := r.CLI("reload", "--json"); !strings.Contains(out, "inside the subnet of p1") {
		t.Errorf("reload gave no warning: %s", out)
	}
	IP(t, s.Hosts[1], "route add 198.18.1.100 via 198.18.1.1")
	conn, _ := dialEcho(s, "198.18.1.100:80")
	Check(t, echoes(conn, 100))
}

func TestServicesAreAnnouncedWhileHealthy(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	stops := []func(){serveEcho(s, 2), serveEcho(s, 3)}
	config := s.Config(dataplane.XDP, "router_id = \"198.18.255.1\"\nflows.capacity = 100\n"+
		s.Embed(GoBGPGlobal(64500, 1)+GoBGPNeighbor("198.18.1.2", 64501, ""))+
		ServiceTable(VIP4, "", 2, 3)+ServiceTable("198.18.100.2:80", "announce = false", 2, 3))
	r := StartRouter(t, s.R, strings.Replace(config, "name = \"p1\"\n", "name = \"p1\"\nospf = { network = \"point-to-point\", hello = \"1s\", dead = \"20s\" }\n", 1))
	bird := peers.StartBIRD(t, s.Hosts[1], `router id 198.18.255.2;
protocol device {}
protocol ospf v2 inner { ipv4 { import all; }; area 0 { interface "eth0" { type ptp; hello 1; dead 20; retransmit 2; }; }; }
protocol bgp outer { local as 64501; neighbor 198.18.1.1 as 64500; connect delay time 1; connect retry time 1; ipv4 { import all; export none; }; }
`)
	announced := func(want bool) {
		t.Helper()
		Eventually(t, func() error {
			igp, egp := BirdDo(t, bird, "show route protocol inner"), BirdDo(t, bird, "show route protocol outer")
			return Expect(strings.Contains(igp, "198.18.100.1/32") == want && strings.Contains(egp, "198.18.100.1/32") == want &&
				!strings.Contains(igp+egp, "198.18.100.2"), "want announced %v, but BIRD has:\n%s%s", want, igp, egp)
		})
	}
	announced(true)
	stops[0]()
	awaitFlows(r, "down", func(f api.Flows) bool { return f.Services[0].Backends[0].State == "down" })
	Eventually(t, func() error {
		_, first := dialEcho(s, VIP4)
		_, second := dialEcho(s, VIP4)
		return Expect(first == 3 && second == 3, "connections went to hosts %d and %d", first, second)
	})
	announced(true)
	stops[1]()
	announced(false)
	if _, err := dialFrom(t, s.Hosts[1], "tcp", VIP4, 200*time.Millisecond); err == nil {
		t.Error("a connection was made without a backend")
	}
	Eventually(t, func() error { return Expect(r.Counters().Drops["no_backend"] > 0, "no drop was counted") })
	serveEcho(s, 2)
	announced(true)
	if _, host := dialEcho(s, VIP4); host != 2 {
		t.Errorf("host %d answered", host)
	}
}

// Linux is the judge of the reset: it ignores one with a wrong checksum or number.
func TestAnExpiredConnectionIsReset(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		serveEcho(s, 2)
		r := s.Start(mode, "flows = { idle_timeout = \"1s\", sweep = \"200ms\" }\n"+ServiceTable(VIP4, "", 2)+ServiceTable(VIP6, "", 2))
		var conns []net.Conn
		for _, address := range []string{VIP4, VIP6} {
			Eventually(t, func() error {
				conn, err := dialFrom(t, s.Hosts[1], "tcp", address, time.Second)
				if err == nil {
					_, err = conn.Read(make([]byte, 1))
					conns = append(conns, conn)
				}
				return err
			})
		}
		Eventually(t, func() error { return Expect(Get[api.Flows](r, "/flows").Used == 0, "flows remain") })
		for _, conn := range conns {
			_, _ = conn.Write([]byte{1})
			if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("%s: %v", conn.RemoteAddr(), err)
			}
		}
	})
}
