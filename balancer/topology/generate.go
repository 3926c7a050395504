package topology

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"carom/internal/text/suggest"
)

type generator struct {
	keys  string // besides servers and capacity, which all take
	build func(b *builder)
}

var generators = map[string]generator{
	"fat-tree":            {"ports pods", fatTree},
	"multi-root-tree":     {"roots branches leaves uplink", multiRootTree},
	"flattened-butterfly": {"dim radix", flattenedButterfly},
	"dragonfly":           {"a h wiring", dragonfly},
	"mesh":                {"dim size", mesh},
	"torus":               {"dim size", torus},
	"hypercube":           {"dim", hypercube},
	"bcube":               {"n k", bcube},
	"dcell":               {"n k", dcell},
}

func generatorNames() []string { return slices.Sorted(maps.Keys(generators)) }

// builder holds a generator's parameters, its result and its first error.
type builder struct {
	Topology
	parameters map[string]string
	err        error
}

func generate(name, parameters string) (*Topology, error) {
	g, ok := generators[name]
	if !ok {
		return nil, fmt.Errorf("unknown name %q; did you mean %q?", name, suggest.Nearest(name, generatorNames()))
	}
	keys := strings.Fields(g.keys + " servers capacity")
	b := &builder{parameters: map[string]string{}}
	for pair := range strings.SplitSeq(parameters, ",") {
		key, value, _ := strings.Cut(pair, "=")
		key, value = strings.ToLower(strings.TrimSpace(key)), strings.TrimSpace(value)
		switch {
		case key+value == "":
			continue
		case !slices.Contains(keys, key):
			return nil, fmt.Errorf("unknown parameter %q; did you mean %q? %s takes %s", key, suggest.Nearest(key, keys), name, strings.Join(keys, ", "))
		case value == "" || b.parameters[key] != "":
			return nil, fmt.Errorf("give %s one value, as in %[1]s=4", key)
		}
		b.parameters[key] = value
	}
	capacity := 1.0
	if text, ok := b.parameters["capacity"]; ok {
		var err error
		if capacity, err = ParseRate(text); err != nil || capacity == 0 {
			return nil, fmt.Errorf("capacity=%s must be a rate above 0, such as 10Gbit", text)
		}
	}
	if g.build(b); b.err != nil {
		return nil, b.err
	}
	for i := range b.Routers {
		b.Routers[i].Ingress *= capacity
		b.Routers[i].Egress *= capacity
	}
	for i := range b.Links {
		b.Links[i].Capacity *= capacity
	}
	return &b.Topology, b.Validate()
}

func (b *builder) failf(format string, args ...any) {
	if b.err == nil {
		b.err = fmt.Errorf(format, args...)
	}
}

// number returns a whole parameter of at least least, or its default.
func (b *builder) number(key string, fallback, least int) int {
	text, ok := b.parameters[key]
	if !ok {
		return fallback
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < least || n > MaxRouters {
		b.failf("%s=%s must be a whole number from %d to %d", key, text, least, MaxRouters)
		return fallback
	}
	return n
}

// fits reports whether the generator may go on to build a network of this size.
func (b *builder) fits(routers, cables int) bool {
	if b.err == nil {
		b.err = checkSize(routers, 2*cables)
	}
	return b.err == nil
}

// add adds a router whose servers each send and receive at the rate of a link.
func (b *builder) add(name string, servers int, x, y float64) int {
	b.Routers = append(b.Routers, Router{Name: name, Ingress: float64(servers), Egress: float64(servers), X: x, Y: y, Placed: true})
	return len(b.Routers) - 1
}

// layer adds a row of routers, and returns the index of the first.
func (b *builder) layer(prefix string, count, servers, height int) int {
	for i := range count {
		b.add(prefix+strconv.Itoa(i), servers, (float64(i)+0.5)/float64(count), float64(height))
	}
	return len(b.Routers) - count
}

// power stops growing once it is past every limit.
func power(base, exponent int) int {
	n := 1
	for ; exponent > 0 && n <= MaxRouters; exponent-- {
		n *= base
	}
	return n
}
