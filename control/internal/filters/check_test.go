package filters

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"carom/control/internal/config"
)

func TestCheckWarnsOfRulesThatNeverMatch(t *testing.T) {
	const start = "[[interface]]\nname = \"eth1\"\nfilter_in = \"edge\"\n[[filter]]\nname = \"edge\"\n"
	rules := func(list ...string) (text string) {
		for _, keys := range list {
			text += "[[filter.rule]]\naction = \"drop\"\n" + keys + "\n"
		}
		return text
	}
	for text, want := range map[string]string{
		rules(`source = "198.18.1.0/24"`, `source = "198.18.0.0/16"`):                    "",
		rules(`source = "198.18.0.0/16"`, `source = "198.18.1.0/24"`):                    `c.toml:9: filter.rule: rule 2 of "edge" can never match, because rule 1`,
		rules(`destination_port = "1-100"`, "protocol = \"udp\"\ndestination_port = 53"): "rule 2",
		rules("source = \"198.18.0.0/16\"\ndestination = \"2001:db8::/32\""):             "no packet has both",
		rules("source = \"2001:db8::/32\"\nprotocol = \"icmp\""):                         "no packet has both",
		"[[filter]]\nname = \"spare\"\n":                                                 `no interface uses "spare"`,
	} {
		path := filepath.Join(t.TempDir(), "c.toml")
		if err := os.WriteFile(path, []byte(start+text), 0o600); err != nil {
			t.Fatal(err)
		}
		c, err := config.Load(path)
		if err != nil {
			t.Fatal(err)
		}
		warnings, err := Check(c)
		if got := strings.Join(warnings, "\n"); err != nil || !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%s\ngot %q, want %q", text, got, want)
		}
	}
}
