package config

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"carom/control/internal/ospf"
)

// reference loads the reference configuration, beside the files that it names.
func reference(t testing.TB) (text string, c *Config) {
	data, err := os.ReadFile("../../../packaging/reference.toml")
	dir := t.TempDir()
	for name, content := range map[string]string{
		"carom.toml": string(data), "table.txt.gz": "", "drop.txt": "",
		"gobgpd.conf": "[global.config]\nas = 64500\nrouter-id = \"198.18.255.1\"\n",
	} {
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600)
		}
	}
	if err == nil {
		c, err = Load(filepath.Join(dir, "carom.toml"))
	}
	if err != nil {
		t.Fatal(err)
	}
	return string(data), c
}

func TestReferenceHasEveryKeyAndTheDefaults(t *testing.T) {
	text, c := reference(t)
	var visit func(reflect.Type)
	visit = func(kind reflect.Type) {
		for kind.Kind() == reflect.Pointer || kind.Kind() == reflect.Slice {
			kind = kind.Elem()
		}
		if kind.Kind() != reflect.Struct {
			return
		}
		for field := range kind.Fields() {
			if key := field.Tag.Get("toml"); key != "" && key != "-" && field.Type != reflect.TypeFor[ospf.Unsupported]() {
				if visit(field.Type); !regexp.MustCompile(`\b` + key + `( =|\])`).MatchString(text) {
					t.Errorf("the reference lacks %s.%s", kind.Name(), key)
				}
			}
		}
	}
	visit(reflect.TypeFor[Config]())
	least, err := parse("f", []byte("router_id = \"1.1.1.1\"\n[balance]\n[energy]\nwindow = \"1:00 - 6:00\"\n[[interface]]\nname = \"a\"\nospf = {}"))
	if err != nil {
		t.Fatal(err)
	}
	least.Dataplane.CPUs = c.Dataplane.CPUs
	if !reflect.DeepEqual(least.Dataplane, c.Dataplane) || least.Kernel != c.Kernel || least.Log != c.Log || !sameBalance(*least.Balance, *c.Balance) || *least.Energy != *c.Energy {
		t.Errorf("the defaults differ from the reference:\n%+v\n%+v", least, c)
	}
	if c.Interfaces[0].Edge.Ingress.BitsPerSecond != 2e9 || !filepath.IsAbs(c.RouteFiles[0].Path) {
		t.Errorf("%+v", c)
	}
}

func TestErrorsNameTheLineAndTheMend(t *testing.T) {
	const port = "[[interface]]\nname = \"a\"\n"
	for text, want := range map[string]string{
		"":                                                         "f: interface: there are 0: add",
		"[dataplan]\nfib = 1\n" + port:                             `f:1: unknown key "dataplan"; did you mean "dataplane"?`,
		port + "ospf = { cots = 1 }":                               `f:3: unknown key "interface.ospf.cots"; did you mean "cost"?`,
		"dataplane.cpus = 1\n" + port:                              "f:1: dataplane.cpus: this integer is the wrong kind of value: write a list of numbers",
		"[kernel]\nimport = \"yes\"\n":                             "f:2: kernel.import: this string is the wrong kind of value: write true or false",
		"router_id = \"1.2.3\"\n" + port:                           `f:1: router_id: "1.2.3" is not an address`,
		"router_id = \"::1\"\n" + port:                             "f:1: router_id: ::1 is not a router ID",
		"\n[dataplane]\nfib = \"x\"\n" + port:                      `f:3: dataplane.fib: "x" is not known: use one of ["direct"`,
		port + "ospf = { cost = 1, hello = 10 }":                   "f:3: interface.ospf.hello: ",
		port + "[interface.ospf]\ncost = 1\ndead = 40":             "f:5: interface.ospf.dead: ",
		port + "ospf = { cost = \"1\", hello = \"1s\" }":           "f:3: interface.ospf.cost: this string is the wrong kind of value: write a whole number",
		port + "address = \"198.18.1.1/24\"":                       `f:3: unknown key "interface.address"; Carom uses the addresses that Linux has`,
		port + "router-id = \"1.1.1.1\"":                           `f:3: unknown key "interface.router-id"; move it above`,
		port + "hello = \"1s\"":                                    `f:3: unknown key "interface.hello"; it belongs under [interface.ospf]`,
		port + "[[route]]\ngateway = \"1.1.1.1\"":                  `f:4: unknown key "route.gateway"; write "via"`,
		"[interface]\nname = \"a\"\n[[kernel]]":                    "f:3: kernel: ",
		"[interface.eth1]":                                         `f:1: unknown key "interface.eth1"; write [[interface]]`,
		port + port:                                                `f:4: interface.name: "a" is listed twice`,
		port + "capacity = \"fast\"":                               `f:3: interface.capacity:`,
		port + "ospf = {}":                                         "f:3: interface.ospf: OSPF needs a router_id",
		port + "ospf = { network = \"nbma\" }":                     "f:3: interface.ospf.network:",
		port + "[[route]]\nprefix = \"::/0\"\nvia = [\"fe80::1\"]": "f:5: route.via: link-local next hop fe80::1 needs its interface",
		port + "[[route]]\nprefix = \"::/0\"":                      "f:3: route.via: a route needs either next hops",
		port + "[[route_file]]\npath = \"absent\"":                 "f:4: route_file.path:",
		port + "[balance]":                                         "f:3: balance: balancing learns the fabric from OSPF",
		port + "[energy]\nwindow = \"night\"":                      `f:4: energy.window: "night" is not a window`,
		"a = \"[[[\" # [[[[[[[[[[[[[[[[[[[[\nb = " + strings.Repeat("[", 1<<20): "f:2: nested deeper than the limit of 16",
	} {
		if _, err := parse("f", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.60q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestWindow(t *testing.T) {
	for text, want := range map[string]string{"01:00-06:00": "-xx--", "23:00-01:00": "x---x", "00:00-24:00": "xxxxx"} {
		var w Window
		got, err := "", w.UnmarshalText([]byte(text))
		for _, minute := range []int{59, 60, 359, 360, 1439} {
			got += map[bool]string{true: "x", false: "-"}[w.Contains(time.Date(2026, 1, 1, 0, minute, 0, 0, time.UTC))]
		}
		if err != nil || got != want || (Window{}).Contains(time.Now()) {
			t.Errorf("%s: %s, %v", text, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	text, c := reference(f)
	f.Add(text)
	f.Add("interface = [{name = \"a\", edge = {}}]")
	f.Fuzz(func(t *testing.T, text string) {
		text = strings.NewReplacer(`"/`, `"`, "..", "").Replace(text) // keeps paths inside the folder
		if parsed, err := parse(c.path, []byte(text)); err == nil && len(parsed.Interfaces) == 0 || err != nil && !strings.HasPrefix(err.Error(), c.path) {
			t.Fatalf("%+v, %v", parsed, err)
		}
	})
}

// sameBalance takes a key that is left out for its default.
func sameBalance(a, b Balance) bool {
	same := a.HeadroomOrDefault() == b.HeadroomOrDefault() && a.IsIntermediate() == b.IsIntermediate()
	a.Headroom, a.Intermediate = b.Headroom, b.Intermediate
	return same && a == b
}
