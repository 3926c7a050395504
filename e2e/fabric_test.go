package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/fabriclab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// fabric is a topology of live routers.
type fabric struct {
	*fabriclab.Fabric
	Topology *topology.Topology
	t        testing.TB
	routers  []*router
}

// buildFabric joins so many routers, each with a host, by cables of cost 10.
func buildFabric(t testing.TB, routers int, cables ...[2]int) *fabric {
	t.Helper()
	return buildFabricWith(t, routers, func(*fabriclab.Network) {}, cables...)
}

// buildFabricWith lets the caller change the network's demands, capacities and settings first.
func buildFabricWith(t testing.TB, routers int, edit func(*fabriclab.Network), cables ...[2]int) *fabric {
	t.Helper()
	planned, network := &topology.Topology{}, fabriclab.Network{}
	for i := range routers {
		name := fmt.Sprint("198.18.0.", i+1)
		planned.Routers = append(planned.Routers, topology.Router{Name: name, Ingress: 1, Egress: 1})
		network.Routers = append(network.Routers, fabriclab.Router{Name: name, Ingress: 1, Egress: 1})
	}
	for i, c := range cables {
		for _, ends := range [][2]int{c, {c[1], c[0]}} {
			planned.Links = append(planned.Links, topology.Link{From: ends[0], To: ends[1], Cost: 10, Capacity: 1, Cable: fmt.Sprint(i)})
			network.Links = append(network.Links, fabriclab.Link{From: ends[0], To: ends[1], Cost: 10, Capacity: 1})
		}
	}
	network.Cables = planned.Cables()
	edit(&network)
	for i, r := range network.Routers {
		planned.Routers[i].Ingress, planned.Routers[i].Egress = r.Ingress, r.Egress
	}
	for i, l := range network.Links {
		planned.Links[i].Capacity = l.Capacity
	}
	built, err := fabriclab.Build(labtest.New(t), network)
	check(t, err)
	return &fabric{built, planned, t, make([]*router, routers)}
}

// Measure sends one of the planner's matrices.
func (f *fabric) Measure(ctx context.Context, matrix []plan.Demand, packets int) (fabriclab.Measurement, error) {
	var demands []fabriclab.Demand
	for _, d := range matrix {
		demands = append(demands, fabriclab.Demand(d))
	}
	return f.Fabric.Measure(ctx, demands, packets)
}

var ring = [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 0}}

func (f *fabric) start(site int, settings string) {
	f.t.Helper()
	f.routers[site] = startRouter(f.t, f.Sites[site].Node, f.Config(site, settings))
	f.Sites[site].Router = f.routers[site].Router
}

func (f *fabric) startAll(settings string) {
	f.t.Helper()
	for site := range f.Sites {
		f.start(site, settings)
	}
	check(f.t, f.Await(f.t.Context()))
}

func (f *fabric) reloadAll(settings string) {
	f.t.Helper()
	for site, r := range f.routers {
		if r != nil {
			check(f.t, r.reload(f.Config(site, settings)))
		}
	}
}

// port names the port from one site to another.
func (f *fabric) port(from, to int) string {
	return f.Ports[slices.IndexFunc(f.Topology.Links, func(l topology.Link) bool { return l.From == from && l.To == to })]
}

func (f *fabric) addr(site int) string { return f.Sites[site].HostAddr.String() }

func (f *fabric) area(site int) api.BalancedArea {
	return get[api.Balance](f.routers[site], "/balance").Areas[0]
}

// agrees waits until all have the same digest for so many routers, other than old, and returns it.
func (f *fabric) agrees(routers int, old string) string {
	f.t.Helper()
	eventually(f.t, func() error {
		if err := f.Converged(f.t.Context(), routers); err != nil {
			return err
		}
		return expect(f.area(0).Digest != old && f.area(0).Digest != "", "the digest is still %q", old)
	})
	return f.area(0).Digest
}

// delivers waits until 200 flows from one site's host all reach another's.
func (f *fabric) delivers(from, to int) {
	f.t.Helper()
	eventually(f.t, func() error {
		m, err := f.Measure(f.t.Context(), []plan.Demand{{From: from, To: to, Rate: 1}}, 200)
		return expect(err == nil && m.Delivered == m.Sent, "%d of %d arrived: %v", m.Delivered, m.Sent, err)
	})
}

// matchesPlan sends a permutation, and compares every link's load with the planner's.
func (f *fabric) matchesPlan(scheme plan.Scheme) {
	f.t.Helper()
	p, err := plan.Solve(f.t.Context(), f.Topology, scheme)
	check(f.t, err)
	var matrix []plan.Demand
	for i := range f.Sites {
		matrix = append(matrix, plan.Demand{From: i, To: (i + 2) % len(f.Sites), Rate: 1})
	}
	want, err := p.LinkLoads(f.t.Context(), matrix)
	check(f.t, err)
	eventually(f.t, func() error {
		m, err := f.Measure(f.t.Context(), matrix, 3000*len(matrix))
		check(f.t, err)
		near := func(a, b float64) bool { return math.Abs(a-b) < 0.06 }
		return expect(m.Delivered == m.Sent && slices.EqualFunc(m.Loads, want, near), "%s: %d of %d arrived, with loads\n%.2f, want\n%.2f", scheme, m.Delivered, m.Sent, m.Loads, want)
	})
}

// The fabric has parallel cables, and mixes the two modes.
func TestEverySchemeLoadsLinksAsPlanned(t *testing.T) {
	t.Parallel()
	f := buildFabric(t, 5, [2]int{0, 1}, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{4, 0}, [2]int{1, 3})
	settings := func(site int, balance string) string {
		return fmt.Sprintf("dataplane.mode = %q\nbalance = { %s }", []string{"xdp", "nfqueue"}[site%2], balance)
	}
	for site := range f.Sites {
		f.start(site, settings(site, `scheme = "off"`))
	}
	check(t, f.Await(t.Context()))
	f.matchesPlan(plan.ECMP)
	digest := ""
	for _, c := range []struct {
		scheme plan.Scheme
		more   string
	}{{plan.LBECR, ""}, {plan.LBSPR, `, encap = "lsrr"`}, {plan.LBPair, ""}, {plan.Valiant, `, split = "packet"`}} {
		for site, r := range f.routers {
			check(t, r.reload(f.Config(site, settings(site, fmt.Sprintf("scheme = %q%s", c.scheme, c.more)))))
		}
		digest = f.agrees(5, digest)
		f.matchesPlan(c.scheme)
	}
	if out := f.routers[0].cli("show", "balance"); !strings.Contains(out, digest) || !strings.Contains(out, "critical link") {
		t.Error(out)
	}
	f.routers[0].checkMetrics()
}

func TestTunnelsBehave(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		f := buildFabric(t, 4, ring...)
		a, b := f.Sites[0].Host, f.Sites[2].Host
		for _, hop := range [][2]int{{1, 2}, {2, 1}, {3, 2}, {2, 3}} {
			check(t, f.Sites[hop[0]].Node.SetMTU(f.port(hop[0], hop[1]), 1400))
		}
		settings := func(encap string) string {
			return fmt.Sprintf("dataplane.mode = %q\nbalance = { scheme = \"valiant\", encap = %q }", mode, encap)
		}
		f.startAll(settings("gre-udp"))
		got := newSink(t, b)
		check(t, b.Sysctl("net/ipv4/icmp_ratemask", "0"))
		for encap, decoded := range map[string]string{"gre-udp": "udp:gre:ip:tcp", "lsrr": "131"} {
			f.reloadAll(settings(encap))
			f.delivers(0, 2)
			// Only packets for the routers: the first few flows may all miss the tunnels.
			capture := f.routers[0].background("capture", "-n", "50", "--dst", "198.18.0.0/24", "-s", "200", "-i", f.port(0, 1))
			for range 24 { // enough flows to meet every intermediate
				ip(t, a, "route flush cache")
				transfer(t, a, b, f.addr(2), 1<<20)
			}
			check(t, os.WriteFile(f.Dir+"/capture", capture(), 0o600))
			fields := labtest.Run(t, a, "tshark", "-r", f.Dir+"/capture", "-T", "fields", "-e", "frame.protocols", "-e", "ip.opt.type")
			if !strings.Contains(fields, decoded) {
				t.Errorf("tshark finds no %s:\n%.500s", encap, fields)
			}
			// One flow stays in order, and large datagrams are fragmented to fit.
			before := int(got.count.Load())
			send(t, udpSocket(t, a, 0), f.addr(2), 100, 100)
			if got.await(t, before+100); got.reordered > 0 {
				t.Errorf("%s reordered %d datagrams", encap, got.reordered)
			}
			for _, size := range []string{"1372", "3000"} {
				reaches(t, a, f.addr(2), "-s", size, "-M", "dont")
			}
			// Every hop answers a traceroute, inside the tunnel too.
			eventually(t, func() error {
				hops := labtest.Run(t, a, "traceroute", "-n", "-q", "4", "-N", "1", "-w", "2", "-m", "6", f.addr(2))
				return expect(!strings.Contains(hops, "*") && strings.Contains(hops, " "+f.addr(2)+" "), "%s", hops)
			})
		}
		// A host cannot steer its packets, by either encapsulation.
		in, gateway, r := openWire(t, a, "eth0"), macOf(t, f.Sites[0].Node, "edge"), f.routers[0]
		before, inner := got.count.Load(), udp4(f.addr(0), f.addr(2), nil, []byte("smuggled"), nil)
		for _, router := range []string{"198.18.0.1", "198.18.0.2"} {
			in.send(gateway, udp4("198.18.0.4", router, nil, append([]byte{0, 0, 8, 0}, inner...), func(ip []byte) { be.PutUint16(ip[22:], 4754) }))
			in.send(gateway, udp4(f.addr(0), router, append([]byte{1, 131, 7, 4}, inner[16:20]...), []byte("smuggled"), nil))
		}
		eventually(t, func() error {
			drops := r.counters().Drops
			return expect(drops["tunnel_spoofed"] == 3 && drops["source_route"] == 1 && got.count.Load() == before, "drops: %v", drops)
		})
	})
}

func TestFabricFollowsChanges(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		f := buildFabric(t, 4, append(ring, [2]int{0, 2})...)
		settings := fmt.Sprintf("dataplane.mode = %q\nbalance.scheme = \"valiant\"", mode)
		f.startAll(settings)
		digest := f.agrees(4, "")
		check(t, f.routers[2].reload(strings.Replace(f.Config(2, settings), `egress = "1000000000"`, `egress = "3Gbit"`, 1)))
		digest = f.agrees(4, digest)
		f.delivers(0, 2)
		check(t, f.Sites[0].Node.SetUp(f.port(0, 2), false))
		digest = f.agrees(4, digest)
		f.delivers(0, 2)
		f.routers[1].Kill()
		f.routers[1], f.Sites[1].Router = nil, nil
		digest = f.agrees(3, digest)
		f.delivers(0, 2)
		// On a line, no detour helps.
		f.reloadAll(strings.Replace(settings, "valiant", "auto", 1))
		f.agrees(3, digest)
		before := f.routers[0].counters().Events["encapsulated"]
		if f.delivers(0, 2); f.area(0).State != "shortest-paths" || before == 0 || f.routers[0].counters().Events["encapsulated"] != before {
			t.Errorf("%+v", f.area(0))
		}
	})
}

// Router 2 of the line is FRR on plain Linux, with a short MTU behind it.
func TestFabricCrossesFRR(t *testing.T) {
	t.Parallel()
	f := buildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2})
	middle, a, b := f.Sites[1].Node, f.Sites[0].Host, f.Sites[2].Host
	check(t, middle.SetMTU(f.port(1, 2), 1400), f.Sites[2].Node.SetMTU(f.port(2, 1), 1400))
	for _, key := range []string{"ip_forward", "conf/all/accept_source_route", "conf/l0/accept_source_route", "conf/l1/accept_source_route"} {
		check(t, middle.Sysctl("net/ipv4/"+key, "1"))
	}
	check(t, middle.Sysctl("net/ipv4/icmp_ratemask", "0"))
	ports := strings.ReplaceAll(frrPort("l0", 10)+frrPort("l1", 10), "dead-interval 4", "dead-interval 6")
	peers.StartFRR(t, middle, peers.FRRConfig{OSPF: ports + "router ospf\n ospf router-id 198.18.0.2\n capability opaque\n"})
	for _, site := range []int{0, 2} {
		f.start(site, `balance.scheme = "valiant"`)
	}
	f.agrees(3, "")
	eventually(t, func() error { return expect(len(f.area(0).Intermediates) == 2, "%+v", f.area(0)) })
	for _, encap := range []string{"gre-udp", "lsrr"} {
		f.reloadAll(fmt.Sprintf("balance = { scheme = \"valiant\", encap = %q }", encap))
		reaches(t, a, f.addr(2))
		before := f.routers[2].counters().Events["decapsulated"]
		for range 16 {
			ip(t, a, "route flush cache")
			transfer(t, a, b, f.addr(2), 1<<19)
		}
		if f.routers[2].counters().Events["decapsulated"] == before {
			t.Errorf("no %s packet crossed", encap)
		}
	}
}

// Three routers share a bridge, and the ring is closed by a fourth.
func TestFabricOnABroadcastSegment(t *testing.T) {
	t.Parallel()
	f := buildFabric(t, 4, [2]int{1, 3}, [2]int{2, 3})
	hub := mustNode(t, f.Lab, "hub")
	for site := range 3 {
		check(t, lab.Connect(lab.End{Node: f.Sites[site].Node, Name: "lan", Addrs: []string{fmt.Sprintf("198.18.99.%d/24", site+1)}}, lab.End{Node: hub, Name: fmt.Sprint("h", site)}))
	}
	check(t, hub.Bridge("br0", "h0", "h1", "h2"))
	for site := range f.Sites {
		config := f.Config(site, `balance.scheme = "valiant"`)
		if site < 3 {
			config += "[[interface]]\nname = \"lan\"\ncapacity = \"2Gbit\"\nospf = { hello = \"1s\", dead = \"4s\", retransmit = \"1s\" }\n"
		}
		f.routers[site] = startRouter(t, f.Sites[site].Node, config)
		f.Sites[site].Router = f.routers[site].Router
	}
	// The same network for the planner. The segment's links come last.
	network := topology.Topology{Routers: append(slices.Clone(f.Topology.Routers), topology.Router{Name: "lan", Segment: true}), Links: slices.Clone(f.Topology.Links)}
	for site := range 3 {
		network.Links = append(network.Links, topology.Link{From: site, To: 4, Cost: 10, Capacity: 2}, topology.Link{From: 4, To: site, Capacity: 2})
	}
	p, err := plan.Solve(t.Context(), &network, plan.Valiant)
	check(t, err)
	matrix := []plan.Demand{{From: 0, To: 3, Rate: 1}}
	want, err := p.LinkLoads(t.Context(), matrix)
	check(t, err)
	f.agrees(4, "")
	eventually(t, func() error {
		if got := f.area(0).Utilisation; math.Abs(got-p.Utilisation) > 1e-9 {
			return fmt.Errorf("the router plans a utilisation of %v, and the planner %v", got, p.Utilisation)
		}
		m, err := f.Measure(t.Context(), matrix, 4000)
		return expect(err == nil && m.Delivered == m.Sent && slices.EqualFunc(m.Loads, want[:4], func(a, b float64) bool { return math.Abs(a-b) < 0.05 }),
			"loads %.2f, want %.2f: %v", m.Loads, want[:4], err)
	})
}

// Not parallel: it runs ten routers.
func TestFabricDemo(t *testing.T) {
	labtest.New(t)
	out, err := exec.CommandContext(t.Context(), binary, "demo", "fabric", "--json", "--packets", "30000").Output()
	var demo struct {
		Schemes map[string]struct {
			Planned         float64 `json:"planned_busiest"`
			Measured        float64 `json:"measured_busiest"`
			Sent, Delivered int
			Uniform         struct{ Hops float64 }
		}
	}
	check(t, err, json.Unmarshal(out, &demo))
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
		out, err := exec.Command(binary, append([]string{"lab", command, name}, args...)...).CombinedOutput()
		return string(out), expect(err == nil, "lab %s: %v: %s", command, err, out)
	}
	_, err := run("up", "no-such-generator:x=1")
	wantError(t, err, "no-such-generator")
	out, err := run("up", "hypercube:dim=1")
	defer run("down") //nolint:errcheck // it fails if the test got to its end
	if check(t, err); !strings.Contains(out, "198.19.0.10") {
		t.Error(out)
	}
	_, err = run("up", "hypercube:dim=1")
	wantError(t, err, "up already")
	_, err = run("exec", "h1", "ping", "-c", "1", "-W", "20", "198.19.0.10")
	check(t, err)
	if out, err = run("exec", "r2", "carom", "show", "balance"); !strings.Contains(out, "2 routers") {
		t.Error(out, err)
	}
	_, err = run("exec", "h1", "ping", "-c", "1", "-W", "20", "-M", "do", "-s", "1452", "2001:db8:2::2")
	check(t, err)
	if out, err = run("send", "uniform", "-6", "--size=1500", "--packets=2000"); !strings.Contains(out, "2000 of 2000") {
		t.Error(out, err)
	}
	_, err = run("cut", "r1", "r2")
	check(t, err)
	if out, err = run("loads"); strings.Count(out, "cut") != 2 {
		t.Error(out, err)
	}
	_, err = run("send", "worst")
	wantError(t, err, "partitioned", "lab mend")
	_, err = run("mend", "r2", "r1")
	check(t, err)
	_, err = run("exec", "h1", "ping", "-c", "1", "-W", "5", "2001:db8:2::2")
	check(t, err)
	_, err = run("down")
	check(t, err)
	_, err = run("exec", "r1", "true")
	wantError(t, err, "not up")
}

// Router 3 announces a prefix of each family over iBGP, between router IDs that OSPF resolves.
func TestBGPDestinationsAreBalanced(t *testing.T) {
	t.Parallel()
	f := buildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0})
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
		check(t, os.WriteFile(fmt.Sprintf("%s/gobgp%d.toml", f.Dir, site), []byte(speaker), 0o600),
			s.Node.AddAddr("edge", fmt.Sprintf("2001:db8:%d::1/64", 10+site)),
			s.Host.AddAddr("eth0", fmt.Sprintf("2001:db8:%d::2/64", 10+site)), s.Host.AddRoute("::/0", fmt.Sprintf("2001:db8:%d::1", 10+site)))
		settings := fmt.Sprintf("balance.scheme = \"valiant\"\nbgp = { config = \"gobgp%d.toml\", announce = [\"2001:db8:%d::/48\", \"203.0.113.%[1]d/32\"] }", site, 10+site)
		f.start(site, settings)
	}
	check(t, f.Sites[2].Host.AddAddr("lo", "203.0.113.2/32"))
	f.routers[2].cli("route", "add", "203.0.113.2", "via", f.addr(2))
	check(t, f.Await(t.Context()))
	got, sent := newSink(t, f.Sites[2].Host), 0
	for _, to := range []string{"203.0.113.2", "2001:db8:12::2"} {
		for _, r := range f.routers[:2] {
			eventually(t, func() error {
				return expect(r.routeTo(to) != nil && r.routeTo(to).Source == "bgp", "no BGP route to %s", to)
			})
		}
		before := f.routers[1].counters().Events["decapsulated"]
		for range 90 {
			send(t, udpSocket(t, f.Sites[0].Host, 0), to, 1, 8)
			sent++
		}
		if got.await(t, sent); f.routers[1].counters().Events["decapsulated"] < before+10 {
			t.Errorf("traffic to %s did not bounce off the third router", to)
		}
	}
	reaches(t, f.Sites[0].Host, "2001:db8:12::2")
	transfer(t, f.Sites[0].Host, f.Sites[2].Host, "2001:db8:12::2", 4<<20)
}
