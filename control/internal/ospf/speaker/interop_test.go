package speaker

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"carom/control/internal/ospf"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

const frrLoopback = "interface lo\n ip ospf area 0\nexit\n"

func TestInterop(t *testing.T) {
	t.Parallel()
	together(t, map[string]func(*testing.T){
		"frr links": testFRRLinks, "bird links": testBIRDLinks, "mtu": testMTU, "externals": testExternals,
		"as dr":     func(t *testing.T) { testSegment(t, 200, "DR") },
		"as backup": func(t *testing.T) { testSegment(t, 7, "Backup") },
		"as other":  func(t *testing.T) { testSegment(t, 0, "DROther") },
		"areas":     testAreas, "cut and restart": testCutAndRestart,
	})
}

func key(algorithm, secret string) string {
	return fmt.Sprintf(`keys = [{ id = 7, algorithm = %q, secret = %q }]`, algorithm, secret)
}

// Parallel links to one peer try every kind of authentication and addressing.
func testFRRLinks(t *testing.T) {
	l := labtest.New(t)
	a, b := routerNode(t, l, 1), routerNode(t, l, 2)
	connect(t, "e0", a, "198.18.0.1/30", b, "198.18.0.2/30")
	connect(t, "e1", a, "198.18.1.0/31", b, "198.18.1.1/31")
	connect(t, "e2", a, "198.18.255.1/32", b, "198.18.255.2/32")
	f := startFRR(t, b, 2, frrLoopback+frrInterface("e0", 0, frrP2P, "ip ospf authentication", "ip ospf authentication-key plain")+
		frrInterface("e1", 0, frrP2P, "ip ospf authentication message-digest", "ip ospf message-digest-key 7 md5 sesame")+frrInterface("e2", 0, frrP2P))
	c := startCarom(t, l, a, 1, `if.e0 = { `+p2p+`, password = "plain" }
if.e1 = { `+p2p+`, `+key("md5", "sesame")+` }
if.e2 = { `+p2p+` }`)
	// This FRR lacks "capability opaque", so it must never hear of this LSA.
	labtest.Check(t, c.Originate(0, 200, 1, []byte("data")))
	eventually(t, func() error {
		for _, n := range c.Neighbors() {
			if n.Retransmissions > 0 {
				return fmt.Errorf("unacknowledged LSAs: %+v", n)
			}
		}
		return c.full(3)
	})
	c.Withdraw(0, 200, 1)
	for _, name := range []string{"e2", "e1", "e0"} { // each in turn is the only way
		for _, other := range []string{"e0", "e1", "e2"} {
			c.SetOverride(other, ospf.Override{Hide: other != name})
		}
		eventually(t, func() error {
			return errors.Join(c.full(3), c.routeVia("198.18.255.2/32", name), c.sameAsFRR(f, "0.0.0.0"), reach(a, 1, b, 2))
		})
	}
}

func (c *carom) routeVia(prefix string, interfaces ...string) error {
	var got []string
	for _, r := range c.Routes() {
		for _, h := range r.NextHops {
			if r.Prefix == prefix {
				got = append(got, h.Interface)
			}
		}
	}
	return equal("next hops of "+prefix, got, interfaces)
}

func testBIRDLinks(t *testing.T) {
	l := labtest.New(t)
	a, b := routerNode(t, l, 1), routerNode(t, l, 2)
	auths := map[string]string{"": "", `, password = "plain"`: `authentication simple; password "plain";`}
	for ours, theirs := range map[string]string{
		"md5": "keyed md5", "hmac-sha-1": "hmac sha1", "hmac-sha-256": "hmac sha256", "hmac-sha-384": "hmac sha384", "hmac-sha-512": "hmac sha512",
	} {
		auths[", "+key(ours, "sesame")] = `authentication cryptographic; password "sesame" { id 7; algorithm ` + theirs + `; };`
	}
	var config, interfaces string
	var names []string
	for ours, theirs := range auths {
		name := fmt.Sprint("e", len(names))
		connect(t, name, a, fmt.Sprintf("198.18.%d.0/31", len(names)), b, fmt.Sprintf("198.18.%d.1/31", len(names)))
		config += fmt.Sprintf("if.%s = { %s%s }\n", name, p2p, ours)
		interfaces += fmt.Sprintf("interface %q { type ptp; %s %s };\n", name, birdFast, theirs)
		names = append(names, name)
	}
	bird := startBIRD(t, b, 2, "0", interfaces, "")
	c := startCarom(t, l, a, 1, config)
	labtest.Check(t, c.Originate(0, 200, 1, make([]byte, 1000)))
	eventually(t, func() error {
		return errors.Join(c.full(len(names)), c.routeVia("198.18.255.2/32", names...), c.sameAsBIRD(bird, "0.0.0.0"), reach(a, 1, b, 2))
	})
}

// testSegment puts Carom, FRR and BIRD on one LAN, with Carom in the given state.
func testSegment(t *testing.T, priority int, state string) {
	l := labtest.New(t)
	lan := labtest.Node(t, l, "lan")
	var nodes [4]*lab.Node
	for n := 1; n <= 3; n++ {
		nodes[n] = routerNode(t, l, n)
		labtest.Check(t, lab.Connect(lab.End{Node: nodes[n], Name: "e0", Addrs: []string{fmt.Sprintf("198.18.0.%d/24", n)}}, lab.End{Node: lan, Name: fmt.Sprint("p", n)}))
	}
	labtest.Check(t, lan.Bridge("br0", "p1", "p2", "p3"))
	auth := map[string]struct{ ours, frr, bird string }{
		"DR": {", " + key("md5", "sesame"), "ip ospf authentication message-digest\n ip ospf message-digest-key 7 md5 sesame",
			`authentication cryptographic; password "sesame" { id 7; algorithm keyed md5; };`},
		"Backup": {`, password = "plain"`, "ip ospf authentication\n ip ospf authentication-key plain", `authentication simple; password "plain";`},
	}[state]
	// Whoever is elected first stays, so FRR becomes eligible only afterwards.
	f := startFRR(t, nodes[2], 2, frrLoopback+frrInterface("e0", 0, "ip ospf priority 0", auth.frr), "capability opaque")
	birdPriority := 10
	if state == "DR" {
		birdPriority = 0
	}
	bird := startBIRD(t, nodes[3], 3, "0", fmt.Sprintf(`interface "e0" { type broadcast; priority %d; %s %s };`, birdPriority, birdFast, auth.bird), "")
	config := func(priority int) string {
		return fmt.Sprintf("if.e0 = { %s, priority = %d%s }", fast, priority, auth.ours)
	}
	first := priority
	if state == "Backup" {
		first = 0
	}
	c := startCarom(t, l, nodes[1], 1, config(first))
	labtest.Check(t, c.Originate(0, 200, 1, []byte("unknown to both")))
	eventually(t, func() error {
		if c.Counters().FullNeighbors == 0 {
			return errors.New("no adjacency")
		}
		return nil
	})
	labtest.Check(t, c.Reconfigure(parseConfig(t, 1, config(priority))))
	if state != "Backup" {
		f.Configure("ospfd", "interface e0", "ip ospf priority 5")
	}
	eventually(t, func() error {
		return errors.Join(c.full(2), equal("state", []string{c.Interfaces()[0].State}, []string{state}),
			c.sameAsFRR(f, "0.0.0.0"), c.sameAsBIRD(bird, "0.0.0.0"), reach(nodes[1], 1, nodes[2], 2), reach(nodes[1], 1, nodes[3], 3))
	})
}

func testMTU(t *testing.T) {
	l := labtest.New(t)
	a, b := routerNode(t, l, 1), routerNode(t, l, 2)
	connect(t, "e0", a, "198.18.0.1/30", b, "198.18.0.2/30")
	labtest.Check(t, a.SetMTU("e0", 1400))
	startFRR(t, b, 2, frrInterface("e0", 0, frrP2P))
	c := startCarom(t, l, a, 1, "if.e0 = { "+p2p+" }")
	eventually(t, func() error {
		if n := c.Neighbors(); len(n) != 1 || n[0].Problem != "MTU mismatch: theirs is 1500, ours is 1400" {
			return fmt.Errorf("neighbours %+v", n)
		}
		return c.full(0)
	})
	labtest.Check(t, a.SetMTU("e0", 1500))
	eventually(t, func() error { return c.full(1) })
}

// frrRoutes lists FRR's network routes in the form of caromRoutes.
func frrRoutes(f *peers.FRR) (routes []string, err error) {
	var table map[string]struct {
		RouteType       string
		Cost, Type2Cost int
		NextHops        []struct{ IP string }
	}
	err = f.QueryJSON("ospfd", "show ip ospf route json", &table)
	types := map[string]string{"N": "intra-area", "N IA": "inter-area", "N E1": "external-1", "N E2": "external-2"}
	for prefix, r := range table {
		for _, h := range r.NextHops {
			if via := strings.TrimSpace(h.IP); strings.Contains(prefix, "/") && via != "" {
				routes = append(routes, fmt.Sprint(prefix, " ", types[strings.TrimSpace(r.RouteType)], " ", r.Cost, r.Type2Cost, " ", via))
			}
		}
	}
	return routes, err
}

func (c *carom) routes() (routes []string) {
	for _, r := range c.Routes() {
		if r.Type2Cost == nil {
			r.Type2Cost = new(uint32)
		}
		for _, h := range r.NextHops {
			if h.Address != "" {
				routes = append(routes, fmt.Sprint(r.Prefix, " ", r.Type, " ", r.Cost, *r.Type2Cost, " ", h.Address))
			}
		}
	}
	return routes
}

func testExternals(t *testing.T) {
	l := labtest.New(t)
	a, b := routerNode(t, l, 1), routerNode(t, l, 2)
	connect(t, "e0", a, "198.18.0.1/30", b, "198.18.0.2/30")
	f := startFRR(t, b, 2, frrInterface("e0", 0, frrP2P))
	c := startCarom(t, l, a, 1, "if.e0 = { "+p2p+" }\nospf.redistribute.static = { metric = 7, type = 1 }")
	for _, lengths := range [][]int{{24}, {24, 8, 16}, {24, 8, 16, 32}, {16, 32}, {8}, {}} {
		var externals []ospf.External
		want := []string{"198.18.255.1/32 intra-area 10 0 198.18.0.1"}
		for _, length := range lengths {
			p := netip.PrefixFrom(netip.MustParseAddr("10.0.0.0"), length)
			externals, want = append(externals, ospf.External{Prefix: p, Source: ospf.SourceStatic}), append(want, fmt.Sprint(p, " external-1 17 0 198.18.0.1"))
		}
		c.SetExternals(externals)
		eventually(t, func() error {
			got, err := frrRoutes(f)
			return errors.Join(err, equal("FRR's routes", got, want), c.sameAsFRR(f, "0.0.0.0", ""))
		})
	}
}

// testAreas builds one network twice, with Carom and with FRR as router 1: a
// border router with two links to FRR (2) in area 0, BIRD (3) in area 1 and
// BIRD (5) in stub area 3. Behind 2 lies BIRD (4) in area 2.
func testAreas(t *testing.T) {
	build := func() (*lab.Lab, []*lab.Node, *peers.FRR, *peers.BIRD, *peers.BIRD) {
		l, r := labtest.New(t), make([]*lab.Node, 6)
		for n := 1; n <= 5; n++ {
			r[n] = routerNode(t, l, n)
		}
		for e, ends := range [][2]int{{1, 2}, {1, 2}, {1, 3}, {2, 4}, {1, 5}} {
			connect(t, fmt.Sprint("e", e), r[ends[0]], fmt.Sprintf("198.18.%d.1/30", e), r[ends[1]], fmt.Sprintf("198.18.%d.2/30", e))
		}
		ptp := `interface "e*" { type ptp; cost 3; ` + birdFast + ` };`
		f := startFRR(t, r[2], 2, frrLoopback+frrInterface("e0", 0, frrP2P)+frrInterface("e1", 0, frrP2P)+frrInterface("e3", 2, frrP2P))
		statics := "route 10.%d.0.0/16 blackhole { ospf_metric1 = 5; }; route 10.9.0.0/16 blackhole { ospf_metric2 = %d; };"
		startBIRD(t, r[4], 4, "2", ptp, fmt.Sprintf(statics, 4, 50))
		return l, r, f, startBIRD(t, r[3], 3, "1", ptp, fmt.Sprintf(statics, 3, 60)), startBIRD(t, r[5], 5, "3", "stub; "+ptp, "")
	}
	l, r, behindCarom, bird, stub := build()
	c := startCarom(t, l, r[1], 1, fmt.Sprintf("if.e0 = { %s }\nif.e1 = { %[1]s }\nif.e2 = { %[1]s, area = 1 }\nif.e4 = { %[1]s, area = 3 }\nospf.area = [{ id = 3, stub = true }]", p2p))
	_, twin, behindFRR, _, _ := build()
	inOurPlace := startFRR(t, twin[1], 1, frrLoopback+frrInterface("e0", 0, frrP2P)+frrInterface("e1", 0, frrP2P)+frrInterface("e2", 1, frrP2P)+frrInterface("e4", 3, frrP2P), "area 3 stub")
	eventually(t, func() error {
		want, err1 := frrRoutes(inOurPlace)
		gotBehind, err2 := frrRoutes(behindCarom)
		wantBehind, err3 := frrRoutes(behindFRR)
		return errors.Join(err1, err2, err3, c.routeVia("10.9.0.0/16", "e0", "e1"), c.routeVia("10.3.0.0/16", "e2"),
			equal("our routes", c.routes(), want), equal("our neighbour's routes", gotBehind, wantBehind),
			c.sameAsBIRD(bird, "0.0.0.1", ""), c.sameAsBIRD(stub, "0.0.0.3"), reach(r[3], 3, r[4], 4), reach(r[5], 5, r[4], 4))
	})
}

// triangle joins router 1 to FRR (2) by e0 and BIRD (3) by e1, and those by e2.
func triangle(t testing.TB) (*lab.Lab, [4]*lab.Node, *peers.FRR, *peers.BIRD) {
	l := labtest.New(t)
	r := [4]*lab.Node{nil, routerNode(t, l, 1), routerNode(t, l, 2), routerNode(t, l, 3)}
	for e, ends := range [][2]int{{1, 2}, {1, 3}, {2, 3}} {
		connect(t, fmt.Sprint("e", e), r[ends[0]], fmt.Sprintf("198.18.%d.1/30", e), r[ends[1]], fmt.Sprintf("198.18.%d.2/30", e))
	}
	f := startFRR(t, r[2], 2, frrLoopback+frrInterface("e0", 0, frrP2P)+frrInterface("e2", 0, frrP2P), "capability opaque")
	return l, r, f, startBIRD(t, r[3], 3, "0", `interface "e*" { type ptp; `+birdFast+` };`, "")
}

const triangleConfig = "if.e0 = { " + p2p + " }\nif.e1 = { " + p2p + " }\nospf.redistribute.static = {}"

func testCutAndRestart(t *testing.T) {
	l, r, f, bird := triangle(t)
	externals := []ospf.External{{Prefix: netip.MustParsePrefix("10.1.0.0/16"), Source: ospf.SourceStatic}, {Prefix: netip.MustParsePrefix("10.2.0.0/16"), Source: ospf.SourceStatic}}
	var c *carom
	start := func(externals []ospf.External) {
		c = startCarom(t, l, r[1], 1, triangleConfig)
		c.SetExternals(externals)
		labtest.Check(t, c.Originate(0, 200, 1, []byte{byte(len(externals))}))
	}
	settled := func(via string, lsas int) {
		t.Helper()
		eventually(t, func() error {
			listing, err := bird.Query("show ospf lsadb router 198.18.255.1")
			if got := len(lsaRow.FindAllString(listing, -1)); got != lsas {
				return errors.Join(err, fmt.Errorf("BIRD holds %d of our LSAs, want %d", got, lsas))
			}
			return errors.Join(c.routeVia("198.18.255.2/32", via), c.sameAsFRR(f, "0.0.0.0", ""), c.sameAsBIRD(bird, "0.0.0.0", ""), reach(r[1], 1, r[2], 2))
		})
	}
	start(externals)
	settled("e0", 4)
	c.crash()
	start(externals[:1])
	settled("e0", 3)
	labtest.Check(t, r[2].SetUp("e0", false))
	settled("e1", 3)
	c.stop()
	eventually(t, func() error {
		listing, err := bird.Query("show ospf lsadb router 198.18.255.1")
		return errors.Join(err, equal("our LSAs after a clean stop", lsaRow.FindAllString(listing, -1), nil))
	})
}
