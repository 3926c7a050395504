package config

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"carom/internal/traffic/filter"
)

const filtered = "[[interface]]\nname = \"a\"\nfilter_in = \"f\"\n[[filter]]\nname = \"f\"\n[[filter.rule]]\n"

func parseRule(t *testing.T, keys string) filter.Rule {
	t.Helper()
	c, err := parse("f", []byte(filtered+keys))
	if err != nil {
		t.Fatal(err)
	}
	return c.Filters[0].Rules[0].Parsed
}

func TestWaysToWriteARule(t *testing.T) {
	for _, same := range [][]string{
		{`protocol = "udp"`, `protocol = 17`, `protocol = ["17"]`, `protocol = " UDP "`},
		{`destination_port = ["80", "1000-2000"]`, `destination_port = [80, "1000 - 2000"]`},
		{`source = "2001:DB8::1"`, `source = ["2001:db8::1/128"]`},
		{`tcp_flags = ["syn", "!ack"]`, `tcp_flags = "SYN, !ACK"`},
		{`fragment = true`, `fragment = "any"`},
		{`dscp = "ef"`, `dscp = [46]`},
	} {
		for _, keys := range same[1:] {
			if got, want := parseRule(t, keys+"\naction = \"Drop\""), parseRule(t, same[0]+"\naction = \"drop\""); !reflect.DeepEqual(got, want) || reflect.DeepEqual(got.Matches, []filter.Match{{}}) {
				t.Errorf("%s: %+v, want %+v", keys, got, want)
			}
		}
	}
	for keys, want := range map[string]filter.Rate{
		`rate = "1.5Mpps"`:                      {PerSecond: 1.5e6, Burst: filter.DefaultBurst},
		"rate = \"10 Mbit\"\nburst = \"125kB\"": {PerSecond: 1.25e6, Bytes: true, Burst: 100 * time.Millisecond},
		"rate = \"8Gbit/s\"\nburst = \"1s\"":    {PerSecond: 1e9, Bytes: true, Burst: time.Second},
		"rate = \"1000pps\"\nburst = 101":       {PerSecond: 1000, Burst: 100 * time.Millisecond},
		"rate = \"8kbit\"\nburst = \"1M\"":      {PerSecond: 1000, Bytes: true, Burst: 1000 * time.Second},
	} {
		got := parseRule(t, keys+"\naction = \"police\"").Rate
		if got.Burst = got.Burst.Round(time.Millisecond); got != want {
			t.Errorf("%s: %+v, want %+v", keys, got, want)
		}
	}
}

func TestBadRulesAreRefusedByLine(t *testing.T) {
	const drop = "\naction = \"drop\""
	many := func(n int, format string) string {
		var list []string
		for i := range n {
			list = append(list, fmt.Sprintf(format, i/256, i%256))
		}
		return "[" + strings.Join(list, ",") + "]"
	}
	for keys, want := range map[string]string{
		`source = ["10.0.0.1/8"]` + drop:                            "f:7: filter.rule.source: 10.0.0.1/8 has host bits set",
		`destination = []` + drop:                                   "f:7: filter.rule.destination: an empty list",
		`destination_port = "http"` + drop:                          `f:7: filter.rule.destination_port: "http" is not a number`,
		`source_port = 65536` + drop:                                "f:7: filter.rule.source_port",
		`length = "20-10"` + drop:                                   `write "10-20"`,
		`protocol = 256` + drop:                                     "a number up to 255",
		`protocol = ""` + drop:                                      "f:7: filter.rule.protocol",
		`icmp_type = "ping"` + drop:                                 "echo-request",
		`tcp_flags = ["syn", "!syn"]` + drop:                        "given twice",
		`dport = 80` + drop:                                         `f:7: unknown key "filter.rule.dport"; write "destination_port"`,
		`protocol = "tcp"`:                                          "f:6: filter.rule: the rule needs an action, one of [\"accept\"",
		`action = "deny"`:                                           `f:7: filter.rule.action: "deny" is not known: use one of ["accept" "drop"`,
		`action = "police"`:                                         "needs a rate",
		`rate = "1pps"` + drop:                                      "f:7: filter.rule.rate: it applies only",
		"action = \"police\"\nrate = 1000":                          `f:8: filter.rule.rate: "1000" is not a rate`,
		"action = \"police\"\nrate = \"10MBps\"":                    "f:8: filter.rule.rate",
		"action = \"police\"\nrate = \"0pps\"":                      `use action = "drop"`,
		"action = \"police\"\nrate = \"1pps\"\nburst = \"1kB\"":     "f:9: filter.rule.burst",
		drop + "\n[[filter]]\nname = \"f\"":                         "f:10: filter.name: there are two",
		drop + "\n[[interface]]\nname = \"b\"\nfilter_out = \"ff\"": `f:11: interface.filter_out: there is no filter "ff"`,
		drop + "\n[[interface]]\nname = \"b\"\nurpf = \"on\"":       "f:11: interface.urpf",
		"source = " + many(1001, `"10.%d.%d.0/24"`) + "\ndestination = " + many(1000, `"11.%d.%d.0/24"`) + drop: "f:6: filter.rule: the rules' lists make more than the limit",
		drop + strings.Repeat("\n[[filter.rule]]"+drop, maxRules):                                               "f:200007: filter.rule: more than the limit of 100000",
	} {
		if _, err := parse("f", []byte(filtered+keys)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: got %v, want %q", keys, err, want)
		}
	}
}
