package topology

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"carom/internal/text/textfile"
	"carom/internal/text/typed"
)

const maxFileSize = 64 << 20

// ErrGenerator marks an unknown generator, or a bad parameter of one.
var ErrGenerator = errors.New("bad generator")

// Load returns the topology that a command-line argument names: a generator
// such as "fat-tree:ports=4", or a CSV, Rocketfuel, GraphML, GML or TOML file, which
// is recognised by content. A disconnected graph is cut to its largest
// component. The warnings are for the user.
func Load(argument string) (t *Topology, warnings []string, err error) {
	name, parameters, hasColon := strings.Cut(argument, ":")
	name = strings.ToLower(strings.TrimSpace(name))
	_, known := generators[name]
	info, err := os.Stat(argument)
	missing := errors.Is(err, fs.ErrNotExist)
	if known && (err != nil || info.IsDir()) || missing && hasColon && !strings.ContainsAny(name, "/.") {
		if t, err = generate(name, parameters); err != nil {
			return nil, nil, fmt.Errorf("%w %q: %w", ErrGenerator, argument, err)
		}
		return t, nil, nil
	}
	if missing {
		return nil, nil, fmt.Errorf("%s: no such file, and no such generator (there are %s)", argument, strings.Join(generatorNames(), ", "))
	}
	text, err := textfile.ReadFile(argument, maxFileSize)
	if err != nil {
		return nil, nil, err
	}
	if t, warnings, err = parse(text); err != nil {
		return nil, nil, fmt.Errorf("%s: %w", argument, err)
	}
	for i := range warnings {
		warnings[i] = argument + ": " + warnings[i]
	}
	return t, warnings, nil
}

var (
	looksLikeGML  = regexp.MustCompile(`(?im)^\s*graph\s*\[`)
	looksLikeTOML = regexp.MustCompile(`(?m)^\s*(\[|\w+\s*=)`)
)

// draft is a topology that is being read.
type draft struct {
	Topology
	index    map[string]int
	warnings []string
	names    typed.Index
	// doubles are the pairs of names that are probably meant as one.
	doubles [][2]string
}

func parse(text []byte) (*Topology, []string, error) {
	d := &draft{index: map[string]int{}}
	head := headOf(text)
	foreign, read := nameFormat(head), d.readRocketfuel
	switch {
	case bytes.HasPrefix(head, []byte("<")):
		if read = d.readGraphML; foreign != nil && !bytes.Contains(head, []byte("<graphml")) {
			return nil, nil, foreign
		}
	case looksLikeGML.Match(head):
		read = d.readGML
	case looksLikeTOML.Match(bytes.TrimPrefix(head, []byte("sep="))):
		read = d.readTOML
	case foreign != nil:
		return nil, nil, foreign
	default:
		whole := string(text)
		if columns := findList(whole); columns != nil {
			read = func([]byte) error { return d.readList(whole, columns) }
		}
	}
	if err := read(text); err != nil {
		return nil, nil, cmp.Or(foreign, err)
	}
	if err := d.Validate(); err != nil {
		return nil, nil, err
	}
	d.warnOfDoubles()
	t := d.largestComponent()
	if len(t.Links) == 0 {
		return nil, nil, errors.New("no two routers can reach each other, as the links are one-way: list them in both directions, or make the graph undirected")
	}
	if len(t.Routers) < len(d.Routers) {
		d.warnf("the graph is disconnected: using its largest component, %d of %d routers", len(t.Routers), len(d.Routers))
	}
	return t, d.warnings, nil
}

func (d *draft) warnf(format string, args ...any) {
	d.warnings = append(d.warnings, fmt.Sprintf(format, args...))
}

// warnOfOneWay warns of the links that have no opposite.
func (d *draft) warnOfOneWay(advice string) {
	joined := make(map[[2]int]bool, len(d.Links))
	for _, l := range d.Links {
		joined[[2]int{l.From, l.To}] = true
	}
	lone := slices.DeleteFunc(slices.Clone(d.Links), func(l Link) bool { return joined[[2]int{l.To, l.From}] })
	if len(lone) > 0 {
		d.warnf("%d links are one-way, such as from %q to %q: %s", len(lone), d.Routers[lone[0].From].Name, d.Routers[lone[0].To].Name, advice)
	}
}

func (d *draft) warnOfDoubles() {
	const most = 5
	for _, pair := range d.doubles[:min(len(d.doubles), most)] {
		d.warnf("%q and %q count as two routers: if they are one, type its name in one way", pair[0], pair[1])
	}
	if len(d.doubles) > most {
		d.warnf("%d more routers have nearly the name of another", len(d.doubles)-most)
	}
}

// router returns the index of a router, which it adds with one server if new.
func (d *draft) router(name string) (int, error) {
	if i, ok := d.index[name]; ok {
		return i, nil
	}
	if !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return 0, fmt.Errorf("the name %.40q is not printable UTF-8: save the file as UTF-8 text", name)
	}
	if earlier := d.names.Add(name); earlier != "" {
		d.doubles = append(d.doubles, [2]string{earlier, name})
	}
	d.index[name] = len(d.Routers)
	d.Routers = append(d.Routers, Router{Name: name, Ingress: 1, Egress: 1})
	return len(d.Routers) - 1, checkSize(len(d.Routers), 0)
}

func atLine(line int, err error) error { return fmt.Errorf("line %d: %w", line, err) }
