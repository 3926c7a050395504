package tomlfile

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

type sample struct {
	ID   netip.Addr
	Port []struct {
		Name  string
		Inner struct{ Cost uint8 }
	}
}

func decode(text string) error {
	return Decode([]byte(text), new(sample), func(_, _ string) string { return "" })
}

func TestErrors(t *testing.T) {
	var many strings.Builder
	for i := range 50000 {
		fmt.Fprintf(&many, "k%d = 1\n", i)
	}
	for text, want := range map[string]string{
		many.String(): "line 4097: more than the limit of 4096 different keys",
		strings.Repeat("[[port]]\nname = 'a'\n", 50000): "<nil>",
		strings.Repeat("[[port]]\nzone = 'a'\n", 50000): `line 2: unknown key "port.zone"`,
		"[[port]]\nnaem = 1":                            `line 2: unknown key "port.naem"; did you mean "name"?`,
		"[[port]]\ncost = 1":                            `line 2: unknown key "port.cost"; it belongs under [port.inner]`,
		"\nid = 5":                                      `line 2: id: "5" is not an address such as "198.18.255.1"`,
		"\nid.x = 5":                                    "line 2: id: a table is the wrong kind of value: write a string in quotes",
		"port = [\n{name = 'a'},\n{inner.cost = 'x'}]":  "line 3: port.inner.cost: this string is the wrong kind of value: write a whole number, without quotes",
		"[[port]]\nname = eth0":                         "line 2: name: put the value in quotes",
		"\nid = 198.18.1.1":                             "line 2: id: put the value in quotes",
		"\nid = \"1\n":                                  "line 2: id: a string lacks its closing quote",
		"\nid = “1”":                                    `line 2: id: curly quotes, as a word processor makes them, are not TOML: write straight ones (")`,
		"\n// note":                                     "line 2: a comment starts with #",
		"\nrouter ospf 1":                               "line 2: a setting is written key = value",
	} {
		if got := fmt.Sprint(decode(text)); got != want {
			t.Errorf("%.50q:\n got %s\nwant %s", text, got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("id = '1.1.1.1'\n[[port]]\nname = 'a'\ninner = { cost = 1 }")
	f.Fuzz(func(t *testing.T, text string) {
		if e, ok := decode(text).(*Error); ok && (e.Line < 1 || e.Line > 1+strings.Count(text, "\n")) { //nolint:errorlint // it is never wrapped
			t.Error(e)
		}
	})
}
