package topology

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"carom/internal/lab/labtest"
)

func TestGeneratorsHaveTheirTextbookShapes(t *testing.T) {
	for argument, want := range map[string]string{
		"fat-tree":                        "20 routers, 32 cables, 16 servers, degrees [2 4]",
		"Fat-Tree: ports = 10, pods=5,":   "75 routers, 250 cables, 125 servers, degrees [5 10]",
		"multi-root-tree:roots=3":         "15 routers, 20 cables, 8 servers, degrees [1 4 5]",
		"flattened-butterfly:radix=4":     "64 routers, 288 cables, 64 servers, degrees [9]",
		"dragonfly:a=4,h=4,servers=2":     "68 routers, 238 cables, 136 servers, degrees [7]",
		"dragonfly:a=3,wiring=relative":   "21 routers, 42 cables, 21 servers, degrees [4]",
		"mesh:dim=3,size=3":               "27 routers, 54 cables, 27 servers, degrees [3 4 5 6]",
		"torus:size=5":                    "25 routers, 50 cables, 25 servers, degrees [4]",
		"torus:size=2":                    "4 routers, 4 cables, 4 servers, degrees [2]",
		"hypercube:dim=5,capacity=10Gbit": "32 routers, 80 cables, 3.2e+11 servers, degrees [5]",
		"bcube:n=4,k=2":                   "112 routers, 192 cables, 64 servers, degrees [3 4]",
		"dcell:n=4,k=2":                   "525 routers, 840 cables, 420 servers, degrees [3 4]",
	} {
		top, _, err := Load(argument)
		labtest.Check(t, err)
		degrees, servers := map[int]int{}, 0.0
		for _, l := range top.Links {
			degrees[l.From]++
		}
		for _, r := range top.Routers {
			servers += r.Ingress
		}
		got := fmt.Sprintf("%d routers, %d cables, %v servers, degrees %v", len(top.largestComponent().Routers), len(top.Cables()), servers,
			slices.Compact(slices.Sorted(maps.Values(degrees))))
		if got != want {
			t.Errorf("%s: %s, want %s", argument, got, want)
		}
	}
}

func TestBadGeneratorsAreNamed(t *testing.T) {
	cases := map[string]string{
		"fattree:ports=4":         `did you mean "fat-tree"`,
		"fat-tree:port=4":         `did you mean "ports"`,
		"fat-tree:ports=5":        "ports=5 must be even",
		"fat-tree:ports=4,pods=9": "pods=9 must be at most",
		"fat-tree:ports":          "give ports one value",
		"mesh:dim=2,dim=3":        "give dim one value",
		"mesh:size=two":           "size=two must be a whole number",
		"mesh:capacity=0":         "capacity=0 must be",
		"dragonfly:wiring=x":      "wiring=x must be absolute or relative",
	}
	for _, huge := range []string{"fat-tree:ports=8192", "hypercube:dim=8192", "bcube:n=8192,k=8192", "dcell:n=8192,k=8192", "dcell:k=9",
		"dragonfly:a=8192,h=8192", "flattened-butterfly:dim=1,radix=8192", "multi-root-tree:roots=4000,branches=1000"} {
		cases[huge] = "larger than the limit"
	}
	for argument, want := range cases {
		if _, _, err := Load(argument); !errors.Is(err, ErrGenerator) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %s", argument, err, want)
		}
	}
}

const (
	sampleGraphML = `<?xml version="1.0" encoding="UTF-16"?><graphml>
<key id="l" for="node" attr.name="label"/><key id="s" for="edge" attr.name="LinkSpeedRaw"/>
<key id="w" for="edge" attr.name="weight"><default>3</default></key><graph edgedefault="undirected">
<node id="0"><data key="l">A &amp; B</data></node><node id="1"><data key="l">X</data></node><node id="2"><data key="l">X</data></node>
<edge source="0" target="1"><data key="s">1e10</data></edge><edge source="1" target="2" directed="true"><data key="s">1e9</data></edge>
<edge source="2" target="0" directed="true"/><edge source="2" target="2"/></graph></graphml>`
	sampleGML = `Creator "x" # a comment
graph [ directed 1 node [ id 1 label "a [1]" graphics [ id 7 ] ] node [ id 2 ]
edge [ source 1 target 2 cost 4 ] edge [source 2 target 1]]`
)

func describe(top *Topology) string {
	var links []string
	for _, l := range top.Links {
		links = append(links, fmt.Sprintf("%s>%s %d %v", top.Routers[l.From].Name, top.Routers[l.To].Name, l.Cost, l.Capacity))
	}
	return strings.Join(links, "; ")
}

func TestFormats(t *testing.T) {
	for text, want := range map[string]string{
		"# c\na b 2.5\n\n b\ta  1 # d\n":      "a>b 5 1; b>a 2 1 []",
		"a b 10\nb a 20\nb c 1\n":             `a>b 10 1; b>a 20 1 [1 links are one-way, such as from "b" to "c": list both directions, or put the header "from to cost" above a list of cables ` + "the graph is disconnected: using its largest component, 2 of 3 routers]",
		sampleGML:                             "a [1]>2 4 1; 2>a [1] 1 1 []",
		sampleGraphML:                         "A & B>X#1 3 10; X#1>A & B 3 10; X#1>X#2 3 1; X#2>A & B 3 1 [ignoring 1 edges that join a node to itself capacity 1 stands for the slowest stated speed, 1000000000; 1 of 4 links state none and get 1 " + `2 links are one-way, such as from "X#1" to "X#2": the graph is directed, so remove the arrows or make it undirected if they are cables]`,
		`link = [{from = "a", to = "b"}]`:     "a>b 1 1; b>a 1 1 []",
		"[[link]]\nfrom='a'\nto='b'\ncost=7 ": "a>b 7 1; b>a 7 1 []",
		"router=[{name='a'},{name='s',segment=true}]\nlink=[{from='s',to='a',cost=5}]": "s>a 0 1; a>s 5 1 []",
	} {
		top, warnings, err := parse([]byte(text))
		labtest.Check(t, err)
		if got := fmt.Sprint(describe(top), " ", warnings); got != want {
			t.Errorf("%s\ngives %s\n want %s", text, got, want)
		}
	}
}

func TestSpreadsheetsAndDrawings(t *testing.T) {
	yEd := func(arrows, label string) string {
		return `<graphml><graph edgedefault="directed"><node id="a"/><node id="b"/><edge source="a" target="b"><data key="g"><y:PolyLineEdge><y:Arrows ` +
			arrows + `/><y:EdgeLabel>` + label + `</y:EdgeLabel></y:PolyLineEdge></data></edge></graph></graphml>`
	}
	const cable = "a>b 1 1; b>a 1 1 []"
	for text, want := range map[string]string{
		"a,b": cable, "a b": cable, "a, b, 1": cable, "from to cost\na b 1": cable, "Our links\n\nNode A;Node B\na;b\n;": cable,
		"Source,Target,Type\na,b,Directed\nb,a,Directed":              cable,
		"to,note,from,metric\nb,\"#1,\nx\",a,2\na,,b,3":               "a>b 2 1; b>a 3 1 []",
		"from;to;cost;Capacity (Gbit/s)\na;b;1,5;1\nb;New York;1;2,5": "a>b 3 1; b>a 3 1; b>New York 2 2.5; New York>b 2 2.5 []",
		"a,b\na,b":                                 "a>b 1 1; b>a 1 1; a>b 1 1; b>a 1 1 []",
		"a,b\nb,a\nb,c":                            "1 pairs of rows with opposite ends",
		"from,to,cost\na,b,1,5":                    "line 2: the row has more than 3 cells",
		"from,to,delay\na,b,4":                     `the column "delay" is ignored`,
		yEd(`source="none" target="none"`, ""):     cable,
		yEd(`source="none" target="standard"`, ""): "one-way",
		yEd(`source="none" target="none"`, "10G"):  `the edges' attribute "label" is ignored`,
		"graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 bandwidth 5 ] ]": `the edges' attribute "bandwidth" is ignored`,
		"<graphml><node id='g'><graph><node id='a'/></graph></node></graphml>":         "ungroup",
		"<gexf><node id='a'/></gexf>":                  "GEXF",
		"digraph g {\n graph [rankdir=LR]\n a -> b\n}": "gv2gml",
		"?SNDlib native format\nNODES (":               "SNDlib",
		"{\n \"nodes\": [\n []]}":                      "JSON",
	} {
		top, warnings, err := parse([]byte(text))
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(describe(top), " ", warnings)
		}
		if !strings.Contains(got, want) || want == cable && got != want {
			t.Errorf("%s\ngives %s\n want %s", text, got, want)
		}
	}
}

func TestTOMLAsWindowsSavesIt(t *testing.T) {
	text, err := os.ReadFile("testdata/metro.toml")
	labtest.Check(t, err)
	wide := []byte{0xff, 0xfe}
	for _, c := range []byte(strings.ReplaceAll(string(text), "\n", "\r\n")) {
		wide = append(wide, c, 0)
	}
	path := filepath.Join(t.TempDir(), "a:b")
	labtest.Check(t, os.WriteFile(path, wide, 0o600))
	top, warnings, err := Load(path)
	labtest.Check(t, err)
	const want = "north>east 1 1e+10; east>north 1 1e+10; east>south 2 1e+10; south>east 3 1e+10; south>west 1 1e+10; west>south 1 2.5e+09; " +
		"west>north 1 1e+10; north>west 1 1e+10; north>core 1 4e+10; core>north 1 4e+10; core>south 1 4e+10; south>core 1 4e+10"
	if got := describe(top); got != want || warnings != nil || !top.Links[9].StayAwake ||
		top.Routers[0] != (Router{Name: "north", Ingress: 12e9, Egress: 8e9}) || top.Routers[4] != (Router{Name: "core", NoIntermediate: true}) {
		t.Errorf("%s\n%+v %v", got, top.Routers, warnings)
	}
}

func TestBadFilesNameTheLine(t *testing.T) {
	const link = "[[router]]\nname='aa'\n[[router]]\nname='b'\n[[link]]\nfrom='aa'\n"
	for text, want := range map[string]string{
		"":                      "no routers",
		"a b 1\n":               "both directions",
		"a b 1\nb a\n":          `line 2: "b a" is not FROM TO WEIGHT`,
		"a b 1\nb a NaN\n":      `line 2: weight "NaN"`,
		"a b 0\n":               `line 1: weight "0"`,
		"a a 1\n":               "line 1: link from \"a\" to \"a\"",
		"a\xff b 1\n":           "line 1: the name",
		"<graphml>\n<node id=1": "line 2",
		"<graphml>\n<node id='1'/>\n<node id='1'/></graphml>": "line 3: node",
		"<graphml>\n<edge source='1' target='2'/></graphml>":  `line 2: the edge's source "1"`,
		"graph [\n node [ id 1 ]":                             "line 2: the file ends",
		"graph [\n node [ label \"a ]]":                       "line 2: a string",
		"graph [\n node [ id ]]":                              "line 2: expected a key and its value",
		"graph [" + strings.Repeat(" a [", 99):                "nested deeper",
		link + "to='a'":                                       `line 7: no [[router]] is named "a"; did you mean "aa"?`,
		link + "to='b'\ncapcity=1":                            `line 8: unknown key "link.capcity"; did you mean "capacity"?`,
		link + "to='b'\ncapacity='fast'":                      `line 8: link.capacity: "fast" is not a rate`,
		link + "to='b'\ncapacity='1GBps'":                     `line 8: link.capacity: "1GBps" is not a rate`,
		link + "to='b'\ncapacity=-1":                          `line 8: link.capacity: "-1" is not a rate`,
		link + "to='b'\ncapacity=0":                           "line 8: link from \"aa\" to \"b\": capacity 0",
		link + "to='b'\ncost=0":                               "line 8: link from \"aa\" to \"b\": cost 0",
		link + "to='b'\ncost=-1":                              "line 8: ",
		link + "to='b'\ncost='x'":                             "line 8: link.cost: this string is the wrong kind of value: write a whole number",
		link + "to='b'\ncapacity={a=1}":                       "line 8: ",
		link:                                                  "line 5: a link needs both",
		link + "to='b'\n[[router]]\nname='b'":                 "line 9: two routers",
		"[[links]]\nfrom='a'":                                 `line 1: unknown key "links"; did you mean "link"?`,
		"x = " + strings.Repeat("[", 1e6):                     "line 1",
	} {
		if _, _, err := parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q: %.200v, want %s", text, err, want)
		}
	}
}

// The Zoo publishes each network in both formats.
func TestZooGMLAndGraphMLAgree(t *testing.T) {
	for name, cables := range map[string]int{"Abilene": 14, "Cogentco": 245} {
		var links [2][]string
		var routers [2][]Router
		for i, format := range []string{".gml", ".graphml"} {
			top, _, err := Load(labtest.Data(t, "topo/zoo/"+name+format))
			labtest.Check(t, err)
			links[i], routers[i] = slices.Sorted(strings.SplitSeq(describe(top), "; ")), top.Routers
		}
		if len(links[0]) != 2*cables || !slices.Equal(links[0], links[1]) || !reflect.DeepEqual(routers[0], routers[1]) {
			t.Errorf("%s: the formats differ, or lack some of %d cables", name, cables)
		}
	}
}

func FuzzParse(f *testing.F) {
	metro, err := os.ReadFile("testdata/metro.toml")
	labtest.Check(f, err)
	for _, text := range []string{sampleGML, sampleGraphML, string(metro), "a b 1.5\nb a 2", "from;to;cost\na;\"b\";1,5"} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if top, _, err := parse(text); err == nil {
			labtest.Check(t, top.Validate())
		}
	})
}
