package topology

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"maps"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
)

// graphMLItem holds a key, a node or an edge.
type graphMLItem struct {
	ID       string `xml:"id,attr"`
	Name     string `xml:"attr.name,attr"`
	For      string `xml:"for,attr"`
	Default  string `xml:"default"`
	Source   string `xml:"source,attr"`
	Target   string `xml:"target,attr"`
	Directed string `xml:"directed,attr"`
	Data     []struct {
		Key   string `xml:"key,attr"`
		Value string `xml:",chardata"`
		// Shapes are yEd's, which calls every graph directed, whatever it draws.
		Shapes []struct {
			Arrows *struct {
				Source string `xml:"source,attr"`
				Target string `xml:"target,attr"`
			}
			EdgeLabel string
		} `xml:",any"`
	} `xml:"data"`
	Inner []struct{} `xml:"graph>node"`
}

// shallow refuses deep nesting, for which the decoder would keep a stack.
type shallow struct {
	*xml.Decoder
	depth int
}

func (s *shallow) Token() (xml.Token, error) {
	token, err := s.Decoder.Token()
	switch token.(type) {
	case xml.EndElement:
		s.depth--
	case xml.StartElement:
		if s.depth++; s.depth > maxNesting {
			line, _ := s.InputPos()
			return nil, atLine(line, fmt.Errorf("elements are nested deeper than the limit of %d", maxNesting))
		}
	}
	return token, err
}

func (d *draft) readGraphML(text []byte) error {
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.CharsetReader = func(label string, in io.Reader) (io.Reader, error) {
		if utf8.Valid(text) { // already decoded, whatever the declaration says
			return in, nil
		}
		encoding, err := htmlindex.Get(label)
		if err != nil {
			return nil, err
		}
		return encoding.NewDecoder().Reader(in), nil
	}
	names := map[string]string{}
	defaults := map[string]map[string]string{"node": {}, "edge": {}}
	found := map[string][]element{}
	directed := false
	for tokens := xml.NewTokenDecoder(&shallow{Decoder: decoder}); ; {
		token, err := tokens.Token()
		if errors.Is(err, io.EOF) {
			return d.addGraph(found["node"], found["edge"])
		}
		if err != nil {
			return err
		}
		start, _ := token.(xml.StartElement)
		kind := start.Name.Local
		line, _ := decoder.InputPos()
		for _, a := range start.Attr {
			if kind == "graph" && a.Name.Local == "edgedefault" {
				directed = a.Value == "directed"
			}
		}
		if kind == "hyperedge" {
			return atLine(line, fmt.Errorf("hyperedges are not supported: use a node and edges"))
		}
		if kind != "key" && kind != "node" && kind != "edge" {
			continue
		}
		var item graphMLItem
		if err := tokens.DecodeElement(&item, &start); err != nil {
			return err
		}
		if kind == "key" {
			name := strings.ToLower(cmp.Or(item.Name, item.ID))
			if !usedAttributes[name] && !weighty.MatchString(name) {
				continue
			}
			if len(names) == maxAttributes {
				return atLine(line, fmt.Errorf("more than the limit of %d attributes for costs, capacities and places", maxAttributes))
			}
			names[item.ID] = name
			for owner, values := range defaults {
				if item.Default != "" && (item.For == owner || cmp.Or(item.For, "all") == "all") {
					values[name] = strings.TrimSpace(item.Default)
				}
			}
			continue
		}
		values := maps.Clone(defaults[kind])
		for _, data := range item.Data {
			values[names[data.Key]] = strings.TrimSpace(data.Value)
			for _, shape := range data.Shapes {
				if a := shape.Arrows; a != nil && (a.Source == "none") == (a.Target == "none") {
					item.Directed = "false"
				} else if a != nil && a.Target == "none" && directed {
					item.Source, item.Target = item.Target, item.Source
				}
				values["label"] = cmp.Or(values["label"], strings.TrimSpace(shape.EdgeLabel))
			}
		}
		if len(item.Inner) > 0 {
			return atLine(line, fmt.Errorf("node %.40q is a group of other nodes: ungroup them", item.ID))
		}
		values["id"], values["source"], values["target"] = item.ID, item.Source, item.Target
		values["directed"] = cmp.Or(item.Directed, strconv.FormatBool(directed))
		found[kind] = append(found[kind], element{line, values})
		if err := checkSize(len(found["node"]), len(found["edge"])); err != nil {
			return atLine(line, err)
		}
	}
}

const maxAttributes = 256

var usedAttributes = map[string]bool{
	"label": true, "longitude": true, "latitude": true, "cost": true, "weight": true, "capacity": true, "linkspeedraw": true,
}
