package balancing

import (
	"encoding/json"
	"fmt"
	"math"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

var ring = [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 0}}

// port names the port from one site to another.
func port(f *Fabric, from, to int) string {
	return f.Ports[slices.IndexFunc(f.Topology.Links, func(l topology.Link) bool { return l.From == from && l.To == to })]
}

func area(f *Fabric, site int) api.BalancedArea {
	return Get[api.Balance](f.Routers[site], "/balance").Areas[0]
}

// agrees waits until all have the same digest for so many routers, other than old, and returns it.
func agrees(f *Fabric, routers int, old string) string {
	f.T.Helper()
	Eventually(f.T, func() error {
		if err := f.Converged(f.T.Context(), routers); err != nil {
			return err
		}
		return Expect(area(f, 0).Digest != old && area(f, 0).Digest != "", "the digest is still %q", old)
	})
	return area(f, 0).Digest
}

// delivers waits until 200 flows from one site's host all reach another's.
func delivers(f *Fabric, from, to int) {
	f.T.Helper()
	Eventually(f.T, func() error {
		m, err := f.Measure(f.T.Context(), []plan.Demand{{From: from, To: to, Rate: 1}}, 200)
		return Expect(err == nil && m.Delivered == m.Sent, "%d of %d arrived: %v", m.Delivered, m.Sent, err)
	})
}

// The fabric has parallel cables, and mixes the two modes.
func TestEverySchemeLoadsLinksAsPlanned(t *testing.T) {
	t.Parallel()
	f := BuildFabric(t, 5, [2]int{0, 1}, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{4, 0}, [2]int{1, 3})
	settings := func(site int, balance string) string {
		return fmt.Sprintf("dataplane.mode = %q\nbalance = { %s }", []string{"xdp", "nfqueue"}[site%2], balance)
	}
	for site := range f.Sites {
		f.StartSite(site, settings(site, `scheme = "off"`))
	}
	Check(t, f.Await(t.Context()))
	f.MatchesPlan(plan.ECMP)
	digest := ""
	for _, c := range []struct {
		scheme plan.Scheme
		more   string
	}{{plan.LBECR, ""}, {plan.LBSPR, `, encap = "lsrr"`}, {plan.LBPair, ""}, {plan.Valiant, `, split = "packet"`}} {
		for site, r := range f.Routers {
			Check(t, r.Reload(f.Config(site, settings(site, fmt.Sprintf("scheme = %q%s", c.scheme, c.more)))))
		}
		digest = agrees(f, 5, digest)
		f.MatchesPlan(c.scheme)
	}
	if out := f.Routers[0].CLI("show", "balance"); !strings.Contains(out, digest) || !strings.Contains(out, "critical link") {
		t.Error(out)
	}
	f.Routers[0].CheckMetrics()
}

func TestTunnelsBehave(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		f := BuildFabric(t, 4, ring...)
		a, b := f.Sites[0].Host, f.Sites[2].Host
		for _, hop := range [][2]int{{1, 2}, {2, 1}, {3, 2}, {2, 3}} {
			Check(t, f.Sites[hop[0]].Node.SetMTU(port(f, hop[0], hop[1]), 1400))
		}
		settings := func(encap string) string {
			return fmt.Sprintf("dataplane.mode = %q\nbalance = { scheme = \"valiant\", encap = %q }", mode, encap)
		}
		f.StartAll(settings("gre-udp"))
		got := NewSink(t, b)
		Check(t, b.Sysctl("net/ipv4/icmp_ratemask", "0"))
		for encap, decoded := range map[string]string{"gre-udp": "udp:gre:ip:tcp", "lsrr": "131"} {
			f.ReloadAll(settings(encap))
			delivers(f, 0, 2)
			// Only packets for the routers: the first few flows may all miss the tunnels.
			capture := f.Routers[0].Background("capture", "-n", "50", "--dst", "198.18.0.0/24", "-s", "200", "-i", port(f, 0, 1))
			for range 24 { // enough flows to meet every intermediate
				IP(t, a, "route flush cache")
				Transfer(t, a, b, f.Addr(2), 1<<20)
			}
			Check(t, os.WriteFile(f.Dir+"/capture", capture(), 0o600))
			fields := labtest.Run(t, a, "tshark", "-r", f.Dir+"/capture", "-T", "fields", "-e", "frame.protocols", "-e", "ip.opt.type")
			if !strings.Contains(fields, decoded) {
				t.Errorf("tshark finds no %s:\n%.500s", encap, fields)
			}
			// One flow stays in order, and large datagrams are fragmented to fit.
			before := int(got.Count.Load())
			Send(t, UDPSocket(t, a, 0), f.Addr(2), 100, 100)
			if got.Await(t, before+100); got.Reordered > 0 {
				t.Errorf("%s reordered %d datagrams", encap, got.Reordered)
			}
			for _, size := range []string{"1372", "3000"} {
				Reaches(t, a, f.Addr(2), "-s", size, "-M", "dont")
			}
			// Every hop answers a traceroute, inside the tunnel too.
			Eventually(t, func() error {
				hops := labtest.Run(t, a, "traceroute", "-n", "-q", "4", "-N", "1", "-w", "2", "-m", "6", f.Addr(2))
				return Expect(!strings.Contains(hops, "*") && strings.Contains(hops, " "+f.Addr(2)+" "), "%s", hops)
			})
		}
		// A host cannot steer its packets, by either encapsulation.
		in, gateway, r := OpenWire(t, a, "eth0"), MACOf(t, f.Sites[0].Node, "edge"), f.Routers[0]
		before, inner := got.Count.Load(), UDP4(f.Addr(0), f.Addr(2), nil, []byte("smuggled"), nil)
		for _, router := range []string{"198.18.0.1", "198.18.0.2"} {
			in.Send(gateway, UDP4("198.18.0.4", router, nil, append([]byte{0, 0, 8, 0}, inner...), func(ip []byte) { BE.PutUint16(ip[22:], 4754) }))
			in.Send(gateway, UDP4(f.Addr(0), router, append([]byte{1, 131, 7, 4}, inner[16:20]...), []byte("smuggled"), nil))
		}
		Eventually(t, func() error {
			drops := r.Counters().Drops
			return Expect(drops["tunnel_spoofed"] == 3 && drops["source_route"] == 1 && got.Count.Load() == before, "drops: %v", drops)
		})
	})
}

func TestFabricFollowsChanges(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		f := BuildFabric(t, 4, append(ring, [2]int{0, 2})...)
		settings := fmt.Sprintf("dataplane.mode = %q\nbalance.scheme = \"valiant\"", mode)
		f.StartAll(settings)
		digest := agrees(f, 4, "")
		Check(t, f.Routers[2].Reload(strings.Replace(f.Config(2, settings), `egress = "1000000000"`, `egress = "3Gbit"`, 1)))
		digest = agrees(f, 4, digest)
		delivers(f, 0, 2)
		Check(t, f.Sites[0].Node.SetUp(port(f, 0, 2), false))
		digest = agrees(f, 4, digest)
		delivers(f, 0, 2)
		f.Routers[1].Kill()
		f.Routers[1], f.Sites[1].Router = nil, nil
		digest = agrees(f, 3, digest)
		delivers(f, 0, 2)
		// On a line, no detour helps.
		f.ReloadAll(strings.Replace(settings, "valiant", "auto", 1))
		agrees(f, 3, digest)
		before := f.Routers[0].Counters().Events["encapsulated"]
		if delivers(f, 0, 2); area(f, 0).State != "shortest-paths" || before == 0 || f.Routers[0].Counters().Events["encapsulated"] != before {
			t.Errorf("%+v", area(f, 0))
		}
	})
}

// Router 2 of the line is FRR on plain Linux, with a short MTU behind it.
func TestFabricCrossesFRR(t *testing.T) {
	t.Parallel()
	f := BuildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2})
	middle, a, b := f.Sites[1].Node, f.Sites[0].Host, f.Sites[2].Host
	Check(t, middle.SetMTU(port(f, 1, 2), 1400), f.Sites[2].Node.SetMTU(port(f, 2, 1), 1400))
	for _, key := range []string{"ip_forward", "conf/all/accept_source_route", "conf/l0/accept_source_route", "conf/l1/accept_source_route"} {
		Check(t, middle.Sysctl("net/ipv4/"+key, "1"))
	}
	Check(t, middle.Sysctl("net/ipv4/icmp_ratemask", "0"))
	ports := strings.ReplaceAll(FRRPort("l0", 10)+FRRPort("l1", 10), "dead-interval 4", "dead-interval 6")
	peers.StartFRR(t, middle, peers.FRRConfig{OSPF: ports + "router ospf\n ospf router-id 198.18.0.2\n capability opaque\n"})
	for _, site := range []int{0, 2} {
		f.StartSite(site, `balance.scheme = "valiant"`)
	}
	agrees(f, 3, "")
	Eventually(t, func() error { return Expect(len(area(f, 0).Intermediates) == 2, "%+v", area(f, 0)) })
	for _, encap := range []string{"gre-udp", "lsrr"} {
		f.ReloadAll(fmt.Sprintf("balance = { scheme = \"valiant\", encap = %q }", encap))
		Reaches(t, a, f.Addr(2))
		before := f.Routers[2].Counters().Events["decapsulated"]
		for range 16 {
			IP(t, a, "route flush cache")
			Transfer(t, a, b, f.Addr(2), 1<<19)
		}
		if f.Routers[2].Counters().Events["decapsulated"] == before {
			t.Errorf("no %s packet crossed", encap)
		}
	}
}

// Three routers share a bridge, and the ring is closed by a fourth.
func TestFabricOnABroadcastSegment(t *testing.T) {
	t.Parallel()
	f := BuildFabric(t, 4, [2]int{1, 3}, [2]int{2, 3})
	hub := labtest.Node(t, f.Lab, "hub")
	for site := range 3 {
		Check(t, lab.Connect(lab.End{Node: f.Sites[site].Node, Name: "lan", Addrs: []string{fmt.Sprintf("198.18.99.%d/24", site+1)}}, lab.End{Node: hub, Name: fmt.Sprint("h", site)}))
	}
	Check(t, hub.Bridge("br0", "h0", "h1", "h2"))
	for site := range f.Sites {
		config := f.Config(site, `balance.scheme = "valiant"`)
		if site < 3 {
			config += "[[interface]]\nname = \"lan\"\ncapacity = \"2Gbit\"\nospf = { hello = \"1s\", dead = \"4s\", retransmit = \"1s\" }\n"
		}
		f.Routers[site] = StartRouter(t, f.Sites[site].Node, config)
		f.Sites[site].Router = f.Routers[site].Router
	}
	// The same network for the planner. The segment's links come last.
	network := topology.Topology{Routers: append(slices.Clone(f.Topology.Routers), topology.Router{Name: "lan", Segment: true}), Links: slices.Clone(f.Topology.Links)}
	for site := range 3 {
		network.Links = append(network.Links, topology.Link{From: site, To: 4, Cost: 10, Capacity: 2}, topology.Link{From: 4, To: site, Capacity: 2})
	}
	p, err := plan.Solve(t.Context(), &network, plan.Valiant)
	Check(t, err)
	matrix := []plan.Demand{{From: 0, To: 3, Rate: 1}}
	want, err := p.LinkLoads(t.Context(), matrix)
	Check(t, err)
	agrees(f, 4, "")
	Eventually(t, func() error {
		if got := area(f, 0).Utilisation; math.Abs(got-p.Utilisation) > 1e-9 {
			return fmt.Errorf("the router plans a utilisation of %v, and the planner %v", got, p.Utilisation)
		}
		m, err := f.Measure(t.Context(), matrix, 4000)
		return Expect(err == nil && m.Delivered == m.Sent && slices.EqualFunc(m.Loads, want[:4], func(a, b float64) bool { return math.Abs(a-b) < 0.05 }),
			"loads %.2f, want %.2f: %v", m.Loads, want[:4], err)
	})
}

// Not parallel: it runs ten routers.
func TestFabricDemo(t *testing.T) {
	labtest.New(t)
	out, err := exec.CommandContext(t.Context(), Binary, "demo", "fabric", "--json", "--packets", "30000").Output()
	var demo struct {
		Schemes map[string]struct {
			Planned         float64 `json:"planned_busiest"`
			Measured        float64 `json:"measured_busiest"`
			Sent, Delivered int
			Uniform         struct{ Hops float64 }
		}
	}
	Check(t, err, json.Unmarshal(out, &demo))
	if pair, common := demo.Schemes["lb-pair"].Uniform.Hops, demo.Schemes["lb-ecr"].Uniform.Hops; !(pair < 0.9*common) {
		t.Errorf("uniform traffic crosses %v links under lb-pair, and %v under lb-ecr", pair, common)
	}
	for name, planned := range map[string]float64{"ecmp": 5, "lb-ecr": 20 / 7.4194, "lb-pair": 20 / 7.4194} {
		if s := demo.Schemes[name]; math.Abs(s.Planned-planned) > 1e-3 || math.Abs(s.Measured/planned-1) > 0.05 || s.Delivered != s.Sent {
			t.Errorf("%s: %+v", name, s)
		}
	}
}

func TestLabCommands(t *testing.T) {
	t.Parallel()
	labtest.New(t)
	name := fmt.Sprint("--name=test", os.Getpid())
	run := func(command string, args ...string) (string, error) {
		out, err := exec.Command(Binary, append([]string{"lab", command, name}, args...)...).CombinedOutput()
		return string(out), Expect(err == nil, "lab %s: %v: %s", command, err, out)
	}
	_, err := run("up", "no-such-generator:x=1")
	WantError(t, err, "no-such-generator")
	out, err := run("up", "hypercube:dim=1")
	defer run("down") //nolint:errcheck // it fails if the test got to its end
	if Check(t, err); !strings.Contains(out, "198.19.0.10") {
		t.Error(out)
	}
	_, err = run("up", "hypercube:dim=1")
	WantError(t, err, "up already")
	_, err = run("exec", "h1", "ping", "-c", "1", "-W", "20", "198.19.0.10")
	Check(t, err)
	if out, err = run("exec", "r2", "carom", "show", "balance"); !strings.Contains(out, "2 routers") {
		t.Error(out, err)
	}
	_, err = run("exec", "h1", "ping", "-c", "1", "-W", "20", "-M", "do", "-s", "1452", "2001:db8:2::2")
	Check(t, err)
	if out, err = run("send", "uniform", "-6", "--size=1500", "--packets=2000"); !strings.Contains(out, "2000 of 2000") {
		t.Error(out, err)
	}
	_, err = run("cut", "r1", "r2")
	Check(t, err)
	if out, err = run("loads"); strings.Count(out, "cut") != 2 {
		t.Error(out, err)
	}
	_, err = run("send", "worst")
	WantError(t, err, "partitioned", "lab mend")
	_, err = run("mend", "r2", "r1")
	Check(t, err)
	_, err = run("exec", "h1", "ping", "-c", "1", "-W", "5", "2001:db8:2::2")
	Check(t, err)
	_, err = run("down")
	Check(t, err)
	_, err = run("exec", "r1", "true")
	WantError(t, err, "not up")
}

// Router 3 announces a prefix of each family over iBGP, between router IDs that OSPF resolves.
func TestBGPDestinationsAreBalanced(t *testing.T) {
	t.Parallel()
	f := BuildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0})
	for site, s := range f.Sites {
		speaker := fmt.Sprintf("[global.config]\nas = 64500\nrouter-id = \"%s\"\n", s.ID)
		for _, peer := range f.Sites {
			if peer != s {
				speaker += fmt.Sprintf(`[[neighbors]]
config = { neighbor-address = "%s", peer-as = 64500 }
transport.config = { local-address = "%s" }
timers.config = { connect-retry = 1, idle-hold-time-after-reset = 1 }
afi-safis = [{ config = { afi-safi-name = "ipv4-unicast" } }, { config = { afi-safi-name = "ipv6-unicast" } }]
`, peer.ID, s.ID)
			}
		}
		Check(t, os.WriteFile(fmt.Sprintf("%s/gobgp%d.toml", f.Dir, site), []byte(speaker), 0o600),
			s.Node.AddAddr("edge", fmt.Sprintf("2001:db8:%d::1/64", 10+site)),
			s.Host.AddAddr("eth0", fmt.Sprintf("2001:db8:%d::2/64", 10+site)), s.Host.AddRoute("::/0", fmt.Sprintf("2001:db8:%d::1", 10+site)))
		settings := fmt.Sprintf("balance.scheme = \"valiant\"\nbgp = { config = \"gobgp%d.toml\", announce = [\"2001:db8:%d::/48\", \"203.0.113.%[1]d/32\"] }", site, 10+site)
		f.StartSite(site, settings)
	}
	Check(t, f.Sites[2].Host.AddAddr("lo", "203.0.113.2/32"))
	f.Routers[2].CLI("route", "add", "203.0.113.2", "via", f.Addr(2))
	Check(t, f.Await(t.Context()))
	got, sent := NewSink(t, f.Sites[2].Host), 0
	for _, to := range []string{"203.0.113.2", "2001:db8:12::2"} {
		for _, r := range f.Routers[:2] {
			Eventually(t, func() error {
				return Expect(r.RouteTo(to) != nil && r.RouteTo(to).Source == "bgp", "no BGP route to %s", to)
			})
		}
		before := f.Routers[1].Counters().Events["decapsulated"]
		for range 90 {
			Send(t, UDPSocket(t, f.Sites[0].Host, 0), to, 1, 8)
			sent++
		}
		if got.Await(t, sent); f.Routers[1].Counters().Events["decapsulated"] < before+10 {
			t.Errorf("traffic to %s did not bounce off the third router", to)
		}
	}
	Reaches(t, f.Sites[0].Host, "2001:db8:12::2")
	Transfer(t, f.Sites[0].Host, f.Sites[2].Host, "2001:db8:12::2", 4<<20)
}

// One host sends eight times what its edge declares, and the others keep to theirs.
func TestPolicedEdgesKeepTheGuarantee(t *testing.T) {
	t.Parallel()
	const declared, size = 1e6, 1000
	f := BuildFabric(t, 4, ring...)
	config := func(site int, police bool) string {
		return regexp.MustCompile(`"\d{7,}"`).ReplaceAllString(f.Config(site, fmt.Sprint("balance.split = \"packet\"\nbalance.police = ", police)), `"1Mbit"`)
	}
	for site, s := range f.Sites {
		f.Routers[site] = StartRouter(t, s.Node, config(site, false))
		s.Router = f.Routers[site].Router
		NewSink(t, s.Host)
	}
	Check(t, f.Await(t.Context()))
	agrees(f, 4, "")
	delivers(f, 0, 2)
	// busiest returns the highest load of a link over its capacity, of which the plan guarantees at most 1.
	busiest := func() (load float64) {
		sent := func() (bytes []uint64) {
			for _, r := range f.Routers {
				for _, port := range Get[[]api.Interface](r, "/interfaces")[1:] {
					bytes = append(bytes, port.TxBytes)
				}
			}
			return bytes
		}
		var sockets [4][]*net.UDPConn
		for i := range 4 * 32 {
			sockets[i%4] = append(sockets[i%4], UDPSocket(t, f.Sites[i%4].Host, 0))
		}
		start, before := time.Now(), sent()
		for n := 0; n < 200; time.Sleep(time.Millisecond) {
			for ; n < 200 && float64(n) < time.Since(start).Seconds()*declared/8/size; n++ {
				for site := range sockets {
					Send(t, sockets[site][n%32], f.Addr((site+2)%4), []int{8, 1, 1, 1}[site], size-28)
				}
			}
		}
		for i, after := range sent() {
			load = max(load, 8*float64(after-before[i])/time.Since(start).Seconds()/declared)
		}
		return load
	}
	var open float64
	Eventually(t, func() error { open = busiest(); return Expect(open > 2, "without policing the load is %.2f", open) })
	for site, r := range f.Routers {
		Check(t, r.Reload(config(site, true)))
	}
	// The headers of Ethernet and of the tunnel, and the burst, come on top.
	Eventually(t, func() error {
		load := busiest()
		t.Logf("the busiest link carries %.2f of its capacity without policing, and %.2f with it", open, load)
		return Expect(load < 1.15 && load > 0.5, "the load is %.2f", load)
	})
	if edge := Get[[]api.Filter](f.Routers[0], "/filters")[0].Rules[0]; edge.Rate != "1Mbit" || edge.Excess == 0 {
		t.Errorf("%+v", edge)
	}
}

// Valiant's scheme sends some of the flows from site 0 to site 2 by way of site 1.
func TestNonstopKeepsTunnelsGoing(t *testing.T) {
	t.Parallel()
	f := BuildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0})
	for i, link := range f.Topology.Links {
		labtest.Run(t, f.Sites[link.From].Node, "ethtool", "-K", f.Ports[i], "gro", "on")
	}
	for _, site := range f.Sites {
		labtest.Run(t, site.Host, "ethtool", "-K", "eth0", "gro", "on")
	}
	// Otherwise the others would notice the intermediate's death, and take shortest paths.
	labtest.Run(t, f.Sites[1].Node, "nft", "table inet watch { chain i { type filter hook input priority 0; tcp dport 4757 drop; }; }")
	settings := NonstopIn(t, f.Lab, "2m") + `balance = { scheme = "valiant", encap = "gre-udp" }`
	f.StartAll(settings)
	delivers(f, 0, 2)
	detoured := func() uint64 {
		l, err := f.Sites[1].Node.Netlink.LinkByName(port(f, 1, 2))
		Check(t, err)
		return l.Attrs().Statistics.TxPackets
	}
	// These routers receive on their own CPUs, and one that stalls while the sender's runs would overflow veth's ring of 256 frames.
	got := NewSink(t, f.Sites[2].Host)
	stop := Paced(t, f.Sites[0].Host, 2000, func(sent int) bool { return sent-int(got.Count.Load()) >= 200 }, f.Addr(2), f.Addr(2), f.Addr(2))
	goesOn := func() {
		t.Helper()
		before := detoured()
		Eventually(t, func() error { return Expect(detoured() > before+200, "the tunnel carries nothing") })
	}
	goesOn()
	for site := range 2 { // the ingress, and then the intermediate
		f.Routers[site].Kill()
		goesOn()
		f.StartSite(site, settings)
		f.Routers[site].AwaitTakeover()
		goesOn()
	}
	got.Await(t, stop())
}
