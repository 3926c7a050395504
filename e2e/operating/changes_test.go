package operating

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

func TestReloadsCanBeForeseenAndTakenBack(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	const static = "route = [{ prefix = \"198.19.5.0/24\", type = \"blackhole\" }]\n"
	first, second := GoBGPNeighbor("198.18.1.2", 64501, "")+NoExport, GoBGPNeighbor("198.18.2.2", 64502, "")+NoExport
	config := func(file, settings string) string {
		return s.Config(dataplane.XDP, s.Embed(GoBGPGlobal(64500, 9)+file)+settings)
	}
	r := StartRouter(t, s.R, config(first+second, static))
	write := func(text string) { Check(t, os.WriteFile(r.ConfigPath, []byte(text), 0o600)) }
	prints := func(command, want string) {
		t.Helper()
		if got := r.CLI(strings.Fields(command)...); got != want {
			t.Errorf("carom %s prints:\n%swant:\n%s", command, got, want)
		}
	}
	established := func(b api.BGP) bool { return len(b.Peers) == 2 && b.Peers[0].State == "established" }
	DialBGP(t, s.Hosts[1], 1, 64501)
	r.AwaitBGP("established", established)
	prints("reload --dry-run", "no setting has changed\n")

	_, err := peers.QueryGoBGP(t, Get[api.BGP](r, "/bgp").API, "global rib add 198.19.7.0/24 nexthop 198.18.1.2")
	Check(t, err)
	r.CLI("route", "del", "198.19.5.0/24")
	changed := config(first+"timers.config.hold-time = 30\n"+GoBGPNeighbor("198.18.3.2", 64503, "")+NoExport,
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
	if !established(Get[api.BGP](r, "/bgp")) || r.RouteTo("198.19.6.1") != nil || r.RouteTo("198.19.5.1") != nil || r.RouteTo("198.19.7.1") == nil {
		t.Error("the dry run has changed something")
	}

	// A second reload that is not confirmed goes back past the first.
	prints("reload --confirm 1m", "reloaded\n"+fmt.Sprintf(effects, "started", "restarted", "ended", "undid")+
		"run `carom confirm` within 1m0s, or the router goes back to its earlier configuration\n")
	r.AwaitOutput("status", "run `carom confirm`")
	r.CLI("reload", "--confirm", "1s")
	r.AwaitOutput("status", "[reload-undone]")
	r.AwaitBGP("back", func(b api.BGP) bool { return len(b.Peers) == 2 && b.Peers[1].AS == 64502 })
	_, err = r.Try("confirm")
	if WantError(t, err, "too late"); r.RouteTo("198.19.6.1") != nil {
		t.Error("the new route has stayed")
	}
	r.CLI("reload", "--confirm", "1h")
	prints("confirm", "confirmed\n")
	if status := Get[api.Status](r, "/status"); status.ConfirmSeconds != 0 || len(status.Problems) > 0 || r.RouteTo("198.19.6.1") == nil {
		t.Errorf("after confirming: %+v", status)
	}

	for bad, want := range map[string]string{
		changed + "[[interface]]\nname = \"absent\"\n":             "absent",
		"route_file = [{ path = \"/dev/null/none\" }]\n" + changed: "none",
		"log.format = \"json\"\n" + changed:                        "needs a restart",
	} {
		write(bad)
		_, err := r.Try("reload", "--dry-run")
		WantError(t, err, "a reload would fail", want)
	}
}

// Each problem is brought about on one router, and its cure must leave none.
func TestCuresLeaveNoProblem(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	open := GoBGPNeighbor("198.18.1.2", 64501, "") + GoBGPNeighbor("198.18.2.2", 64502, "")
	closed := strings.ReplaceAll(open, "transport", NoExport+"apply-policy.config.default-import-policy = \"accept-route\"\ntransport")
	bgp := func(file, settings string) string { return s.Embed(GoBGPGlobal(64500, 9)+file) + settings }
	r := s.Start(dataplane.XDP, "")
	set := func(settings string) func() {
		return func() { Check(t, r.Reload(s.Config(dataplane.XDP, settings))) }
	}
	speak := func(file, settings string) func() { return func() { set(bgp(file, settings))() } }
	run := func(command string) func() { return func() { labtest.Run(t, s.R, "sh", "-c", command) } }
	const forward = "sysctl net.ipv4.ip_forward=%d net.ipv6.conf.all.forwarding=%[1]d"
	const rule = "ip rule %s from 198.18.1.9 table 7 priority 9"
	names := func(want ...string) {
		t.Helper()
		Eventually(t, func() error {
			status, got := Get[api.Status](r, "/status"), []string(nil)
			for _, p := range status.Named {
				got = append(got, strings.TrimSuffix(fmt.Sprint(p.Name, " ", p.Acknowledged), " false"))
			}
			return Expect(slices.Equal(slices.Compact(got), want), "problems %q, want %q: %+v", got, want, status.Named)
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
		{"filter-open-in-linux", func() { Check(t, r.Reload(s.Config(dataplane.XDP, "")+"urpf = \"strict\"\n")) }, run(fmt.Sprintf(forward, 0))},
		{"kernel-route-ignored", run("ip route add 198.19.0.0/24 tos 0x10 via 198.18.1.2"), run("ip route del 198.19.0.0/24 tos 0x10")},
		{"bgp-leak", speak(open, ""), speak(closed, "bgp.require_policy = true")},
		{"bgp-no-policy:import bgp-no-policy:export", speak(open, "bgp.require_policy = true"), speak(closed, "bgp.require_policy = true")},
		{"bgp-no-flowspec", speak(closed, "bgp.flowspec = true"), speak(strings.Replace(closed, "ipv6-unicast", "ipv4-flowspec", 1), "bgp.flowspec = true")},
		{"bgp-neighbor-missing:p9", speak(closed+"[[neighbors]]\nconfig = { neighbor-interface = \"p9\", peer-as = 64500 }\n", ""), speak(closed, "")},
		{"bmp-station:127.0.0.1:11019", speak(closed+"[[bmp-servers]]\nconfig.address = \"127.0.0.1\"\n", ""), speak(closed, "")},
		{"rpki-cache:127.0.0.1:3323", speak(closed+"[[rpki-servers]]\nconfig = { address = \"127.0.0.1\", port = 3323 }\n", ""), func() { StartCache(t, s.R) }},
		{"bfd-session:198.19.9.9", set(`route = [{ prefix = "198.19.0.0/24", via = ["198.19.9.9"], bfd = true }]`), set("")},
	} {
		c.cause()
		names(strings.Fields(c.names)...)
		c.cure()
		names()
	}

	IP(t, s.R, "link set p1 down")
	IP(t, s.R, "link set p2 down")
	set(`status.acknowledge = ["port-down:p2"]`)()
	names("port-down:p1", "port-down:p2 true")
	r.AwaitOutput("status", "\ninterface p1: down; run `ip link set p1 up` [port-down:p1]", "\nacknowledged: interface p2")
	set(`status.acknowledge = ["port-down"]`)()
	if metrics := r.CheckMetrics(); !strings.Contains(metrics, "\ncarom_problems 0\n") || !strings.Contains(metrics, `carom_problem{name="port-down:p1"} 0`) {
		t.Errorf("the metrics are:\n%s", metrics)
	}
	WantError(t, r.Reload(s.Config(dataplane.XDP, `status.acknowledge = ["port-dwon:p1"]`)), "port-down")
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	if out, err := exec.Command(labtest.Program(t, "promtool"), "test", "rules", "../../packaging/prometheus/alerts_test.yml").CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}
