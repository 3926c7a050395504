package operating

import (
	"fmt"
	"os"
	"os/exec"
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

func TestAlertRules(t *testing.T) {
	t.Parallel()
	if out, err := exec.Command(labtest.Program(t, "promtool"), "test", "rules", "../../packaging/prometheus/alerts_test.yml").CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}
