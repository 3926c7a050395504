package topology

import (
	"errors"
	"fmt"
	"html"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

const maxNesting = 32

type gmlScanner struct {
	rest string
	line int
}

// next returns a bracket, a word or a string with its quotes, or "" at the end.
func (s *gmlScanner) next() (string, error) {
	for {
		trimmed := strings.TrimLeftFunc(s.rest, unicode.IsSpace)
		s.take(len(s.rest) - len(trimmed))
		if !strings.HasPrefix(s.rest, "#") {
			break
		}
		comment, _, _ := strings.Cut(s.rest, "\n")
		s.take(len(comment))
	}
	if strings.HasPrefix(s.rest, `"`) {
		end := strings.IndexByte(s.rest[1:], '"')
		if end < 0 {
			return "", atLine(s.line, errors.New("a string lacks its closing quote"))
		}
		return s.take(end + 2), nil
	}
	end := strings.IndexFunc(s.rest, func(r rune) bool { return r == '[' || r == ']' || unicode.IsSpace(r) })
	if end < 0 {
		return s.take(len(s.rest)), nil
	}
	return s.take(max(1, end)), nil
}

func (s *gmlScanner) take(n int) string {
	taken := s.rest[:n]
	s.rest, s.line = s.rest[n:], s.line+strings.Count(taken, "\n")
	return taken
}

func (d *draft) readGML(text []byte) error {
	if !utf8.Valid(text) {
		text, _ = charmap.ISO8859_1.NewDecoder().Bytes(text) // GML's own encoding, in which every byte is valid
	}
	s := &gmlScanner{string(text), 1}
	found := map[string][]element{}
	var open []string // the keys of the lists that enclose this point
	directed := false
	inElement := func() bool { return len(open) == 2 && open[0] == "graph" && (open[1] == "node" || open[1] == "edge") }
	for {
		key, err := s.next()
		if err != nil {
			return err
		}
		if key == "" {
			break
		}
		if key == "]" && len(open) > 0 {
			open = open[:len(open)-1]
			continue
		}
		line := s.line
		value, err := s.next()
		if err != nil {
			return err
		}
		key = strings.ToLower(key)
		switch {
		case value == "" || value == "]" || key[0] != '_' && (key[0] < 'a' || key[0] > 'z'):
			return atLine(line, fmt.Errorf("expected a key and its value at %.40q", key))
		case value == "[" && len(open) == maxNesting:
			return atLine(line, fmt.Errorf("lists are nested deeper than the limit of %d", maxNesting))
		case value == "[":
			if open = append(open, key); inElement() {
				found[key] = append(found[key], element{line, map[string]string{}})
			}
			if err := checkSize(len(found["node"]), len(found["edge"])); err != nil {
				return atLine(line, err)
			}
		case inElement():
			list := found[open[1]]
			list[len(list)-1].values[key] = html.UnescapeString(strings.Trim(value, `"`))
		case len(open) == 1 && key == "directed":
			directed = value == "1"
		}
	}
	if len(open) > 0 {
		return atLine(s.line, fmt.Errorf("the file ends inside %.40q: a ] is missing", open[len(open)-1]))
	}
	for _, e := range found["edge"] {
		e.values["directed"] = strconv.FormatBool(directed)
	}
	return d.addGraph(found["node"], found["edge"])
}
