package speaker

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

func eventually(t testing.TB, check func() error) {
	t.Helper()
	labtest.Eventually(t, 60*time.Second, check)
}

// together runs subtests all at once. They mostly wait, so the limit that
// t.Parallel takes from the number of CPUs would only slow them.
func together(t *testing.T, tests map[string]func(*testing.T)) {
	var wg sync.WaitGroup
	for name, test := range tests {
		wg.Go(func() { t.Run(name, test) })
	}
	wg.Wait()
}

// routerNode adds a forwarding node with the address 198.18.255.n.
func routerNode(t testing.TB, l *lab.Lab, n int) *lab.Node {
	node := labtest.Node(t, l, fmt.Sprint("r", n))
	labtest.Check(t, node.Sysctl("net/ipv4/ip_forward", "1"), node.AddAddr("lo", fmt.Sprintf("198.18.255.%d/32", n)))
	return node
}

func connect(t testing.TB, name string, a *lab.Node, aAddr string, b *lab.Node, bAddr string) {
	labtest.Check(t, lab.Connect(lab.End{Node: a, Name: name, Addrs: []string{aAddr}}, lab.End{Node: b, Name: name, Addrs: []string{bAddr}}))
}

// Timers for each implementation, and a point-to-point interface with them.
const (
	fast     = `hello = "1s", dead = "4s", retransmit = "1s"`
	p2p      = `network = "point-to-point", ` + fast
	birdFast = "hello 1; dead 4; wait 4; retransmit 2;"
	frrP2P   = "ip ospf network point-to-point"
)

func frrInterface(name string, area int, lines ...string) string {
	return fmt.Sprintf("interface %s\n ip ospf hello-interval 1\n ip ospf dead-interval 4\n ip ospf retransmit-interval 2\n ip ospf cost 10\n %s\n ip ospf area %d\nexit\n",
		name, strings.Join(lines, "\n "), area)
}

func startFRR(t testing.TB, node *lab.Node, n int, interfaces string, lines ...string) *peers.FRR {
	return peers.StartFRR(t, node, peers.FRRConfig{OSPF: fmt.Sprintf(
		"%srouter ospf\n ospf router-id 198.18.255.%d\n timers throttle spf 0 50 500\n timers throttle lsa all 1100\n %s\n", interfaces, n, strings.Join(lines, "\n "))})
}

func startBIRD(t testing.TB, node *lab.Node, n int, area, interfaces, static string) *peers.BIRD {
	export := "none"
	if static != "" {
		export = "where source = RTS_STATIC"
	}
	return peers.StartBIRD(t, node, fmt.Sprintf(`router id 198.18.255.%d;
protocol device {}
protocol kernel { merge paths; ipv4 { export where source != RTS_STATIC; }; }
protocol static { ipv4; %s }
protocol ospf v2 { ipv4 { export %s; }; area %s { stubnet 198.18.255.%[1]d/32; %[5]s }; }`, n, static, export, area, interfaces))
}

func parseConfig(t testing.TB, n int, text string) ospf.Config {
	var file struct {
		V3   bool
		OSPF ospf.GlobalConfig
		If   map[string]ospf.InterfaceConfig
	}
	if !strings.Contains(text, "stub_router") {
		text += "\nospf.stub_router = { on_startup = \"0s\", on_shutdown = \"0s\" }"
	}
	labtest.Check(t, toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&file))
	version := map[bool]ospf.Version{true: ospf.V3}[file.V3]
	return ospf.Config{Version: version, RouterID: wire.IDOf(netip.AddrFrom4([4]byte{198, 18, 255, byte(n)})),
		Global: file.OSPF, Interfaces: file.If}
}

// carom is a speaker that follows a node's links and programs its kernel.
type carom struct {
	*Speaker
	stop func()
}

func startCarom(t testing.TB, l *lab.Lab, node *lab.Node, n int, config string) *carom {
	s, err := New(parseConfig(t, n, config), Options{
		InNamespace: node.Do, SequenceFile: filepath.Join(l.Dir, node.Name+".seq"),
		OnRoutes: func(routes []ospf.Route) { install(node, routes) },
	})
	labtest.Check(t, err)
	s.SetRouterIDLocal(true)
	ns, err := netns.GetFromPath(node.Path())
	labtest.Check(t, err)
	defer ns.Close()
	ctx, cancel := context.WithCancel(context.Background())
	updates := make(chan netlink.LinkUpdate, 64)
	labtest.Check(t, netlink.LinkSubscribeWithOptions(updates, ctx.Done(), netlink.LinkSubscribeOptions{Namespace: &ns, ListExisting: true}))
	go func() {
		for u := range updates {
			a := u.Attrs()
			link := ospf.Link{
				Name: a.Name, Index: a.Index, MTU: a.MTU, Up: a.RawFlags&unix.IFF_LOWER_UP != 0, Loopback: a.Name == "lo",
			}
			addrs, _ := node.Netlink.AddrList(u.Link, netlink.FAMILY_ALL)
			for _, addr := range addrs {
				link.Addrs = append(link.Addrs, ospf.Address{Prefix: netip.MustParsePrefix(addr.IPNet.String())})
			}
			s.SetLink(link)
		}
	}()
	done := make(chan error, 1)
	go func() { done <- s.Run(ctx) }()
	c := &carom{s, sync.OnceFunc(func() { cancel(); labtest.Check(t, <-done) })}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("neighbours %+v\ncounters %+v", s.Neighbors(), s.Counters())
		}
		c.crash()
	})
	return c
}

// crash stops the speaker without a word to its neighbours.
func (c *carom) crash() {
	c.changeInterfaces(func(now time.Time) {
		for _, name := range c.names {
			c.router.SetLink(now, ospf.Link{Name: name})
		}
	})
	c.stop()
}

// install ignores errors, since the kernel drops routes with their link.
func install(node *lab.Node, routes []ospf.Route) {
	for _, r := range routes {
		route := &netlink.Route{Dst: &net.IPNet{IP: r.Prefix.Addr().AsSlice(),
			Mask: net.CIDRMask(r.Prefix.Bits(), r.Prefix.Addr().BitLen())}, Priority: 20}
		if r.Discard {
			route.Type = unix.RTN_BLACKHOLE
		}
		for _, h := range r.NextHops {
			hop := &netlink.NexthopInfo{LinkIndex: h.Index, Gw: h.Addr.AsSlice()}
			if h.OnLink {
				hop.Flags = int(netlink.FLAG_ONLINK)
			}
			route.MultiPath = append(route.MultiPath, hop)
		}
		if r.Withdrawn() {
			_ = node.Netlink.RouteDel(route)
		} else {
			_ = node.Netlink.RouteReplace(route)
		}
	}
}

func (c *carom) full(want int) error {
	if got := c.Counters().FullNeighbors; got != want {
		return fmt.Errorf("%d full neighbours, want %d: %+v", got, want, c.Neighbors())
	}
	return nil
}

func equal(what string, got, want []string) error {
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		return fmt.Errorf("%s:\n%s\nwant:\n%s", what, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	return nil
}

// lsaRow matches ID, router, age, sequence and checksum in FRR's listing, and
// with age and sequence swapped in BIRD's.
var lsaRow = regexp.MustCompile(`(\d+\.\d+\.\d+\.\d+) +(\d+\.\d+\.\d+\.\d+) +(?:(\d+) 0x)?([0-9a-f]{8}) +(?:(\d+) +|0x)([0-9a-f]{4})`)

// sameDatabase compares a peer's listing with our live LSAs of some areas, in
// which "" stands for the AS.
func (c *carom) sameDatabase(listing string, err error, areas ...string) error {
	var ours, theirs []string
	for _, l := range c.Database() {
		if l.AgeSeconds < wire.MaxAge && slices.Contains(areas, l.Area) {
			ours = append(ours, fmt.Sprint(l.ID, " ", l.Router, " ", l.Sequence, " ", l.Checksum))
		}
	}
	for _, m := range lsaRow.FindAllStringSubmatch(listing, -1) {
		if age, _ := strconv.Atoi(m[3] + m[5]); age < wire.MaxAge {
			theirs = append(theirs, fmt.Sprint(m[1], " ", m[2], " 0x", m[4], " 0x", m[6]))
		}
	}
	return errors.Join(err, equal("the peer's database", theirs, ours))
}

func (c *carom) sameAsFRR(f *peers.FRR, areas ...string) error {
	listing, err := f.Query("ospfd", "show ip ospf database")
	return c.sameDatabase(listing, err, areas...)
}

func (c *carom) sameAsBIRD(b *peers.BIRD, areas ...string) error {
	listing, err := b.Query("show ospf lsadb")
	return c.sameDatabase(listing, err, areas...)
}

// reach sends a datagram between two routers' own addresses and back.
func reach(a *lab.Node, from int, b *lab.Node, to int) error {
	near, err := listen(a, from)
	if err != nil {
		return err
	}
	defer near.Close()
	far, err := listen(b, to)
	if err != nil {
		return err
	}
	defer far.Close()
	for _, way := range [][2]*net.UDPConn{{near, far}, {far, near}} {
		if _, err := way[0].WriteTo([]byte{1}, way[1].LocalAddr()); err != nil {
			return err
		}
		_ = way[1].SetReadDeadline(time.Now().Add(300 * time.Millisecond))
		if _, err := way[1].Read(make([]byte, 1)); err != nil {
			return err
		}
	}
	return nil
}

func listen(node *lab.Node, n int) (conn *net.UDPConn, err error) {
	err = node.Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(198, 18, 255, byte(n))})
		return err
	})
	return conn, err
}
