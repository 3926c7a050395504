package routefile

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// jsonHop and jsonRoute are what `ip -j route` prints.
type jsonHop struct {
	Gateway, Dev string
	Via          struct{ Host string }
	Weight       uint16
	Flags        []string
	Encap        json.RawMessage
}

type jsonRoute struct {
	jsonHop
	Type, Dst, Pref, PrefSrc string
	Metric, NHID             uint32
	Table, From, TOS         json.RawMessage
	// These show that the JSON is another program's.
	Mask, Netmask, Genmask, PrefixLen, Cost, Distance json.RawMessage
	NextHops                                          []jsonHop
	Object                                            jsonHop `json:"nh_info"`
}

func isJSON(in *bufio.Reader) bool {
	head, _ := in.Peek(512)
	rest, isList := bytes.CutPrefix(bytes.TrimSpace(head), []byte("["))
	rest = bytes.TrimSpace(rest)
	return isList && len(rest) > 0 && (rest[0] == '{' || rest[0] == ']')
}

// lineCounter lets errors name a line, though the decoder reads ahead.
type lineCounter struct {
	io.LimitedReader
	unseen []byte // read, but beyond the offset that was last asked for
	offset int64
	line   int
}

func (c *lineCounter) Read(p []byte) (int, error) {
	if c.N <= 0 {
		return 0, fmt.Errorf("more than the limit of %d MiB without a route", maxFiller>>20)
	}
	n, err := c.LimitedReader.Read(p)
	c.unseen = append(c.unseen, p[:n]...)
	return n, err
}

func (c *lineCounter) lineAt(offset int64) int {
	n := offset - c.offset
	c.line, c.unseen, c.offset = c.line+bytes.Count(c.unseen[:n], []byte("\n")), c.unseen[n:], offset
	return c.line
}

// readJSON reads one list of routes after another, as for the two families.
func (r *textReader) readJSON(in io.Reader) error {
	counter := &lineCounter{LimitedReader: io.LimitedReader{R: in, N: maxFiller}, line: 1}
	decoder := json.NewDecoder(counter)
	for number := 1; ; {
		start, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil && start != json.Delim('[') {
			err = errors.New("expected a list of routes")
		}
		for err == nil && decoder.More() {
			var route jsonRoute
			before := r.n
			err = decoder.Decode(&route)
			if r.line = counter.lineAt(decoder.InputOffset()); err == nil {
				err = r.addJSON(&route)
			}
			if r.n > before {
				counter.N = maxFiller
			}
			if err == nil {
				number++
			}
		}
		if err == nil {
			_, err = decoder.Token()
		}
		if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
			err = fmt.Errorf("%s cannot be this %s in the JSON of `ip -j route`", cmp.Or(strings.ToLower(strings.TrimPrefix(wrong.Field, "jsonHop.")), "a route"), wrong.Value)
		} else if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("the file is cut short")
		}
		if err != nil {
			r.line = counter.lineAt(decoder.InputOffset())
			return r.errorf("route %d: %v", number, err)
		}
	}
}

func (r *textReader) addJSON(j *jsonRoute) error {
	if j.Dst == "" || len(slices.Concat(j.Mask, j.Netmask, j.Genmask, j.PrefixLen, j.Cost, j.Distance)) > 0 {
		return errors.New("its keys are another program's: of JSON, only what `ip -j route` prints is read, so convert other kinds to CSV, as with jq's @csv")
	}
	route := &ipRoute{
		destination: j.Dst, rank: rank{metric: j.Metric, preference: preferences[j.Pref]}, table: strings.Trim(string(j.Table), `"`),
		object: j.NHID != 0, ipv6: j.Pref != "" || strings.Contains(j.PrefSrc, ":"),
	}
	var known bool
	if route.kind, known = routeType(cmp.Or(j.Type, "unicast")); !known {
		return fmt.Errorf("%q is not a type of route", clip(j.Type))
	}
	if j.From != nil {
		route.selector = "from"
	} else if j.TOS != nil {
		route.selector = "tos"
	}
	hops := append(j.NextHops, j.jsonHop)
	if len(hops) == 1 && j.Dev == "" && j.Gateway == "" {
		hops = append(hops, j.Object)
	}
	for _, h := range hops {
		var hop NextHop
		if gateway := cmp.Or(h.Gateway, h.Via.Host); gateway != "" {
			var err error
			if hop, err = ParseNextHop(gateway); err != nil {
				return err
			}
		}
		if h.Encap != nil {
			route.selector = "encap"
		}
		hop.Interface, hop.Weight = cmp.Or(h.Dev, hop.Interface), h.Weight
		route.ipv6 = route.ipv6 || strings.Contains(h.Gateway, ":") && !route.object
		route.addHop(hop, slices.Contains(h.Flags, "dead"))
	}
	return r.addIPRoute(route)
}
