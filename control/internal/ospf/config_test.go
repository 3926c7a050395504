package ospf

import (
	"cmp"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
)

func validate(text string) error {
	var file struct {
		RouterID    ID `toml:"router_id"`
		OSPF, OSPF3 GlobalConfig
		Interface   []struct {
			Name        string
			OSPF, OSPF3 InterfaceConfig
		}
	}
	if err := toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&file); err != nil {
		return err
	}
	config := Config{RouterID: 1, Global: file.OSPF, Interfaces: map[string]InterfaceConfig{}}
	config3 := Config{Version: V3, RouterID: 1, Global: file.OSPF3, Interfaces: map[string]InterfaceConfig{}}
	for _, i := range file.Interface {
		config.Interfaces[i.Name], config3.Interfaces[i.Name] = i.OSPF, i.OSPF3
	}
	return cmp.Or(config.Validate(), config3.Validate())
}

func TestManualExamplesAreValid(t *testing.T) {
	page, err := os.ReadFile("../../../docs/ospf.md")
	examples := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllSubmatch(page, -1)
	if len(examples) == 0 {
		t.Fatal("no examples: ", err)
	}
	for _, example := range examples {
		if err := validate(string(example[1])); err != nil {
			t.Errorf("%s\n%v", example[1], err)
		}
	}
}

func TestBadConfigurationNamesTheCause(t *testing.T) {
	const on = "[[interface]]\nname = 'eth0'\nospf = "
	const on3 = "[[interface]]\nname = 'eth0'\nospf3 = "
	for text, want := range map[string]string{
		"[[ospf.virtual_link]]\npeer = '1.1.1.1'":                       "virtual links are not supported",
		"ospf.area = [{ id = 0, nssa = true }]":                         "cannot be an NSSA",
		"ospf.area = [{ id = 1, nssa = true, stub = true }]":            "both a stub area and an NSSA",
		"ospf.area = [{ id = 1, translate = 'always' }]":                "add nssa = true",
		"ospf3.area = [{ nssa = true, id = 1, translate = 'allways' }]": `ospf3.area.translate: "allways" is unknown`,
		"ospf.area = [{ ranges = [{ prefix = '10.0.0.1/8' }] }]":        "write 10.0.0.0/8",
		"ospf.area = [{ ranges = [{ cost = 1 }] }]":                     "has no prefix",
		"ospf3.area = [{ ranges = [{ prefix = '10.0.0.0/8' }] }]":       "other address family",
		"ospf3.area = [{ ranges = [{ prefix = 'ff00::/8' }] }]":         "nothing can be routed",
		on3 + "{ password = 'sesame' }":                                 "ospf3.password: OSPFv3 has no simple",
		on3 + "{ hello = '6h' }":                                        "ospf3.dead: 24h0m0s is too long",
		on3 + "{ keys = [{ algorithm = 'md5', secret = 'sesame' }] }":   "OSPFv3 has no MD5",
		on3 + "{ keys = [{ id = 65536, secret = 'sesame' }] }":          "ospf3.keys.id: 65536",
		"[[ospf.area]]\nid = 0\nstub = true":                            "cannot be a stub",
		"ospf.area = [{ id = 1 }, { id = '0.0.0.1' }]":                  "appears twice",
		"ospf.redistribute.static = { type = 3 }":                       "ospf.redistribute.static.type: 3",
		on + "{ network = 'NBMA' }":                                     `"NBMA" is not supported`,
		on + "{ network = 'pointopoint' }":                              `did you mean "point-to-point"`,
		on + "{ area = '0.0.1' }":                                       "dotted quad",
		on + "{ cost = 0 }":                                             "ospf.cost: 0 is out of range",
		on + "{ hello = '500ms' }":                                      "whole number of seconds",
		on + "{ dead = '4s' }":                                          "not longer than hello",
		on + "{ password = 'sesame and more' }":                         "at most 8 bytes",
		on + "{ keys = [{ id = 1, secret = 'sesame' }] }":               "ospf.keys.algorithm: it is missing",
		on + "{ keys = [{ id = 256, algorithm = 'md5', secret = 'a'}]}": "ospf.keys.id: 256",
	} {
		if err := validate(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "sesame") {
			t.Errorf("%s\ngot %v, want %q", text, err, want)
		}
	}
}
