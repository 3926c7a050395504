package routefile

import (
	"strings"
	"testing"
)

var lists = map[string]string{
	"drop": "; A list; of \"examples, 2026/01/01\n; Expires: Thu, 01 Jan\n;\n; 10.0.0.0/8\n198.51.100.0/24 ; SBL1\n" +
		"203.0.113.7 ;case 2; more\r\n2001:db8::/32\t; it's bad\n",
	"netset": "#\n# Entries : 3 subnets; more\n#\n198.51.100.0/24\n203.0.113.7\n2001:db8::/32",
	"lines": `{"cidr":"198.51.100.0/24","sblid":"SBL1","rir":"x"}` + "\n" + `{"cidr":"203.0.113.7/32"}` + "\n" +
		`{"type":"metadata","timestamp":1,"records":2}` + "\n" + `{"cidr":"2001:db8::/32"}{"type":"metadata","records":1}`,
	"cisco": "no ip prefix-list NN\nip prefix-list NN permit 198.51.100.0/24 le 32\nip prefix-list NN seq 2 permit 203.0.113.7/32\n" +
		"! generated prefix-list X is empty\nip prefix-list X deny 0.0.0.0/0\nipv6 prefix-list NN permit 2001:db8::/32\n",
	"bgpq4": `{ "NN": [` + "\n" + `{ "prefix": "198.51.100.0\/24", "exact": true },` + "\n" + `{ "prefix": "203.0.113.7\/32", "exact": true }` +
		"\n] }\n" + `{ "N6": [ { "prefix": "2001:db8::\/32", "exact": false, "less-equal": 48 } ] }`,
	"lines with their keys in another order": `{"sblid":"SBL1","cidr":"198.51.100.0/24"}{"cidr":"203.0.113.7/32"}` +
		`{"rir":"x","cidr":"2001:db8::/32"}{"records":3,"type":"metadata"}`,
	"bgpq4 with sorted keys": `{"NN":[{"exact":true,"prefix":"198.51.100.0/24"},{"prefix":"203.0.113.7/32"},` +
		`{"prefix":"2001:db8::/32"}]}`,
	"bgpq4 whose first list is empty": `{ "N0": [` + "\n] }\n" +
		`{"NN":[{"prefix":"198.51.100.0/24"},{"prefix":"203.0.113.7/32"},{"prefix":"2001:db8::/32"}]}`,
	"cisco from a web page": "# prefix-list of our first customer\nip\u00a0prefix-list\u00a0NN permit 198.51.100.0/24\n" +
		"ip\tprefix-list\tNN\tpermit\t203.0.113.7/32\nipv6 prefix-list NN permit 2001:db8::/32\n",
}

func TestListsReadAlike(t *testing.T) {
	const want = "198.51.100.0/24 blackhole\n203.0.113.7/32 blackhole\n2001:db8::/32 blackhole"
	for name, text := range lists {
		routes, err := Read(strings.NewReader(text), name, Options{Kind: Blackhole})
		if err != nil || dump(routes) != want || len(routes.Warnings) > 0 {
			t.Errorf("%s: %+v, %v", name, routes, err)
		}
	}
}

func TestSemicolonsStillDivideCells(t *testing.T) {
	for _, text := range []string{
		"10.0.0.0/8;198.18.1.2", "10.0.0.0/8 ; 198.18.1.2", "10.0.0.0 ; 8 ; 198.18.1.2", ";10.0.0.0/8;198.18.1.2",
		"; prefix; via\n; 10.0.0.0/8; 198.18.1.2", "prefix ; via\n10.0.0.0/8 ; 198.18.1.2", "10.0.0.0/8 198.18.1.2 ; a note",
	} {
		if routes, err := Read(strings.NewReader(text), "f", Options{}); err != nil || dump(routes) != "10.0.0.0/8 198.18.1.2" {
			t.Errorf("%q: %+v, %v", text, routes, err)
		}
	}
}

func TestBadListsAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"":                                    "f holds no prefixes",
		"; nothing today\n":                   "f holds no prefixes",
		"198.51.100.0/24\n203.0.113.0/2":      "f:2: 203.0.113.0/2 has host bits set, so the list may be cut short",
		"198.51.100.0/24\n203.0.":             "f:2",
		"198.51.100.0/24 ; 198.18.1.\n":       "f:1",
		`{"cidr":"198.51.100.0/24"}`:          "f:1: the file is cut short",
		lists["lines"][52:]:                   "it has 1 of its 2 records",
		lists["bgpq4"][:70]:                   "the file is cut short",
		"ip prefix-list N deny 10.0.0.0/8":    "f:1: a prefix list may only permit",
		`{ "NN": [ ] }`:                       "f holds no prefixes",
		`{"NN":[{"exact":true}]}`:             `f:1: an entry has no "prefix"`,
		`{"cidr":"10.0.0.0/8"}{"type":"x"}`:   `f:1: a record has no "cidr"`,
		`{"type":"metadata","records":"1"}`:   `f:1: "records" has a value of the wrong type: string`,
		lists["lines"] + "}" + lists["lines"]: "f:4: invalid character '}'",
		lists["bgpq4"] + "]" + lists["bgpq4"]: "f:5: invalid character ']'",
	} {
		if _, err := Read(strings.NewReader(text), "f", Options{Kind: Blackhole}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestOldListingsOfIPv6(t *testing.T) {
	for _, text := range []string{
		"Destination Next Hop Flag Met Ref Use If\n0.0.0.0/96 :: !n 1024 0 0 lo\n2001:db8:f::/48 2001:db8:1::2 UG 1024 0 0 eth0\n",
		"2001:db8:9::9 via 2001:db8:1::3 dev eth0  metric 0\n    cache  mtu 1400\n2001:db8:f::/48 via 2001:db8:1::2 dev eth0  metric 1024\n",
	} {
		if routes, err := Read(strings.NewReader(text), "f", Options{}); err != nil || dump(routes) != "2001:db8:f::/48 2001:db8:1::2" {
			t.Errorf("%q: %+v, %v", text, routes, err)
		}
	}
}

func FuzzLists(f *testing.F) {
	for _, text := range lists {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		routes, err := Read(strings.NewReader(text), "f", Options{Kind: Blackhole})
		if err == nil && routes.Len() == 0 {
			t.Error("an empty list was accepted")
		}
	})
}
