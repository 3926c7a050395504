package protocols

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// mesh is AODV nodes, numbered from 1, on point-to-point links. Node n has the
// address meshAddr(n), and its interface towards node m is named tom.
type mesh struct {
	*lab.Lab
	t       *testing.T
	nodes   map[int]*lab.Node
	ports   map[int][]string
	routers map[int]*Router
}

func meshAddr(n int) string { return fmt.Sprint("198.18.64.", n) }

func newMesh(t *testing.T, length string, links ...[2]int) *mesh {
	m := &mesh{labtest.New(t), t, map[int]*lab.Node{}, map[int][]string{}, map[int]*Router{}}
	end := func(n, other int) lab.End {
		if m.nodes[n] == nil {
			m.nodes[n] = labtest.Node(t, m.Lab, fmt.Sprint("node", n))
		}
		name := fmt.Sprint("to", other)
		m.ports[n] = append(m.ports[n], name)
		return lab.End{Node: m.nodes[n], Name: name, Addrs: []string{meshAddr(n) + length}}
	}
	for _, l := range links {
		Check(t, lab.Connect(end(l[0], l[1]), end(l[1], l[0])))
	}
	return m
}

func (m *mesh) portsConfig(n int, mode dataplane.Mode) string {
	text := fmt.Sprintf("dataplane.mode = %q\n", mode)
	for _, name := range m.ports[n] {
		text += fmt.Sprintf("[[interface]]\nname = %q\n", name)
	}
	return text
}

func (m *mesh) config(n int, mode dataplane.Mode, more string) string {
	return fmt.Sprintf("%s[aodv]\ninterfaces = [\"%s\"]\nprefix = \"198.18.64.0/24\"\n%s\n", m.portsConfig(n, mode), strings.Join(m.ports[n], `", "`), more)
}

func (m *mesh) start(mode dataplane.Mode, more map[int]string) {
	for n, node := range m.nodes {
		m.routers[n] = LaunchRouter(m.t, node, m.config(n, mode, more[n]))
	}
	for _, r := range m.routers {
		Check(m.t, r.AwaitReady(m.t.Context()))
	}
}

// nextHop returns the last byte of a valid route's next hop, or 0.
func (m *mesh) nextHop(from, to int) int {
	for _, r := range Get[api.AODV](m.routers[from], "/aodv").Routes {
		if r.Valid && r.Destination.String() == meshAddr(to) {
			return int(r.NextHop.As4()[3])
		}
	}
	return 0
}

func (m *mesh) awaitNextHop(from, to, want int) {
	m.t.Helper()
	Eventually(m.t, func() error {
		got := m.nextHop(from, to)
		return Expect(got == want, "node %d reaches %d via %d, want %d", from, to, got, want)
	})
}

func firstPing(t *testing.T, from *lab.Node, to string) {
	t.Helper()
	if out, err := Ping(t, from, to, "-W", "30"); err != nil {
		t.Fatalf("the first ping was lost: %v\n%s", err, out)
	}
}

// twoWays joins 1 to 5 through 2 and 3, and then through 3 alone or through 3 and 4.
var twoWays = [][2]int{{1, 2}, {2, 3}, {3, 5}, {3, 4}, {4, 5}}

func TestAODVFindsARouteAndThenAnother(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		m := newMesh(t, "/32", twoWays...)
		// Plain nodes and variants share the network.
		m.start(mode, map[int]string{1: "variant = 'r-ext'\nposition = [-7.28, 112.79]", 3: "rrep_ack = true", 4: "variant = 'ext'"})
		dump, err := m.nodes[2].Start(labtest.Program(t, "tcpdump"), "-lni", "any", "--immediate-mode", "-Z", "root", "udp port 654")
		Check(t, err)
		printed := func(want string) {
			t.Helper()
			Eventually(t, func() error {
				return Expect(strings.Contains(dump.Output(), want), "no %q in\n%s", want, dump.Output())
			})
		}
		printed("listening")
		firstPing(t, m.nodes[1], meshAddr(5))
		Steady(t, m.nodes[1], meshAddr(5), 10)
		for _, want := range []string{"aodv rreq", "dst 198.18.64.5 seq 0 src 198.18.64.1", "aodv rrep 20", "dst 198.18.64.5 dseq", "aodv rrep-ack"} {
			printed(want)
		}
		Eventually(t, func() error { return Expect(m.routers[2].Counters().Forwarded > 0, "the workers forward nothing") })

		IP(t, m.nodes[3], "link set to5 down")
		m.awaitNextHop(3, 5, 4)
		Reaches(t, m.nodes[1], meshAddr(5))
		IP(t, m.nodes[4], "link set to5 down")
		printed("aodv rerr")
		if out := m.routers[1].CLI("show", "aodv"); !strings.Contains(out, "r-ext") || !strings.Contains(out, meshAddr(5)) {
			t.Errorf("show aodv printed\n%s", out)
		}
	})
}

func TestAODVNoticesASilentNeighbour(t *testing.T) {
	t.Parallel()
	m := newMesh(t, "/32", [2]int{1, 2}, [2]int{2, 4}, [2]int{1, 3}, [2]int{3, 4})
	m.start(dataplane.XDP, nil)
	firstPing(t, m.nodes[1], meshAddr(4))
	Steady(t, m.nodes[1], meshAddr(4), 10)
	relay := m.nextHop(1, 4)
	m.routers[relay].Kill()
	m.awaitNextHop(1, 4, 5-relay)
	Reaches(t, m.nodes[1], meshAddr(4))
	if links := IP(t, m.nodes[relay], "link"); strings.Contains(links, "carom-aodv") {
		t.Errorf("a killed router left its device:\n%s", links)
	}
	again := StartRouter(t, m.nodes[relay], m.config(relay, dataplane.XDP, ""))
	Eventually(t, func() error {
		return Expect(strings.Contains(again.Output(), "waiting after a restart"), "a restarted node does not wait")
	})
}

func TestAODVServesAGatewayAndKeepsRoutesAlive(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		m := newMesh(t, "/24", [2]int{1, 2}, [2]int{2, 3})
		host := labtest.Node(t, m.Lab, "host")
		Check(t, lab.Connect(lab.End{Node: m.nodes[1], Name: "lan", Addrs: []string{"198.18.1.1/24"}}, lab.End{Node: host, Name: "eth0", Addrs: []string{"198.18.1.2/24"}}))
		Check(t, host.AddRoute("0.0.0.0/0", "198.18.1.1"))
		m.start(mode, map[int]string{1: "[[interface]]\nname = 'lan'"})
		answers := make(chan string, 2)
		for _, from := range []*lab.Node{host, m.nodes[2]} {
			go func() { out, _ := Ping(t, from, meshAddr(99), "-W", "60"); answers <- out }()
		}

		received := NewSink(t, m.nodes[3])
		Send(t, UDPSocket(t, host, 0), meshAddr(3), 5, 100)
		received.Await(t, 5)
		// One-way traffic, forwarded at 1 and 2 and received by 3's kernel, outlasts a route's first lifetime.
		stop, first := Steady(t, host, meshAddr(3), 10), time.Now()
		Eventually(t, func() error { return Expect(time.Since(first) > 8*time.Second, "too early") })
		if log := m.routers[1].Output(); strings.Contains(log, `route ended" destination=`+meshAddr(3)) {
			t.Errorf("the route ended under traffic")
		}
		received.Await(t, 5+stop())
		m.awaitNextHop(1, 3, 0)
		for range 2 {
			if out := <-answers; !strings.Contains(out, "Destination Host Unreachable") {
				t.Errorf("a ping to nobody printed\n%s", out)
			}
		}
	})
}

func TestAODVAvoidsAFadingLink(t *testing.T) {
	t.Parallel()
	m := newMesh(t, "/32", [2]int{1, 2}, [2]int{2, 4}, [2]int{1, 3}, [2]int{3, 4})
	const rd = "variant = 'rd'"
	m.start(dataplane.XDP, map[int]string{1: rd, 2: rd, 3: rd, 4: rd})
	if notice := Get[api.AODV](m.routers[1], "/aodv").Notice; !strings.Contains(notice, "plain AODV") {
		t.Errorf("without a signal the notice is %q", notice)
	}
	firstPing(t, m.nodes[1], meshAddr(4))
	Steady(t, m.nodes[1], meshAddr(4), 10)
	relay := m.nextHop(1, 4)
	Eventually(t, func() error {
		m.routers[4].CLI("aodv", "signal", meshAddr(relay), "--dbm", "-90")
		m.routers[relay].CLI("aodv", "signal", meshAddr(4), "--dbm", "-90")
		return Expect(m.nextHop(1, 4) == 5-relay, "the route still takes the weak link")
	})
	_, err := m.routers[1].Try("aodv", "signal", meshAddr(77), "--dbm", "-90")
	WantError(t, err, "not an AODV neighbour")
}

func TestAODVReloads(t *testing.T) {
	t.Parallel()
	m := newMesh(t, "/32", [2]int{1, 2})
	off, on := m.portsConfig(1, dataplane.XDP), m.config(1, dataplane.XDP, "")
	r := StartRouter(t, m.nodes[1], off)
	other := StartRouter(t, m.nodes[2], m.config(2, dataplane.XDP, ""))
	WantError(t, r.Reload(strings.Replace(on, `["to2"]`, `["lo"]`, 1)), "not a port")
	WantError(t, r.Reload(strings.Replace(on, ".64.0/", ".65.0/", 1)), "no address in 198.18.65.0/24")
	WantError(t, r.Reload(on+"weak_signal = 3"), "aodv.weak_signal")
	Check(t, r.Reload(on))
	firstPing(t, m.nodes[1], meshAddr(2))
	Check(t, r.Reload(on+"variant = 'r-ext'\nrange = 100"))
	if s := Get[api.AODV](r, "/aodv"); s.Variant != "r-ext" || !strings.Contains(s.Notice, "no position") {
		t.Errorf("after a reload: %+v", s)
	}
	WantError(t, r.Reload(strings.Replace(on, "/24", "/23", 1)), "needs a restart")
	Check(t, r.Reload(off), other.Stop())
	for _, node := range m.nodes {
		Eventually(t, func() error {
			left := IP(t, node, "route") + IP(t, node, "link")
			return Expect(!strings.Contains(left, "198.18.64") && !strings.Contains(left, "carom-aodv"), "left behind:\n%s", left)
		})
	}
}
