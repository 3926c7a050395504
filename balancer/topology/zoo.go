package topology

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// element is a node or an edge of GraphML or GML. Its keys are in lower case.
type element struct {
	line   int
	values map[string]string
}

// addGraph builds the topology from the attributes that the Topology Zoo uses.
func (d *draft) addGraph(nodes, edges []element) error {
	byID, err := d.addNodes(nodes)
	if err != nil {
		return err
	}
	var weights []float64
	loops := 0
	for _, e := range edges {
		var ends [2]int
		for i, key := range []string{"source", "target"} {
			var ok bool
			if ends[i], ok = byID[e.values[key]]; !ok {
				return atLine(e.line, fmt.Errorf("the edge's %s %.40q is not the id of a node", key, e.values[key]))
			}
		}
		if ends[0] == ends[1] {
			loops++
			continue
		}
		weight, err := parseWeight(cmp.Or(e.values["cost"], e.values["weight"], "1"))
		if err != nil {
			return atLine(e.line, err)
		}
		speed := 0.0
		if text := cmp.Or(e.values["capacity"], e.values["linkspeedraw"]); text != "" {
			if speed, err = ParseRate(text); err != nil {
				return atLine(e.line, err)
			}
		}
		d.Links, weights = append(d.Links, Link{From: ends[0], To: ends[1], Capacity: speed}), append(weights, weight)
		if e.values["directed"] != "true" && e.values["directed"] != "1" {
			d.Links, weights = append(d.Links, Link{From: ends[1], To: ends[0], Capacity: speed}), append(weights, weight)
		}
	}
	if loops > 0 {
		d.warnf("ignoring %d edges that join a node to itself", loops)
	}
	d.setCosts(weights)
	d.normaliseSpeeds()
	d.warnOfOneWay("the graph is directed, so remove the arrows or make it undirected if they are cables")
	d.warnOfIgnored(nodes, edges)
	return nil
}

// weighty matches the names of what could be meant as a cost, a capacity or a demand.
var weighty = regexp.MustCompile(`cost|weight|metric|capacit|bandwidth|speed|^bw|rate\b|bps|gbit|distance|^dist$|length|delay|latency|^value$|demand|ingress|egress`)

// warnOfIgnored names the attributes that look as if they should have counted.
func (d *draft) warnOfIgnored(nodes, edges []element) {
	const most = 20
	ignored, isWeighty := map[string]bool{}, map[string]bool{}
	for i, e := range slices.Concat(nodes, edges) {
		isEdge := i >= len(nodes)
		hasSpeed := e.values["capacity"]+e.values["linkspeedraw"] != ""
		for name, value := range e.values {
			if _, known := isWeighty[name]; !known {
				isWeighty[name] = weighty.MatchString(name)
			}
			switch {
			case value == "" || len(ignored) == most:
			case !isEdge:
				if isWeighty[name] {
					ignored[fmt.Sprintf("the nodes' attribute %.40q is ignored: give routers their demands in a TOML file", name)] = true
				}
			case name == "cost" || name == "capacity" || name == "weight" && e.values["cost"] == "" || strings.HasPrefix(name, "linkspeed") && hasSpeed:
			case isWeighty[name] || name == "label" && !hasSpeed && e.values["cost"]+e.values["weight"] == "" && unicode.IsDigit(rune(value[0])):
				ignored[fmt.Sprintf("the edges' attribute %.40q is ignored: name it cost or capacity if it is one", name)] = true
			}
		}
	}
	d.warnings = append(d.warnings, slices.Sorted(maps.Keys(ignored))...)
}

// addNodes names each router by its label, and adds the id where labels repeat.
func (d *draft) addNodes(nodes []element) (map[string]int, error) {
	label := func(n element) string {
		return cmp.Or(strings.Join(strings.Fields(n.values["label"]), " "), n.values["id"])
	}
	uses := map[string]int{}
	for _, n := range nodes {
		uses[label(n)]++
	}
	byID := map[string]int{}
	for _, n := range nodes {
		id, name := n.values["id"], label(n)
		if uses[name] > 1 {
			name += "#" + id
		}
		_, idTaken := byID[id]
		if _, nameTaken := d.index[name]; id == "" || idTaken || nameTaken {
			return nil, atLine(n.line, fmt.Errorf("node %.40q needs an id and a label of its own", name))
		}
		i, err := d.router(name)
		if err != nil {
			return nil, atLine(n.line, err)
		}
		byID[id] = i
		x, errX := strconv.ParseFloat(n.values["longitude"], 64)
		y, errY := strconv.ParseFloat(n.values["latitude"], 64)
		if errX == nil && errY == nil && math.Abs(x) <= 360 && math.Abs(y) <= 90 {
			d.Routers[i].X, d.Routers[i].Y, d.Routers[i].Placed = x, y, true
		}
	}
	return byID, nil
}

// normaliseSpeeds makes the slowest stated speed the unit. These files state no
// demands and often few speeds, so bit/s would not mix with the defaults of 1.
func (d *draft) normaliseSpeeds() {
	slowest, silent := math.Inf(1), 0
	for _, l := range d.Links {
		if l.Capacity > 0 {
			slowest = min(slowest, l.Capacity)
		} else {
			silent++
		}
	}
	for i, l := range d.Links {
		d.Links[i].Capacity = max(1, l.Capacity/slowest)
	}
	if silent < len(d.Links) && (slowest != 1 || silent > 0) {
		warning := "capacity 1 stands for the slowest stated speed, " + strconv.FormatFloat(slowest, 'f', -1, 64)
		if silent > 0 {
			warning += fmt.Sprintf("; %d of %d links state none and get 1", silent, len(d.Links))
		}
		d.warnf("%s", warning)
	}
}
