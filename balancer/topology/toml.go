package topology

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"carom/internal/text/suggest"
)

// tomlRate is a number or a string with a unit, kept as written.
type tomlRate struct{ text string }

func (r *tomlRate) UnmarshalText(text []byte) error {
	r.text = strings.ReplaceAll(string(text), "_", "")
	r.text = cmp.Or(r.text, " ") // an empty string is a bad rate, not an absent one
	return nil
}

// checkRates runs after decoding, since the decoder gives no line for a bad number.
func checkRates(rates ...tomlRate) error {
	for _, r := range rates {
		if _, err := ParseRate(r.text); err != nil && r.text != "" {
			return err
		}
	}
	return nil
}

// firstRate returns the first rate that is set, or 1.
func firstRate(rates ...tomlRate) float64 {
	for _, r := range rates {
		if v, err := ParseRate(r.text); err == nil {
			return v
		}
	}
	return 1
}

type tomlFile struct {
	Defaults struct {
		Capacity, Ingress, Egress tomlRate
		Cost                      *uint32
	}
	Router []tomlRouter
	Link   []tomlLink
}

type tomlRouter struct {
	Name            string
	Ingress, Egress tomlRate
	Intermediate    *bool
	Segment         bool
	X, Y            *float64
}

type tomlLink struct {
	From, To        string
	Cost            *uint32
	Capacity        tomlRate
	ReverseCost     *uint32  `toml:"reverse_cost"`
	ReverseCapacity tomlRate `toml:"reverse_capacity"`
	OneWay          bool     `toml:"one_way"`
	StayAwake       bool     `toml:"stay_awake"`
}

var tomlKeys = map[string][]string{
	"":         {"defaults", "router", "link"},
	"defaults": {"capacity", "cost", "ingress", "egress"},
	"router":   {"name", "ingress", "egress", "intermediate", "segment", "x", "y"},
	"link":     {"from", "to", "cost", "capacity", "reverse_cost", "reverse_capacity", "one_way", "stay_awake"},
}

func (d *draft) readTOML(text []byte) error {
	var file tomlFile
	if err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&file); err != nil {
		return explainTOML(err)
	}
	if err := checkRates(file.Defaults.Capacity, file.Defaults.Ingress, file.Defaults.Egress); err != nil {
		return inTable(text, "defaults", 0, err)
	}
	for i, r := range file.Router {
		if err := cmp.Or(checkRates(r.Ingress, r.Egress), d.addTOMLRouter(&file, r)); err != nil {
			return inTable(text, "router", i, err)
		}
	}
	silent := 0
	for i, l := range file.Link {
		if err := cmp.Or(checkRates(l.Capacity, l.ReverseCapacity), d.addTOMLLink(&file, l, strconv.Itoa(i+1))); err != nil {
			return inTable(text, "link", i, err)
		}
		if l.Capacity.text+file.Defaults.Capacity.text == "" {
			silent++
		}
	}
	inBits := slices.ContainsFunc(d.Links, func(l Link) bool { return l.Capacity >= 1e6 }) ||
		slices.ContainsFunc(d.Routers, func(r Router) bool { return r.Ingress >= 1e6 })
	if inBits && slices.ContainsFunc(d.Routers, func(r Router) bool { return r.Ingress == 1 || r.Egress == 1 }) {
		d.warnf("some routers have the default demand of 1 bit/s: set ingress and egress under [defaults]")
	}
	if inBits && silent > 0 {
		d.warnf("%d links state no capacity and get 1 bit/s: set capacity under [defaults]", silent)
	}
	return nil
}

func (d *draft) addTOMLRouter(file *tomlFile, r tomlRouter) error {
	if _, taken := d.index[r.Name]; taken {
		return fmt.Errorf("two routers are named %q", r.Name)
	}
	i, err := d.router(r.Name)
	if err != nil {
		return err
	}
	ingress, egress := file.Defaults.Ingress, file.Defaults.Egress
	if r.Segment {
		ingress, egress = tomlRate{"0"}, tomlRate{"0"}
	}
	router := Router{Name: r.Name, Ingress: firstRate(r.Ingress, ingress), Egress: firstRate(r.Egress, egress),
		NoIntermediate: r.Intermediate != nil && !*r.Intermediate, Segment: r.Segment}
	if r.X != nil && r.Y != nil {
		router.X, router.Y, router.Placed = *r.X, *r.Y, true
	}
	d.Routers[i] = router
	return router.validate()
}

func (d *draft) addTOMLLink(file *tomlFile, l tomlLink, cable string) error {
	for _, name := range []string{l.From, l.To} {
		_, known := d.index[name]
		switch {
		case known:
		case name == "":
			return errors.New("a link needs both from and to")
		case len(file.Router) > 0:
			return fmt.Errorf("no [[router]] is named %q; did you mean %q?", name, suggest.Nearest(name, slices.Sorted(maps.Keys(d.index))))
		default: // a file that lists no routers has those that its links name
			if err := d.addTOMLRouter(file, tomlRouter{Name: name}); err != nil {
				return err
			}
		}
	}
	from, to, cost := d.index[l.From], d.index[l.To], cmp.Or(l.Cost, file.Defaults.Cost, new(uint32(1)))
	links := []Link{
		{from, to, *cost, firstRate(l.Capacity, file.Defaults.Capacity), cable, l.StayAwake, 0},
		{to, from, *cmp.Or(l.ReverseCost, cost), firstRate(l.ReverseCapacity, l.Capacity, file.Defaults.Capacity), cable, l.StayAwake, 0},
	}
	if l.OneWay {
		if l.ReverseCost != nil || l.ReverseCapacity.text != "" {
			return errors.New("a one_way link cannot have reverse_cost or reverse_capacity")
		}
		links = links[:1]
	}
	for _, link := range links {
		if d.Routers[link.From].Segment {
			link.Cost = 0
		}
		if err := d.validateLink(link); err != nil {
			return err
		}
		d.Links = append(d.Links, link)
	}
	return nil
}

// inTable places an error at the header of the i-th table of an array.
func inTable(text []byte, table string, i int, err error) error {
	headers := regexp.MustCompile(`(?im)^[ \t]*\[\[?\s*`+table+`\s*\]`).FindAllIndex(text, i+1)
	if i >= len(headers) {
		return fmt.Errorf("%s %d: %w", table, i+1, err)
	}
	return atLine(1+bytes.Count(text[:headers[i][0]], []byte("\n")), err)
}

// The decoder speaks of Go's fields and types, which users never see.
var (
	wrongType = regexp.MustCompile(`TOML (.*) into struct field \S*?(\w+) of type \*?(\S+)`)
	typeNames = map[string]string{"uint32": "a whole number", "float64": "a number", "bool": "true or false", "string": "a quoted string"}
)

func explainTOML(err error) error {
	var unknown *toml.StrictMissingError
	if errors.As(err, &unknown) && len(unknown.Errors[0].Key()) > 0 {
		line, _ := unknown.Errors[0].Position()
		key, table := unknown.Errors[0].Key(), ""
		word := key[0]
		if _, known := tomlKeys[word]; known && len(key) > 1 {
			table, word = key[0], key[len(key)-1]
		}
		return atLine(line, fmt.Errorf("unknown key %q; did you mean %q?", word, suggest.Nearest(word, tomlKeys[table])))
	}
	var bad *toml.DecodeError
	if errors.As(err, &bad) {
		line, _ := bad.Position()
		message := strings.TrimPrefix(bad.Error(), "toml: ")
		if m := wrongType.FindStringSubmatch(message); m != nil {
			key := strings.Replace(strings.ToLower(m[2]), "reverse", "reverse_", 1)
			key = strings.NewReplacer("oneway", "one_way", "stayawake", "stay_awake").Replace(key)
			message = fmt.Sprintf("%s takes %s, not this %s", key, cmp.Or(typeNames[m[3]], "another kind of value"), m[1])
		}
		return atLine(line, errors.New(message))
	}
	return err
}
