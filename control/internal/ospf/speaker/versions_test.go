package speaker

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"carom/control/internal/ospf"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// TestRolesAndAreas tries OSPFv3, and the areas of both versions, against FRR and BIRD.
func TestRolesAndAreas(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for _, v := range []ospf.Version{ospf.V2, ospf.V3} {
		for _, kind := range []string{"ordinary", "stub", "nssa"} {
			for _, makes := range []string{"frr carom bird", "bird carom frr", "carom frr carom", "carom bird carom"} {
				if kind == "nssa" || v == ospf.V3 && makes == "frr carom bird" || everything() {
					tests[fmt.Sprint(v, " ", kind, " ", makes)] = func(t *testing.T) {
						testRow(t, v, kind,
							strings.Fields(makes))
					}
				}
			}
		}
	}
	for state, priorities := range map[string][3]int{"DR": {9, 0, 0}, "Backup": {1, 9, 0}, "DROther": {0, 1, 9}} {
		tests["as "+state] = func(t *testing.T) { testLAN(t, state, priorities) }
	}
	tests["bird trailers"] = func(t *testing.T) { testTrailers(t, "bird", "1", "256", "384", "512") }
	tests["frr trailers"] = func(t *testing.T) { testTrailers(t, "frr", "256") }
	together(t, tests)
}

// everything asks for the cases and steps that take too long for every run.
func everything() bool { return os.Getenv("CAROM_OSPF_ALL") != "" }

func join(t testing.TB, name string, a, b *lab.Node, aAddrs, bAddrs []string) {
	labtest.Check(t, lab.Connect(lab.End{Node: a, Name: name, Addrs: aAddrs},
		lab.End{Node: b, Name: name, Addrs: bAddrs}))
}

// testRow has a core router, a border router with a range, and an inner router of area 1 in a row.
// In OSPFv3 the backbone has only link-local addresses.
func testRow(t *testing.T, v ospf.Version, kind string, makes []string) {
	const (
		coreOwn, borderOwn, innerOwn = "198.18.255.1/32", "198.18.255.2/32", "198.18.255.3/32"
		coreLink, innerLink          = "198.18.0.0/24", "198.18.1.0/24"
		coreExternal, innerExternal  = "198.19.1.0/24", "198.19.3.0/24"
		areaRange, first, second     = "198.19.7.0/24", "198.19.7.1/32", "198.19.7.2/32"
	)
	l, backbone, inside := labtest.New(t), planPort{name: "e0"}, planPort{name: "e1", area: 1}
	plans := []plan{newPlan(t, l, v, 1, backbone), newPlan(t, l, v, 2, backbone, inside), newPlan(t, l, v, 3, inside)}
	plans[0].external = in(v, coreExternal)
	plans[1].kind, plans[1].areaRange = kind, in(v, areaRange)
	plans[2].kind, plans[2].own = kind, append(plans[2].own, in(v, first), in(v, second))
	atCore, atBorder := []string{borderOwn, innerOwn, innerLink, areaRange}, []string{coreOwn, innerOwn, first, second,
		coreExternal}
	atInner := []string{coreOwn, borderOwn, map[bool]string{true: coreExternal, false: "0.0.0.0/0"}[kind == "ordinary"]}
	if kind != "stub" {
		plans[2].external = in(v, innerExternal)
		atCore, atBorder = append(atCore, innerExternal), append(atBorder, innerExternal)
	}
	var near, far []string
	if v == ospf.V2 {
		near, far, atInner = []string{"198.18.0.1/24"}, []string{"198.18.0.2/24"}, append(atInner, coreLink)
	}
	join(t, "e0", plans[0].node, plans[1].node, near, far)
	join(t, "e1", plans[1].node, plans[2].node, []string{in(v, "198.18.1.2/24")}, []string{in(v, "198.18.1.3/24")})
	// FRR 8.4's ospfd floods what it translates, but leaves that out when it describes its database to a new neighbour.
	forgetful := v == ospf.V2 && kind == "nssa" && makes[1] == "frr"
	var r [3]*daemon
	for n, p := range plans {
		if n == 2 && forgetful {
			eventually(t, func() error { return r[0].carom.full(1) })
		}
		r[n] = p.start(t, l, makes[n])
	}
	settled := func() error {
		err := errors.Join(r[0].forwards(t, atCore...), r[1].forwards(t, atBorder...), r[2].forwards(t, atInner...))
		if c := r[1].carom; c != nil {
			err = errors.Join(err, c.full(2), r[0].agrees(c, 0, "e0"), r[2].agrees(c, 1, "e1"))
		} else {
			err = errors.Join(err, r[0].carom.full(1), r[2].carom.full(1))
		}
		if err != nil {
			return err
		}
		return r[0].pings(r[2])
	}
	eventually(t, settled)
	if !everything() {
		return
	}
	for n, p := range plans {
		if n < 2 && forgetful {
			continue
		}
		r[n].crash()
		labtest.Run(t, p.node, "ip", "nexthop", "flush") // FRR's routes
		for _, route := range []string{"boot", "bird"} {
			labtest.Run(t, p.node, "ip", map[ospf.Version]string{ospf.V2: "-4", ospf.V3: "-6"}[v], "route", "flush",
				"proto", route)
		}
		r[n] = p.start(t, l, makes[n])
		eventually(t, settled)
	}
}

// testLAN puts Carom, FRR and BIRD on one link, in which only BIRD has a global address.
func testLAN(t *testing.T, state string, priorities [3]int) {
	l := labtest.New(t)
	lan := labtest.Node(t, l, "lan")
	var plans [3]plan
	for n := range plans {
		plans[n] = newPlan(t, l, ospf.V3, n+1, planPort{name: "e0", broadcast: true, priority: priorities[n]})
		end := lab.End{Node: plans[n].node, Name: "e0", Addrs: map[int][]string{2: {"2001:db8:1::3/64"}}[n]}
		labtest.Check(t, lab.Connect(end, lab.End{Node: lan, Name: fmt.Sprint("p", n)}))
	}
	labtest.Check(t, lan.Bridge("br0", "p0", "p1", "p2"))
	frr, bird := plans[1].start(t, l, "frr"), plans[2].start(t, l, "bird")
	if state == "Backup" { // whoever is elected first stays
		eventually(t, func() error { return frr.forwards(t, "198.18.255.3/32") })
	}
	us := plans[0].start(t, l, "carom")
	c := us.carom
	eventually(t, func() error {
		err := errors.Join(c.full(2), equal("state", []string{c.Interfaces()[0].State}, []string{state}),
			frr.agrees(c, 0, "e0"), bird.agrees(c, 0, "e0"), c.routeVia("2001:db8:1::/64", "e0"))
		if err != nil {
			return err
		}
		return errors.Join(us.pings(frr), us.pings(bird), frr.pings(bird))
	})
}

// testTrailers has a link for each algorithm.
func testTrailers(t *testing.T, peer string, algorithms ...string) {
	l := labtest.New(t)
	var ports []planPort
	for _, algorithm := range algorithms {
		ports = append(ports, planPort{name: "sha" + algorithm, algorithm: algorithm, swapped: peer == "frr"})
	}
	a, b := newPlan(t, l, ospf.V3, 1, ports...), newPlan(t, l, ospf.V3, 2, ports...)
	var names []string
	for _, port := range ports {
		join(t, port.name, a.node, b.node, nil, nil)
		names = append(names, port.name)
	}
	them, us := b.start(t, l, peer), a.start(t, l, "carom")
	eventually(t, func() error {
		return errors.Join(us.carom.full(len(ports)), us.carom.routeVia(b.own[0], names...),
			them.agrees(us.carom, 0, names...))
	})
	eventually(t, func() error { return us.pings(them) })
}
