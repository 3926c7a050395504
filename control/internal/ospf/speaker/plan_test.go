package speaker

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// plan says what a router does, so that Carom, FRR or BIRD can do it, in either version.
type plan struct {
	version ospf.Version
	n       int
	node    *lab.Node
	ports   []planPort
	// kind is that of area 1: "ordinary", "stub" or "nssa". A border router may have a range for it.
	kind, areaRange string
	// own are the prefixes on lo, which is in the first port's area. external is redistributed.
	own      []string
	external string
}

type planPort struct {
	name           string
	area, priority int
	broadcast      bool
	// algorithm, unless it is "", authenticates the link.
	algorithm string
	swapped   bool
}

// daemon is a router that follows a plan.
type daemon struct {
	plan
	carom *carom
	frr   *peers.FRR
	bird  *peers.BIRD
}

// in returns a prefix of 198.18.0.0/15, or for OSPFv3 its image in 2001:db8::/32.
func in(v ospf.Version, text string) string {
	p := netip.MustParsePrefix(text)
	switch b := p.Addr().As4(); {
	case v == ospf.V2:
		return text
	case p.Bits() == 0:
		return "::/0"
	default:
		addr := netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, b[1], b[2], 15: b[3]})
		return netip.PrefixFrom(addr, map[int]int{24: 64, 32: 128}[p.Bits()]).String()
	}
}

func newPlan(t testing.TB, l *lab.Lab, v ospf.Version, n int, ports ...planPort) plan {
	node := labtest.Node(t, l, fmt.Sprint("r", n))
	p := plan{version: v, n: n, node: node, ports: ports, own: []string{in(v, fmt.Sprintf("198.18.255.%d/32", n))}}
	labtest.Check(t, node.Sysctl("net/ipv4/ip_forward", "1"), node.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	return p
}

func (p plan) start(t testing.TB, l *lab.Lab, make string) *daemon {
	for _, own := range p.own {
		labtest.Run(t, p.node, "ip", "address", "replace", own, "dev", "lo")
	}
	if p.version == ospf.V3 {
		for _, port := range p.ports {
			eventually(t, func() error {
				out := labtest.Run(t, p.node, "ip", "-6", "address", "show", "scope", "link", "-tentative", "dev",
					port.name)
				return equal("link-local addresses", []string{fmt.Sprint(out != "")}, []string{"true"})
			})
		}
	}
	d := &daemon{plan: p}
	switch make {
	case "carom":
		d.carom = startCarom(t, l, p.node, p.n, p.forCarom())
		d.carom.SetRouterIDLocal(false)
		if p.external != "" {
			d.carom.SetExternals([]ospf.External{{Prefix: netip.MustParsePrefix(p.external),
				Source: ospf.SourceStatic}})
		}
	case "frr":
		if p.external != "" {
			labtest.Run(t, p.node, "ip", "route", "replace", "blackhole", p.external)
		}
		d.frr = peers.StartFRR(t, p.node, p.forFRR())
	case "bird":
		d.bird = peers.StartBIRD(t, p.node, p.forBIRD())
	}
	return d
}

func (d *daemon) crash() {
	switch {
	case d.carom != nil:
		d.carom.crash()
	case d.frr != nil:
		d.frr.Kill()
	default:
		d.bird.Kill()
	}
}

func only(condition bool, text string) string { return map[bool]string{true: text}[condition] }

func (p plan) forCarom() string {
	text := fmt.Sprintf("v3 = %v\nospf.redistribute.static = {}\nif.lo = { area = %d }\n", p.version == ospf.V3,
		p.ports[0].area)
	for _, port := range p.ports {
		text += fmt.Sprintf("if.%s = { %s%s, area = %d, priority = %d%s }\n", port.name,
			only(!port.broadcast, `network = "point-to-point", `),
			fast, port.area, port.priority, only(port.algorithm != "", fmt.Sprintf(
				`, keys = [{ id = 7, algorithm = "hmac-sha-%s", secret = "sesame", swap_protocol_id = %v }]`, port.algorithm, port.swapped)))
	}
	return text + fmt.Sprintf("ospf.area = [{ id = 1, stub = %v, nssa = %v, ranges = [%s] }]",
		p.kind == "stub", p.kind == "nssa", only(p.areaRange != "", fmt.Sprintf("{ prefix = %q }", p.areaRange)))
}

func (p plan) forFRR() peers.FRRConfig {
	router, ip := "ospf", "ip ospf"
	if p.version == ospf.V3 {
		router, ip = "ospf6", "ipv6 ospf6"
	}
	text := fmt.Sprintf("interface lo\n @ area 0.0.0.%d\n", p.ports[0].area)
	for _, port := range p.ports {
		text += fmt.Sprintf("interface %s\n @ hello-interval 1\n @ dead-interval 4\n @ retransmit-interval 2\n @ cost 10\n @ priority %d\n",
			port.name, port.priority) + only(!port.broadcast, " @ network point-to-point\n") +
			only(port.algorithm != "", " @ authentication key-id 7 hash-algo hmac-sha-"+port.algorithm+" key sesame\n") +
			fmt.Sprintf(" @ area 0.0.0.%d\n", port.area)
	}
	text += fmt.Sprintf("router %s\n %[1]s router-id 198.18.255.%d\n timers throttle spf 0 50 500\n", router, p.n) +
		only(p.version == ospf.V2, " timers throttle lsa all 1100\n") +
		only(p.kind == "stub" || p.kind == "nssa", " area 0.0.0.1 "+p.kind+"\n") +
		only(p.kind == "nssa" && p.areaRange != "" && p.version == ospf.V3,
			" area 0.0.0.1 nssa default-information-originate\n") +
		only(p.areaRange != "", " area 0.0.0.1 range "+p.areaRange+"\n") +
		only(p.external != "", " redistribute kernel\n")
	if text = strings.ReplaceAll(text, "@", ip); p.version == ospf.V3 {
		return peers.FRRConfig{OSPF6: text}
	}
	return peers.FRRConfig{OSPF: text}
}

func (p plan) forBIRD() string {
	areas := map[int]string{}
	for _, own := range p.own {
		areas[p.ports[0].area] += "stubnet " + own + "; "
	}
	for _, port := range p.ports {
		areas[port.area] += fmt.Sprintf("interface %q { type %s; priority %d; %s %s }; ", port.name,
			map[bool]string{true: "broadcast", false: "ptp"}[port.broadcast], port.priority, birdFast,
			only(port.algorithm != "", `authentication cryptographic; password "sesame" { id 7; algorithm hmac sha`+port.algorithm+"; };"))
	}
	body := only(areas[0] != "", "area 0 { "+areas[0]+"}; ")
	if areas[1] != "" {
		body += "area 1 { " + only(p.kind == "stub", "stub; summary; ") +
			only(p.kind == "nssa", "nssa; summary; default nssa; ") +
			only(p.areaRange != "", "networks { "+p.areaRange+"; }; ") + areas[1] + "}; "
	}
	family := map[ospf.Version]string{ospf.V2: "ipv4", ospf.V3: "ipv6"}[p.version]
	return fmt.Sprintf(`router id 198.18.255.%d;
protocol device {}
protocol kernel { %s { export where source != RTS_STATIC; }; }
protocol static { %[2]s; %s }
protocol ospf v%d { %[2]s { export %[5]s; }; %s }`,
		p.n, family, only(p.external != "", "route "+p.external+" blackhole;"), p.version+2,
		map[bool]string{true: "none", false: "where source = RTS_STATIC"}[p.external == ""], body)
}

// forwards compares the prefixes that the kernel has a gateway for.
func (d *daemon) forwards(t testing.TB, want ...string) error {
	var got []string
	for line := range strings.Lines(labtest.Run(t, d.node, "ip", "-o",
		map[ospf.Version]string{ospf.V2: "-4", ospf.V3: "-6"}[d.version], "route")) {
		if strings.Contains(line, " via ") {
			got = append(got, strings.Fields(line)[0])
		}
	}
	shown := strings.NewReplacer("/32", "", "/128", "", "0.0.0.0/0", "default")
	var wanted []string
	for _, prefix := range want {
		wanted = append(wanted, strings.Replace(" "+shown.Replace(in(d.version, prefix)), " ::/0", " default", 1)[1:])
	}
	return equal("the routes of "+d.node.Name, got, wanted)
}

// ospf6Row matches ID, router, age and sequence in ospf6d's listing, which has a line for each item of an LSA.
var ospf6Row = regexp.MustCompile(`(?m)^\w+ +(\d+\.\d+\.\d+\.\d+) *(198\.18\.255\.\d+) +(\d+) +([0-9a-f]{8})`)

// agrees checks that a peer has the live LSAs that Carom has in an area, on a link and, if it is ordinary, in the AS.
func (d *daemon) agrees(c *carom, area int, links ...string) error {
	ours, theirs := map[string]bool{}, map[string]bool{}
	var listing string
	var err error
	switch {
	case d.bird != nil:
		listing, err = d.bird.Query("show ospf lsadb")
	case d.version == ospf.V2:
		listing, err = d.frr.Query("ospfd", "show ip ospf database")
	default:
		listing, err = d.frr.Query("ospf6d", "show ipv6 ospf6 database")
	}
	for _, m := range append(lsaRow.FindAllStringSubmatch(listing, -1),
		ospf6Row.FindAllStringSubmatch(listing, -1)...) {
		if age, _ := strconv.Atoi(m[3] + append(m, "")[5]); age < wire.MaxAge {
			theirs[fmt.Sprint(m[1], " ", m[2], " 0x", m[4])] = true
		}
	}
	for _, l := range c.Database() {
		inArea := l.Area == ospf.ID(area).String() && (l.Interface == "" || slices.Contains(links, l.Interface))
		if l.AgeSeconds < wire.MaxAge && (inArea || l.Area == "" && (area == 0 || d.kind == "ordinary")) {
			ours[fmt.Sprint(l.ID, " ", l.Router, " ", l.Sequence)] = true
		}
	}
	return errors.Join(err, equal("the database of "+d.node.Name, slices.Collect(maps.Keys(theirs)),
		slices.Collect(maps.Keys(ours))))
}

func (d *daemon) pings(to *daemon) error {
	addr := func(d *daemon) string { return netip.MustParsePrefix(d.own[0]).Addr().String() }
	p, err := d.node.Start("ping", "-c", "1", "-W", "1", "-I", addr(d), addr(to))
	if err != nil {
		return err
	}
	return p.Wait()
}
