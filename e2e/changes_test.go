package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

func TestReloadsCanBeForeseenAndTakenBack(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	const static = "route = [{ prefix = \"198.19.5.0/24\", type = \"blackhole\" }]\n"
	first, second := gobgpNeighbor("198.18.1.2", 64501, "")+noExport, gobgpNeighbor("198.18.2.2", 64502, "")+noExport
	config := func(file, settings string) string {
		return s.config(dataplane.XDP, s.embed(gobgpGlobal(64500, 9)+file)+settings)
	}
	r := startRouter(t, s.r, config(first+second, static))
	write := func(text string) { check(t, os.WriteFile(r.ConfigPath, []byte(text), 0o600)) }
	prints := func(command, want string) {
		t.Helper()
		if got := r.cli(strings.Fields(command)...); got != want {
			t.Errorf("carom %s prints:\n%swant:\n%s", command, got, want)
		}
	}
	established := func(b api.BGP) bool { return len(b.Peers) == 2 && b.Peers[0].State == "established" }
	dialBGP(t, s.hosts[1], 1, 64501)
	r.awaitBGP("established", established)
	prints("reload --dry-run", "no setting has changed\n")

	_, err := peers.QueryGoBGP(t, get[api.BGP](r, "/bgp").API, "global rib add 198.19.7.0/24 nexthop 198.18.1.2")
	check(t, err)
	r.cli("route", "del", "198.19.5.0/24")
	changed := config(first+"timers.config.hold-time = 30\n"+gobgpNeighbor("198.18.3.2", 64503, "")+noExport,
		strings.Replace(static, "}]", `}, { prefix = "198.19.6.0/24", type = "blackhole" }]`, 1))
	write(changed)
	const effects = "%s BGP with 198.18.3.2\n%s BGP with 198.18.1.2\n%s BGP with 198.18.2.2\n" +
		"%[4]s the routes that were added with gobgp (1): 198.19.7.0/24\n%[4]s `carom route del` of static routes (1), such as 198.19.5.0/24\n"
	prints("reload --dry-run", `changed: route 198.19.6.0/24 is added
changed: GoBGP's file: neighbors 198.18.1.2: timers.hold-time
changed: GoBGP's file: neighbors 198.18.1.2: timers.keepalive-interval
changed: GoBGP's file: neighbors 198.18.3.2 is added
changed: GoBGP's file: neighbors 198.18.2.2 is removed
`+fmt.Sprintf(effects, "would start", "would restart", "would end", "would undo"))
	if !established(get[api.BGP](r, "/bgp")) || r.routeTo("198.19.6.1") != nil || r.routeTo("198.19.5.1") != nil || r.routeTo("198.19.7.1") == nil {
		t.Error("the dry run has changed something")
	}

	// A second reload that is not confirmed goes back past the first.
	prints("reload --confirm 1m", "reloaded\n"+fmt.Sprintf(effects, "started", "restarted", "ended", "undid")+
		"run `carom confirm` within 1m0s, or the router goes back to its earlier configuration\n")
	r.awaitOutput("status", "run `carom confirm`")
	r.cli("reload", "--confirm", "1s")
	r.awaitOutput("status", "[reload-undone]")
	r.awaitBGP("back", func(b api.BGP) bool { return len(b.Peers) == 2 && b.Peers[1].AS == 64502 })
	_, err = r.try("confirm")
	if wantError(t, err, "too late"); r.routeTo("198.19.6.1") != nil {
		t.Error("the new route has stayed")
	}
	r.cli("reload", "--confirm", "1h")
	prints("confirm", "confirmed\n")
	if status := get[api.Status](r, "/status"); status.ConfirmSeconds != 0 || len(status.Problems) > 0 || r.routeTo("198.19.6.1") == nil {
		t.Errorf("after confirming: %+v", status)
	}

	for bad, want := range map[string]string{
		changed + "[[interface]]\nname = \"absent\"\n":             "absent",
		"route_file = [{ path = \"/dev/null/none\" }]\n" + changed: "none",
		"log.format = \"json\"\n" + changed:                        "needs a restart",
	} {
		write(bad)
		_, err := r.try("reload", "--dry-run")
		wantError(t, err, "a reload would fail", want)
	}
}

// Each problem is brought about on one router, and its cure must leave none.
func TestCuresLeaveNoProblem(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	open := gobgpNeighbor("198.18.1.2", 64501, "") + gobgpNeighbor("198.18.2.2", 64502, "")
	closed := strings.ReplaceAll(open, "transport", noExport+"apply-policy.config.default-import-policy = \"accept-route\"\ntransport")
	bgp := func(file, settings string) string { return s.embed(gobgpGlobal(64500, 9)+file) + settings }
	r := s.start(dataplane.XDP, "")
	set := func(settings string) func() {
		return func() { check(t, r.reload(s.config(dataplane.XDP, settings))) }
	}
	speak := func(file, settings string) func() { return func() { set(bgp(file, settings))() } }
	run := func(command string) func() { return func() { labtest.Run(t, s.r, "sh", "-c", command) } }
	const forward = "sysctl net.ipv4.ip_forward=%d net.ipv6.conf.all.forwarding=%[1]d"
	const rule = "ip rule %s from 198.18.1.9 table 7 priority 9"
	names := func(want ...string) {
		t.Helper()
		eventually(t, func() error {
			status, got := get[api.Status](r, "/status"), []string(nil)
			for _, p := range status.Named {
				got = append(got, strings.TrimSuffix(fmt.Sprint(p.Name, " ", p.Acknowledged), " false"))
			}
			return expect(slices.Equal(slices.Compact(got), want), "problems %q, want %q: %+v", got, want, status.Named)
		})
	}
	for _, c := range []struct {
		names       string
		cause, cure func()
	}{
		{"port-down:p1", run("ip link set p1 down"), run("ip link set p1 up")},
		{"host-rule:policy-rule-9-of-ip-rule", run(fmt.Sprintf(rule, "add")), run(fmt.Sprintf(rule, "del"))},
		{"linux-must-forward:p1", run("sysctl net.ipv4.conf.p1.proxy_arp=1"), run("sysctl net.ipv4.ip_forward=1")},
		{"port-ignores-ipv4:p2", run("sysctl net.ipv4.conf.p2.forwarding=0"), run("sysctl net.ipv4.conf.p2.forwarding=1 net.ipv4.conf.p1.proxy_arp=0")},
		{"filter-open-in-linux", func() { check(t, r.reload(s.config(dataplane.XDP, "")+"urpf = \"strict\"\n")) }, run(fmt.Sprintf(forward, 0))},
		{"kernel-route-ignored", run("ip route add 198.19.0.0/24 tos 0x10 via 198.18.1.2"), run("ip route del 198.19.0.0/24 tos 0x10")},
		{"bgp-leak", speak(open, ""), speak(closed, "bgp.require_policy = true")},
		{"bgp-no-policy:import bgp-no-policy:export", speak(open, "bgp.require_policy = true"), speak(closed, "bgp.require_policy = true")},
		{"bgp-no-flowspec", speak(closed, "bgp.flowspec = true"), speak(strings.Replace(closed, "ipv6-unicast", "ipv4-flowspec", 1), "bgp.flowspec = true")},
		{"bgp-neighbor-missing:p9", speak(closed+"[[neighbors]]\nconfig = { neighbor-interface = \"p9\", peer-as = 64500 }\n", ""), speak(closed, "")},
		{"bmp-station:127.0.0.1:11019", speak(closed+"[[bmp-servers]]\nconfig.address = \"127.0.0.1\"\n", ""), speak(closed, "")},
		{"rpki-cache:127.0.0.1:3323", speak(closed+"[[rpki-servers]]\nconfig = { address = \"127.0.0.1\", port = 3323 }\n", ""), func() { startCache(t, s.r) }},
		{"bfd-session:198.19.9.9", set(`route = [{ prefix = "198.19.0.0/24", via = ["198.19.9.9"], bfd = true }]`), set("")},
	} {
		c.cause()
		names(strings.Fields(c.names)...)
		c.cure()
		names()
	}

	ip(t, s.r, "link set p1 down")
	ip(t, s.r, "link set p2 down")
	set(`status.acknowledge = ["port-down:p2"]`)()
	names("port-down:p1", "port-down:p2 true")
	r.awaitOutput("status", "\ninterface p1: down; run `ip link set p1 up` [port-down:p1]", "\nacknowledged: interface p2")
	set(`status.acknowledge = ["port-down"]`)()
	if metrics := r.checkMetrics(); !strings.Contains(metrics, "\ncarom_problems 0\n") || !strings.Contains(metrics, `carom_problem{name="port-down:p1"} 0`) {
		t.Errorf("the metrics are:\n%s", metrics)
	}
	wantError(t, r.reload(s.config(dataplane.XDP, `status.acknowledge = ["port-dwon:p1"]`)), "port-down")
}

// startCache runs StayRTR at 127.0.0.1:3323. It authorises only AS 64509 for 198.19.2.0/24, and only the /24 of 203.0.113.0.
func startCache(t testing.TB, n *lab.Node) {
	file := filepath.Join(t.TempDir(), "roas.json")
	check(t, os.WriteFile(file, []byte(`{"roas": [{"prefix": "198.19.2.0/24", "maxLength": 24, "asn": 64509},
		{"prefix": "203.0.113.0/24", "maxLength": 24, "asn": 64510}]}`), 0o600))
	_, err := n.Start(labtest.Program(t, "stayrtr"), "-bind", "127.0.0.1:3323", "-cache", file, "-checktime=false", "-metrics.addr", "")
	check(t, err)
}

func TestTheManualsEdgePair(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/edge-pair.md")
	check(t, err)
	blocks := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	l := labtest.New(t)
	nodes := []*lab.Node{mustNode(t, l, "first"), mustNode(t, l, "second")}
	check(t, lab.Connect(lab.End{Node: nodes[0], Name: "p1", Addrs: []string{"198.18.0.1/30"}}, lab.End{Node: nodes[1], Name: "p1", Addrs: []string{"198.18.0.2/30"}}))
	neighbor := func(edge *lab.Node, port string, n, as int, routes string) *peers.BIRD {
		host := mustNode(t, l, fmt.Sprint("host", n))
		addrs := func(end int) []string {
			return []string{fmt.Sprintf("198.18.%d.%d/24", n, end), fmt.Sprintf("2001:db8:%d::%d/64", n, end)}
		}
		check(t, lab.Connect(lab.End{Node: edge, Name: port, Addrs: addrs(1)}, lab.End{Node: host, Name: "eth0", Addrs: addrs(2)}))
		ip(t, host, "route add local 198.19.0.0/16 dev lo")
		ip(t, host, "route add local 2001:db8:f0::/44 dev lo")
		ipv6 := fmt.Sprintf(`protocol kernel { ipv6 { export where source = RTS_BGP; }; } protocol static { ipv6; route 2001:db8:f%d::/48 blackhole; }
			protocol bgp { local as %d; neighbor 2001:db8:%[1]d::1 as 64500; %[3]s ipv6 { import all; export where source = RTS_STATIC; }; }`, n, as, eager)
		return peers.StartBIRD(t, host, fmt.Sprintf(`router id 198.18.%d.2; protocol device {} protocol static { ipv4; %s }
			protocol bgp { local as %d; neighbor 198.18.%[1]d.1 as 64500; %[4]s ipv4 { import all; export where source = RTS_STATIC; }; }`, n, routes, as, eager)+ipv6)
	}
	near := neighbor(nodes[0], "p2", 2, 64501, "route 198.19.1.0/24 blackhole { bgp_community.add((64500,1)); }; route 198.19.2.0/24 blackhole;")
	far := neighbor(nodes[1], "p2", 3, 64502, "route 198.19.3.0/24 blackhole;")
	customer := neighbor(nodes[0], "p3", 4, 64510, "route 203.0.113.0/24 blackhole; route 203.0.113.7/32 blackhole { bgp_community.add((65535,666)); };")
	second := strings.NewReplacer("198.18.1.1", "198.18.1.2", "198.18.1.2", "198.18.1.1", "198.18.2.2", "198.18.3.2", "64501", "64502",
		"2001:db8:1::1", "2001:db8:1::2", "2001:db8:1::2", "2001:db8:1::1", "2001:db8:2::2", "2001:db8:3::2", ` { name = "p3" },`, "")
	var edges []*router
	for i, node := range nodes {
		config, file := blocks[0][1], blocks[1][1]
		if i == 1 {
			config, file = second.Replace(config), regexp.MustCompile(`(?s)# The customer.*?\n\n`).ReplaceAllString(second.Replace(file), "")
		}
		path := filepath.Join(t.TempDir(), "gobgpd.conf")
		check(t, os.WriteFile(path, []byte(file), 0o600))
		ip(t, node, fmt.Sprintf("address add 198.18.1.%d/32 dev lo", i+1))
		ip(t, node, fmt.Sprintf("address add 2001:db8:1::%d/128 dev lo", i+1))
		startCache(t, node)
		edges = append(edges, startRouter(t, node, strings.Replace(config, `"gobgpd.conf"`, fmt.Sprintf("%q", path), 1)))
	}
	awaitHeard(t, far, "198.18.0.0/23 2001:db8:1::/48 203.0.113.0/24")
	awaitHeard(t, near, "198.18.0.0/23 2001:db8:1::/48 203.0.113.0/24")
	awaitHeard(t, customer, "198.18.0.0/23 198.19.1.0/24 198.19.3.0/24")
	edges[1].awaitOutput("route get 198.19.1.1", "[bgp/200] via 198.18.0.1 dev p1")
	edges[1].awaitOutput("route get 2001:db8:f2::1", "[bgp/200] via fe80::", "dev p1")
	reaches(t, nodes[1], "2001:db8:f2::1", "-I", "2001:db8:1::2")
	edges[0].awaitOutput("show bgp route 198.19.2.0/24", `policy "origins"`)
	for _, r := range edges {
		r.awaitOutput("route get 203.0.113.7", "203.0.113.7: 203.0.113.7/32", "blackhole")
		eventually(t, func() error {
			s := get[api.Status](r, "/status")
			return expect(len(s.Problems) == 0, "%q", s.Problems)
		})
	}
	labtest.Run(t, nodes[0], "ping", "-c", "1", "-w", "10", "198.19.1.1")
	for _, command := range []string{"drain", "undrain"} {
		edges[0].cli(command)
		eventually(t, func() error {
			heard := birdDo(t, near, "show route 203.0.113.0/24 all")
			return expect(strings.Contains(heard, "(65535,0)") == (command == "drain") && strings.Contains(heard, "64510"), "after %s: %s", command, heard)
		})
	}

	// Every metric that an alert uses exists on such a router, but for those of limits and BFD, which it has none of.
	rules, err := os.ReadFile("../packaging/prometheus/alerts.yml")
	check(t, err)
	metrics := edges[0].checkMetrics() + "\ncarom_problem{\ncarom_bgp_neighbor_prefix_limit{\ncarom_bfd_up{"
	for _, name := range regexp.MustCompile(`carom_\w+`).FindAllString(string(rules), -1) {
		if !regexp.MustCompile("\n" + name + "[ {]").MatchString(metrics) {
			t.Errorf("there is no metric %s", name)
		}
	}
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	if out, err := exec.Command(labtest.Program(t, "promtool"), "test", "rules", "../packaging/prometheus/alerts_test.yml").CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}
