package topology

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"carom/internal/text/suggest"
	"carom/internal/text/tomlfile"
)

// tomlRate is a number or a string with a unit, kept as written.
type tomlRate struct{ text string }

func (r *tomlRate) UnmarshalText(text []byte) error {
	r.text = strings.ReplaceAll(string(text), "_", "")
	_, err := ParseRate(r.text)
	return err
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

func (d *draft) readTOML(text []byte) error {
	var file tomlFile
	if err := tomlfile.Decode(text, &file, advise); err != nil {
		return err
	}
	for i, r := range file.Router {
		if err := d.addTOMLRouter(&file, r); err != nil {
			return inTable(text, "router", i, err)
		}
	}
	silent := 0
	for i, l := range file.Link {
		if err := d.addTOMLLink(&file, l, strconv.Itoa(i+1)); err != nil {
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
		return keyError{"name", fmt.Errorf("two routers are named %q", r.Name)}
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
	for i, end := range []*string{&l.From, &l.To} {
		*end = d.names.Same(*end)
		name := *end
		_, known := d.index[name]
		switch {
		case known:
		case name == "":
			return errors.New("a link needs both from and to")
		case len(file.Router) > 0:
			return keyError{[]string{"from", "to"}[i], fmt.Errorf("no [[router]] is named %q%s", name, suggest.Hint(name, slices.Sorted(maps.Keys(d.index))))}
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
	for i, link := range links {
		if d.Routers[link.From].Segment {
			link.Cost = 0
		}
		if err := d.validateLink(link); err != nil {
			switch direction := []string{"", "reverse_"}[i]; {
			case from == to:
				return keyError{"to", err}
			case !isRate(link.Capacity):
				return keyError{direction + "capacity", err}
			case !d.Routers[link.From].Segment:
				return keyError{direction + "cost", err}
			}
			return err
		}
		d.Links = append(d.Links, link)
	}
	return nil
}

// keyError is a fault of one key of a table.
type keyError struct {
	key string
	error
}

// inTable places an error at its key in the i-th table of a list, or else at the
// default that the table takes, or else at the table.
func inTable(text []byte, table string, i int, err error) error {
	lines, path := tomlfile.Lines(text), fmt.Sprintf("%s[%d]", table, i)
	fault, _ := errors.AsType[keyError](err)
	return atLine(cmp.Or(lines[path+"."+fault.key], lines[table+"."+fault.key], lines["defaults."+fault.key], lines[path], lines[table]), err)
}

// advise knows the words that other tools have for our keys.
func advise(table, name string) string {
	ours := map[string]map[string]string{
		"":       {"node": "router", "nodes": "router", "edge": "link", "edges": "link"},
		"router": {"id": "name", "label": "name", "longitude": "x", "latitude": "y"},
		"link":   {"source": "from", "src": "from", "target": "to", "dst": "to", "destination": "to", "directed": "one_way"},
	}[table][name]
	if table == "link" || table == "defaults" {
		ours = cmp.Or(ours, map[string]string{"weight": "cost", "metric": "cost", "bandwidth": "capacity", "speed": "capacity", "bw": "capacity"}[name])
	}
	if ours == "" {
		return ""
	}
	return fmt.Sprintf("write %q", ours)
}
