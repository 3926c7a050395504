package conf

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"carom/control/internal/problem"
	"carom/internal/lab/labtest"
)

const global = "[global.config]\nas = 64500\nrouter-id = \"198.18.255.1\"\nport = -1\n"

func neighbor(n, as int, more string) string {
	return fmt.Sprintf("[[neighbors]]\nconfig = { neighbor-address = \"198.18.%d.2\", peer-as = %d%s }\ntransport.config.passive-mode = true\n", n, as, more)
}

func read(t *testing.T, name, text string) (*File, error) {
	path := filepath.Join(t.TempDir(), name)
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return Read(path)
}

func TestFileForms(t *testing.T) {
	for name, text := range map[string]string{
		"gobgpd.conf": "\ufeff" + strings.ReplaceAll(global, "\n", "\r\n"),
		"g.yaml":      "global:\n  config:\n    as: 64500\n    router-id: 198.18.255.1\n",
		"yaml.conf":   "# ours\n\nglobal:\n  config: { as: 64500, router-id: 198.18.255.1 }\n",
		"json.conf":   ` {"global": {"config": {"as": 64500, "router-id": "198.18.255.1"}}}`,
		"toml.conf":   "# global: none\n" + global,
		"g.json":      `{"global": {"config": {"as": 64500, "router-id": "198.18.255.1"}}}`,
	} {
		if f, err := read(t, name, text); err != nil || f.Global.Config.As != 64500 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

const policyFile = "[[policy-definitions]]\nname = \"p\"\nstatements = [{ %s }]\n"

func TestBadFiles(t *testing.T) {
	for text, want := range map[string]string{
		"":                        "needs as and router-id",
		global + "as 5":           "g.conf:5:",
		global + "prot = 5":       "prot",
		strings.Repeat("[", 1000): "nested deeper",
		strings.Replace(global, "198.18.255.1", "one", 1):                                     "router-id",
		global + neighbor(1, 1, "") + neighbor(1, 2, ""):                                      "198.18.1.2",
		global + neighbor(1, 1, `, peer-group = "absent"`):                                    "absent",
		global + "[[neighbors]]\nconfig.neighbor-address = \"198.18.1\"":                      "198.18.1",
		global + "[global.apply-policy.config]\nexport-policy-list = [\"absent\"]":            "absent",
		global + "[global.apply-policy.config]\ndefault-import-policy = \"deny\"":             "deny",
		global + fmt.Sprintf(policyFile, `conditions.match-prefix-set.prefix-set = "absent"`): "absent",
	} {
		if _, err := read(t, "g.conf", text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.200s\ngave %v, want %q", text, err, want)
		}
	}
}

func statement(text string) string { return fmt.Sprintf(policyFile, text) }

func prefixSet(name, lines string) string {
	return fmt.Sprintf("[[defined-sets.prefix-sets]]\nprefix-set-name = %q\nprefix-list = [%s]\n", name, lines)
}

// GoBGP takes each of these without a word, and does something else.
var misleading = func() map[string]string {
	one, action := neighbor(1, 1, ""), func(text string) string { return statement("actions.bgp-actions." + text) }
	set := func(kind, list string) string {
		return fmt.Sprintf("[[defined-sets.bgp-defined-sets.%[1]s-sets]]\n%[1]s-set-name = \"s\"\n%[1]s-list = [%[2]q]\n", kind, list)
	}
	as := func(text string) string { return strings.Replace(one, "peer-as = 1", "peer-as = "+text, 1) }
	family := func(text string) string {
		return one + `afi-safis = [{ config.afi-safi-name = "ipv4-unicast", ` + text + " }]"
	}
	return map[string]string{
		as("4294967297"): "from 0 to 4294967295",
		as("-1"):         "from 0 to 4294967295",
		as("1.10"):       "dotted form",
		as(`"1.10"`):     "dotted form",
		as("true"):       "whole number",
		"[global.confederation.config]\nmember-as-list = [1.5]":                                                            "dotted form",
		one + "ebgp-multihop.config.multihop-ttl = 256":                                                                    "from 0 to 255",
		one + "timers.config.hold-time = 65536":                                                                            "from 0 to 65535",
		one + "timers.config.hold-time = 2":                                                                                "3 or more",
		one + "graceful-restart.config.restart-time = 4096":                                                                "from 0 to 4095",
		neighbor(1, 1, `, remove-private-as = "yes"`):                                                                      "all, replace",
		neighbor(1, 1, `, auth-password = "`+strings.Repeat("x", 81)+`"`):                                                  "80 bytes",
		"[[neighbors]]\nconfig = { neighbor-address = \"fe80::2\", peer-as = 1 }":                                          "fe80::2%eth0",
		one + `apply-policy.config.in-policy-list = ["p"]` + "\n" + statement(""):                                          "write import-policy-list",
		one + `apply-policy.config.export-policy-list = ["p", "p"]` + "\n" + statement(""):                                 `"p" is given twice`,
		family(`apply-policy.config.default-import-policy = "reject-route"`):                                               "beside afi-safis",
		family(`ipv4-unicast.prefix-limit.config.max-prefixes = 5`):                                                        "directly in a neighbour's afi-safis",
		family(`prefix-limit.config.max-prefixes = 4294967296`):                                                            "from 0 to 4294967295",
		family(`config.enabled = false`):                                                                                   "admin-down",
		statement("") + statement(""):                                                                                      `policy "p" is given twice`,
		statement(`name = "s" }, { name = "s"`):                                                                            `statement "s" is given twice`,
		prefixSet("s", "") + prefixSet("s", ""):                                                                            `prefix set "s" is given twice`,
		set("community", "1:1") + set("community", "1:2"):                                                                  `community set "s" is given twice`,
		prefixSet("s", `{ ip-prefix = "10.0.0.0/8", masklength-range = "8..280" }`):                                        `"8..32"`,
		prefixSet("s", `{ ip-prefix = "10.0.0.0/8", masklength-range = "24..16" }`):                                        `"8..32"`,
		prefixSet("s", `{ ip-prefix = "10.0.0.0/8" }, { ip-prefix = "::/0" }`):                                             "one family",
		prefixSet("s", "") + statement(`conditions.match-prefix-set = { prefix-set = "s", match-set-options = "invert" }`): "would match nothing",
		set("as-path", "_4294967296_"):                                                                                     "above the limit",
		set("as-path", "^1.10_"):                                                                                           "dotted form",
		set("community", "4200000000:1"):                                                                                   "large community",
		set("large-community", "1:2"):                                                                                      "not 3 numbers",
		set("ext-community", "rt:70000:1"):                                                                                 "does not fit",
		statement(`conditions.bgp-conditions.med-eq = 0`):                                                                  "would match every route",
		statement(`conditions.bgp-conditions.local-pref-eq = 5`):                                                           "would match every route",
		statement(`conditions.call-policy = "q"`):                                                                          "policy list",
		statement(`conditions.bgp-conditions.next-hop-in-list = ["198.18.1"]`):                                             "not an address",
		statement(`conditions.bgp-conditions.origin-eq = "bgp"`):                                                           "igp, egp, incomplete",
		statement(`actions.route-disposition = "reject"`):                                                                  "accept-route, reject-route",
		action(`set-local-pref = 0`):                                                                                       "write 1",
		action(`set-med = "4294967296"`):                                                                                   "set-med",
		action(`set-as-path-prepend = { as = "64500" }`):                                                                   "repeat-n",
		action(`set-as-path-prepend = { as = "1.10", repeat-n = 1 }`):                                                      "dotted form",
		action(`set-as-path-prepend = { as = 64500, repeat-n = 256 }`):                                                     "from 0 to 255",
		action(`set-community = { options = "add", set-community-method.communities-list = ["70000:1"] }`):                 "up to 65535",
		action(`set-community = { options = "delete", set-community-method.communities-list = ["1:1"] }`):                  "add, remove or replace",
		action(`set-community.set-community-method.community-set-ref = "s"`):                                               "communities-list",
	}
}()

func TestMisleadingFilesAreRefused(t *testing.T) {
	for text, want := range misleading {
		if _, err := read(t, "g.conf", global+text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s\ngave %v, want %q", text, err, want)
		}
	}
	if _, err := read(t, "g.json", `{"global": {"config": {"as": 1, "as": 2, "router-id": "198.18.255.1"}}}`); !strings.Contains(fmt.Sprint(err), `"as" already defined`) {
		t.Errorf("a key twice in JSON: %v", err)
	}
}

func TestWarnings(t *testing.T) {
	two, applied := neighbor(1, 1, "")+neighbor(2, 2, ""), "[global.apply-policy.config]\nexport-policy-list = [\"p\"]\n"
	onlyOurs := prefixSet("s", `{ ip-prefix = "10.0.0.0/8" }`) +
		statement(`conditions.match-prefix-set = { prefix-set = "s", match-set-options = "invert" }, actions.route-disposition = "reject-route"`)
	const dynamic = "[[peer-groups]]\nconfig.peer-group-name = \"g\"\n[[dynamic-neighbors]]\nconfig = { prefix = \"198.19.0.0/16\", peer-group = \"g\" }\n"
	for _, c := range []struct {
		text     string
		required bool
		want     string
	}{
		{two, false, "leak to 198.18.1.2, 198.18.2.2,"},
		{two + `apply-policy.config.default-export-policy = "accept-route"`, false, "leak to 198.18.1.2, which"},
		{two + applied + statement(`actions.bgp-actions.set-med = "5"`), false, "leak to"},
		{dynamic, false, "leak to 198.19.0.0/16"},
		{two + applied + onlyOurs, false, ""},
		{neighbor(1, 1, "") + neighbor(2, 1, "") + neighbor(3, 64500, ""), false, ""},
		{two + `apply-policy.config.default-import-policy = "accept-route"`, true, "imported for 198.18.1.2: "},
		{two + `apply-policy.config.export-policy-list = ["p"]` + "\n" + statement(`actions.bgp-actions.set-med = "5"`), true, "leak to 198.18.2.2, which"},
		{"[[neighbors]]\nconfig = { neighbor-interface = \"absent\", peer-as = 1 }\n" + applied + onlyOurs, false, "lets all ipv6-unicast through"},
		{neighbor(1, 1, "") + applied + statement(`conditions.bgp-conditions.match-as-path-set.as-path-set = "s"`) +
			"[[defined-sets.bgp-defined-sets.as-path-sets]]\nas-path-set-name = \"s\"\nas-path-list = [\"^64500$\", \"^$\"]", false, `"^$" matches nothing`},
		{neighbor(1, 1, ", route-flap-damping = true"), false, "route-flap-damping has no effect"},
		{neighbor(1, 1, ", route-flap-damping = false"), false, ""},
		{"[global.graceful-restart.config]\nenabled = true", false, "set it on each neighbour"},
	} {
		f, err := read(t, "g.conf", global+c.text)
		labtest.Check(t, err)
		if got := strings.Join(slices.Concat(f.Warnings, problem.Texts(f.PolicyWarnings(c.required))), "\n"); !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s\ngave %q, want %q", c.text, got, c.want)
		}
	}
}

func TestNeighborsOverruleTheirGroup(t *testing.T) {
	f, err := read(t, "g.conf", global+`[[peer-groups]]
config = { peer-group-name = "g", auth-password = "group" }
timers.config.hold-time = 30
[[neighbors]]
config = { neighbor-address = "2001:DB8:0::2", peer-as = 7, peer-group = "g" }
graceful-restart.config.enabled = true
[[neighbors]]
config = { neighbor-address = "fe80::2%absent", peer-group = "g", auth-password = "own" }
`)
	labtest.Check(t, err)
	var got []string
	for _, n := range f.Neighbors {
		got = append(got, fmt.Sprintln(n.State.NeighborAddress, n.Config.PeerGroup, n.Config.PeerAs, n.Config.AuthPassword, n.Timers.Config.HoldTime, n.GracefulRestart.Config.Enabled))
	}
	if !slices.Equal(got, []string{"2001:db8::2 g 7 group 30 true\n", "fe80::2%absent g 0 own 30 false\n"}) {
		t.Error(got)
	}
}

func FuzzParse(f *testing.F) {
	resolve = func(string, string) (*net.IPAddr, error) { return nil, net.UnknownNetworkError("none") }
	for text := range misleading {
		f.Add(global+text, "g.conf")
	}
	f.Add("global: {config: {as: 1, router-id: 198.18.255.1}}\nneighbors: [{config: {neighbor-interface: a}}]", "g.yaml")
	f.Fuzz(func(t *testing.T, text, name string) {
		file, err := Parse(name, []byte(text))
		if err == nil {
			file.PolicyWarnings(true)
		} else if strings.Contains(err.Error(), "runtime error") {
			t.Error(err)
		}
	})
}
