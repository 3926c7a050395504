package e2e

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
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/peers"
)

const vip4, vip6 = "198.18.100.1:80", "[2001:db8:100::1]:80"

// serviceTable returns a [[service]] whose backends are port 8080 of some hosts.
func serviceTable(address, more string, hosts ...int) string {
	var backends []string
	for _, n := range hosts {
		if strings.HasPrefix(address, "[") {
			backends = append(backends, fmt.Sprintf(`"[2001:db8:%d::2]:8080"`, n))
		} else {
			backends = append(backends, fmt.Sprintf(`"198.18.%d.2:8080"`, n))
		}
	}
	return fmt.Sprintf("[[service]]\naddress = %q\nbackends = [%s]\ncheck = { interval = \"100ms\", timeout = \"3s\" }\n%s\n", address, strings.Join(backends, ", "), more)
}

// serveEcho serves port 8080 of host n. A TCP connection gets the host's number
// and then its own bytes back; a datagram comes back as it is.
func (s *star) serveEcho(n int) (stop func()) {
	var listener net.Listener
	check(s.t, s.hosts[n].Do(func() (err error) { listener, err = net.Listen("tcp", ":8080"); return err }))
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_, _ = conn.Write([]byte{byte(n)})
				_, _ = io.Copy(conn, struct{ io.Reader }{conn})
			}()
		}
	}()
	udp := udpSocket(s.t, s.hosts[n], 8080)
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
	s.t.Cleanup(stop)
	return stop
}

func dialFrom(t testing.TB, n *lab.Node, network, address string, timeout time.Duration) (conn net.Conn, err error) {
	err = n.Do(func() (err error) { conn, err = net.DialTimeout(network, address, timeout); return err })
	if err == nil {
		t.Cleanup(func() { _ = conn.Close() })
		err = conn.SetDeadline(time.Now().Add(2 * patience))
	}
	return conn, err
}

// dialEcho connects host 1 to a service, and returns the host that answered.
func (s *star) dialEcho(address string) (net.Conn, int) {
	s.t.Helper()
	conn, err := dialFrom(s.t, s.hosts[1], "tcp", address, patience)
	check(s.t, err)
	var host [1]byte
	_, err = io.ReadFull(conn, host[:])
	check(s.t, err)
	return conn, int(host[0])
}

func echoes(conn net.Conn, size int) error {
	sent, got := make([]byte, size), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{2}).Read(sent)
	go func() { _, _ = conn.Write(sent) }()
	if _, err := io.ReadFull(conn, got); err != nil {
		return err
	}
	return expect(bytes.Equal(sent, got), "%d bytes came back changed", size)
}

func (r *router) awaitFlows(what string, ok func(api.Flows) bool) {
	r.t.Helper()
	eventually(r.t, func() error {
		flows := get[api.Flows](r, "/flows")
		return expect(ok(flows), "not %s: %+v", what, flows)
	})
}

func TestServicesCarryTCPAndUDP(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		stops := []func(){s.serveEcho(2), s.serveEcho(3)}
		const udp = "protocol = \"udp\"\nmethod = \"maglev\""
		r := s.start(mode, "flows = { capacity = 1000, sweep = \"200ms\" }\n"+
			serviceTable(vip4, "", 2, 3)+serviceTable(vip6, "", 2, 3)+serviceTable(vip4, udp, 2, 3)+serviceTable(vip6, udp, 2, 3))
		for _, vip := range []string{vip4, vip6} {
			var hosts []int
			for range 4 {
				conn, host := s.dialEcho(vip)
				hosts = append(hosts, host)
				check(t, echoes(conn, 200_000), conn.Close())
			}
			if !slices.Equal(hosts, []int{2, 3, 2, 3}) {
				t.Errorf("%s: round robin chose hosts %v", vip, hosts)
			}
			conn, err := dialFrom(t, s.hosts[1], "udp", vip, patience)
			check(t, err)
			check(t, echoes(conn, 100), echoes(conn, 5000)) // the second is cut into fragments
		}
		r.awaitFlows("rid of closed connections", func(f api.Flows) bool { return f.Removed["closed"] == 8 && f.Used == 2 })
		if out := r.cli("show", "flows"); !strings.Contains(out, "2 of 1000") || strings.Count(out, "established") != 2 {
			t.Errorf("show flows:\n%s", out)
		}
		stop := steady(t, s.hosts[1], "198.18.100.1", 50)
		if out := r.cli("trace", "-n", "1", "--port", fmt.Sprint(sinkPort)); !strings.Contains(out, "no_service") {
			t.Errorf("trace of a port without a service:\n%s", out)
		}
		stop()

		// A backend's port unreachable must reach the client's socket.
		stops[0]()
		stops[1]()
		for _, vip := range []string{vip4, vip6} {
			conn, err := dialFrom(t, s.hosts[1], "udp", vip, patience)
			if check(t, err); !errors.Is(echoes(conn, 10), syscall.ECONNREFUSED) {
				t.Errorf("%s: the client did not learn that the port is closed", vip)
			}
		}
	})
}

// The narrow link is the router's own port, whose far end still offers
// segments of full size, so only too-big errors make the transfer complete.
func TestServicesBehindANarrowPort(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		for _, narrow := range []int{1, 2} {
			links := []lab.End{{}, {}}
			links[narrow-1].MTU = 1400
			s := newStar(t, links...)
			ip(t, s.hosts[narrow], fmt.Sprintf("route replace default via 198.18.%d.1 advmss 1460", narrow))
			ip(t, s.hosts[narrow], fmt.Sprintf("-6 route replace default via 2001:db8:%d::1 advmss 1440", narrow))
			s.serveEcho(2)
			s.start(mode, "flows.capacity = 100\n"+serviceTable(vip4, "", 2)+serviceTable(vip6, "", 2))
			for vip, peers := range map[string][3]string{vip4: {1: "198.18.1.2", 2: "198.18.100.1"}, vip6: {1: "2001:db8:1::2", 2: "2001:db8:100::1"}} {
				conn, _ := s.dialEcho(vip)
				check(t, echoes(conn, 500_000))
				if route := ip(t, s.hosts[3-narrow], "route get "+peers[narrow]); !strings.Contains(route, "mtu 1400") {
					t.Errorf("%s, narrow port %d: the sender's route is %s", vip, narrow, route)
				}
			}
		}
	})
}

func TestBusyConnectionsSurviveAFullTableAndReloads(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	s.serveEcho(2)
	s.serveEcho(3)
	const flows = "flows = { capacity = 150, sweep = \"500ms\" }\n"
	flood := serviceTable("198.18.100.1:9000", `protocol = "udp"`, 1)
	r := s.start(viaShortcut, flows+flood+serviceTable(vip4, "", 2))
	var conns []net.Conn
	for range 100 {
		conn, _ := s.dialEcho(vip4)
		conns = append(conns, conn)
	}
	talk := func() {
		for _, conn := range conns {
			check(t, echoes(conn, 100))
		}
	}
	eventually(t, func() error {
		for range 40 {
			send(t, udpSocket(t, s.hosts[3], 0), "198.18.100.1", 1, 8)
		}
		talk()
		f := get[api.Flows](r, "/flows")
		return expect(f.Refused > 0 && f.Removed["half_open"] > 0, "the table has not overfilled: %+v", f)
	})
	check(t, r.reload(s.config(dataplane.XDP, flows+serviceTable(vip4, "", 2, 3))))
	talk()
	check(t, r.reload(s.config(dataplane.XDP, flows+serviceTable(vip4, "", 3))))
	talk()
	if _, host := s.dialEcho(vip4); host != 3 {
		t.Errorf("a new connection went to host %d, which drains", host)
	}
	f := show[api.Flows](r, "show", "flows")
	if b := f.Services[0].Backends; f.Peak != 150 || len(b) != 2 || b[1].State != "draining" || b[1].Flows != 100 || r.counters().Drops["flow_table_full"] != f.Refused {
		t.Errorf("peak %d, refused %d, backends %+v", f.Peak, f.Refused, b)
	}
	socket, err := net.Dial("unix", string(r.API))
	check(t, err)
	defer socket.Close()
	fmt.Fprint(socket, "GET /v1/metrics HTTP/1.0\r\n\r\n")
	response, err := http.ReadResponse(bufio.NewReader(socket), nil)
	check(t, err)
	defer response.Body.Close()
	if text, _ := io.ReadAll(response.Body); !bytes.Contains(text, []byte(`carom_backend_flows{backend="198.18.2.2:8080",protocol="tcp",service="198.18.100.1:80"} 100`)) {
		t.Errorf("metrics:\n%s", text)
	}

	wantError(t, r.reload(s.config(dataplane.XDP, serviceTable(vip4, "", 3))), "flows.capacity", "restart")
	wantError(t, r.reload(s.config(dataplane.XDP, flows+serviceTable("198.18.1.1:80", "", 3))), "198.18.1.1", "own addresses")
	talk()
	check(t, r.reload(s.config(dataplane.XDP, "")))
	r.awaitFlows("without a table", func(f api.Flows) bool { return f.Capacity == 0 })

	// An address inside the clients' subnet needs a route there.
	check(t, r.reload(s.config(dataplane.XDP, flows+serviceTable("198.18.1.100:80", "", 3))))
	if out := r.cli("reload", "--json"); !strings.Contains(out, "inside the subnet of p1") {
		t.Errorf("reload gave no warning: %s", out)
	}
	ip(t, s.hosts[1], "route add 198.18.1.100 via 198.18.1.1")
	conn, _ := s.dialEcho("198.18.1.100:80")
	check(t, echoes(conn, 100))
}

func TestServicesAreAnnouncedWhileHealthy(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	stops := []func(){s.serveEcho(2), s.serveEcho(3)}
	config := s.config(dataplane.XDP, "router_id = \"198.18.255.1\"\nflows.capacity = 100\n"+
		s.embed(gobgpGlobal(64500, 1)+gobgpNeighbor("198.18.1.2", 64501, ""))+
		serviceTable(vip4, "", 2, 3)+serviceTable("198.18.100.2:80", "announce = false", 2, 3))
	r := startRouter(t, s.r, strings.Replace(config, "name = \"p1\"\n", "name = \"p1\"\nospf = { network = \"point-to-point\", hello = \"1s\", dead = \"20s\" }\n", 1))
	bird := peers.StartBIRD(t, s.hosts[1], `router id 198.18.255.2;
protocol device {}
protocol ospf v2 inner { ipv4 { import all; }; area 0 { interface "eth0" { type ptp; hello 1; dead 20; retransmit 2; }; }; }
protocol bgp outer { local as 64501; neighbor 198.18.1.1 as 64500; connect delay time 1; connect retry time 1; ipv4 { import all; export none; }; }
`)
	announced := func(want bool) {
		t.Helper()
		eventually(t, func() error {
			igp, egp := birdDo(t, bird, "show route protocol inner"), birdDo(t, bird, "show route protocol outer")
			return expect(strings.Contains(igp, "198.18.100.1/32") == want && strings.Contains(egp, "198.18.100.1/32") == want &&
				!strings.Contains(igp+egp, "198.18.100.2"), "want announced %v, but BIRD has:\n%s%s", want, igp, egp)
		})
	}
	announced(true)
	stops[0]()
	r.awaitFlows("down", func(f api.Flows) bool { return f.Services[0].Backends[0].State == "down" })
	eventually(t, func() error {
		_, first := s.dialEcho(vip4)
		_, second := s.dialEcho(vip4)
		return expect(first == 3 && second == 3, "connections went to hosts %d and %d", first, second)
	})
	announced(true)
	stops[1]()
	announced(false)
	if _, err := dialFrom(t, s.hosts[1], "tcp", vip4, 200*time.Millisecond); err == nil {
		t.Error("a connection was made without a backend")
	}
	eventually(t, func() error { return expect(r.counters().Drops["no_backend"] > 0, "no drop was counted") })
	s.serveEcho(2)
	announced(true)
	if _, host := s.dialEcho(vip4); host != 2 {
		t.Errorf("host %d answered", host)
	}
}

// Linux is the judge of the reset: it ignores one with a wrong checksum or number.
func TestAnExpiredConnectionIsReset(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		s.serveEcho(2)
		r := s.start(mode, "flows = { idle_timeout = \"1s\", sweep = \"200ms\" }\n"+serviceTable(vip4, "", 2)+serviceTable(vip6, "", 2))
		var conns []net.Conn
		for _, address := range []string{vip4, vip6} {
			eventually(t, func() error {
				conn, err := dialFrom(t, s.hosts[1], "tcp", address, time.Second)
				if err == nil {
					_, err = conn.Read(make([]byte, 1))
					conns = append(conns, conn)
				}
				return err
			})
		}
		eventually(t, func() error { return expect(get[api.Flows](r, "/flows").Used == 0, "flows remain") })
		for _, conn := range conns {
			_, _ = conn.Write([]byte{1})
			if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("%s: %v", conn.RemoteAddr(), err)
			}
		}
	})
}
